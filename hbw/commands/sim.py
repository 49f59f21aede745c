"""Runs the simulator: a plant behind an emulated TXT, or with --model 24v behind Modbus terminals."""

import argparse
from collections.abc import Mapping
from dataclasses import replace

from attestation.errors import BadInput
from attestation.net import rpc
from hbw import options
from hbw.supervisor.folder import adopt_model, build_simulator_like_the_record, remember_voltage
from sim import terminals
from sim.process import serve

USUAL_MODBUS = "127.0.0.1:5020"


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
        "--watchdog",
        dest="watchdog_seconds",
        metavar="SECONDS",
        help="switch all off after so long a silence",
    )
    options.add_logging(parser)


def run(args: argparse.Namespace) -> int:
    options.start_logging(args, "sim")
    site = options.site(args)
    keys = "speed", "txt", "safety_line", "hand_over", "modbus", "watchdog_seconds"
    config = site.config.updated(sim={key: value for key in keys if (value := getattr(args, key))})
    is_24v = (args.model or "").lower() == terminals.MODEL
    if not is_24v and (config.sim.modbus or config.sim.watchdog_seconds):
        raise BadInput("only the 24 V model has Modbus and a watchdog; add --model 24v")
    if is_24v:
        usual = terminals.TIMES | {"modbus": USUAL_MODBUS}
        config = config.updated(sim={key: usual[key] for key in usual.keys() - config.sim.model_fields_set})
    site = replace(site, config=config)
    remember_voltage(site, is_24v=is_24v)
    if args.model and not is_24v:
        adopt_model(site, args.model)
        build_simulator_like_the_record(site)
    rpc.run(serve(site, options.lab_token(), _announce))
    return 0


def _announce(addresses: Mapping[str, str]) -> None:
    print("\n".join(f"{name} {address}" for name, address in addresses.items()), flush=True)
