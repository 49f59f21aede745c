"""Shows that the tests of the trusted core bite: each small mistake in that code must fail one.

Run it in a checkout; it works on a copy. The tests are collected once and run once, to learn which lines
each reaches. Then a forked child takes each mutant and runs the tests that reach it, until one fails. A
survivor must be explained in mutation_survivors.toml, and each explanation must still have its survivor.
"""

import argparse
import contextlib
import gc
import json
import os
import pickle
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import pytest

from hil.campaigns.mutants import Mutant, Unit, mutants, units

# Only the example tests count, so that no kill depends on what a random search happens to find.
TESTS = (
    *("tests/proxy", "tests/language/test_monitor.py", "tests/language/test_shields.py"),
    *("tests/language/test_wire.py", "tests/kernel", "tests/guards", "tests/stack/test_modes.py"),
    *(f"--ignore=tests/proxy/test_{name}.py" for name in ("machine", "fuzz", "mutation")),
)
EXPLANATIONS = Path("hil/campaigns/mutation_survivors.toml")
# A mutant that loops, blocks or grows without end has failed its test.
SLOWDOWN, SPARE_CPU_SECONDS, BLOCKED_SECONDS, MEMORY_BYTES = 3, 1.0, 15, 2**32

Key = tuple[str, str]


class Reach(NamedTuple):
    cpu_seconds: float
    lines: set[tuple[str, int]]


def in_child(work: Callable[[], Any]) -> Any:
    """What `work` returns in a silent copy of this process; None if it raises or the copy dies."""
    reading, writing = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            for stream in (1, 2):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
            with contextlib.suppress(ValueError):
                resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(work(), pipe)
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as answer:
        data = answer.read()
    os.waitpid(pid, 0)
    return pickle.loads(data) if data else None


class Run:
    """A pytest plugin that takes over once the tests are collected."""

    def __init__(self, all_units: list[Unit], chosen: list[Mutant]) -> None:
        self.survivors: list[Key] = []
        self.problem: str | None = "the tests could not be collected"
        self._units = all_units
        self._mutants = chosen
        self._killers: Counter[tuple[str, int]] = Counter()

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        self._session = session
        if session.testsfailed:
            return True
        gc.freeze()
        self._reach: list[Reach] = in_child(self._control) or []
        self.problem = None
        if len(self._reach) < len(session.items):
            self.problem = f"a test fails without a mutant: {session.items[len(self._reach)].nodeid}"
            return True
        for number, mutant in enumerate(self._mutants, 1):
            if self._survives(mutant):
                self.survivors.append((str(mutant.unit), mutant.change))
                print(f"{number}/{len(self._mutants)} survives: {mutant.unit}: {mutant.change}", flush=True)
        return True

    def _passes(self, test: int) -> bool:
        item = self._session.items[test]
        item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
        return not self._session.testsfailed

    def _control(self) -> list[Reach]:
        """Installs all the code unchanged, so that a kill cannot be the fault of `install`."""
        files = {str(unit.path.absolute()) for unit in self._units}
        lines: set[tuple[str, int]] = set()

        def trace(frame: FrameType, *_: object) -> Any:
            if frame.f_code.co_filename not in files:
                return None
            lines.add((frame.f_code.co_filename, frame.f_lineno))
            return trace

        for unit in self._units:
            unit.install()
        modules = [sys.modules[name] for name in {unit.module for unit in self._units}]
        caches = [
            one for module in modules for one in vars(module).values() if "cache_clear" in dir(type(one))
        ]
        reach = []
        for test in range(len(self._session.items)):
            for cache in caches:
                cache.cache_clear()
            lines, start = set(), time.process_time()
            sys.settrace(trace)
            if not self._passes(test):
                break
            reach.append(Reach(time.process_time() - start, lines))
        return reach

    def _tests_for(self, mutant: Mutant) -> list[int]:
        """The likeliest killers first: quick tests that killed its neighbours or bear its module's name."""
        unit, numbers = mutant.unit, list(mutant.lines)
        if unit.name.isupper():
            source = enumerate(unit.path.read_text().splitlines(), 1)
            numbers = [number for number, line in source if re.search(rf"\b{unit.name}\b", line)]
        path = str(unit.path.absolute())
        lines = {(path, number) for number in numbers}

        def promise(test: int) -> float:
            is_namesake = self._session.items[test].path.stem == f"test_{unit.path.stem}"
            kills = 20 * self._killers[str(unit), test] + 5 * bool(self._killers[unit.module, test])
            return (1 + 4 * is_namesake + kills) / self._reach[test].cpu_seconds

        tests = (test for test, reach in enumerate(self._reach) if reach.lines & lines)
        return sorted(tests, key=promise, reverse=True)

    def _survives(self, mutant: Mutant) -> bool:
        tests = self._tests_for(mutant)

        def first_killer() -> list[int]:
            mutant.unit.install()
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            for test in tests:
                signal.alarm(BLOCKED_SECONDS)
                cpu_seconds = SPARE_CPU_SECONDS + SLOWDOWN * self._reach[test].cpu_seconds
                signal.setitimer(signal.ITIMER_PROF, cpu_seconds)
                if not self._passes(test):
                    return [test]
            return []

        killers: list[int] | None = in_child(first_killer)
        for test in killers or []:
            self._killers.update([(str(mutant.unit), test), (mutant.unit.module, test)])
        return killers == []


def complaints(survivors: list[Key], explained: dict[Key, str]) -> list[str]:
    """Each in the form of the file, ready to be pasted into it or to be found there."""
    unexplained = [key for key in survivors if not explained.get(key, "").strip()]
    stale = [key for key in explained if key not in survivors]
    return [
        f"{kind}: [{json.dumps(unit)}] {json.dumps(change)}"
        for kind, keys in (("unexplained", unexplained), ("stale", stale))
        for unit, change in keys
    ]


def run_here(only: str) -> int:
    trusted = tomllib.loads(Path("pyproject.toml").read_text())["tool"]["coverage"]["run"]["include"]
    all_units = [unit for pattern in trusted for path in sorted(Path().glob(pattern)) for unit in units(path)]
    chosen = [mutant for unit in all_units if re.search(only, str(unit)) for mutant in mutants(unit)]
    run = Run(all_units, chosen)
    options = ["-qq", "--assert=plain", "--tb=no", "--timeout=0", "--capture=no"]
    # A mutant that aborts its process is just killed, and needs no report.
    pytest.main([*TESTS, *options, "-p", "no:cacheprovider", "-p", "no:faulthandler"], [run])
    if run.problem or not chosen:
        print(run.problem or f"no function matches {only}", file=sys.stderr)
        return 2
    explained = {
        (unit, change): reason
        for unit, changes in tomllib.loads(EXPLANATIONS.read_text()).items()
        if re.search(only, unit)
        for change, reason in changes.items()
    }
    found = complaints(run.survivors, explained)
    killed, cpu = len(chosen) - len(run.survivors), sum(os.times()[:4])
    summary = f"{len(chosen)} mutants, {killed} killed, {len(run.survivors)} survived, in {cpu:.0f} s of CPU"
    print(*found, summary, sep="\n")
    return int(bool(found))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="REGEX", help="of names such as turns.Referee.trip")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.here:
        return run_here(args.only)
    checkout = Path(__file__).parents[2]
    if not (checkout / "tests").is_dir():
        parser.error("this needs the tests; run it in a checkout of hbw")
    with tempfile.TemporaryDirectory(prefix="hbw-") as folder:
        for part in (checkout / "examples", *(marker.parent for marker in checkout.glob("*/__init__.py"))):
            shutil.copytree(part, Path(folder, part.name), ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(checkout / "pyproject.toml", folder)
        command = [sys.executable, "-m", "hil.campaigns.mutation", "--here", f"--only={args.only}"]
        # A child that is killed leaves its temporary files behind, so they go with the copy.
        environment = os.environ | {"PYTHONPATH": folder, "TMPDIR": folder}
        return subprocess.run(command, cwd=folder, env=environment, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
