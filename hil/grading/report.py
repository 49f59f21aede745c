"""A class's results as one HTML file that needs no server, as JUnit XML, and as CSV."""

import csv
import io
import json
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from attestation.errors import printable
from hil.grading.runner import Result
from hmi.journal import as_text
from warehouse.geometry import PLACES, Calibration


def table_of(results: Sequence[Result]) -> tuple[list[str], dict[str, list[Result]]]:
    """The scenarios, and each program's results in their order."""
    rows: dict[str, list[Result]] = {}
    for result in results:
        rows.setdefault(result.program, []).append(result)
    return list(dict.fromkeys(result.scenario for result in results)), rows


def real_time_note(results: Sequence[Result]) -> str:
    names = ", ".join(dict.fromkeys(printable(one.program) for one in results if one.real_time))
    return names and f"In real time, so that a busy computer can change the verdict: {names}"


def html_of(results: Sequence[Result], machine: Calibration) -> str:
    scenarios, rows = table_of(results)
    numbers = {(one.program, one.scenario): number for number, one in enumerate(results)}
    head = "".join(f"<th>{_text(name)}</th>" for name in ["Program", *scenarios])
    body = "".join(
        f"<tr><th>{_text(program)}</th>"
        + "".join(
            f'<td><a class="{_word(one)}" href="#run-{numbers[program, one.scenario]}">{_word(one)}</a></td>'
            for one in row
        )
        + "</tr>"
        for program, row in rows.items()
    )
    places = escape(json.dumps([machine.positions[place] for place in PLACES]))
    assets = files(__package__)
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8"><title>Grades</title>',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<style>{assets.joinpath("report.css").read_text()}</style><body data-places="{places}">',
            "<h1>Grades</h1><p>Each run was on a fresh simulated machine.</p>",
            f"<table><tr>{head}</tr>{body}</table><p>{escape(real_time_note(results))}</p>",
            *map(_run, results, range(len(results))),
            f"<script>{assets.joinpath('replay.js').read_text()}</script></html>\n",
        ]
    )


def junit_of(results: Sequence[Result]) -> str:
    root = Element("testsuites")
    for program, row in table_of(results)[1].items():
        name, failures = printable(program, 1000), sum(not one.passed for one in row)
        suite = SubElement(root, "testsuite", name=name, tests=str(len(row)), failures=str(failures))
        for one in row:
            case = SubElement(
                suite, "testcase", classname=name, name=printable(one.scenario), time=str(one.plant_seconds)
            )
            if not one.passed:
                SubElement(case, "failure", message=printable(one.reason, 1000))
    indent(root)
    return tostring(root, encoding="unicode", xml_declaration=True) + "\n"


def csv_of(results: Sequence[Result]) -> str:
    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL)
    writer.writerow(["program", "scenario", "passed", "reason"])
    for one in results:
        cells = (
            printable(cell, 1000)
            for cell in (one.program, one.scenario, "yes" if one.passed else "no", one.reason)
        )
        writer.writerow(map(as_text, cells))
    return "\N{BYTE ORDER MARK}" + text.getvalue()


def _run(result: Result, number: int) -> str:
    last = max(len(result.frames) - 1, 0)
    output = "\n".join(_text(line) for line in result.output.splitlines())
    return (
        f'<section id="run-{number}"><h2>{_text(result.program)}: {_text(result.scenario)}</h2>'
        f'<p><b class="{_word(result)}">{_word(result)}</b> {_text(result.reason)}</p>'
        f'<div class="replay" data-frames="{escape(json.dumps(result.frames, separators=(",", ":")))}">'
        '<svg viewBox="-520 -120 2750 1250" role="img" aria-label="The crane and the rack"></svg>'
        f'<label>Time <input type="range" min="0" max="{last}" value="{last}"> '
        "<output></output></label></div>"
        f"{result.plot}<details><summary>What the program printed last</summary>"
        f"<pre>{output}</pre></details></section>"
    )


def _word(result: Result) -> str:
    return "passed" if result.passed else "failed"


def _text(outside: str) -> str:
    return escape(printable(outside, 1000))
