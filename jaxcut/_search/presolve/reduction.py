"""Presolve: a smaller model with the same optimum, and the way back to the stated variables.

It replaces fixed and defined variables, turns rows of one variable into bounds, merges rows that
are the same, and multiplies out products of binaries. Nothing is rounded but new bounds, outward.
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.outward import rounded_down
from jaxcut._backend.types import Float
from jaxcut._model.gc_pause import collector_paused
from jaxcut._model.graph import SUM, VARIABLE, Registry, Subexpr, ancestry
from jaxcut._model.integers import INTEGER_TOLERANCE
from jaxcut._model.model import Model, compacted, linear
from jaxcut._model.normal_forms import POWER
from jaxcut._search.presolve import definitions_by_rows
from jaxcut._search.presolve.definitions_by_rows import Definition
from jaxcut._search.presolve.exact_sums import CONSTANT, ExactSums, Number, Sum
from jaxcut._search.region import Region, plain_root
from jaxcut._sweeps import schedule, values

Vector = Float[np.ndarray, " variables"]

# Another round follows one that took this share off the variables, up to this many.
PROGRESS, ROUNDS = 0.02, 4


class Presolved:
    """`model` is the stated one itself, if there is nothing to gain or `few` is None."""

    def __init__(self, stated: Model, few: int | None) -> None:
        """All defined variables go if that leaves only `few`."""
        self.stated, self.model, self._reductions = stated, stated, list[_Reduction]()
        is_crossed = (stated.row_lower > stated.row_upper).any()
        while few is not None and not is_crossed and len(self._reductions) < ROUNDS:
            before = self.model
            try:
                latest = _Reduction(before, definitions_by_rows.chosen(before, few))
            except ArithmeticError:  # Sides that cross are judged on the model as it is stated.
                break
            if _size(latest.model) == _size(before):
                break
            self.model, self._reductions = latest.model, [*self._reductions, latest]
            if len(self.model.names) > (1 - PROGRESS) * len(before.names):
                break

    def reduced(self, x: Vector) -> Vector:
        for each in self._reductions:
            x = np.r_[x, 1][each.kept]
        return x

    def restored(self, x: Vector) -> Vector:
        for each in reversed(self._reductions):
            x = each.restored(x)
        return x

    def accepts(self, x: Vector) -> bool:
        """Whether a feasible point is one of the stated model too, whose tolerances are its own."""
        if not self._reductions:
            return True
        objective, misses = self._root.judged(self.restored(x)[None])
        return bool(np.isfinite(objective[0]) and (misses <= 1).all())

    @functools.cached_property
    def _root(self) -> Region:
        return plain_root(self.stated, 0)


def _size(model: Model) -> tuple[int, int, int]:
    return len(model.names), len(model.rows), len(model.graph.kind)


class _Row(NamedTuple):
    name: str
    body: Sum
    lower: float
    upper: float


class _Reduction:
    """One pass over a model.

    Attributes:
        kept: For each variable of `model`, its place in the earlier one. That of the unit is last.
    """

    @collector_paused()
    def __init__(self, before: Model, defined: dict[int, Definition]) -> None:
        self._before, size = before, len(before.names)
        is_fixed = (before.lower == before.upper) & ~(
            before.integer & (before.lower != np.round(before.lower))
        )
        is_gone = is_fixed | np.isin(np.arange(size), [*defined])
        self.kept = np.r_[np.flatnonzero(~is_gone), size]
        self._box = np.c_[[before.lower, before.upper], [1, 1]][:, self.kept]
        self._integer = np.r_[before.integer, False][self.kept]
        is_binary = self._integer & (self._box[0] >= 0) & (self._box[1] <= 1)
        registry = Registry(Subexpr(VARIABLE, parameter=k) for k in range(len(self.kept)))
        self._sums = ExactSums(registry, len(self.kept) - 1, np.flatnonzero(is_binary).tolist())

        known: dict[int, Sum] = {i: {k: 1.0} for k, i in enumerate(self.kept[:-1].tolist())}
        for i in np.flatnonzero(is_fixed).tolist():
            known[i] = self._sums.combination([], float(before.lower[i]))
        used = {each.row for each in defined.values()}
        stated = [row for row in range(len(before.rows)) if row not in used]
        self._rebuild(known, defined, [before.objective, *before.rows[stated].tolist(), *defined])

        sides = np.c_[before.row_lower, before.row_upper].tolist()
        rows = [_Row(before.row_names[k], known[before.rows[k]], *sides[k]) for k in stated]
        rows += [_Row(before.names[i], known[i], before.lower[i], before.upper[i]) for i in defined]
        self._places = [self._sums.subexpr(known[i]) for i in range(size)]
        self.model = self._assembled(known[before.objective], self._merged(rows))

    def restored(self, x: Vector) -> Vector:
        y = np.zeros((len(self._sums.registry.subexprs), 1))
        y[self._sums.unit], y[: len(x), 0] = 1, x
        with on_numpy():
            y = np.asarray(values.evaluate(self._schedule, xp.asarray(y)))
        return np.clip(y[self._places, 0], self._before.lower, self._before.upper)

    @functools.cached_property
    def _schedule(self) -> schedule.Schedule:
        subexprs = self._sums.registry.subexprs
        return schedule.build(subexprs, self._places, len(subexprs))[0]

    def _rebuild(
        self, known: dict[int, Sum], defined: dict[int, Definition], pending: list[int]
    ) -> None:
        """Add the pending subexpressions to the known ones, each after those that it needs."""
        before, sums = self._before, self._sums
        while pending:
            if (index := pending.pop()) in known:
                continue
            subexpr = before.graph.subexprs[index]
            if index in defined:
                terms, constant = linear(before, before.rows[defined[index].row])
                scale = -1 / terms.pop(index)
                offset: Number = Fraction(constant) - Fraction(defined[index].side)
                subexpr = Subexpr(SUM, (*terms,), (*terms.values(),))
            else:
                scale, offset = 1, subexpr.parameter
            if missing := [i for i in subexpr.operands if i not in known]:
                pending += [index, *missing]
            elif subexpr.kind != SUM:
                known[index] = sums.term(subexpr, [known[i] for i in subexpr.operands])
            else:
                parts = zip(map(known.__getitem__, subexpr.operands), subexpr.weights, strict=True)
                total = sums.combination([*parts], offset, is_flat=index == before.objective)
                known[index] = total if scale == 1 else sums.combination([(total, scale)])

    def _merged(self, rows: list[_Row]) -> list[_Row]:
        """Without those that say nothing, that bound one variable, or that repeat another."""
        found: dict[frozenset, _Row] = {}
        for row in rows:
            terms, constant = row.body.keys() - {CONSTANT}, row.body.get(CONSTANT, 0.0)
            if row[2:] == (-math.inf, math.inf) or (
                not terms and row.lower <= constant <= row.upper
            ):
                continue
            if len(terms) == 1 and (i := min(terms)) < self._sums.unit:
                self._narrow(i, Fraction(row.body[i]), Fraction(constant), row)
                continue
            if terms and row.body[min(terms)] < 0:
                key = frozenset((i, -weight) for i, weight in row.body.items())
            else:
                key = frozenset(row.body.items())
            first = found.setdefault(key, row)
            lower, upper = row[2:] if first.body == row.body else (-row.upper, -row.lower)
            found[key] = first._replace(
                lower=max(first.lower, lower), upper=min(first.upper, upper)
            )
        if any(row.lower > row.upper for row in found.values()) or np.any(np.greater(*self._box)):
            raise ArithmeticError
        return [*found.values()]

    def _narrow(self, i: int, weight: Fraction, constant: Fraction, row: _Row) -> None:
        for end, side in enumerate((row.lower, row.upper)[:: 1 if weight > 0 else -1]):
            if math.isfinite(side):
                sign = -1 if end else 1
                least = rounded_down(sign * (Fraction(side) - constant) / weight)
                least = np.ceil(least - INTEGER_TOLERANCE) if self._integer[i] else least
                self._box[end, i] = sign * max(least, sign * self._box[end, i])

    def _assembled(self, objective: Sum, rows: list[_Row]) -> Model:
        before, sums, subexprs = self._before, self._sums, self._sums.registry.subexprs
        goal, *bodies = map(sums.subexpr, (objective, *(row.body for row in rows)))
        # A term that nothing uses any more still has its domain, which a free row keeps.
        needed = set(ancestry(subexprs, [goal, *bodies]))
        bodies += [i for i, x in enumerate(subexprs) if i not in needed and _may_be_undefined(x)]
        rows = rows + [_Row("domain", {}, -math.inf, math.inf)] * (len(bodies) - len(rows))
        if sums.unit and sums.unit not in ancestry(subexprs, [goal, *bodies]):
            self.kept, subexprs = self.kept[:-1], subexprs.copy()
            subexprs[sums.unit] = Subexpr(SUM)
        graph, goal, places = compacted(subexprs, goal, bodies)
        names, count = (*before.names, "1"), len(self.kept)
        return Model(
            graph=graph,
            lower=self._box[0, :count],
            upper=self._box[1, :count],
            integer=self._integer[:count],
            rows=places,
            row_lower=np.array([row.lower for row in rows], float),
            row_upper=np.array([row.upper for row in rows], float),
            objective=goal,
            sense=before.sense,
            names=tuple(names[i] for i in self.kept.tolist()),
            row_names=tuple(row.name for row in rows),
        )


def _may_be_undefined(subexpr: Subexpr) -> bool:
    exponent = subexpr.parameter
    return subexpr.kind > POWER or (subexpr.kind == POWER and (exponent < 0 or exponent % 1 != 0))
