"""Runs the simulator: an emulated TXT in front of a physical plant."""

import argparse
from collections.abc import Mapping
from dataclasses import replace

from attestation.net import rpc
from hbw import options
from hbw.supervisor.folder import adopt_model, build_simulator_like_the_record
from sim.process import serve


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    parser.add_argument("--speed", metavar="N|max", help="plant seconds per second (default: 4)")
    parser.add_argument("--txt", metavar="HOST:PORT", help="where the TXT listens; port 0 picks a free pair")
    parser.add_argument("--safety-line", metavar="HOST:PORT", help="offer the stop line over RFC 2217")
    parser.add_argument(
        "--hand-over", metavar="COLOR", help="empty a full container, and put this into an empty one"
    )
    options.add_model(parser)
    options.add_logging(parser)


def run(args: argparse.Namespace) -> int:
    options.start_logging(args, "sim")
    site = options.site(args)
    if args.model:
        adopt_model(site, args.model)
        build_simulator_like_the_record(site)
    given = {
        key: value for key in ("speed", "txt", "safety_line", "hand_over") if (value := getattr(args, key))
    }
    rpc.run(serve(replace(site, config=site.config.updated(sim=given)), options.lab_token(), _announce))
    return 0


def _announce(addresses: Mapping[str, str]) -> None:
    print("\n".join(f"{name} {address}" for name, address in addresses.items()), flush=True)
