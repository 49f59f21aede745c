"""Asks Z3 whether formulas of a script can be satisfied, and turns its models back into values."""

import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import z3

from attestation.language.types import Array, Bool, Enum, Field, Int, Record, Type, Value, parts
from attestation.prover.smt import Script, Symbolic


class Model:
    def __init__(self, script: Script, model: Any) -> None:
        self._values = {declared.name(): model[declared] for declared in model.decls()}
        self._texts = dict(enumerate(script.texts))

    def values(self, fields: tuple[Field, ...], unknowns: tuple[Symbolic, ...]) -> tuple[Value, ...]:
        return tuple(self.value(field.type, one) for field, one in zip(fields, unknowns, strict=True))

    def value(self, kind: Type, unknown: Symbolic) -> Value:
        """Of something that `Script.declare` gave. Z3 leaves out what does not matter."""
        if isinstance(kind, Array | Record):
            return tuple(self.value(part, item) for part, item in zip(parts(kind), unknown, strict=True))
        found = self._values.get(unknown)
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
    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.cpu_seconds = 0.0

    def ask(self, script: Script, formulas: Sequence[str]) -> list[Answer]:
        """Each formula on its own, with `timeout` seconds for each."""
        began = time.process_time()
        text = "\n".join([*script.lines, *(f"(assert {formula})" for formula in formulas)])
        answers = [self._check(script, formula) for formula in z3.parse_smt2_string(text)]
        self.cpu_seconds += time.process_time() - began
        if len(answers) != len(formulas):
            raise RuntimeError(f"Z3 read {len(answers)} of {len(formulas)} formulas")
        return answers

    def _check(self, script: Script, formula: Any) -> Answer:
        solver = z3.SimpleSolver()
        solver.set(timeout=max(1, round(self.timeout * 1000)))
        solver.add(formula)
        result = solver.check()
        if result == z3.unsat:
            return Answer(impossible=True)
        if result == z3.sat:
            return Answer(impossible=False, model=Model(script, solver.model()))
        why = solver.reason_unknown()
        if "interrupted" in why:
            raise KeyboardInterrupt
        return Answer(impossible=False, why="out of time" if why in ("timeout", "canceled") else why)
