"""Times `hbw grade` on a class of fifteen. Then repeats it, idle and loaded, and compares the verdicts."""

import argparse
import contextlib
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import cycle, islice
from pathlib import Path

CLASS = Path(__file__).parents[2] / "examples" / "class"
STUDENTS, TARGET_SECONDS = 15, 300


def verdicts(programs: Sequence[Path]) -> list[bool]:
    command = [sys.executable, "-m", "hbw", "grade", *programs, "--task", CLASS / "task.toml", "--json"]
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, check=False)
    return [result["passed"] for result in json.loads(done.stdout)["results"]]


def _spin() -> None:
    while True:
        pass


@contextlib.contextmanager
def _loaded(processes: int) -> Iterator[None]:
    busy = [multiprocessing.Process(target=_spin, daemon=True) for _ in range(processes)]
    for process in busy:
        process.start()
    try:
        yield
    finally:
        for process in busy:
            process.kill()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=20, help="every second one with all cores busy")
    args, examples = parser.parse_args(), sorted(CLASS.glob("*.py"))
    with tempfile.TemporaryDirectory() as folder:
        copies = enumerate(islice(cycle(examples), STUDENTS))
        students = [Path(shutil.copy(example, f"{folder}/student_{number}.py")) for number, example in copies]
        began = time.monotonic()
        of_the_class = verdicts(students)
        seconds = round(time.monotonic() - began)
    first = of_the_class[: len(of_the_class) // STUDENTS * len(examples)]
    changed = int(of_the_class != list(islice(cycle(first), len(of_the_class))))
    for repeat in range(args.repeats):
        with _loaded(repeat % 2 * (os.cpu_count() or 1)):
            changed += verdicts(examples) != first
    report = {"runs": len(of_the_class), "seconds": seconds, "repeats": args.repeats, "changed": changed}
    print(json.dumps(report, indent=2))
    return 1 if changed or seconds > TARGET_SECONDS else 0


if __name__ == "__main__":
    sys.exit(main())
