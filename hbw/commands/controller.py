"""Runs the controller alone. Confine it: see deploy/."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import get_args

from attestation.net import rpc
from controller.lab import Corruptible
from controller.planned_lab import CorruptiblePlanner
from controller.planner import Planner, load_planner
from controller.planning import Dispatcher, PlanningController
from controller.service import Commander, Controller
from hbw import options
from warehouse.config.warehouse import Preference
from warehouse.site import Site


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    options.add_endpoints(parser, listens=("controller",), dials=("commands",))
    parser.add_argument("--lab", action="store_true", help="let the attack lab take this controller over")
    options.add_warehouse_protocol(parser)
    parser.add_argument(
        "--retrieve", dest="warehouse.retrieve", choices=get_args(Preference), help="default: nearest"
    )
    parser.add_argument(
        "--idle-seconds", dest="warehouse.idle_seconds", metavar="N", help="the wait before it works ahead"
    )
    parser.add_argument(
        "--no-fetch-ahead",
        dest="warehouse.fetch_ahead",
        action="store_const",
        const=False,
        help="never move the crane without a request",
    )
    parser.add_argument(
        "--planner", type=Path, metavar="FILE.py", help="your own; implies --protocol planned"
    )
    options.add_logging(parser)


def run(args: argparse.Namespace) -> int:
    site = options.site(args)
    options.start_logging(args, "controller")
    rpc.run(_serve(site, args))
    return 0


async def _serve(site: Site, args: argparse.Namespace) -> None:
    attestor = rpc.Remote("attestor", site.dialler("commands", "controller"))
    try:
        async with rpc.serve(site.listener("controller"), _controllers(attestor, site, args)):
            await rpc.until_signalled()
    finally:
        attestor.close()


def _controllers(attestor: rpc.Remote, site: Site, args: argparse.Namespace) -> Callable[[], object]:
    """Makes one for each connection."""
    settings = site.config.warehouse
    if settings.protocol == "paper" and not args.planner:
        kind = functools.partial(Corruptible, armed=[]) if args.lab else Controller
        return functools.partial(kind, Commander(attestor))
    planner = load_planner(args.planner) if args.planner else Planner(settings.retrieve, settings.fetch_ahead)
    planning = functools.partial(CorruptiblePlanner, armed=[]) if args.lab else PlanningController
    return functools.partial(planning, Dispatcher(attestor), planner, settings.idle_seconds)
