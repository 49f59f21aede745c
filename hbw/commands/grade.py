"""Runs each program, confined, against each scenario on a fresh simulated machine, and prints a table."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from attestation.disk import write_whole
from attestation.errors import BadInput, printable
from hbw import options
from hbw.supervisor import confinement
from hil.grading import report
from hil.grading.runner import ENTRY_POINT, Result, Sandbox, grade, needs_real_time, relay_tools
from hil.grading.task import SCENARIOS, Task, load_task

MAX_PROGRAMS = 200
_BAR = 30


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "programs",
        nargs="+",
        type=Path,
        metavar="PROGRAM",
        help=f"a Python file, or a folder with {ENTRY_POINT}",
    )
    parser.add_argument(
        "--scenario", action="append", default=[], metavar="NAME", help=f"default: {', '.join(SCENARIOS)}"
    )
    parser.add_argument(
        "--task", type=Path, metavar="FILE.toml", help="the arguments, machine, stock, limits and scenarios"
    )
    parser.add_argument(
        "--report", type=Path, metavar="DIR", help="write report.html, junit.xml and results.csv there"
    )
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    task, programs = load_task(args.task), list(dict.fromkeys(args.programs))
    scenarios = task.chosen(args.scenario)
    _require_runnable(programs, task)
    if args.report:
        try:
            args.report.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise BadInput(f"cannot write a report to {args.report}: {error.strerror}") from None
    sandbox = Sandbox(confinement.enclosing, confinement.excess)
    pool = ProcessPoolExecutor()
    try:
        runs = [
            pool.submit(grade, program, *one, task, sandbox)
            for program in programs
            for one in scenarios.items()
        ]
        for done, _ in enumerate(as_completed(runs), 1):
            _show_progress(done, len(runs))
    finally:
        pool.shutdown(cancel_futures=True)
    results = [one.result() for one in runs]
    if args.report:
        _write_report(args.report, results, task)
    if args.json:
        shown = "program", "scenario", "passed", "reason", "plant_seconds", "real_time"
        options.print_json({"results": [{key: getattr(one, key) for key in shown} for one in results]})
    else:
        _print_table(results)
    return 0 if all(one.passed for one in results) else 1


def _require_runnable(programs: list[Path], task: Task) -> None:
    if len(programs) > MAX_PROGRAMS:
        raise BadInput(f"at most {MAX_PROGRAMS} programs can be graded at once")
    for program in programs:
        entry = program / ENTRY_POINT if program.is_dir() else program
        if not (entry.is_file() or (task.command and program.is_dir())):
            raise BadInput(
                f"{printable(str(program))} is neither a Python file nor a folder with {ENTRY_POINT}"
            )
    if any(needs_real_time(program, task) for program in programs):
        relay_tools()
    try:
        confinement.require_available()
    except confinement.Unavailable as reason:
        raise BadInput(f"programs are only run confined, and {reason}") from None


def _show_progress(done: int, total: int) -> None:
    if sys.stderr.isatty():
        bar = ("#" * (_BAR * done // total)).ljust(_BAR, ".")
        print(f"\r[{bar}] {done} of {total} runs", end="\n" * (done == total), file=sys.stderr, flush=True)


def _write_report(folder: Path, results: list[Result], task: Task) -> None:
    write_whole(folder / "report.html", report.html_of(results, task.calibration))
    write_whole(folder / "junit.xml", report.junit_of(results))
    write_whole(folder / "results.csv", report.csv_of(results))


def _print_table(results: list[Result]) -> None:
    scenarios, rows = report.table_of(results)
    lines = [
        ["", *scenarios],
        *([name, *("passed" if one.passed else "FAILED" for one in row)] for name, row in rows.items()),
    ]
    lines = [[printable(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    if note := report.real_time_note(results):
        print(f"\n{note}")
    for one in results:
        if not one.passed:
            print(f"\n{printable(one.program)}, {printable(one.scenario)}:\n  {one.reason}")
