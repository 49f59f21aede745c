"""The `hbw` command: picks the subcommand, and turns errors into a message and an exit status."""

import argparse
import difflib
import importlib
import os
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from attestation.errors import BadInput, UserError
from hbw.lifeline import follow_lifeline

COMMANDS = {
    "Run": {
        "up": "start the whole stack, on the simulator by default",
        "demo": "show an attack blocked, then the same attack unprotected",
        "guard": "shield a device from an existing program, on the TXT's wire or on Modbus",
    },
    "Operate": {
        "store": "store a workpiece",
        "retrieve": "retrieve a workpiece",
        "status": "show the stock and the fail-safe",
        "stop": "emergency stop",
        "reset": "clear the fail-safe",
        "handover": "confirm the hand-over at the conveyor",
        "reconcile": "tell the driver what is where after an interrupted job",
        "bay": "take a bay out of use, or put it back",
        "restocked": "tell a TXT guard that every container is back in its bay",
        "audit": "verify, replay or export the journal",
    },
    "Commission": {
        "doctor": "check the link, the switches and the motors",
        "calibrate": "teach the positions of the bays and the conveyor",
        "import": "read a machine file, or the vendor's calibration or stock",
        "export": "write the vendor's calibration and stock",
        "certs": "create certificates for processes on different hosts",
        "user": "manage logins for the web page",
    },
    "Write protocols": {
        "prove": "prove a protocol safe, or show a counterexample",
        "check": "run the monitor on a trace, or on a capture of Modbus traffic",
        "learn": "make a machine file from a recording, or Modbus rules from traffic",
        "generate": "derive a schema, proof, C monitor or diagram",
    },
    "Test": {
        "grade": "test your own program, or a whole class's, on the simulator",
        "hil": "run the hardware-in-the-loop scenarios",
        "replay": "replay a recording against the driver, or fit the simulator to it",
        "fault": "inject a hardware fault into the simulator",
        "bench": "measure the attestor's overhead",
    },
    "One process each": {
        "attestor": "the attesting proxy",
        "controller": "the untrusted controller",
        "driver": "the driver",
        "hmi": "the web page, HTTP API and factory gateway",
        "sim": "the simulator",
    },
}
SUMMARIES = {name: summary for group in COMMANDS.values() for name, summary in group.items()}
INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BadInput(f"{message}\nSee `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    follow_lifeline()
    try:
        return _dispatch(list(sys.argv[1:] if argv is None else argv))
    except UserError as error:
        print(f"hbw: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # The reader left, as `head` does. Keeps the flush at exit from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return UserError.exit_status
    except OSError as error:
        print(f"hbw: {error}", file=sys.stderr)
        return UserError.exit_status


def _dispatch(argv: list[str]) -> int:
    if argv[:1] == ["help"]:
        argv = [*argv[1:2], "--help"]
    name = argv[0] if argv else "--help"
    if name in ("-h", "--help", "help"):
        print(_overview())
        return 0
    if name == "--version":
        from importlib.metadata import version

        print(f"hbw {version('hbw-stack')}")
        return 0
    if name not in SUMMARIES:
        close = difflib.get_close_matches(name.lower(), SUMMARIES, n=2)
        advice = f"did you mean {' or '.join(f'`hbw {c}`' for c in close)}?" if close else "see `hbw --help`"
        raise BadInput(f"unknown command {name!r}; {advice}")
    # Loading takes a while, and a stop in that time has come after the command.
    given_at = time.time()
    # Only the chosen module loads, so the attestor's process holds neither Z3 nor the web stack.
    command = importlib.import_module(f"hbw.commands.{'import_' if name == 'import' else name}")
    parser = _Parser(prog=f"hbw {name}", description=command.__doc__, allow_abbrev=False)
    command.configure(parser)
    status: int = command.run(parser.parse_args(argv[1:], argparse.Namespace(given_at=given_at)))
    return status


def _overview() -> str:
    lines = ["usage: hbw COMMAND [options]    (`hbw help COMMAND` lists the options; `hbw --version`)"]
    for title, group in COMMANDS.items():
        lines += ["", f"{title}:", *(f"  {name:<11} {summary}" for name, summary in group.items())]
    lines += ["", "Exit status: 0 yes; 1 no (refused, rejected, disproved); 2 bad input or cannot connect."]
    return "\n".join(lines)
