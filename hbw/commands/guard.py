"""Puts a proved shield between a program and its device. Neither of the two has to change."""

import argparse
import asyncio
import importlib
import logging
from types import ModuleType
from typing import get_args

from attestation.gate import require_proved
from attestation.guard.core import AnyAdapter, OnViolation
from attestation.guard.server import guarding
from attestation.journal.recorder import Journal
from attestation.journal.store import Store
from attestation.locking import exclusively
from attestation.net.polling import PollingLoop, PollingSelector
from attestation.net.rpc import on_any_signal
from hbw import options

log = logging.getLogger(__name__)

# Each has a module `guard_NAME` with `configure(parser)` and a context manager `adapter(args, site)`.
WIRES = ("txt", "terminals", "modbus")


def configure(parser: argparse.ArgumentParser) -> None:
    wires = parser.add_subparsers(dest="wire", required=True, metavar="WIRE")
    for name in WIRES:
        summary = _module(name).__doc__
        wire = wires.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        wire.add_argument(
            "--listen", metavar="HOST:PORT", help="where programs connect (default: on loopback)"
        )
        wire.add_argument("--to", required=True, metavar="ADDRESS", help="the device")
        _module(name).configure(wire)
        wire.add_argument(
            "--on-violation",
            choices=get_args(OnViolation),
            default="refuse",
            help="withhold the act and carry on (the default), or run the safe action and wait for a reset",
        )
        options.add_site(wire)
        options.add_logging(wire)


def run(args: argparse.Namespace) -> int:
    site = options.site(args)
    adapter: AnyAdapter
    is_watching = vars(args).get("watch", False)
    with (
        _module(args.wire).adapter(args, site) as adapter,
        exclusively(site.folder("attestor"), "an attestor or a guard") as folder,
    ):
        options.start_logging(args, "guard")
        protocol = adapter.protocol
        if protocol.declarations:
            protocol = require_proved(adapter.source, protocol, folder / "proofs")
            log.info("the protocol %s (%s) is proved", protocol.name, protocol.digest[:12])

        async def serve(journal: Journal) -> None:
            signalled, operator = on_any_signal(), site.listener("operator")
            async with guarding(
                protocol, journal, adapter, operator, args.on_violation, watching=is_watching
            ):
                await signalled.wait()

        selector = PollingSelector()
        selector.is_message_due = getattr(adapter, "awaits_answer", lambda: False)
        with (
            Store(folder, max_entries=site.config.attestor.journal_entries) as store,
            Journal(protocol, store, flush="grouped", is_watching=is_watching) as journal,
            asyncio.Runner(loop_factory=lambda: PollingLoop(selector)) as runner,
        ):
            runner.run(serve(journal))
    return 0


def _module(wire: str) -> ModuleType:
    return importlib.import_module(f"hbw.commands.guard_{wire}")
