"""Runs the simulator: a plant behind an emulated TXT, or with --model 24v behind terminals."""

import argparse
from collections.abc import Mapping
from dataclasses import replace

from attestation.errors import BadInput
from attestation.net import rpc
from hbw import options
from hbw.supervisor.folder import adopt_model, build_simulator_like_the_record, machine_of
from hbw.supervisor.plan import USUAL_MODBUS
from sim.process import serve
from sim.terminals import with_24v_times


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    parser.add_argument("--speed", metavar="N|max", help="plant seconds per second (default: 4)")
    parser.add_argument("--txt", metavar="HOST:PORT", help="where the TXT listens; port 0 picks a free pair")
    parser.add_argument("--safety-line", metavar="HOST:PORT", help="offer the stop line over RFC 2217")
    parser.add_argument(
        "--hand-over", metavar="COLOR", help="empty a full container, and put this into an empty one"
    )
    options.add_model(parser)
    terminals = parser.add_argument_group("with --model 24v")
    terminals.add_argument(
        "--modbus", metavar="HOST:PORT", help=f"where it listens (default: {USUAL_MODBUS})"
    )
    terminals.add_argument(
        "--revpi", metavar="DIR", help="keep a Revolution Pi's process image there instead"
    )
    terminals.add_argument(
        "--watchdog",
        dest="watchdog_seconds",
        metavar="SECONDS",
        help="switch all off after so long a silence",
    )
    options.add_logging(parser)


def run(args: argparse.Namespace) -> int:
    options.start_logging(args, "sim")
    site = options.site(args)
    keys = "speed", "txt", "safety_line", "hand_over", "modbus", "revpi", "watchdog_seconds"
    config = site.config.updated(sim={key: value for key in keys if (value := getattr(args, key))})
    sim = config.sim
    if machine_of(site, args.model).wiring == "24v":
        if sim.modbus and sim.revpi:
            raise BadInput("the terminals are either on Modbus or in a process image; leave one out")
        usual = {"speed": 1} | ({} if sim.revpi else {"modbus": USUAL_MODBUS})
        config = config.updated(sim=usual | with_24v_times(sim).model_dump(exclude_unset=True))
    elif sim.modbus or sim.revpi or sim.watchdog_seconds:
        raise BadInput("only the 24 V model has terminals and a watchdog; add --model 24v")
    site = replace(site, config=config)
    if args.model:
        adopt_model(site, args.model)
        build_simulator_like_the_record(site)
    rpc.run(serve(site, options.lab_token(), _announce))
    return 0


def _announce(addresses: Mapping[str, str]) -> None:
    print("\n".join(f"{name} {address}" for name, address in addresses.items()), flush=True)
