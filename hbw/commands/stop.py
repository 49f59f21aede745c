"""The emergency stop: stops the motors at once and latches the fail-safe."""

import argparse

from hbw import operating, options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)


def run(args: argparse.Namespace) -> int:
    operating.with_warehouse(args, lambda warehouse: warehouse.stop("hbw stop"))
    print("Stopped. `hbw status` says what is needed to go on.")
    return 0
