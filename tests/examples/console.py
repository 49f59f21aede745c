"""Runs the `console` blocks of a page as a reader would, and compares what they print."""

import asyncio
import contextlib
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

from attestation.client import AttestorClient
from attestation.errors import Unreachable
from attestation.loader import load_protocol
from attestation.net import rpc
from attestation.net.address import UnixAddress
from attestation.net.endpoint import Endpoint
from warehouse.launching import HBW

ROOT = Path(__file__).parents[2]
PROGRAMS = {"python": [sys.executable], "hbw": HBW}


def blocks(page):
    """The text before each fenced block, its language, and its content."""
    return re.findall(r"(.*?)^```(\w+)\n(.*?)^```\n", page.read_text(), re.DOTALL | re.MULTILINE)


class Console(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.commands_run = 0

    def play(self, block):
        for command, expected in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block, re.MULTILINE):
            if command.endswith("&"):
                self.start(command[:-1])
            else:
                timeless = (re.sub(r"[\d.]+ s of", "N s of", text) for text in (expected, self.run(command)))
                expected, printed = timeless
                assert re.fullmatch(_pattern(expected), printed), f"{command} printed:\n{printed}"

    def run(self, command):
        self.commands_run += 1
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "timeout": 120}
        return subprocess.run(_argv(command), cwd=self.folder, **options).stdout

    def start(self, command):
        argv = _argv(command)
        log = self.enter_context((self.folder / "background.log").open("a"))
        process = subprocess.Popen(argv, cwd=self.folder, stdout=log, stderr=log)
        self.callback(process.wait)
        self.callback(process.terminate)
        if "attestor" in argv:
            state, protocol = (
                self.folder / argv[argv.index(flag) + 1] for flag in ("--state-dir", "--protocol")
            )
            rpc.run(_until_connected(state / "run", dials_controller=bool(load_protocol(protocol).inputs)))
        return process

    def wait_for(self, pattern):
        deadline = time.monotonic() + 60
        while not re.search(pattern, self.background_output()):
            assert time.monotonic() < deadline, self.background_output()
            time.sleep(0.05)

    def background_output(self):
        return (self.folder / "background.log").read_text()


def _pattern(expected):
    """Three dots stand for any lines if they have a line to themselves, and else for the rest of theirs."""
    lines = expected.splitlines()
    return "".join(
        r"(?:.*\n)*" if line == "..." else re.escape(line).replace(r"\.\.\.", ".*") + "\n" for line in lines
    )


def _argv(command):
    program, *arguments = shlex.split(command)
    # A test machine can be too busy for the default deadline.
    return [*PROGRAMS[program], *arguments, *(["--deadline", "30"] if arguments[0] == "attestor" else [])]


async def _until_connected(run, dials_controller):
    client = AttestorClient(
        *(Endpoint(UnixAddress(run / f"{name}.sock")) for name in ("requests", "operator"))
    )
    async with asyncio.timeout(120):
        while True:
            with contextlib.suppress(Unreachable):
                status = await client.status()
                if status.driver_connected and (status.controller_connected or not dials_controller):
                    return client.close()
            await asyncio.sleep(0.05)
