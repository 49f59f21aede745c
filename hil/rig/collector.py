"""Gathers a run's results, gives its verdict, and writes the reports."""

import inspect
import time
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

import pytest

from attestation.disk import write_whole
from attestation.errors import BadInput, printable
from hil.rig.junit import junit_xml
from hil.rig.page import html_page
from hil.rig.results import Case, Results, Verdict
from hil.rig.stash import TROUBLE, VISIT, WARNINGS
from hil.rig.target import Target

_MAX_DETAILS = 20_000


class Collector:
    def __init__(self, config: pytest.Config, target: Target, folder: Path | None) -> None:
        self._config, self._target, self._folder = config, target, folder
        self.cases: dict[str, Case] = {}
        self._began = time.monotonic()
        self.interrupted = False
        self.results = Results(
            target=target.keys.name or target.keys.kind,
            kind=target.keys.kind,
            machine=target.machine,
            motion_allowed=config.option.rig_allow_motion or not target.is_hardware,
            hbw=version("hbw-stack"),
            started=datetime.now(UTC).isoformat(timespec="seconds"),
            reason="the run has not ended, or was killed",
        )
        self._only_lists = bool(config.option.collectonly or config.option.help)
        # At once, so that a run that is killed does not leave the pass of the one before.
        self._write()

    def pytest_report_header(self) -> str:
        return f"rig: {printable(self.results.target)}: {self.results.machine}"

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self.cases[nodeid] = Case(id=nodeid)

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        case = self.cases.setdefault(report.nodeid, Case(id=report.nodeid))
        case.seconds = round(case.seconds + report.duration, 3)
        if report.failed:
            if case.outcome != "failed":
                case.outcome, case.reason = "failed" if report.when == "call" else "error", _headline(report)
            case.details = f"{case.details}\n\n{_writable(report.longreprtext)}".strip()[-_MAX_DETAILS:]
        elif report.skipped:
            case.outcome, case.reason = "skipped", _headline(report)
        elif report.when == "call":
            case.outcome = "passed"
        if evidence := getattr(report, "rig_evidence", None):
            self._attach(case.id, evidence | {"description": inspect.cleandoc(evidence["description"])})

    def pytest_keyboard_interrupt(self, excinfo: pytest.ExceptionInfo[BaseException]) -> None:
        # pytest also ends a run this way when a test file cannot be imported.
        self.interrupted = excinfo.type is not pytest.Session.Interrupted

    @pytest.hookimpl(trylast=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        if self._only_lists:
            return
        for item in getattr(session, "items", ()):
            if VISIT in item.stash and self.cases[item.nodeid].outcome == "interrupted":
                self._attach(item.nodeid, item.stash[VISIT].evidence.model_dump())
        results = self.results
        results.tests, results.seconds = list(self.cases.values()), round(time.monotonic() - self._began, 1)
        results.warnings = self._warnings()
        results.verdict, results.reason = self._verdict(session.exitstatus)
        try:
            self._write()
        except BadInput as error:
            results.verdict, results.reason = "error", str(error)
        if results.verdict != "passed" and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    @pytest.hookimpl(trylast=True)
    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        if self._only_lists:
            return
        terminalreporter.section("rig")
        for case in self.results.tests:
            if case.measurements:
                terminalreporter.write_line(printable(case.name))
            for measurement in case.measurements:
                terminalreporter.write_line(f"    {measurement}")
        terminalreporter.write_line(self.closing_words())

    def closing_words(self) -> str:
        results = self.results
        return "\n".join(
            [
                *(f"warning: {warning}" for warning in results.warnings),
                f"{results.verdict.upper()} on {results.machine}: {results.reason or results.tally}",
                *([f"report: {self._folder / 'report.html'}"] if self._folder else []),
            ]
        )

    def _attach(self, nodeid: str, evidence: dict[str, object]) -> None:
        known = self.cases[nodeid].model_dump()
        self.cases[nodeid] = Case.model_validate(known | evidence | {"on_rig": True})

    def _warnings(self) -> list[str]:
        found = list(dict.fromkeys(self._config.stash.get(WARNINGS, [])))
        taken = {entry.name for case in self.cases.values() for entry in case.measurements}
        if taken and (unused := [name for name in self._target.keys.limits if name not in taken]):
            found.append(f"no test measured {printable(', '.join(unused))}, for which the target has limits")
        return found

    def _verdict(self, status: int) -> tuple[Verdict, str]:
        cases = self.results.tests
        if trouble := self._config.stash.get(TROUBLE, None):
            return "error", trouble
        if bad := [case for case in cases if case.outcome in ("failed", "error")]:
            return "failed", f"{len(bad)} of {len(cases)} tests failed"
        if self.interrupted:
            return "incomplete", "the run was interrupted"
        if status not in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED):
            return "error", f"pytest ended with status {int(status)}"
        if held := [case for case in cases if case.held_back]:
            return "incomplete", f"{len(held)} of {len(cases)} tests could not run: {held[0].reason}"
        if not any(case.outcome == "passed" and case.on_rig for case in cases):
            return "incomplete", "every test of the rig was skipped" if cases else "no test was selected"
        return "passed", ""

    def _write(self) -> None:
        if self._folder is None or self._only_lists:
            return
        results = self.results
        texts = {
            "results.json": results.as_json(),
            "junit.xml": junit_xml(results),
            "report.html": html_page(results),
        }
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            for name, text in texts.items():
                write_whole(self._folder / name, text)
        except OSError as error:
            raise BadInput(f"cannot write the report to {self._folder}: {error.strerror}") from None


def _headline(report: pytest.TestReport) -> str:
    if isinstance(report.longrepr, tuple):
        return _writable(report.longrepr[2].removeprefix("Skipped: "))
    crash = getattr(report.longrepr, "reprcrash", None)
    text: str = crash.message if crash else report.longreprtext
    return _writable(text.removeprefix("Failed: ").removeprefix("attestation.errors.")[:1000])


def _writable(text: str) -> str:
    """A message may hold lone surrogates, which no file can."""
    return text.encode(errors="backslashreplace").decode()
