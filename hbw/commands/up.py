"""Starts HMI, controller, attestor and driver, and a simulator unless the configuration names a machine.

With --guard, a guard takes the place of controller, attestor and driver, for a program of your own.
"""

import argparse
from pathlib import Path

from attestation.errors import BadInput
from attestation.locking import exclusively
from attestation.net import rpc
from guards.txt.migration import move_load_into_record
from hbw import options
from hbw.supervisor import folder
from hbw.supervisor.launches import Choices, launches, sandbox_for
from hbw.supervisor.plan import needs_simulator, on_terminals, planned
from hbw.supervisor.stack import Stack
from hmi import preflight
from warehouse.site import Site


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    parser.add_argument(
        "--speed",
        dest="sim.speed",
        metavar="N|max",
        help="the simulator's pace (default: 4, or 1 with --guard)",
    )
    parser.add_argument(
        "--port", dest="hmi.port", metavar="N", help="the page's port (default: 8080; 0: any)"
    )
    parser.add_argument(
        "--controller",
        default="builtin",
        metavar="builtin|external|PROGRAM.py",
        help="with external, start your own at the addresses in DIR/endpoints.json; a program runs confined",
    )
    options.add_warehouse_protocol(parser)
    parser.add_argument(
        "--planner", type=Path, metavar="FILE.py", help="a planner of your own; implies --protocol planned"
    )
    parser.add_argument("--guard", action="store_true", help="guard the crane against a program of your own")
    parser.add_argument("--watch", action="store_true", help="the guard only passes on and records")
    options.add_model(parser)
    parser.add_argument(
        "--on-violation", choices=("refuse", "latch"), help="what the guard does (default: refuse)"
    )
    parser.add_argument(
        "--factory",
        nargs="?",
        const="replace",
        choices=("replace", "stock"),
        help="add a broker and a gripper; with stock, the vendor's program moves the motors",
    )
    parser.add_argument(
        "--unprotected", action="store_true", help="simulator only: check nothing, obey everything"
    )
    parser.add_argument(
        "--allow-unconfined",
        action="store_true",
        help="run a real machine even if the controller is not confined",
    )
    options.add_recording(parser)
    options.add_logging(parser)


def run(args: argparse.Namespace) -> int:
    if args.planner:
        vars(args)["warehouse.protocol"] = vars(args)["warehouse.protocol"] or "planned"
    site = options.site(args, of_running_stack=False)
    choices = _choices(args, site)
    options.start_logging(args, "up")
    if site.state_dir.exists():
        # Before the ports: a second stack would find those taken too, and be told the lesser cause.
        with exclusively(site.state_dir, "a stack"):
            pass
    preflight.check(site)
    if folder.machine_of(site, args.model).wiring == "24v":
        site = on_terminals(site)
    site = planned(site, args.factory, guarded=args.guard)
    sandbox = [] if site.is_guarded else sandbox_for(site, choices)
    with exclusively(site.state_dir, "a stack"):
        folder.adopt_model(site, args.model)
        folder.check_machine(site)
        move_load_into_record(site)
        with folder.published(site), launches(site, choices, sandbox) as found:
            stack = Stack(site, found)
            rpc.run(stack.run(lambda: _announce(site, stack.url)))
    return 0


def _choices(args: argparse.Namespace, site: Site) -> Choices:
    if not needs_simulator(site.config):
        for flag, is_given in (("--unprotected", args.unprotected), ("--speed", vars(args)["sim.speed"])):
            if is_given:
                raise BadInput(
                    f"{flag} exists only for the simulator, and this configuration names a machine"
                )
    _check_guard_flags(args, args.guard or site.is_guarded)
    planner = args.planner and args.planner.absolute()
    if planner and (args.controller != "builtin" or site.config.warehouse.protocol != "planned"):
        raise BadInput("--planner works in the built-in controller, with the protocol planned")
    if planner and not planner.is_file():
        raise BadInput(f"--planner takes a Python file, and {planner} is none")
    program = None if args.controller in ("builtin", "external") else Path(args.controller).absolute()
    if program and not program.is_file():
        raise BadInput(f"--controller takes builtin, external or a Python file, and {program} is none")
    log_flags = ("--log-format", args.log_format, "--log-level", args.log_level)
    return Choices(
        args.controller == "external",
        program,
        args.allow_unconfined,
        args.unprotected,
        log_flags,
        planner,
        args.on_violation,
        args.watch,
    )


def _check_guard_flags(args: argparse.Namespace, is_guarded: bool) -> None:
    for flag, is_given in (("--on-violation", args.on_violation), ("--watch", args.watch)):
        if is_given and not is_guarded:
            raise BadInput(f"{flag} is a setting of the guard; add --guard")
    others = {
        "--controller": args.controller != "builtin",
        "--planner": args.planner,
        "--protocol": vars(args)["warehouse.protocol"],
        "--factory": args.factory,
        "--unprotected": args.unprotected,
    }
    for flag, is_given in others.items():
        if is_given and is_guarded:
            raise BadInput(f"{flag} does not go with a guard, which runs without controller and driver")


def _announce(site: Site, url: str) -> None:
    config = site.config
    if site.is_simulated:
        pace = "full speed" if config.sim.speed == "max" else f"{config.sim.speed:g} times real time"
        machine = f"the simulator, at {'real time' if config.sim.speed == 1 else pace}"
    else:
        machine = f"the machine at {config.driver.address or config.factory.broker}"
    print(f"Ready on {machine}: {url}  (Ctrl-C stops everything)", flush=True)
    if site.is_guarded:
        device = "the terminals' Modbus coupler" if config.driver.is_24v else "the TXT"
        print(
            f"Connect your program to the guard at {config.endpoints.guard}, as if it were {device}.",
            flush=True,
        )
