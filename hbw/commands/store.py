"""Asks to store a workpiece, shows the progress, and waits for the end of the motion.

The crane starts at once. At a terminal, Ctrl-C during this job is the emergency stop.
"""

import argparse

from hbw import operating


def configure(parser: argparse.ArgumentParser) -> None:
    operating.configure_request(parser)


def run(args: argparse.Namespace) -> int:
    return operating.run_request(args, "store")
