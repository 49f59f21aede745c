"""Runs the attestor alone. It starts only if the protocol is proved."""

import argparse
import asyncio
import contextlib
import logging
import os
from pathlib import Path

from attestation.gate import require_proved
from attestation.journal.recorder import Journal, Recorder
from attestation.journal.store import Store
from attestation.kernel.turns import Limits
from attestation.language import Protocol
from attestation.loader import load_protocol
from attestation.locking import exclusively
from attestation.net.polling import PollingLoop, PollingSelector
from attestation.net.rpc import on_any_signal
from attestation.proxy.server import Attestor, Endpoints
from hbw import options
from warehouse.config.attestor import AttestorConfig

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    parser.add_argument("--protocol", type=Path, help="default: the warehouse's, as configured")
    options.add_endpoints(
        parser, listens=("requests", "operator", "commands"), dials=("controller", "driver")
    )
    parser.add_argument(
        "--deadline",
        dest="attestor.deadline_seconds",
        metavar="SECONDS",
        help="the controller's time for each message (default: 2)",
    )
    parser.add_argument(
        "--flush",
        dest="attestor.flush",
        choices=("each", "grouped"),
        help="flush the journal for each command (the default), or in the background within 50 ms",
    )
    parser.add_argument(
        "--no-journal", action="store_true", help="for measurements only: a restart then forgets the latch"
    )
    options.add_logging(parser)


def run(args: argparse.Namespace) -> int:
    site = options.site(args)
    settings = site.config.attestor
    endpoints = Endpoints(
        *(site.listener(name) for name in ("requests", "operator", "commands")),
        *(site.dialler(name, "attestor") for name in ("controller", "driver")),
    )
    path = args.protocol or site.config.warehouse.protocol_file
    protocol = load_protocol(path)
    options.start_logging(args, "attestor")
    with exclusively(site.folder("attestor"), "an attestor") as folder, contextlib.ExitStack() as stack:
        # From here on it has the invariants that the prover inferred, which each reset must meet.
        protocol = require_proved(path, protocol, folder / "proofs")
        log.info("the protocol %s (%s) is proved", protocol.name, protocol.digest[:12])
        if args.no_journal:
            log.warning("running without a journal")
            recorder = Recorder(protocol)
        else:
            store = stack.enter_context(Store(folder, max_entries=settings.journal_entries))
            # A shield must never be waiting for the disk when it has to act.
            flush = "grouped" if protocol.acts_alone else settings.flush
            recorder = stack.enter_context(Journal(protocol, store, flush=flush))
        limits = Limits(settings.deadline_seconds, settings.queue_limit)
        # A shield must wake at once on a busy host.
        if not protocol.acts_alone:
            _let_writers_finish()
        selector = PollingSelector()
        with asyncio.Runner(loop_factory=lambda: PollingLoop(selector)) as runner:
            runner.run(_serve(protocol, recorder, limits, endpoints, selector, settings))
    return 0


def _let_writers_finish() -> None:
    """pycapnp writes a frame in two parts. Linux does not push a writer aside to wake a batch task."""
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


async def _serve(
    protocol: Protocol,
    recorder: Recorder,
    limits: Limits,
    endpoints: Endpoints,
    selector: PollingSelector,
    settings: AttestorConfig,
) -> None:
    attestor = Attestor(
        protocol,
        recorder,
        limits,
        allow_unprotected=options.lab_token() is not None,
        accept_foreign_ids=settings.accept_foreign_ids,
        messages_per_second=settings.messages_per_second,
    )
    selector.is_message_due = lambda: attestor.core.referee.awaits_controller
    signalled = on_any_signal()
    async with attestor.serving(endpoints):
        await signalled.wait()
