"""Asks to retrieve a workpiece, shows the progress, and waits for the end of the motion."""

import argparse

from hbw import operating


def configure(parser: argparse.ArgumentParser) -> None:
    operating.configure_request(parser)


def run(args: argparse.Namespace) -> int:
    return operating.run_request(args, "retrieve")
