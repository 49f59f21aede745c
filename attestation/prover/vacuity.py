"""Warnings about the parts of a proved protocol that can never matter. They usually hide a slip."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from attestation.language.core import Check, Emit, Protocol, steps
from attestation.language.source import Location
from attestation.prover.obligations import Induction, Site
from attestation.prover.smt import bind
from attestation.prover.solver import Solver


class Finding(NamedTuple):
    location: Location
    message: str


def warnings(protocol: Protocol, timeout: float) -> list[Finding]:
    induction = Induction(protocol)
    # A finding stands if none of its formulas can be satisfied.
    suspects: dict[Finding, list[str]] = defaultdict(list)
    for finding, formula in [*_branches(induction), *_premises(induction), *_tautologies(induction)]:
        suspects[finding].append(formula)
    formulas = [induction.script.any(alternatives) for alternatives in suspects.values()]
    findings = list(_unused(protocol))
    for finding, answer in zip(suspects, Solver(timeout).ask(induction.script, formulas), strict=True):
        if answer.impossible:
            findings.append(finding)
        elif answer.model is None:
            findings.append(finding._replace(message=f"could not rule out ({answer.why}) {finding.message}"))
    return sorted(findings)


def _branches(induction: Induction) -> Iterator[tuple[Finding, str]]:
    for name, turn in zip(induction.protocol.inputs, induction.turns, strict=True):
        for branch, then, otherwise in turn.forks:
            yield Finding(branch.location, f"dead branch: for {name} this condition never holds"), then
            yield Finding(branch.location, f"dead branch: for {name} this condition never fails"), otherwise


def _sites(induction: Induction) -> Iterator[Site]:
    return (site for turn in induction.turns for site in turn.sites)


def _premises(induction: Induction) -> Iterator[tuple[Finding, str]]:
    script = induction.script
    for check, reached, _, bindings in _sites(induction):
        for number, premise in enumerate(check.premises, 1):
            which = f"premise {number}" if len(check.premises) > 1 else "the premise"
            finding = Finding(check.location, f"vacuous: {which} in {check.claim} never holds")
            yield finding, script.all([reached, script.encode(premise, bindings)])


def _tautologies(induction: Induction) -> Iterator[tuple[Finding, str]]:
    """Conditions that the types alone make true."""
    script, protocol = induction.script, induction.protocol
    (new, new_ok), (old, old_ok) = (
        script.declare_all(f"any.{when}", protocol.state) for when in ("new", "old")
    )
    for event in protocol.declarations:
        if event.name in protocol.inputs:
            request = protocol.inputs[event.name]
            replies = (check for name in request.replies for check in protocol.replies[name].checks)
            checks: tuple[Check, ...] = (*protocol.invariants, *request.guarantees, *replies)
        else:
            checks = protocol.commands[event.name].checks if event.name in protocol.commands else ()
        arguments, arguments_ok = script.declare_all(f"any.{event.name}", event.parameters)
        bindings = {
            **bind("new", protocol.state, new),
            **bind("old", protocol.state, old),
            **bind("argument", event.parameters, arguments),
        }
        for check in checks:
            if check.kind != "range":
                fails = script.negate(script.encode(check.condition, bindings))
                finding = Finding(check.location, f"vacuous: {check.claim} holds for any values at all")
                yield finding, script.all([new_ok, old_ok, arguments_ok, fails])


def _unused(protocol: Protocol) -> Iterator[Finding]:
    anywhere = set()
    for request in protocol.inputs.values():
        sent = {step.name for step in steps(request.turn) if isinstance(step, Emit)}
        anywhere |= sent | set(request.replies)
        for reply in request.replies:
            if reply not in sent:
                yield Finding(request.location, f"unused: {request.name} never gets the reply {reply}")
    for action in protocol.actions.values():
        if action.name not in anywhere:
            yield Finding(action.location, f"unused: no turn has the {action.kind} {action.name}")
