"""Finds out whether facts contradict each other, and with which weights they add up to less than 0."""

from math import gcd
from typing import Any

import z3

from attestation.generators.coq_shield.terms import Node, Sum, is_negative, weighted

# In Z3's own steps, which are the same on every computer.
_EFFORT = 20_000_000
_MAX_ROWS = 2000


class Oracle:
    def __init__(self) -> None:
        self._context = z3.Context()
        self._formulas: dict[Node, Any] = {}
        self._numbers: dict[Node, Any] = {}
        # Those that were found so far, by their newest fact.
        self._cores: dict[Node, list[list[Node]]] = {}

    def core(self, facts: dict[int, Node]) -> list[int] | None:
        """As few of the facts as contradict each other, or None if Z3 finds no contradiction."""
        positions = {fact: at for at, fact in facts.items()}
        for core in (core for fact in positions for core in self._cores.get(fact, ())):
            if all(fact in positions for fact in core):
                return sorted(positions[fact] for fact in core)
        solver = z3.SimpleSolver(self._context)
        solver.set("rlimit", _EFFORT, "core.minimize", True)
        formulas = {self._formula(fact).get_id(): fact for fact in positions}
        # `Solver.check` would spend longer on converting its arguments than Z3 does on them.
        assumptions = (z3.Ast * len(formulas))(*(self._formula(fact).as_ast() for fact in formulas.values()))
        answer = z3.Z3_solver_check_assumptions(
            self._context.ref(), solver.solver, len(formulas), assumptions
        )
        if answer != z3.Z3_L_FALSE:
            return None
        core = sorted(
            (formulas[formula.get_id()] for formula in solver.unsat_core()), key=positions.__getitem__
        )
        self._cores.setdefault(core[-1], []).append(core)
        return [positions[fact] for fact in core]

    def _formula(self, node: Node) -> Any:
        if node not in self._formulas:
            if node.kind == "Natural":
                self._formulas[node] = self._number(node.operands[0]) >= 0
            elif node.kind == "If":
                self._formulas[node] = z3.If(*map(self._formula, node.operands), self._context)
            else:
                self._formulas[node] = self._number(node) != 0
        return self._formulas[node]

    def _number(self, node: Node) -> Any:
        if node not in self._numbers:
            self._numbers[node] = self._new_number(node)
        return self._numbers[node]

    def _new_number(self, node: Node) -> Any:
        context, operands = self._context, node.operands
        match node.kind:
            case "Num":
                return z3.IntVal(operands[0], context)
            case "Var" | "Arg":
                return z3.Int(f"{node.kind} {operands[0]}", context)
            case "Natural":
                return z3.If(self._formula(node), 1, 0, context)
            case "If":
                return z3.If(self._formula(operands[0]), *map(self._number, operands[1:]), context)
        a, b = map(self._number, operands)
        return (
            a + b
            if node.kind == "Add"
            else a * b
            if node.kind == "Mul"
            else a / b
            if node.kind == "Div"
            else a % b
        )


def by_many(bounds: dict[int, Node]) -> dict[int, int] | None:
    """Eliminates one unknown after the other, as Fourier and Motzkin do."""
    rows: list[tuple[Sum, dict[int, int]]] = [(bound.sum, {at: 1}) for at, bound in bounds.items()]
    for part in dict.fromkeys(part for bound in bounds.values() for part in bound.sum[1]):
        if part.kind == "Indicator":
            rows += [((0, {part: 1}), {}), ((1, {part: -1}), {})]
    while len(rows) <= _MAX_ROWS:
        signs: dict[Node, list[int]] = {}
        for (constant, factors), weights in rows:
            if not factors and constant < 0:
                common = gcd(*weights.values())
                return {at: weight // common for at, weight in weights.items()}
            for part, factor in factors.items():
                signs.setdefault(part, [0, 0])[factor < 0] += 1
        if not signs:
            break
        part = min(signs, key=lambda one: signs[one][0] * signs[one][1] - sum(signs[one]))
        above, below = ([row for row in rows if sign * row[0][1].get(part, 0) > 0] for sign in (1, -1))
        rows = [row for row in rows if part not in row[0][1]]
        rows += [_without(part, a, b) for a in above for b in below]
    return None


def by_one_or_two(bounds: dict[int, Node]) -> dict[int, int] | None:
    tightest: dict[frozenset[tuple[Node, int]], int] = {}
    for at, bound in bounds.items():
        if is_negative(bound.sum):
            return {at: 1}
        other = tightest.get(frozenset((part, -factor) for part, factor in bound.shape))
        if other is not None and is_negative(weighted([(1, bound), (1, bounds[other])])):
            return {at: 1, other: 1}
        if bound.sum[0] <= bounds[tightest.get(bound.shape, at)].sum[0]:
            tightest[bound.shape] = at
    return None


def _without(part: Node, *rows: tuple[Sum, dict[int, int]]) -> tuple[Sum, dict[int, int]]:
    constant, factors, weights = 0, dict[Node, int](), dict[int, int]()
    for ((own, parts), used), ((_, others), _) in zip(rows, rows[::-1], strict=True):
        scale = abs(others[part])
        constant += scale * own
        for one, factor in parts.items():
            factors[one] = factors.get(one, 0) + scale * factor
        for at, weight in used.items():
            weights[at] = weights.get(at, 0) + scale * weight
    return (constant, {one: factor for one, factor in factors.items() if factor}), weights
