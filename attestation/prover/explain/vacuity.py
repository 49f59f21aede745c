"""Warnings about the parts of a proved protocol that can never matter. They usually hide a slip."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from attestation.errors import printable
from attestation.language.parts import parts_of
from attestation.language.source import Location
from attestation.language.spelling import spell
from attestation.language.syntax import Check, Emit, Expr, Protocol, Term, free_refs, steps
from attestation.language.types import Field
from attestation.prover.induction.obligations import Induction, Site
from attestation.prover.induction.smt import bind
from attestation.prover.induction.solver import Solver

_HURDLES = {
    "assumption": "unsatisfiable: nothing can keep {} together with the assumptions before it",
    "permission": "never allowed: nothing gets past '{}'",
}


class Finding(NamedTuple):
    location: Location
    message: str


def warnings(protocol: Protocol, timeout: float, lemmas: Sequence[Expr] = ()) -> list[Finding]:
    """With the `lemmas` of its proof, more states are known to be out of reach."""
    induction, solver = Induction(protocol, lemmas), Solver(timeout)
    # A finding stands if none of its formulas can be satisfied.
    suspects: dict[Finding, list[str]] = defaultdict(list)
    for found in _branches, _premises, partial(_hurdles, solver=solver), _tautologies, _unwritten:
        for finding, formula in found(induction):
            suspects[finding].append(formula)
    formulas = [induction.script.any(alternatives) for alternatives in suspects.values()]
    findings = list(_unused(protocol))
    for finding, answer in zip(suspects, solver.ask(induction.script, formulas), strict=True):
        if answer.impossible:
            findings.append(finding)
        elif answer.model is None:
            findings.append(finding._replace(message=f"could not rule out ({answer.why}) {finding.message}"))
    return sorted(findings)


def _branches(induction: Induction) -> Iterator[tuple[Finding, str]]:
    protocol = induction.protocol
    reflexes = {id(reflex.condition): reflex for reflex in protocol.reflexes}
    own = {id(step) for step in steps(protocol.settle + protocol.safe_action)}
    for turn in induction.turns:
        for branch, then, otherwise in turn.forks:
            if id(branch) in own and (reflex := reflexes.get(id(branch.condition))):
                yield Finding(reflex.location, f"unused: the reflex '{reflex.name}' is never due"), then
                continue
            condition = "this condition" if id(branch) in own else f"for {turn.subject} this condition"
            yield Finding(branch.location, f"dead branch: {condition} never holds"), then
            yield Finding(branch.location, f"dead branch: {condition} never fails"), otherwise


def _hurdles(induction: Induction, solver: Solver) -> Iterator[tuple[Finding, str]]:
    """With a machine that cannot keep its assumptions, or a controller that may do nothing, all is safe."""
    script = induction.script
    sites: dict[tuple[Check, Location], list[Site]] = defaultdict(list)
    for site in _sites(induction):
        if site.check.kind in _HURDLES:
            sites[site.check, site.check.location].append(site)
    # Only the first that nothing gets past is to blame.
    arrivals = solver.ask(script, [script.any(site.reached for site in some) for some in sites.values()])
    for ((check, location), some), arrival in zip(sites.items(), arrivals, strict=True):
        for site in [] if arrival.impossible else some:
            passes = script.all([site.reached, script.negate(site.violated)])
            yield Finding(location, _HURDLES[check.kind].format(check.claim)), passes


def _unwritten(induction: Induction) -> Iterator[tuple[Finding, str]]:
    """Invariants that hold only because some variables keep their initial values."""
    script, protocol = induction.script, induction.protocol
    actions = [protocol.actions[name] for name in _sent(protocol)]
    actions += [action for action in (protocol.reading, protocol.clock and protocol.clock.elapse) if action]
    written = {effect.variable for action in actions for effect in action.effects}
    pinned = {ref.name for lemma in induction.lemmas for ref in free_refs(lemma)}
    anything, well_typed = script.declare_all("any.written", protocol.state)
    values = [
        unknown if variable.name in written else script.constant(variable.type, variable.initial)
        for variable, unknown in zip(protocol.variables, anything, strict=True)
    ]
    for check in (part for one in protocol.invariants for part in _apart(one)):
        read = {ref.name for ref in free_refs(check.condition)}
        names = sorted(read - written)
        # If it is kept for any values of those, they are settings, which a reset can change.
        if check.kind == "invariant" and names and (not read & written or pinned.intersection(names)):
            fails = script.negate(script.encode(check.condition, bind("new", protocol.state, values)))
            message = f"vacuous: {check.claim} holds only because nothing writes {', '.join(names)}"
            yield Finding(check.location, message), script.all([well_typed, fails])


def _apart(check: Check) -> list[Check]:
    """One part that says something would hide the others that say nothing."""
    if len(parts := parts_of(check)) < 2:
        return [check]
    named = ((printable(spell(written), 100), checked) for written, checked in parts)
    return [replace(check, claim=f"the part {text} of {check.claim}", condition=part) for text, part in named]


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
    scopes: list[tuple[tuple[Field, ...], tuple[Check, ...]]] = [((), protocol.invariants)]
    scopes += [(command.parameters, command.checks) for command in protocol.commands.values()]
    for request in protocol.inputs.values():
        scopes.append((request.parameters, request.guarantees))
        replies = (protocol.replies[name] for name in request.replies)
        scopes += [(request.parameters + reply.parameters, reply.checks) for reply in replies]
    for number, (parameters, checks) in enumerate(scopes):
        fields = tuple({field.name: field for field in parameters}.values())
        arguments, arguments_ok = script.declare_all(f"any.{number}", fields)
        bindings = {
            **bind("new", protocol.state, new),
            **bind("old", protocol.state, old),
            **bind("argument", fields, arguments),
        }
        for check in (part for one in checks for part in _apart(one)):
            if check.kind != "range":
                fails = script.negate(script.encode(check.condition, bindings))
                finding = Finding(check.location, f"vacuous: {check.claim} holds for any values at all")
                yield finding, script.all([new_ok, old_ok, arguments_ok, fails])


def _emitted(term: Term) -> set[str]:
    return {step.name for step in steps(term) if isinstance(step, Emit)}


def _sent(protocol: Protocol) -> set[str]:
    turns = (step for request in protocol.inputs.values() for step in request.turn)
    return _emitted((*turns, *protocol.settle, *protocol.safe_action)) | {
        one.command for one in protocol.standing
    }


def _unused(protocol: Protocol) -> Iterator[Finding]:
    anywhere = _sent(protocol)
    for request in protocol.inputs.values():
        anywhere |= set(request.replies)
        for reply in sorted(set(request.replies) - _emitted(request.turn)):
            yield Finding(request.location, f"unused: {request.name} never gets the reply {reply}")
    for action in [*protocol.replies.values(), *protocol.commands.values()]:
        if action.name not in anywhere:
            yield Finding(action.location, f"unused: no turn has the {action.kind} {action.name}")
