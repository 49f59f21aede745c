"""Takes a bay out of use, or puts it back into use. Needs the protocol `planned`. Nothing moves.

The crane leaves such a bay alone, and what it holds does not count as stock.
"""

import argparse

from hbw import operating, options
from warehouse.client import Warehouse
from warehouse.vocabulary import BAYS, Bay, choose


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bay", metavar="BAY", help="A1 to C3")
    parser.add_argument("use", choices=("out-of-use", "in-use"))
    options.add_site(parser)


def run(args: argparse.Namespace) -> int:
    bay = choose(args.bay, BAYS, "bay")
    print(operating.with_warehouse(args, lambda warehouse: _set(warehouse, bay, args.use == "in-use")))
    return 0


async def _set(warehouse: Warehouse, bay: Bay, in_use: bool) -> str:
    is_in_service = await warehouse.set_in_use(bay, in_use, operating.who())
    news = f"{bay} is in use. Its container must stand in it." if in_use else f"{bay} is out of use."
    return news if is_in_service else f"{news} Run `hbw reset` to put the warehouse back into service."
