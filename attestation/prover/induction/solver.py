"""Asks Z3 whether formulas of a script can be satisfied, and turns its models back into values."""

import contextlib
import functools
import itertools
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import z3

from attestation.language.types import Array, Bool, Enum, Field, Int, Record, Type, Value, parts
from attestation.prover.induction.smt import Script, Symbolic

_MAX_EFFORT = 2**32 - 1


class Model:
    def __init__(self, script: Script, model: Any) -> None:
        self._model, self._script = model, script
        self._texts = dict(enumerate(script.texts))

    @functools.cached_property
    def _names(self) -> Any:
        """The sort that the script's first line declares."""
        text = f"{self._script.lines[0]} (declare-const x Name) (assert (= x x))"
        (formula,) = z3.parse_smt2_string(text, ctx=self._model.ctx)
        return formula.arg(0).sort()

    def values(self, fields: tuple[Field, ...], unknowns: tuple[Symbolic, ...]) -> tuple[Value, ...]:
        return tuple(self.value(field.type, one) for field, one in zip(fields, unknowns, strict=True))

    def value(self, kind: Type, unknown: Symbolic) -> Value:
        """Of something that `Script.declare` gave. Z3 leaves out what does not matter."""
        if isinstance(kind, Array | Record):
            return tuple(self.value(part, item) for part, item in zip(parts(kind), unknown, strict=True))
        plain = z3.BoolSort if isinstance(kind, Bool) else z3.IntSort
        sort = self._names if isinstance(kind, Enum) else plain(self._model.ctx)
        found = self._model[z3.Const(unknown, sort)]
        if isinstance(kind, Bool):
            return bool(z3.is_true(found))
        if isinstance(kind, Enum):
            return kind.values[0] if found is None else found.decl().name().removeprefix("is.")
        number = 0 if found is None else found.as_long()
        if isinstance(kind, Int):
            return number
        if number not in self._texts:
            self._texts[number] = next(text for text in _some_texts() if text not in self._texts.values())
        return self._texts[number]


def _some_texts() -> Iterator[str]:
    for length in itertools.count(1):
        yield from map("".join, itertools.product("abcdefghijklmnopqrstuvwxyz0123456789", repeat=length))


class Answer(NamedTuple):
    """Impossible, possible with this model, or neither: then `why` says what stopped the solver."""

    impossible: bool
    model: Model | None = None
    why: str = ""


class Solver:
    """`timeout` is in seconds, for each question.

    A question can also be limited in `effort`. That is Z3's count of its own steps, which unlike time is
    the same on every machine.
    """

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.cpu_seconds = 0.0
        # In Z3's shared one, what was asked earlier in the process would change the lemmas that are found.
        self.context = z3.Context()

    def ask(self, script: Script, formulas: Sequence[str], effort: int = 0) -> list[Answer]:
        """Each formula on its own."""
        return list(self.answers(script, formulas, effort))

    def answers(self, script: Script, formulas: Sequence[str], effort: int = 0) -> Iterator[Answer]:
        for formula in self.parsed(script, formulas):
            solver = z3.SimpleSolver(self.context)
            solver.add(formula)
            yield self.answer(script, solver, effort)

    def parsed(self, script: Script, formulas: Sequence[str]) -> list[Any]:
        with self._timed():
            text = "\n".join([*script.lines, *(f"(assert {formula})" for formula in formulas)])
            terms = list(z3.parse_smt2_string(text, ctx=self.context))
        if len(terms) != len(formulas):
            raise RuntimeError(f"Z3 read {len(terms)} of {len(formulas)} formulas")
        return terms

    def answer(self, script: Script, solver: Any, effort: int, assumed: Sequence[Any] = ()) -> Answer:
        """What one of Z3's solvers says to all that it was told."""
        result = self.check(solver, effort, assumed)
        if result == z3.unsat:
            return Answer(impossible=True)
        if result == z3.sat:
            return Answer(impossible=False, model=Model(script, solver.model()))
        why = solver.reason_unknown()
        return Answer(impossible=False, why="out of time" if why in ("timeout", "canceled") else why)

    def check(self, solver: Any, effort: int, assumed: Sequence[Any] = ()) -> Any:
        solver.set(timeout=max(1, round(self.timeout * 1000)), rlimit=min(effort, _MAX_EFFORT))
        with self._timed():
            result = solver.check(*assumed)
        if result == z3.unknown and "interrupted" in solver.reason_unknown():
            raise KeyboardInterrupt
        return result

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        began = time.process_time()
        yield
        self.cpu_seconds += time.process_time() - began


class Conversation:
    """Many questions about one growing script, to a solver that keeps what it has learned."""

    def __init__(self, solver: Solver, script: Script) -> None:
        self._solver, self._script = solver, script
        self._z3 = z3.SimpleSolver(solver.context)
        self._lines_sent = 0
        self._switches: dict[str, Any] = {}
        self._formulas: dict[int, str] = {}

    def ask(self, formulas: Iterable[str], effort: int) -> Answer:
        """All the formulas together."""
        return self._solver.answer(self._script, self._z3, effort, [self._switch(one) for one in formulas])

    def blamed(self) -> set[str]:
        """After an impossible answer: some of its formulas that are impossible by themselves."""
        return {self._formulas[switch.get_id()] for switch in self._z3.unsat_core()}

    def _switch(self, formula: str) -> Any:
        if formula not in self._switches:
            name, lines = f"switch!{len(self._switches)}", self._script.lines
            news = [*lines[self._lines_sent :], f"(declare-const {name} Bool)"]
            self._z3.from_string("\n".join([*news, f"(assert (=> {name} {formula}))"]))
            self._lines_sent = len(lines)
            self._switches[formula] = switch = z3.Bool(name, self._solver.context)
            self._formulas[switch.get_id()] = formula
        return self._switches[formula]
