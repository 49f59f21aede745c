"""Runs the HMI alone."""

import argparse

from attestation.net import rpc
from hbw import options
from hmi.service import serve


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    parser.add_argument("--port", dest="hmi.port", metavar="N", help="the page's port (default: 8080)")
    options.add_logging(parser)


def run(args: argparse.Namespace) -> int:
    site = options.site(args)
    options.start_logging(args, "hmi")
    rpc.run(serve(site, lab=options.lab_token() is not None))
    return 0
