"""A model's rows as inequalities on columns, in exact arithmetic, however they were written."""

import heapq
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

from jaxcut._backend.outward import Interval
from jaxcut._cuts.columns.factoring import Factoring
from jaxcut._model.graph import SUM
from jaxcut._model.model import Model

# All of a round's cuts are padded to the widest, so longer rows get no cuts of their own.
MAX_TERMS = 256
# A variable may be defined through this many others that are defined in turn.
DEPTH = 3
# Weights outside this range might not survive float32, and their rows get no cuts of their own.
SMALLEST, LARGEST = 1e-30, 1e30


class Inequality(NamedTuple):
    """`Σ weight * column >= side`."""

    terms: dict[int, Fraction]
    side: Fraction

    @property
    def is_tame(self) -> bool:
        weights = (SMALLEST < abs(weight) < LARGEST for weight in self.terms.values())
        return len(self.terms) <= MAX_TERMS and abs(self.side) < LARGEST and all(weights)


def stated(model: Model, graph: Factoring) -> Iterator[Inequality]:
    """Each finite side of each row, with inner sums multiplied out."""
    ends = model.row_lower.tolist(), model.row_upper.tolist()
    for row, lower, upper in zip(graph.rows, *ends, strict=True):
        terms, constant = multiplied_out(graph, row, MAX_TERMS)
        for sign, side in ((1, lower), (-1, upper)):
            if math.isfinite(side) and len(terms) <= MAX_TERMS:
                own = {i: sign * weight for i, weight in terms.items() if weight}
                yield Inequality(own, sign * (Fraction(side) - constant))


def multiplied_out(
    graph: Factoring, root: int, most: float = math.inf
) -> tuple[dict[int, Fraction], Fraction]:
    """Weights of subexpressions that are no sums, and a constant. It stops beyond `most` terms."""
    terms, constant, pending = {root: Fraction(1)}, Fraction(0), [-root]
    while pending and len(terms) <= most:
        subexpr = graph.subexprs[index := -heapq.heappop(pending)]
        if subexpr.kind == SUM:
            scale = terms.pop(index)
            constant += scale * Fraction(subexpr.parameter)
            for operand, weight in zip(subexpr.operands, subexpr.weights, strict=True):
                if operand not in terms:
                    heapq.heappush(pending, -operand)
                terms[operand] = terms.get(operand, 0) + scale * Fraction(weight)
    return terms, constant


def definitions(graph: Factoring) -> Iterator[Inequality]:
    """Both sides of the equation of each sum that is a column."""
    for t in graph.of_kind(SUM):
        _, operands, weights, constant = graph.subexprs[t]
        for sign in (1, -1):
            terms = {i: sign * Fraction(w) for i, w in zip(operands, weights, strict=True)}
            yield Inequality(terms | {t: Fraction(-sign)}, -sign * Fraction(constant))


def falls(box: Interval, column: int, weight: Fraction) -> bool:
    """Whether a term is greatest at the bound that is nearer to zero, as -x is for x >= 0."""
    lower, upper = (abs(float(ends[column])) for ends in box)
    return upper < lower if weight > 0 else lower < upper


def with_definitions(
    rows: list[Inequality],
    variables: int,
    box: Interval,
    is_wanted: Callable[[int, Fraction], bool],
) -> list[Inequality]:
    """The rows that have a wanted term, also those that get one once variables are substituted.

    A row defines a variable from one side if that is its only variable, or its only one that falls.
    """
    found = [row for row in rows if any(is_wanted(*term) for term in row.terms.items())]
    defining: dict[tuple[int, bool], Inequality] = {}
    every, seen = list(found), {_key(row) for row in found}
    for _ in range(DEPTH):
        for row in sorted(found, key=lambda row: len(row.terms)):
            own = [term for term in row.terms.items() if term[0] < variables]
            own = own if len(own) == 1 else [term for term in own if falls(box, *term)]
            if len(own) == 1:
                defining.setdefault((own[0][0], own[0][1] < 0), row)
        candidates = (_substituted(row, defining) for row in rows)
        new = {_key(row): row for row in candidates if row is not None}
        found = [row for key, row in new.items() if key not in seen]
        found = [row for row in found if any(is_wanted(*term) for term in row.terms.items())]
        seen |= new.keys()
        every += found
        if not found:
            break
    return [row for row in every if row.is_tame]


def _substituted(
    row: Inequality, defining: dict[tuple[int, bool], Inequality]
) -> Inequality | None:
    """The row plus the multiples of definitions that cancel their variables, if there are any."""
    used = [(i, w, own) for i, w in row.terms.items() if (own := defining.get((i, w > 0)))]
    if not used or sum(len(own.terms) - 1 for *_, own in used) > MAX_TERMS:
        return None
    terms, side = dict(row.terms), row.side
    for column, weight, own in used:
        scale = -weight / own.terms[column]
        side += scale * own.side
        for i, other in own.terms.items():
            terms[i] = terms.get(i, 0) + scale * other
    return Inequality({i: weight for i, weight in terms.items() if weight}, side)


def _key(row: Inequality) -> tuple:
    return frozenset(row.terms.items()), row.side
