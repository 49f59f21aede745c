"""Guesses lemmas from what the states seen so far have in common: equations, orders and strides of integers.

Such laws, as that two tanks always hold 100 litres between them, cover any number of states in one line.
"""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction

from attestation.language import syntax
from attestation.language.syntax import Expr, Fold, Op
from attestation.language.types import Int
from attestation.monitor.evaluation import Compiler
from attestation.prover.induction.space import arithmetic, at_most, equal, number
from attestation.prover.search.runs import Runs

MAX_QUANTITIES = 16
MAX_STATES = 400


def patterns(runs: Runs) -> Iterator[Expr]:
    space, quantities = runs.space, _quantities(runs)
    measure = Compiler(space.fields, ()).values(quantities)
    sample = runs.states[:: max(len(runs.states) // MAX_STATES, 1)]
    rows = list({measure(values, (), ()): None for values in map(space.values, sample) if values is not None})
    columns = {
        one: column
        for one, column in zip(quantities, zip(*rows, strict=True), strict=True)
        if len(set(column)) > 1
    }
    yield from _equations(columns)
    for quantity, column in columns.items():
        if (stride := math.gcd(*(value - column[0] for value in column))) > 1:
            yield equal(arithmetic("%", quantity, number(stride)), number(column[0] % stride))
    for (left, lefts), (right, rights) in itertools.permutations(columns.items(), 2):
        if all(a <= b for a, b in zip(lefts, rights, strict=True)):
            yield at_most(left, right)


def _quantities(runs: Runs) -> list[Expr]:
    """The integers of the state, and the counts of arrays that the protocol takes."""
    parts = (part for expr in syntax.expressions(runs.protocol) for part in syntax.walk(expr))
    counts = (part for part in parts if isinstance(part, Fold) and part.kind == "count" and _is_plain(part))
    cells = (cell for cell in runs.space.cells if isinstance(cell.type, Int))
    ranked = sorted(dict.fromkeys([*counts, *cells]), key=lambda one: isinstance(one, Op))
    return ranked[:MAX_QUANTITIES]


def _is_plain(count: Fold) -> bool:
    """Whether it reads only the state, and is defined in each."""
    partial = any(
        isinstance(part, Op) and part.operator in ("index", "//", "%") for part in syntax.walk(count)
    )
    return not partial and all(ref.scope == "new" for ref in syntax.free_refs(count))


def _equations(columns: dict[Expr, tuple[int, ...]]) -> Iterator[Expr]:
    """By elimination: a column that the earlier ones can cancel depends on them."""
    basis: list[tuple[int, list[Fraction]]] = []
    for position, column in enumerate(columns.values()):
        # The changes from the first state, and then which columns were added up to give them.
        vector = [Fraction(value - column[0]) for value in column]
        vector += [Fraction(at == position) for at in range(len(columns))]
        for pivot, other in basis:
            factor = vector[pivot] / other[pivot]
            vector = [a - factor * b for a, b in zip(vector, other, strict=True)] if factor else vector
        if any(vector[: len(column)]):
            basis.append((next(at for at, value in enumerate(vector) if value), vector))
            continue
        scale = math.lcm(*(value.denominator for value in vector))
        weights = {
            one: int(value * scale)
            for one, value in zip(columns, vector[len(column) :], strict=True)
            if value
        }
        terms = [
            one if weight == 1 else arithmetic("*", number(weight), one) for one, weight in weights.items()
        ]
        yield equal(arithmetic("+", *terms), number(sum(weights[one] * columns[one][0] for one in weights)))
