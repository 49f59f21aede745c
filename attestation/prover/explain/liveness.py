"""Whether a safe machine can still do its work: the states that its author demands, and its dead ends."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from attestation.language.envelopes import names_in
from attestation.language.syntax import Action, Assign, Check, Emit, Protocol, Ref, Variable
from attestation.language.types import Bool
from attestation.monitor import State
from attestation.monitor.evaluation import Variables
from attestation.prover.explain.vacuity import Finding
from attestation.prover.induction.obligations import Induction
from attestation.prover.induction.solver import Solver
from attestation.prover.induction.space import TRUE, all_of, constant, equal, negation
from attestation.prover.induction.steps import Command
from attestation.prover.proof import Status, prove
from attestation.prover.search.counterexample import Counterexample
from attestation.prover.search.exploration import Exploration
from attestation.prover.search.inference import EVENTS
from attestation.prover.search.runs import Goal, Runs

# The search for dead ends asks the solver about this many states at most.
MAX_SUSPECTS = 32
MAX_STEPS_SHOWN = 12
_HALTED = Ref("new", "halted_", Bool())


class Demand(NamedTuple):
    check: Check
    # "proved" if there is a way, and "disproved" if there can be none.
    status: Status
    way: Counterexample | None


def demands(protocol: Protocol, timeout: float) -> Iterator[Demand]:
    """For a proved protocol. A way there is a counterexample to the claim that there is none."""
    working = _with_halt_noted(protocol) if protocol.acts_alone else protocol
    for *ranges, demand in protocol.reachable:
        conditions = [check.condition for check in (*ranges, demand)] + [
            negation(_HALTED)
        ] * protocol.acts_alone
        never = replace(demand, condition=negation(all_of(conditions)))
        proof = prove(replace(working, invariants=(*working.invariants, never)), timeout, hurry=True)
        if proof.status == "disproved":
            way = proof.failures[0].counterexample
            yield Demand(demand, "proved", way and replace(way, variables=protocol.initial, last=None))
        else:
            yield Demand(demand, "disproved" if proof.status == "proved" else "unknown", None)


def _with_halt_noted(protocol: Protocol) -> Protocol:
    """A state that is reached only after a latch is no work."""
    where = protocol.declarations[0].location
    halt = Action("command", "Halt_", (), (), (Assign(_HALTED.name, (), TRUE),), (), where)
    return replace(
        protocol,
        variables=(*protocol.variables, Variable(_HALTED.name, Bool(), False)),
        memory=(*protocol.memory, _HALTED.name),
        declarations=(*protocol.declarations, halt),
        safe_action=(Emit(halt.name, (), where), *protocol.safe_action),
    )


def dead_ends(protocol: Protocol, timeout: float) -> list[Finding]:
    """A state near the start in which no command is allowed again, whatever the sensors and the clock do."""
    if protocol.inputs or any(one.always or not one.permissions for one in protocol.standing):
        return []
    moving = [action for action in (protocol.reading, protocol.clock and protocol.clock.elapse) if action]
    free = {effect.variable for action in moving for effect in action.effects}
    # Nothing meets this goal, so the exploration does not end early.
    location = protocol.commands[protocol.standing[0].command].location
    runs = Runs(protocol, [Goal("", Check("invariant", "", all_of([]), location), location)])
    exploration = Exploration(runs)
    exploration.breadth_first(2 * EVENTS)
    exploration.wander(EVENTS)
    # For each value of the commanded variables, the first state that has it.
    firsts: dict[Variables, State] = {}
    for state in (state for state in runs.states if not state.latched):
        firsts.setdefault(
            tuple(v for (n, _), v in zip(protocol.state, state.variables, strict=True) if n not in free),
            state,
        )
    suspects = [state for state in firsts.values() if not any(exploration.commands_from(state))][
        :MAX_SUSPECTS
    ]
    induction = Induction(protocol)
    formulas = [_can_go_on(induction, state, free) for state in suspects]
    for state, answer in zip(suspects, Solver(timeout).ask(induction.script, formulas), strict=True):
        if answer.impossible:
            return [Finding(location, f"dead end: {_way(runs, state)}, no command is ever allowed again")]
    return []


def _can_go_on(induction: Induction, state: State, free: set[str]) -> str:
    protocol, script = induction.protocol, induction.script
    fixed = [
        equal(cell, constant(cell.type, value))
        for cell, value in zip(
            induction.space.cells, induction.space.flat(induction.space.values(state) or ()), strict=True
        )
        if not names_in(cell) & free
    ]
    reflexes = {id(reflex.condition) for reflex in protocol.reflexes}
    ways = [step.completed for step in induction.turns if isinstance(step, Command)]
    ways += [
        fork.then for step in induction.turns for fork in step.forks if id(fork.branch.condition) in reflexes
    ]
    return script.all([induction.holds(fixed, induction.state), script.any(ways)])


def _way(runs: Runs, state: State) -> str:
    way = runs.ways[state]
    steps = [f"{event} ms" if event.name == "Time" else str(event) for event in (way.events() if way else [])]
    if len(steps) > MAX_STEPS_SHOWN:
        steps[MAX_STEPS_SHOWN // 2 : -MAX_STEPS_SHOWN // 2] = ["..."]
    return f"after {', '.join(steps)}" if steps else "from the start"
