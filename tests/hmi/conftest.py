"""Three stacks and one browser serve all of these tests."""

import concurrent.futures
import contextlib

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.hmi.support import Api, Screen
from tests.support.stack import QUICK, Stack
from tests.support.tools import require_tool

# A quick machine, since these tests are not about its timing.
SETTINGS = f"{QUICK}\n[hmi]\nrequests_per_second = 10000\n"
OFFLINE = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)
PATIENCE_MS = 60_000


class InOwnThread(Stack):
    def run(self, action):
        """Playwright keeps an event loop running in the main thread."""
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            return pool.submit(super().run, action).result()


def _running(folder, settings):
    with InOwnThread(folder, config=settings) as stack, Api(stack.endpoints["hmi"]) as api:
        api.stack = stack
        yield api
    assert "Traceback" not in stack.log


@pytest.fixture(scope="session")
def _automatic(tmp_path_factory):
    yield from _running(tmp_path_factory.mktemp("hmi"), SETTINGS)


@pytest.fixture(scope="session")
def _by_hand(tmp_path_factory):
    yield from _running(tmp_path_factory.mktemp("hmi"), SETTINGS + "automatic_handover = false\n")


@pytest.fixture(scope="session")
def _planned(tmp_path_factory):
    # It would work ahead only after a test has ended.
    settings = '[warehouse]\nprotocol = "planned"\nidle_seconds = 600\n'
    yield from _running(tmp_path_factory.mktemp("hmi"), SETTINGS + settings)


@pytest.fixture
def planned(_planned):
    api = _planned.start_afresh()
    for bay in api.status()["driver"]["out_of_use"]:
        api.ok("POST", "/api/bays", {"bay": bay, "in_use": True})
    return api


@pytest.fixture
def api(_automatic):
    return _automatic.start_afresh()


@pytest.fixture
def manual(_by_hand):
    """Its jobs wait at the hand-over, so a test can take its time in the middle of one."""
    return _by_hand.start_afresh()


@pytest.fixture(scope="module")
def browser():
    """For one module at a time: no other test can run an event loop while Playwright does."""
    chromium = require_tool("chromium")
    expect.set_options(timeout=PATIENCE_MS)
    with (
        sync_playwright() as playwright,
        contextlib.closing(playwright.chromium.launch(executable_path=chromium, args=OFFLINE)) as browser,
    ):
        yield browser


@pytest.fixture
def visit(browser):
    """Opens a URL. The test fails on a script error, a breach of the CSP, or a request to another host."""
    mishaps, contexts = [], []

    def open_page(url, **options):
        contexts.append(browser.new_context(**{"viewport": {"width": 1280, "height": 800}} | options))
        page = contexts[-1].new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", mishaps.append)
        page.on("console", lambda said: "Content Security" in said.text and mishaps.append(said.text))
        page.on("request", lambda sent: sent.url.startswith(url) or mishaps.append(sent.url))
        page.goto(url)
        return Screen(page)

    yield open_page
    for context in contexts:
        context.close()
    assert not mishaps
