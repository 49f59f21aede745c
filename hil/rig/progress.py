"""What `hbw hil` prints in the place of pytest's own output."""

import contextlib
from typing import TextIO

import pytest

from attestation.errors import printable
from hil.rig.collector import Collector
from hil.rig.stash import TROUBLE


class Progress:
    """A plugin. It prints nothing if the rig cannot be used, so that the error stands alone."""

    def __init__(self, stream: TextIO) -> None:
        self.collector: Collector | None = None
        self._stream = stream

    def pytest_plugin_registered(self, plugin: object) -> None:
        if isinstance(plugin, Collector):
            self.collector = plugin

    def pytest_configure(self, config: pytest.Config) -> None:
        self._config = config

    @pytest.hookimpl(trylast=True)
    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if self.collector is None or TROUBLE in self._config.stash:
            return
        case = self.collector.cases[report.nodeid]
        if report.when == "setup":
            self.say(f"{case.name:<36}", end="")
        elif report.when == "teardown":
            reason = printable(case.reason.partition("\n")[0])
            self.say(f"{case.outcome if case.outcome in ('passed', 'skipped') else 'FAILED'}", end="")
            self.say(f": {reason}" if reason else "")
            for measurement in case.measurements:
                self.say(f"    {measurement}")

    def pytest_keyboard_interrupt(self) -> None:
        self.say("interrupted")

    def say(self, text: str, end: str = "\n") -> None:
        # A terminal that has been closed must not keep the machine from being stopped.
        with contextlib.suppress(OSError):
            print(text.encode("ascii", "backslashreplace").decode(), end=end, file=self._stream, flush=True)
