"""The second-order cones that a model's columns lie in, however it states them."""

import collections
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcut._backend.types import Bool
from jaxcut._cuts.boxes import Box
from jaxcut._cuts.columns.factoring import Factoring
from jaxcut._cuts.columns.inequalities import LARGEST, SMALLEST
from jaxcut._lp.program import LinearProgram
from jaxcut._model.graph import PRODUCT, SUM
from jaxcut._model.normal_forms import POWER

# Columns with the same partners in products are paired if there are at most this many.
MAX_TWINS = 6
# A sum of columns, each with the weight 1 or -1.
Signed = dict[int, int]


class RotatedCone(NamedTuple):
    """`constant + Σ weight * part² <= scale * p * q`, where only the parts may be negative."""

    parts: list[Signed]
    weights: list[float]
    p: Signed
    q: Signed
    constant: float = 0.0
    scale: float = 1.0


class ConeFinder:
    """`program` starts with the model's rows, and they and the `box` hold at all its points."""

    def __init__(
        self,
        graph: Factoring,
        program: LinearProgram,
        box: Box,
        whole: Bool[np.ndarray, " columns"],
    ) -> None:
        self._subexprs, self._box, self._whole = graph.subexprs, box, whole
        self._program, self._rows = program, len(graph.rows)
        self._powers = {t: graph.subexprs[t] for t in graph.of_kind(POWER)}
        self._bases = {t: x.operands[0] for t, x in self._powers.items() if x.parameter == 2}
        self._factors = {t: graph.subexprs[t].operands for t in graph.of_kind(PRODUCT)}

    def cones(self) -> list[RotatedCone]:
        if not self._bases:
            return []
        every = (*self._stated(), *self._norms(), *self._perspectives(), *self._minors())
        return [
            cone
            for cone in every
            if 0 <= cone.constant < LARGEST
            and all(SMALLEST < weight < LARGEST for weight in (cone.scale, *cone.weights))
        ]

    def _inequalities(self) -> Iterator[tuple[dict[int, float], float]]:
        """Each side of each row, as `Σ weight * column <= side`."""
        A, rows = self._program.A, self._rows
        start, columns, entries = (x.tolist() for x in (A.indptr[: rows + 1], A.indices, A.data))
        for sign, sides in ((1, self._program.row_upper), (-1, self._program.row_lower)):
            for row in np.flatnonzero(np.isfinite(sides[:rows])).tolist():
                own = range(start[row], start[row + 1])
                yield {columns[k]: sign * entries[k] for k in own}, sign * float(sides[row])

    def _stated(self) -> Iterator[RotatedCone]:
        """Squares on one side of a row, and a product or a square on the other."""
        for terms, side in self._inequalities():
            others = [t for t, weight in terms.items() if weight < 0 or t not in self._bases]
            if len(others) != 1 or len(terms) < 2 or (scale := -terms.pop(t := others[0])) < 0:
                continue
            factors = self._factors.get(t) or ((self._bases[t],) * 2 if t in self._bases else ())
            for sign, ends in ((1, self._box[0]), (-1, -self._box[1]))[: 2 * bool(factors)]:
                if ends[factors[0]] >= 0 and ends[factors[1]] >= 0:
                    p, q = ({i: sign} for i in factors)
                    parts = [{self._bases[i]: 1} for i in terms]
                    yield RotatedCone(parts, [*terms.values()], p, q, -side, scale)

    def _norms(self) -> Iterator[RotatedCone]:
        """The root of a sum of squares."""
        for t, (_, (i,), _, exponent) in self._powers.items():
            kind, operands, weights, constant = self._subexprs[i]
            if exponent == 0.5 and kind == SUM and all(k in self._bases for k in operands):
                parts = [{self._bases[k]: 1} for k in operands]
                yield RotatedCone(parts, [*weights], {t: 1}, {t: 1}, constant)

    def _perspectives(self) -> Iterator[RotatedCone]:
        """If a binary b turns x off, then x² <= b times the column of x²."""
        lower, upper = self._box
        squares, pinned = {i: t for t, i in self._bases.items()}, collections.defaultdict(set)
        for terms, side in self._inequalities():
            for x, b in itertools.permutations(terms) if len(terms) == 2 and side == 0 else ():
                if x in squares and self._whole[b] and lower[b] == 0 and upper[b] == 1:
                    pinned[x, b].add(math.copysign(1, terms[x]))
        for (x, b), signs in pinned.items():
            if (1 in signs or upper[x] <= 0) and (-1 in signs or lower[x] >= 0):
                yield RotatedCone([{x: 1}], [1.0], {squares[x]: 1}, {b: 1})

    def _minors(self) -> Iterator[RotatedCone]:
        """(a c)² = a² c², and (a c ± b d)² + (a d ∓ b c)² = (a² + b²)(c² + d²)."""
        squares = {i: t for t, i in self._bases.items()}
        products = collections.defaultdict[int, dict[int, int]](dict)
        for t, (a, c) in self._factors.items():
            if a != c and a in squares and c in squares:
                products[a][c] = products[c][a] = t
                yield RotatedCone([{t: 1}], [1.0], {squares[a]: 1}, {squares[c]: 1})
        twins = collections.defaultdict[frozenset, list[int]](list)
        for a, partners in products.items():
            twins[frozenset(partners)].append(a)
        pairs = collections.defaultdict[int, list[int]](list)
        for own in twins.values():
            for a, b in itertools.combinations(own if len(own) <= MAX_TWINS else (), 2):
                pairs[a].append(b)
        for a, b in ((i, j) for i, own in pairs.items() for j in own):
            for c, d in ((i, j) for i in products[a] if i > a for j in pairs.get(i, ())):
                (ac, ad), (bc, bd) = ((products[i][c], products[i][d]) for i in (a, b))
                p, q = ({squares[i]: 1, squares[j]: 1} for i, j in ((a, b), (c, d)))
                for sign in (1, -1):
                    yield RotatedCone([{ac: 1, bd: sign}, {ad: 1, bc: -sign}], [1.0, 1.0], p, q)
