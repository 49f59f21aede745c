"""The pytest plugin. In a run that asks for no rig it adds four options and does nothing else.

So it imports the rest of hbw only at the first need.
"""

import contextlib
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

from attestation.errors import UserError
from hil.rig.stash import TROUBLE, VISIT, WARNINGS

if TYPE_CHECKING:
    from hil.rig.api import Rig
    from hil.rig.session import Session
    from hil.rig.target import Target
    from sim.emulator import Emulator

_TARGET = pytest.StashKey["Target"]()


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("rig", "the hbw test rig")
    group.addoption("--rig-target", type=Path, metavar="FILE", help="the machine (default: the simulator)")
    group.addoption("--rig-allow-motion", action="store_true", help="let the tests move a real machine")
    group.addoption("--rig-protocol", choices=("paper", "planned"), help="default: as in the target's config")
    group.addoption("--rig-report", type=Path, metavar="DIR", help="write JUnit XML, JSON and HTML there")


def pytest_configure(config: pytest.Config) -> None:
    if not (config.option.rig_target or config.option.rig_report):
        return
    from hil.rig.collector import Collector

    try:
        target = _target(config)
        if target.is_hardware and getattr(config.option, "numprocesses", None):
            raise UserError("one machine cannot run tests in parallel; leave out -n")
        if not hasattr(config, "workerinput"):
            config.pluginmanager.register(Collector(config, target, _report_folder(config)), "rig-collector")
    except UserError as error:
        raise pytest.UsageError(str(error)) from None


@pytest.fixture(scope="session")
def _rig_session(request: pytest.FixtureRequest) -> Iterator["Session"]:
    from hil.rig.session import opened

    config = request.config
    warnings = config.stash.setdefault(WARNINGS, [])
    with contextlib.ExitStack() as stack:
        with _failing_plainly():
            try:
                opening = opened(
                    _target(config), config.option.rig_allow_motion, _report_folder(config), warnings.append
                )
                session = stack.enter_context(opening)
            except UserError as error:
                config.stash[TROUBLE] = str(error)
                request.session.shouldfail = "the rig cannot be used"
                raise
        yield session


@pytest.fixture
def simulator() -> Iterator["Emulator"]:
    """A bare simulated machine in real time, for a program of your own to connect to."""
    from sim.emulator import emulator

    with emulator() as running:
        yield running


@pytest.fixture
def rig(request: pytest.FixtureRequest, _rig_session: "Session") -> Iterator["Rig"]:
    """The warehouse that --rig-target names, or a simulator. Afterwards it is stopped and left as found."""
    from hil.rig.visit import Visit

    with _failing_plainly():
        visit = request.node.stash[VISIT] = Visit(_rig_session)
    yield visit.rig
    with _failing_plainly("the machine is not left as it was found: "):
        visit.end()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, None, None]:
    """A bad measurement fails a test at its end, so that the others are still taken. No skip hides it."""
    __tracebackhide__ = True
    try:
        yield
    except pytest.skip.Exception:
        _judge(item)
        raise
    _judge(item)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.when == "teardown" and VISIT in item.stash:
        evidence = item.stash[VISIT].evidence
        # Plain values on the report, which is all that pytest-xdist passes on.
        description = getattr(getattr(item, "function", None), "__doc__", None) or ""
        vars(report)["rig_evidence"] = evidence.model_dump(mode="json") | {"description": description}
        report.user_properties.extend((entry.name, entry.value) for entry in evidence.measurements)
    return report


def _judge(item: pytest.Item) -> None:
    if VISIT in item.stash:
        with _failing_plainly():
            complaints = item.stash[VISIT].complaints()
        if complaints:
            raise pytest.fail.Exception("\n".join(complaints), pytrace=False) from None


@contextlib.contextmanager
def _failing_plainly(lead: str = "") -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise pytest.fail.Exception(f"{lead}{error}", pytrace=False) from None


def _target(config: pytest.Config) -> "Target":
    from hil.rig.target import load_target

    if _TARGET not in config.stash:
        config.stash[_TARGET] = load_target(config.option.rig_target, config.option.rig_protocol)
    return config.stash[_TARGET]


def _report_folder(config: pytest.Config) -> Path | None:
    folder: Path | None = config.option.rig_report
    return folder and config.invocation_params.dir / folder
