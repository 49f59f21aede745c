"""Injects a hardware fault into the running simulator, or puts the simulated machine back in order."""

import argparse

from attestation.errors import BadInput, printable
from attestation.net import rpc
from hbw import options
from warehouse.sim_client import SimClient
from warehouse.sim_faults import CATALOGUE, make_fault
from warehouse.vocabulary import BAYS, COLORS, Workpiece, choose

_ACTIONS = {
    "list": "list the faults that there are, with their parameters",
    "show": "show the active faults, and the plant's collisions and drops",
    "inject": "inject a fault, as in `hbw fault inject stalled_motor motor=y`",
    "clear": "clear all faults, or those of one kind",
    "press": "press the stop button of the hardware stop line",
    "release": "release the stop button",
    "place": "put a workpiece into the container at the end of the belt",
    "take": "take the workpiece out of that container",
    "restock": "put every container back into its bay; then run `hbw reconcile`, or `hbw restocked`",
}


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    parsers = {name: actions.add_parser(name, help=text, description=text) for name, text in _ACTIONS.items()}
    parsers["inject"].add_argument("name", metavar="FAULT")
    parsers["inject"].add_argument("parameters", nargs="*", metavar="NAME=VALUE")
    parsers["inject"].add_argument("--seed", type=int, default=0, help="default: 0")
    parsers["place"].add_argument("color", metavar="COLOR")
    parsers["clear"].add_argument("name", nargs="?", metavar="FAULT")
    parsers["restock"].add_argument(
        "bays", nargs="*", metavar="CONTENT", help=f"of {' '.join(BAYS)} (default: as they are)"
    )
    for action in parsers.values():
        options.add_site(action)
        options.add_json(action)


def run(args: argparse.Namespace) -> int:
    if args.action != "list":
        rpc.run(_act(args))
    elif args.json:
        options.print_json([kind.model_dump() for kind in CATALOGUE.values()])
    else:
        for kind in CATALOGUE.values():
            print(f"{kind.name:<18} {kind.description}")
            for parameter in kind.parameters:
                default = parameter.default if parameter.choices else f"{parameter.default:g}"
                print(f"{'':<20} {parameter.name}={parameter.limits} (default: {default})")
    return 0


async def _act(args: argparse.Namespace) -> None:
    sim = SimClient(options.site(args).dialler("sim"))
    try:
        match args.action:
            case "inject":
                fault = make_fault(args.name, dict(map(_pair, args.parameters)), args.seed)
                await sim.inject(fault.name, fault.seed, **fault.parameters)
            case "clear":
                await sim.clear_faults(args.name)
            case "press":
                await sim.inject("stop_button")
            case "release":
                await sim.clear_faults("stop_button")
            case "place":
                await sim.place(Workpiece(color=choose(args.color, COLORS, "color")))
            case "take":
                await sim.take()
            case "restock":
                await sim.restock(args.bays or (await sim.status()).bays)
        status = await sim.status()
    finally:
        sim.close()
    if args.json:
        options.print_json(status.model_dump())
        return
    print(f"Faults: {', '.join(map(str, status.faults)) or 'none'}")
    if args.action in ("show", "restock", "place", "take"):
        print("Bays:", ", ".join(f"{bay} {content}" for bay, content in zip(BAYS, status.bays, strict=True)))
        print(f"Collisions: {status.collisions}, drops: {status.drops}", *status.incidents, sep="\n  ")


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise BadInput(f"write a parameter as NAME=VALUE, not '{printable(text, 40)}'; see `hbw fault list`")
    return name, value
