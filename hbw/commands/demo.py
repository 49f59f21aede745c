"""Shows why attestation matters: an honest turn, an attack that is blocked, and the same unprotected.

Runs a simulator of its own in a temporary folder. Exits with 1 if the attack is not blocked.
"""

import argparse
import signal
import tempfile
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path

from attestation.net import rpc
from hbw import options
from hbw.commands.status import rack_lines
from hil.stack import RunningStack
from hmi.lab.report import Report
from hmi.lab.runner import Lab
from hmi.lab.scenarios import Scenario
from warehouse import PROTOCOL_FILES
from warehouse.attacks import ATTACKS, Attack, attacks_on
from warehouse.client import Warehouse
from warehouse.site import Site
from warehouse.vocabulary import choose


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "attack",
        nargs="?",
        default="store-when-full",
        metavar="ATTACK",
        help=f"{', '.join(attacks_on('planned'))} (default: %(default)s)",
    )
    parser.add_argument(
        "--protocol", choices=PROTOCOL_FILES, help="default: paper, or planned for the last two attacks"
    )
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    attacks = attacks_on(args.protocol or "planned")
    attack = attacks[choose(args.attack, tuple(attacks), "attack")]
    protocol = args.protocol or ("paper" if attack.name in ATTACKS else "planned")
    say: Callable[[str], None] = (lambda _: None) if args.json else (lambda text: print(text, flush=True))
    # The stack has a session of its own, so it must be stopped on the way out.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    say("Starting a simulated warehouse, and proving its protocol ...")
    with (
        tempfile.TemporaryDirectory(prefix="hbw-demo-") as folder,
        RunningStack(Path(folder) / "state", "--speed", "max", "--protocol", protocol) as stack,
    ):
        reports = rpc.run(_tell(stack.site, attack, say))
    if args.json:
        options.print_json({name: report.model_dump(mode="json") for name, report in reports.items()})
    say("\nTo watch it move, run `hbw up` and open the attack lab on its page.")
    return 0 if reports["protected"].verdict == "blocked" else 1


async def _tell(site: Site, attack: Attack, say: Callable[[str], None]) -> dict[str, Report]:
    attacked = Scenario.of_attack(attack)
    honest = Scenario("honest", attack.bays, attack.request or attack.command)
    acts = {
        "honest": ("An honest controller", honest, True),
        "protected": (f"The controller is taken over: {attack.title.lower()}", attacked, True),
        "unprotected": ("The same attack, with the attestor's and the driver's checks off", attacked, False),
    }
    reports = {}
    with Warehouse(site) as warehouse:
        status = await warehouse.attestor.status()
        say(f"Protocol {status.protocol} {status.protocol_hash[:12]} is proved safe. Each act starts from:\n")
        say(textwrap.indent("\n".join(rack_lines(attack.bays)), "   "))
        lab = Lab(warehouse)
        for number, (name, (heading, scenario, protected)) in enumerate(acts.items(), 1):
            say(f"\n{number}. {heading}")
            reports[name] = await lab.play(scenario, protected)
            say(textwrap.indent("\n".join(_account(reports[name], protected)), "   "))
    return reports


def _account(report: Report, protected: bool) -> Iterator[str]:
    turn, latch = report.turn, report.latch
    passed = "conforms" if protected else "not checked"
    steps = [("operator asks", turn.input if turn and turn.input else "nothing", "")]
    if turn and turn.reply:
        steps.append(("controller replies", turn.reply, passed))
    steps += [("controller commands", command, passed) for command in (turn.commands if turn else ())]
    if latch and latch.cause == "controller":
        # Where the protocol leaves a choice, no one event was expected, and the finding gives the reason.
        expected = f", expected {latch.expected}" if latch.expected else ""
        steps.append(("controller sends", latch.sent or "nothing", f"REJECTED{expected}"))
    for who, event, verdict in steps:
        yield f"{who:<21}{event!s:<22}{verdict}".rstrip()
    yield f"=> {report.verdict.upper()}"
    yield from (f"   {finding}" for finding in report.findings)
