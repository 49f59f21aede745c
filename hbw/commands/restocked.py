"""Tells a TXT guard that every container is back in its bay, and that the fork and the belt are empty.

It stops the crane if that is not stopped yet, and then resets the guard.
"""

import argparse

from hbw import operating, options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)


def run(args: argparse.Namespace) -> int:
    operating.with_warehouse(args, lambda warehouse: warehouse.restocked(operating.who()))
    print(
        "The guard now takes every container to be in its bay. A program's new outputs move the crane again."
    )
    return 0
