"""The least value of an array program's objective in a batch of boxes, subject to its rows."""

from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend.arithmetic import epsilon, larger, magnitude, smaller
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, Float
from jaxcut._model.array_program import ArrayFunction
from jaxcut._model.array_values import ArrayValues
from jaxcut._relax.arrays import forms
from jaxcut._relax.arrays.box_quadratic import Bowl
from jaxcut._relax.arrays.form_sweep import FormSweep, backward_roundings
from jaxcut._relax.arrays.forms import Settled, least_size
from jaxcut._relax.arrays.minorant import Adjoint, Minorant, capped, total
from jaxcut._relax.arrays.row_prices import RowPlanes
from jaxcut._relax.box_bounds.unit_box import Bounded, Ends


class BoxSweep:
    """A program's forms in a batch of boxes, and quadratics under sums of its outputs.

    With `touch`, a point of each box, convex operators get their tangents there.
    """

    def __init__(
        self, function: ArrayFunction, lower: Ends, upper: Ends, touch: Ends | None = None
    ) -> None:
        n, dtype = len(lower), lower.dtype
        box = forms.of_interval(lower, upper, n)
        self.centre, self.radius = box.centre, box.rest * (1 + 2 * epsilon(lower))
        slopes = np.eye(n, dtype=dtype)[..., None] * self.radius
        x = box._replace(slopes=slopes, rest=xp.zeros_like(lower))
        self._program, self._size = function.program, x.size
        values = (
            None
            if touch is None
            else self._program.run(ArrayValues(), function.inputs(touch, dtype))
        )
        self._sweep = FormSweep(self._program, function.inputs(x, dtype), n, values)
        self.wants_point = self._sweep.wants_point
        self.outputs = [
            Settled(
                *(xp.broadcast_to(y, (*y.shape[:-2], len(x.centre), lower.shape[1])) for y in x)
            )
            for x in self._sweep.outputs
        ]

    def bowl(
        self, seeds: list[tuple[Adjoint, Any] | None], point: Ends | None, is_brief: bool
    ) -> tuple[Bowl, Ends]:
        """One under a sum of `weight * (output - offset)`, and each variable's blame for its gap.

        An output's seed is its adjoint and its offset.
        """
        minorant = Minorant.zero(self.centre, point, not is_brief)
        for seed, x in zip(seeds, self.outputs, strict=True):
            if seed is not None:
                minorant.add_constant(
                    seed[0].weight, x.centre - seed[1], xp.abs(x.centre) + abs(seed[1])
                )
        if y := self._sweep.backward(minorant, [seed and seed[0] for seed in seeds], is_brief)[0]:
            minorant.add(linear=y.weight * self.radius, size=total(xp.abs(y.weight) * self._size))
        sums = minorant.sums
        margin = backward_roundings(self._program) * epsilon(sums.size) * sums.size
        bowl = Bowl.of(sums.constant - xp.stop_gradient(margin), sums.linear, sums.quadratic)
        return bowl, sums.blame + bowl.d * larger(1 - bowl.point**2, 0)

    def at(self, t: Ends) -> Ends:
        return self.centre + self.radius * t


class ArrayBound(NamedTuple):
    """`sides` are the rows' lower and upper ones. The evidence is each variable's blame."""

    function: ArrayFunction
    sides: Float[Array, "2 rows 1"]

    def bounded(
        self, lower: Ends, upper: Ends, cutoff: Array, touch: Ends | None = None
    ) -> Bounded:
        """The best of the objective's interval, a quadratic for the whole box, and one that is
        tightest where that has its minimum. The last also has the rows, with multipliers.
        """
        sweep = BoxSweep(self.function, lower, upper, touch)
        objective, rows, undefined = sweep.outputs
        one, prices = xp.ones_like(objective.centre), xp.zeros_like(rows.centre)
        seeds: list[Any] = [(Adjoint(one, 0 * one), 0), None, None]
        is_repeated = sweep.wants_point or len(prices) > 0
        bowl, blame = sweep.bowl(seeds, None, is_repeated)
        bowls, point = [bowl], xp.clip(bowl.point, -1, 1)
        ranges, is_empty = [], undefined.lower[0] > 0.5
        if len(prices):
            least, most = self.sides
            planes = RowPlanes.of(rows, self.sides)
            point, prices = planes.priced(xp.stop_gradient(bowl))
            stakes = self._stakes(objective, rows, point)
            seeds[1] = (
                Adjoint(prices, stakes),
                xp.where(prices > 0, most, xp.where(prices < 0, least, 0)),
            )
            ranges.append(planes.narrowed())
            is_empty = is_empty | ((rows.lower > most) | (rows.upper < least)).any(0)
        if is_repeated:
            bowl, blame = sweep.bowl(seeds, point, False)
            point = xp.where((prices != 0).any(0), point, xp.clip(bowl.point, -1, 1))
            bowls.append(bowl)

        bound, first, last = objective.lower[0], -one, one
        for bowl in bowls:
            bound = larger(bowl.least, bound)
            ranges.append(xp.stop_gradient(bowl).narrowed(cutoff))
        for ends in ranges:
            first, last = larger(ends[0], first), smaller(ends[1], last)
        bound = xp.where((first > last).any(0), larger(bound, cutoff), bound)
        error = 4 * epsilon(lower) * magnitude(lower, upper) + least_size(lower)
        return Bounded(
            xp.where(is_empty, xp.inf, bound),
            xp.clip(sweep.at(point), lower, upper),
            -prices,
            xp.clip(sweep.at(first) - error, lower, upper),
            xp.clip(sweep.at(last) + error, lower, upper),
            blame,
            blame,
            2 * bowl.convexified[1],
        )

    def _stakes(self, objective: Settled, rows: Settled, point: Ends) -> Array:
        """A row that may fail at the point needs branching even without a multiplier."""
        value, (least, most) = rows.at(point), self.sides
        is_safe = (least <= value - rows.rest) & (value + rows.rest <= most)
        sizes = (capped(x.reach + x.rest) + least_size(point) for x in (objective, rows))
        return xp.stop_gradient(xp.where(is_safe, 0, xp.divide(*sizes)))
