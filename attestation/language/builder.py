"""Collects a protocol's declarations, and reports each mistake at the line that makes it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from attestation.language import syntax, typed
from attestation.language.draft import Draft, listed, require_free_names
from attestation.language.envelopes import MAX_DURATION, NEVER, Rates, whole
from attestation.language.expressions import (
    Conditions,
    Effect,
    Expression,
    Operand,
    Parameter,
    checks_of,
    fields_of,
    lift,
    permissions_of,
)
from attestation.language.machine import Machine, Timer
from attestation.language.misuse import Explained
from attestation.language.source import Mistake, capitalized, here, label, require_distinct
from attestation.language.syntax import Action, Check, Const, Emit, Expr, Input, Named, Protocol
from attestation.language.turns import Declared, Steps, require_one_reply, term_of
from attestation.language.typed import BOOL
from attestation.language.types import Field, Type


class Builder(Explained):
    def __init__(self, name: str, *, latency_ms: int = 100) -> None:
        """`latency_ms` is the longest that a command takes to the machine, or a reading from it."""
        self._draft = Draft(name)
        self._machine = Machine(self._draft, whole(latency_ms, 1, MAX_DURATION, "latency_ms"))
        self._labels: list[str] = []
        self._of_the_model: set[Check] = set()

    @property
    def _protocol(self) -> Protocol:
        return self._draft.protocol

    def variable(self, name: str, type: Type, initial: Any) -> Expression:
        """Part of the machine's state, of which the driver keeps a record. One `initial` fills an array."""
        return self._draft.variable(name, type, initial, is_recorded=True)

    def memory(self, name: str, type: Type, initial: Any) -> Expression:
        """A variable that only the monitor keeps. A start or a reset returns it to `initial`."""
        return self._draft.variable(name, type, initial, is_recorded=False)

    def timer(self, name: str, limit_ms: int, initial: int = 0) -> Timer:
        """Memory that counts milliseconds, and stays at its limit."""
        return self._machine.timer(name, whole(limit_ms, 1, MAX_DURATION, "limit_ms"), initial)

    def sensor(self, name: str, type: Type, initial: Any, max_age_ms: int) -> Expression:
        """The latest reading. If none comes for over `max_age_ms`, the monitor latches."""
        return self._machine.sensor(name, type, initial, whole(max_age_ms, 1, MAX_DURATION, "max_age_ms"))

    def shared_variable(self, name: str, type: Type, initial: Any, max_age_ms: int) -> Expression:
        """Commands set it, and so may a local panel. The proof takes it for a sensor that may do anything."""
        sensor = self.sensor(name, type, initial, max_age_ms)
        self._draft.shared.add(name)
        return sensor

    @property
    def age(self) -> Expression:
        """The milliseconds since the latest reading. In `assume` and `on_reading`, since the one before."""
        return self._machine.age()

    def assume_rates(
        self,
        sensor: Expression,
        *,
        rises: Rates = NEVER,
        falls: Rates = NEVER,
        noise: int = 0,
        never_below_type: bool = False,
        never_above_type: bool = False,
    ) -> None:
        """How fast the true value can move, and how far from it a reading can be.

        It may be beyond the sensor's type, unless this says that it cannot.
        """
        self._machine.assume_rates(sensor, rises, falls, noise, (never_below_type, never_above_type))

    def assume(self, name: str, condition: Operand) -> None:
        """Holds of each reading, or the machine is at fault. `old(sensor)` is the reading before."""
        claim = f"the assumption '{self._label(name, 'an assumption')}'"
        self._machine.on_reading(claim, checks_of("assumption", claim, condition), [])

    def on_reading(self, *effects: Effect | Sequence[Effect]) -> None:
        """Sets memory at each reading. `old(sensor)` is the reading before."""
        self._machine.on_reading("on_reading", (), [one for given in effects for one in listed(given)])

    def proposition(self, name: str, condition: Operand) -> Expression:
        """Names a condition for diagrams and messages."""
        value = typed.boolean(lift(condition))
        return Expression(
            typed.combined(Named(self._label(name, "a proposition"), value.node, BOOL), [value])
        )

    def invariant(self, name: str, condition: Operand) -> None:
        """Holds of the plant's true state. With neither a clock nor a reflex, only between turns."""
        self._draft.extend(invariants=self._protocol.invariants + self._claim("invariant", name, condition))

    def model_invariant(self, name: str, condition: Operand) -> None:
        """Holds of the latest reading and the commands as sent, once the reflexes have run."""
        checks = self._claim("model invariant", name, condition)
        self._of_the_model.update(checks)
        self._draft.extend(invariants=self._protocol.invariants + checks)

    def reachable(self, name: str, condition: Operand) -> None:
        """Demands that some run gets to a state in which this holds. `hbw prove` shows the way."""
        self._draft.extend(reachable=(*self._protocol.reachable, self._claim("demand", name, condition)))

    def _claim(self, what: str, name: str, condition: Operand) -> tuple[Check, ...]:
        one = f"an {what}" if what == "invariant" else f"a {what}"
        checks = checks_of("invariant", f"the {what} '{self._label(name, one)}'", condition)
        self._draft.require_known(_conditions(checks), (), one)
        return checks

    def reply(
        self,
        name: str,
        *parameters: Parameter,
        requires: Operand = True,
        aliases: Sequence[str] = (),
        effect: Effect | Sequence[Effect] = (),
    ) -> Declared:
        """It may also read the input's arguments, and set memory. Traces may call it by its `aliases`."""
        others = tuple(capitalized(alias, "an alias") for alias in listed(aliases))
        effects = self._draft.effects(effect, name, memory_only=True)
        return self._draft.declare(
            replace(_action("reply", name, parameters, requires, effects), aliases=others)
        )

    def input(self, name: str, *parameters: Parameter, replies: Sequence[Declared]) -> Declared:
        fields = fields_of(parameters)
        answers = [self._draft.own(reply, self._protocol.replies, "a reply") for reply in listed(replies)]
        if not answers:
            raise Mistake(f"{name} has no reply; list at least one")
        require_distinct(answers, "a reply")
        for answer in (self._protocol.replies[answer] for answer in answers):
            visible = tuple(Field(*pair) for pair in dict(fields + answer.parameters).items())
            self._draft.require_known(answer.expressions, visible, f"{answer.name}, as a reply to {name},")
        return self._draft.declare(Input(name, fields, tuple(answers), (), (), here()))

    def command(
        self,
        name: str,
        *parameters: Parameter,
        requires: Operand = True,
        effect: Effect | Sequence[Effect] = (),
    ) -> Declared:
        """`requires` is proved wherever it can be sent. All effects read the state from before it."""
        effects = self._draft.effects(effect, name)
        command = _action("command", name, parameters, requires, effects)
        self._draft.require_known(
            [*command.expressions, *(one.place for one in effects)], command.parameters, name
        )
        return self._draft.declare(command)

    def turn(self, request: Declared, *body: Steps) -> None:
        """What the controller must do after this input: one reply, then any commands."""
        declared = self._input(request)
        if declared.turn:
            raise Mistake(f"{declared.name} already has a turn")
        declared = replace(declared, turn=term_of(body))
        sent = {step.name for step in syntax.steps(declared.turn) if isinstance(step, Emit)}
        if syntax.SKIP in sent - self._protocol.events.keys():
            self._draft.declare(Action("skip", syntax.SKIP, (), (), (), (), here()))
        self._draft.require_term(declared.turn, declared.parameters, f"the turn of {declared.name}")
        if len(dict(declared.picks)) < len(declared.picks):
            raise Mistake(f"the turn of {declared.name} picks two Parameters of one name; rename one")
        require_one_reply(declared, self._protocol.actions)
        self._draft.redeclare(declared)

    def guarantee(self, request: Declared, name: str, condition: Operand) -> None:
        """Holds at the end of each turn of this input. `old(...)` reads the state from its beginning."""
        declared = self._input(request)
        claim = f"the guarantee '{label(name, 'a guarantee')}'"
        if any(check.claim == claim for check in declared.guarantees):
            raise Mistake(f"duplicate name: {declared.name} already has {claim}")
        checks = checks_of("guarantee", claim, condition)
        self._draft.require_known(_conditions(checks), declared.parameters, claim, old=True)
        self._draft.redeclare(replace(declared, guarantees=declared.guarantees + checks))

    def allow(self, command: Declared, when: Conditions = True, *, always: bool = False) -> None:
        """A standing command, which the controller may send between turns.

        `when` is a condition, or a dict from each reason for a refusal to its condition. With `always`,
        it must be proved that some arguments meet it in every state.
        """
        name = self._draft.own(command, self._protocol.commands, "a command")
        if any(standing.command == name for standing in self._protocol.standing):
            raise Mistake(f"{name} is already allowed; give all its conditions in one place")
        permissions = permissions_of(when)
        parameters = self._protocol.commands[name].parameters
        self._draft.require_known(_conditions(permissions), parameters, f"the condition of {name}")
        rule = Check("choice", f"the rule that some {name} is always allowed", Const(True, BOOL), here())
        standing = syntax.Standing(name, permissions, rule if always else None)
        self._draft.extend(standing=(*self._protocol.standing, standing))

    def reflex(self, name: str, when: Operand, *body: Steps) -> None:
        """Commands that the attestor sends as soon as `when` holds. They must make it false."""
        reader = f"the reflex '{self._label(name, 'a reflex')}'"
        condition, term = typed.boolean(lift(when)), term_of(body)
        self._draft.require_known([condition.node], (), reader)
        self._draft.require_commands(term, reader)
        reflex = syntax.Reflex(name, condition.node, condition.checks, term, here())
        self._draft.extend(reflexes=(*self._protocol.reflexes, reflex))

    def safe_action(self, *body: Steps) -> None:
        """Commands that the attestor sends when it latches. They must keep the invariants for good."""
        if self._protocol.safe_action:
            raise Mistake(
                f"{self._protocol.name} already has a safe action; give all its commands in one place"
            )
        term = term_of(body)
        self._draft.require_commands(term, "the safe action")
        self._draft.extend(safe_action=term)

    def build(self) -> Protocol:
        if not (self._protocol.inputs or self._protocol.standing):
            raise Mistake(f"{self._protocol.name} has no input, and allows no standing command")
        for request in self._protocol.inputs.values():
            if not request.turn:
                raise Mistake(f"{request.name} has no turn, and so no reply; add one", request.location)
        protocol = self._machine.lowered(self._of_the_model)
        if protocol.is_shield:
            require_free_names(protocol)
        return protocol

    def _input(self, request: Declared) -> Input:
        return self._protocol.inputs[self._draft.own(request, self._protocol.inputs, "an input")]

    def _label(self, name: str, what: str) -> str:
        require_distinct([*self._labels, label(name, what)], "a proposition, invariant, assumption or reflex")
        self._labels.append(name)
        return name


def _action(
    kind: Any, name: str, parameters: Sequence[Parameter], requires: Operand, effects: list[Effect]
) -> Action:
    checks = () if requires is True else checks_of("precondition", f"the precondition of {name}", requires)
    checks += tuple(check for one in effects for check in one.checks)
    return Action(kind, name, fields_of(parameters), checks, tuple(one.assign for one in effects), (), here())


def _conditions(checks: Iterable[Check]) -> list[Expr]:
    return [check.condition for check in checks]
