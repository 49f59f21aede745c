"""Runs the driver: the motion, the link to the machine, and the record of what is where."""

import argparse
import asyncio

from attestation.errors import BadInput
from attestation.net import rpc
from drivers import server
from hbw import options
from hbw.supervisor.folder import adopt_model
from hil.recording.recorder import recording
from warehouse.site import Site


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    options.add_warehouse_protocol(parser)
    options.add_logging(parser)
    options.add_recording(parser)
    parser.add_argument(
        "--unprotected",
        action="store_true",
        help="obey commands that the record shows to be impossible (only on the simulator of `hbw up`)",
    )


def run(args: argparse.Namespace) -> int:
    site = options.site(args)
    if args.unprotected and not options.lab_token():
        raise BadInput("the unprotected mode exists only on the simulator that `hbw up` started")
    adopt_model(site, None)
    options.start_logging(args, "driver")
    rpc.run(_serve(site, args.unprotected))
    return 0


async def _serve(site: Site, unprotected: bool) -> None:
    signalled = asyncio.create_task(rpc.until_signalled())
    with recording(site.config.driver) as observer:
        backend = server.open_backend(site, observer)
        async with server.running(site, backend, options.lab_token(), unprotected=unprotected):
            await signalled
