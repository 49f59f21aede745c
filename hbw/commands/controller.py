"""Runs the controller alone. Confine it: see deploy/."""

import argparse
import functools
from collections.abc import Callable

from attestation.net import rpc
from controller.lab import Corruptible
from controller.service import Commander, Controller
from hbw import options
from warehouse.site import Site


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    options.add_endpoints(parser, listens=("controller",), dials=("commands",))
    parser.add_argument("--lab", action="store_true", help="let the attack lab take this controller over")
    options.add_logging(parser)


def run(args: argparse.Namespace) -> int:
    site = options.site(args)
    options.start_logging(args, "controller")
    rpc.run(_serve(site, functools.partial(Corruptible, armed=[]) if args.lab else Controller))
    return 0


async def _serve(site: Site, new_controller: Callable[[Commander], Controller]) -> None:
    attestor = rpc.Remote("attestor", site.dialler("commands", "controller"))
    commander = Commander(attestor)
    try:
        async with rpc.serve(site.listener("controller"), lambda: new_controller(commander)):
            await rpc.until_signalled()
    finally:
        attestor.close()
