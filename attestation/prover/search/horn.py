"""Asks Spacer, Z3's solver for Horn clauses, for lemmas. It finds relations between integers."""

import functools
from collections.abc import Sequence
from typing import Any

import z3

from attestation.language.syntax import Const, Expr, Op, Operator
from attestation.language.types import Bool, Enum, Int, Text
from attestation.prover.induction.obligations import Induction, initial
from attestation.prover.induction.solver import Solver
from attestation.prover.induction.space import (
    FALSE,
    INTEGER,
    TRUE,
    all_of,
    any_of,
    at_most,
    conjuncts,
    equal,
    negation,
    number,
)

_ARITHMETIC: dict[int, Operator] = {
    z3.Z3_OP_ADD: "+",
    z3.Z3_OP_SUB: "-",
    z3.Z3_OP_MUL: "*",
    z3.Z3_OP_IDIV: "//",
    z3.Z3_OP_MOD: "%",
}


class _Untranslatable(Exception):
    pass


def lemmas_against(
    induction: Induction, known: Sequence[Expr], violation: str, solver: Solver, effort: int
) -> list[Expr] | None:
    """Lemmas that should rule out the violation, with the `known` ones; or None."""
    script, kinds = induction.script, [kind for _, kind in induction.space.fields]
    states = [induction.state, initial(script, induction.protocol), *(step.new for step in induction.turns)]
    rows = [script.scalars(kinds, state) for state in states]
    rows += [
        [induction.holds(known, induction.state), violation],
        [step.completed for step in induction.turns],
    ]
    # The parser takes only formulas, so each term rides on an equation.
    terms = iter(
        solver.parsed(script, [f"(= {term} {term})" for row in [*rows, script.unknowns] for term in row])
    )
    now, start, *news, (given, violated), completions = ([next(terms).arg(0) for _ in row] for row in rows)
    unknowns = [term.arg(0) for term in terms]
    if not now:
        return None
    holds = z3.Function("holds", *(cell.sort() for cell in now), z3.BoolSort(solver.context))
    spacer = z3.SolverFor("HORN", solver.context)
    # Without this it can go on for ever, bounding a counter by one number after another.
    spacer.set("spacer.global", True)
    spacer.add(holds(*start))
    outcomes = [*((one, holds(*new)) for one, new in zip(completions, news, strict=True)), (violated, False)]
    for condition, result in outcomes:
        spacer.add(z3.ForAll(unknowns, z3.Implies(z3.And(holds(*now), given, condition), result)))
    try:
        if solver.check(spacer, effort) != z3.sat:
            return None
        return conjuncts(_Translation(induction, now).expr(spacer.model().eval(holds(*now))))
    except (_Untranslatable, z3.Z3Exception):
        return None


class _Translation:
    """From Z3's terms. A slip here can lose a proof but cannot make one, since the result is proved anew."""

    def __init__(self, induction: Induction, scalars: list[Any]) -> None:
        self._texts = induction.script.texts
        self._cells = {one.get_id(): cell for one, cell in zip(scalars, induction.space.cells, strict=True)}

    def expr(self, term: Any) -> Expr:
        if cell := self._cells.get(term.get_id()):
            return self._number_of(cell) if isinstance(cell.type, Text) else cell
        if z3.is_int_value(term):
            return number(term.as_long())
        if not z3.is_app(term):
            raise _Untranslatable
        kind = term.decl().kind()
        if z3.is_eq(term):
            cells = [self._cells.get(side.get_id()) for side in term.children()]
            if cells[0] and cells[1]:
                return equal(cells[0], cells[1])
        match kind, [self.expr(child) for child in term.children()]:
            case z3.Z3_OP_TRUE | z3.Z3_OP_FALSE, _:
                return TRUE if kind == z3.Z3_OP_TRUE else FALSE
            case z3.Z3_OP_AND | z3.Z3_OP_OR, operands:
                return all_of(operands) if kind == z3.Z3_OP_AND else any_of(operands)
            case z3.Z3_OP_NOT, [Op("<=", (left, right))]:
                return Op("<", (right, left), Bool())
            case z3.Z3_OP_NOT, [inner]:
                return negation(inner)
            case z3.Z3_OP_EQ, [left, right]:
                return equal(left, right)
            case (z3.Z3_OP_LE, [left, right]) | (z3.Z3_OP_GE, [right, left]):
                return at_most(left, right)
            case (z3.Z3_OP_LT, [left, right]) | (z3.Z3_OP_GT, [right, left]):
                return Op("<", (left, right), Bool())
            case z3.Z3_OP_ITE, [condition, then, otherwise]:
                return Op("if", (condition, then, otherwise), INTEGER if z3.is_int(term) else then.type)
            case z3.Z3_OP_UMINUS, [inner]:
                return Op("-", (number(0), inner), INTEGER)
            case z3.Z3_OP_IDIV | z3.Z3_OP_MOD, [dividend, Const(divisor)] if divisor > 0:
                return Op(_ARITHMETIC[kind], (dividend, number(divisor)), INTEGER)
            case z3.Z3_OP_ADD | z3.Z3_OP_SUB | z3.Z3_OP_MUL, operands:
                return functools.reduce(lambda a, b: Op(_ARITHMETIC[kind], (a, b), INTEGER), operands)
            case z3.Z3_OP_DT_CONSTRUCTOR, []:
                return _symbol(term.decl())
            case z3.Z3_OP_DT_IS, [inner]:
                return equal(inner, _symbol(term.decl().params()[0]))
        raise _Untranslatable

    def _number_of(self, cell: Expr) -> Expr:
        """The script numbers the protocol's texts. Any other gets the next number here."""
        result = number(len(self._texts))
        for code, text in enumerate(self._texts):
            is_it = equal(cell, Const(text, cell.type))
            result = Op("if", (is_it, number(code), result), Int(0, len(self._texts)))
        return result


def _symbol(constructor: Any) -> Expr:
    name = constructor.name().removeprefix("is.")
    return Const(name, Enum("Name", [name]))
