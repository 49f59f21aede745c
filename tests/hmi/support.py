"""HTTP clients, a lone HMI process, and the page as a user sees it."""

import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path

import httpx
from playwright.sync_api import expect
from websockets.sync.client import connect

from hmi import users
from tests.support.tools import eventually
from warehouse.launching import HBW
from warehouse.site import Site
from warehouse.vocabulary import BAYS

EMPTY = ["empty"] * 9
PASSWORD = "correct horse"


class Api(httpx.Client):
    def __init__(self, url, **options):
        super().__init__(base_url=url, timeout=90, trust_env=False, **options)
        self.url = url

    def ok(self, method, path, body=None, **options):
        response = self.request(method, path, json=body, **options)
        assert response.is_success, response.text
        return response.json() if response.content else None

    def status(self):
        return self.ok("GET", "/api/status")

    def until(self, condition):
        return eventually(lambda: condition(status := self.status()) and status, timeout=60)

    def ask(self, operation, color, key=None, wait=60):
        headers = {"idempotency-key": key} if key else {}
        body = {"operation": operation, "color": color}
        return self.post("/api/requests", json=body, params={"wait": wait}, headers=headers)

    def until_handover(self):
        return self.until(lambda status: (status["driver"]["job"] or {}).get("awaiting_handover"))

    def until_activity_ends(self):
        """The page can show its effect a moment sooner."""
        return self.until(lambda status: status["activity"]["state"] != "running")

    def sentences(self, query):
        return [entry["sentence"] for entry in self.ok("GET", "/api/journal", params={"q": query})["entries"]]

    def live(self, **options):
        return connect(self.url.replace("http", "ws") + "/page/live", proxy=None, **options)

    def start_afresh(self):
        """An empty rack, protection on, no latch and no alarm."""
        self.ok("POST", "/api/lab/clean-up")
        if self.status()["bays"] != EMPTY:
            self.stack.run(_empty_the_rack)
        for account in self.status()["requests"]:
            if account["is_open"]:
                self.ok("POST", "/api/requests/dismiss", {"key": account["key"]})
        ids = [alarm["id"] for alarm in self.status()["alarms"]]
        self.ok("POST", "/api/alarms/acknowledge", {"ids": ids})
        return self


async def _empty_the_rack(warehouse):
    await warehouse.sim.restock(EMPTY)
    await warehouse.panel.reconcile(dict.fromkeys(BAYS))
    await warehouse.attestor.latch("test")
    await warehouse.reset()


@contextlib.contextmanager
def frozen(stack, name):
    """A process that hangs closes no connection, just as a cut cable closes none."""
    pid = stack.endpoints["pids"][name]
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def add_user(state_dir, name, role):
    with users.editing(Site(state_dir)) as found:
        found.users[name] = users.User(role=role, **users.password_fields(PASSWORD))


@contextlib.contextmanager
def lone_hmi(folder, settings="", beside=None, port=0):
    """`hbw hmi` on `folder`/state; yields its URL. With `beside`, it talks to that stack's processes."""
    names = ("requests", "operator", "panel", "sim") if beside else ()
    endpoints = "".join(f'{name} = "{beside.site.address(name)}"\n' for name in names)
    config, log = folder / "hmi.toml", folder / "hmi.log"
    config.write_text(f"[hmi]\nautomatic_handover = false\n{settings}\n[endpoints]\n{endpoints}")
    command = [*HBW, "hmi", "--state-dir", folder / "state", "--config", config, "--port", str(port)]
    with log.open("w") as output, subprocess.Popen(command, stderr=output) as process:
        try:
            eventually(lambda: "the page is at" in log.read_text() or process.poll() is not None)
            assert process.poll() is None, log.read_text()
            yield re.search(r"the page is at (\S+)", log.read_text())[1]
        finally:
            process.terminate()
    assert process.returncode == 0, log.read_text()


class Screen:
    def __init__(self, page):
        self.page = page

    def __getitem__(self, selector):
        return self.page.locator(selector)

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def press(self, name):
        self.button(name).click()

    def open(self, tab):
        self.page.get_by_role("tab", name=tab).click()

    def shows(self, selector, text):
        expect(self[selector]).to_contain_text(text)

    def state_is(self, title):
        expect(self["#state-title"]).to_have_text(title)

    def flaws(self):
        """Of the layout, in each tab."""
        script, found = Path(__file__).with_name("flaws.js").read_text(), set()
        for tab in self["[role=tab]:visible"].all():
            tab.click()
            if tab.inner_text() == "Journal":
                expect(self["#entries li"].first).to_be_visible()
            found.update(self.page.evaluate(script))
        return sorted(found)

    def log_in(self, name, password=PASSWORD):
        self.page.get_by_label("Name").fill(name)
        self.page.get_by_label("Password").fill(password)
        self.page.keyboard.press("Enter")
