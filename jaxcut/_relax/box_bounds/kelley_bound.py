"""Any model's bound from McCormick's planes in its variables, by a few rounds of Kelley's method.

Each round relaxes the objective and the rows at one point, and pivots to the optimum over all the
planes so far. The bound is then proven from the multipliers, however inexact they are.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import (
    DIVISION_ULPS,
    dot,
    epsilon,
    greatest,
    larger,
    least,
    smaller,
    tiny,
    total,
)
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Float, Int
from jaxcut._model.graph import Structure
from jaxcut._model.model import Model
from jaxcut._relax.box_bounds import dual_simplex, unit_box
from jaxcut._relax.box_bounds.dual_simplex import Vertex
from jaxcut._relax.box_bounds.parametrised import Lanes, Parametrised, Sweep, coefficients, lanes_of
from jaxcut._relax.box_bounds.unit_box import Bounded, Ends
from jaxcut._relax.tangents import Leaves

# The next point to relax at is this share of the way from the last one to the LP's optimum.
STEP = 0.7
# At the centre McCormick's planes tie, and rounding would make the bound jump between them.
OFF_CENTRE = 0.005
# A violated row without a multiplier is priced at this share of the objective's range over its own.
IDLE_PRICE = 0.1
# NumPy fixes all variables in one sweep, up to this many times the boxes.
SIDE_BY_SIDE = 4096


class _PlaneRows(NamedTuple):
    """`A @ (z, t) + b <= 0`. Each is a plane times `scale`, and t is the scaled objective."""

    A: Float[Array, "rows n+1 batch"]
    b: Float[Array, "rows batch"]
    scale: Float[Array, "rows batch"]


class KelleyBound(NamedTuple):
    """The sweep's outputs are the objective and the rows. `limits` bounds both signs of each."""

    sweep: Sweep
    limits: Float[Array, "2 1+rows #batch"]

    @classmethod
    def of(cls, model: Model, batch: int, dtype: Any) -> Self:
        sweep = sweep_of(model, (model.objective, *model.rows.tolist()), model.sense, batch, dtype)
        sides = xp.array([model.row_upper, -model.row_lower], dtype)
        sides = sides if sides.ndim == 3 else sides[..., None]
        return cls(sweep, xp.pad(sides, [(0, 0), (1, 0), (0, 0)], constant_values=xp.inf))

    def bounded(self, lower: Ends, upper: Ends, cutoff: Array, rounds: int) -> Bounded:
        n, count = len(lower), 2 * self.limits.shape[1]
        A, b = dual_simplex.box_rows(n, lower[0])
        room = [(0, rounds * count), (0, 0), (0, 0)]
        rows = _PlaneRows(xp.pad(A, room), xp.pad(b, room[:2]), xp.pad(0 * b, room[:2]))

        def round_(state: tuple, index: Array) -> tuple[tuple, Array]:
            z, rows, vertex, units = state
            x = unit_box.point_at(z, lower, upper)
            value, slopes = self.sweep.planes(Leaves(x, lower, upper))
            units = xp.where(index == 0, _units(value, slopes, upper - lower), units)
            new = barrier(_as_rows(value, slopes, x, lower, upper, self.limits, units))
            write = functools.partial(xp.set_window, axis=0)
            rows = xp.tree_map(lambda x, y: write(x, y, 2 * n + index * count), rows, new)
            first = dual_simplex.corner(new.A[0, :-1], new.b[0])
            vertex = xp.tree_map(functools.partial(xp.where, index == 0), first, vertex)
            vertex = dual_simplex.optimum(rows.A, rows.b, vertex)
            z = z + STEP * (nan_safe.unit(_solved(rows, vertex)[0][:-1]) - z)
            return (z, rows, vertex, units), xp.stop_gradient(slopes)

        zero = xp.zeros_like(lower)
        centre = (0.5 + OFF_CENTRE * np.arange(1, n + 1)[:, None] / n).astype(zero.dtype)
        start = zero + centre, rows, dual_simplex.corner(zero, zero[0]), xp.stack([zero[0]] * 2)
        (_, rows, vertex, (shift, unit)), slopes = xp.scan(round_, start, xp.arange(rounds))

        y, duals = _solved(rows, vertex)
        combined, constant = _combined(rows, vertex.basis, duals[None])
        share = nan_safe.reciprocal(-combined[0, -1])
        t = nan_safe.product(_least(combined, constant)[0], share)
        bound, eps = shift + unit * t, (4 + 2 * DIVISION_ULPS) * epsilon(t)
        bound = bound - xp.stop_gradient(eps * (xp.abs(shift) + xp.abs(unit * t)))
        is_sound = (rows.scale[2 * n] > 0) & (share > 0) & xp.isfinite(bound)
        bound = xp.where(_is_empty(rows, vertex), xp.inf, xp.where(is_sound, bound, -xp.inf))

        place = xp.where(vertex.basis < 2 * n, -1, (vertex.basis - 2 * n) % count)
        prices = larger(duals, 0) * dual_simplex.rows_of(rows.scale, vertex.basis) * unit
        prices = total(xp.where(place[:, None] == xp.arange(count)[:, None], prices[:, None], 0))
        margin = eps * (xp.abs(cutoff) + xp.abs(shift))
        most = xp.where(is_sound, (cutoff - shift + margin) / unit, xp.inf)
        evidence = prices + IDLE_PRICE * unit * rows.scale[-count:]
        return Bounded(
            bound,
            unit_box.point_at(nan_safe.unit(y[:-1]), lower, upper),
            prices[count // 2 + 1 :] - prices[1 : count // 2],
            *unit_box.part(*_narrowed(*xp.stop_gradient((rows, vertex, most))), lower, upper),
            evidence,
            _disagreement(slopes, xp.stop_gradient(evidence)) * (upper - lower),
            combined[0, :-1] * share * unit,
        )

    def violation(self, lower: Ends, upper: Ends, point: Ends, evidence: Array) -> Ends:
        """What fixing each variable would add to the relaxation's objective and priced excess.

        Planes are exact at a corner, where the LP's optimum often is. So this looks further inside.
        """
        x = point / 2 + (lower + upper) / 4

        def excess(variables: Int[Array, " k"]) -> Float[Array, "k outputs batch"]:
            is_fixed = xp.arange(len(x))[:, None, None] == variables[:, None]
            own = (xp.where(is_fixed, x[:, None], end[:, None]) for end in (x, lower, upper))
            sides = self.sweep.sides(Leaves(*(each.reshape(len(x), -1) for each in own)))
            return sides.reshape(len(evidence), len(variables), -1).swapaxes(0, 1)

        every = xp.arange(-1, len(x))
        at_once = len(every) if xp.is_numpy and x.size <= SIDE_BY_SIDE else 1
        sides = xp.map(excess, every.reshape(-1, at_once)).reshape(len(every), *evidence.shape)
        gains = xp.nan_to_num(sides[1:] - sides[0], posinf=0, neginf=0)
        limits = xp.set_at(xp.copy(self.limits.reshape(-1, 1)), 0, -xp.inf)
        is_tight = (sides[1:] > limits) | (evidence > 0)
        return larger((xp.where(is_tight & (limits < xp.inf), gains, 0) * evidence).sum(1), 0)


def sweep_of(model: Model, outputs: Iterable[int], sense: str, batch: int, dtype: Any) -> Sweep:
    """The sweep for these subexpressions. With the sense "max" the first is negated."""
    sweep = _sweep(model.graph.structure, tuple(outputs), len(model.names), sense, lanes_of(batch))
    return sweep.filled(coefficients(model.graph, dtype))


@functools.lru_cache(maxsize=256)
def _sweep(
    structure: Structure, outputs: tuple[int, ...], n: int, sense: str, lanes: Lanes
) -> Sweep:
    graph = Parametrised(structure)
    objective, *rows = graph.copy([*range(n), *outputs])[n:]
    return graph.sweep(
        [objective if sense == "min" else graph.negated(objective), *rows], lanes, False
    )


def _disagreement(
    slopes: Float[Array, "rounds n 2 outputs batch"], prices: Float[Array, "2*outputs batch"]
) -> Ends:
    """The range of each variable's slope over all planes on both sides, summed at these prices."""
    each = [x for own in slopes for x in (own[:, 0], -own[:, 1])]
    spread = nan_safe.or_zero(greatest(each) - least(each))
    return dot(spread.swapaxes(0, 1), prices.reshape(2, -1, 1, prices.shape[-1]).sum(0)) / 4


def _units(value: Array, slopes: Array, width: Ends) -> Float[Array, "2 batch"]:
    """The objective is `shift + unit * t`, so that t is about 1 in size."""
    shift, gap = nan_safe.or_zero(value[0, 0]), nan_safe.or_zero(-value[1, 0] - value[0, 0])
    unit = nan_safe.or_zero(dot(xp.abs(slopes[:, 0, 0]), width)) + xp.abs(gap)
    unit = unit + (epsilon(unit) * xp.abs(shift) + tiny(unit) ** 0.25)
    return xp.stop_gradient(xp.stack([shift, unit]))


def _as_rows(
    value: Array, slopes: Array, x: Ends, lower: Ends, upper: Ends, limits: Array, units: Array
) -> _PlaneRows:
    """The planes in z. One that says nothing becomes 0 <= 0, or t >= 0, with a scale of zero."""
    n, batch = x.shape
    value, slopes = value.reshape(-1, batch), slopes.reshape(n, -1, batch)
    is_objective = np.arange(len(value))[:, None] == 0
    limits = xp.where(is_objective, units[0], limits.reshape(len(value), -1))
    rises = nan_safe.product(slopes, unit_box.width_of(lower, upper)[:, None])
    size = total(xp.abs(rises))
    margin = (n + 6) * epsilon(x) * size + 2 * epsilon(x) * (xp.abs(value) + xp.abs(limits))
    constant = value - limits + total(nan_safe.product(slopes, (lower - x)[:, None]))
    constant = constant - xp.stop_gradient(margin)
    scale = 1 / xp.where(is_objective, units[1], size + larger(constant, 0) + tiny(x) ** 0.25)
    is_sound = barrier(xp.isfinite((constant + size) * scale) & (scale > 0))
    # Without the first round's plane, the objective has no unit.
    scale = xp.stop_gradient(xp.where(is_sound, scale, 0))
    on_t = xp.broadcast_to(-is_objective.astype(x.dtype), scale.shape)
    A = xp.concatenate([xp.where(is_sound, rises, 0) * scale, on_t[None]]).swapaxes(0, 1)
    return _PlaneRows(A, xp.where(is_sound, constant, 0) * scale, scale)


def _solved(rows: _PlaneRows, vertex: Vertex) -> tuple[Array, Array]:
    A, b = (dual_simplex.rows_of(x, vertex.basis) for x in rows[:2])
    return dual_simplex.solution(A, b, nan_safe.or_zero(vertex.y), nan_safe.or_zero(vertex.edges))


def _combined(
    rows: _PlaneRows, chosen: Array, weights: Float[Array, "sums k batch"]
) -> tuple[Float[Array, "sums n+1 batch"], Float[Array, "sums batch"]]:
    """Rows that follow from the chosen ones, for any weights. The box's own rows are left out."""
    A, b, scale = (dual_simplex.rows_of(x, chosen) for x in rows)
    weights = barrier(xp.where((scale > 0) & (weights > 0), weights, 0)).swapaxes(0, 1)
    size = dot(weights, (xp.abs(b) + total(xp.abs(A.swapaxes(0, 1))))[:, None])
    margin = xp.stop_gradient((2 * len(A) + 8) * epsilon(b) * size + tiny(b) ** 0.5)
    return barrier((dot(weights[:, :, None], A[:, None]), dot(weights, b[:, None]) - margin))


def _least(A: Float[Array, "rows n+1 batch"], b: Array) -> Float[Array, "rows batch"]:
    """Each row's least value in the box, without its term in t."""
    return b + total(smaller(A[:, :-1].swapaxes(0, 1), 0))


def _is_empty(rows: _PlaneRows, vertex: Vertex) -> Array:
    """Whether the blocked row and the basis, without the objective's planes, add up to 0 > 0."""
    rows = xp.stop_gradient(rows)
    chosen = xp.concatenate([vertex.basis, larger(vertex.blocked, 0)[None]])
    A = dual_simplex.rows_of(rows.A, chosen)
    weights = xp.concatenate([-dual_simplex.rates(A[-1], vertex.edges), xp.ones_like(A[:1, 0])])
    return _least(*_combined(rows, chosen, xp.where(A[:, -1] == 0, weights, 0)[None]))[0] > 0


def _narrowed(rows: _PlaneRows, vertex: Vertex, most: Array) -> tuple[Ends, Ends]:
    """The range of each z that the rows leave while t is at most `most`.

    Besides each row alone, it uses for each end of each z the sum of the basis's rows that bounds
    it best. For a z at its bound, that is the usual narrowing by its reduced cost.
    """
    n, noise = len(vertex.y) - 1, epsilon(most) ** 0.5
    along = vertex.edges[:, :-1].swapaxes(0, 1)
    along, duals = xp.concatenate([along, -along]), vertex.edges[:, -1]
    steps = larger(greatest((along / (xp.abs(duals) + noise)).swapaxes(0, 1)), 0)
    sums = _combined(rows, vertex.basis, steps[:, None] * duals - along)
    planes = (xp.where(x[2 * n :] != 0, x[2 * n :], 0) for x in rows[:2])
    A, b = (xp.concatenate(pair) for pair in zip(sums, planes, strict=True))
    is_void = xp.concatenate([xp.zeros_like(sums[1], bool), rows.scale[2 * n :] == 0])
    allowed = xp.where(A[:, -1] < 0, -A[:, -1] * most, 0)
    size = xp.abs(b) + total(xp.abs(A[:, :-1].swapaxes(0, 1))) + xp.abs(allowed)
    room = allowed - _least(A, b) + (2 * n + 8) * epsilon(b) * size
    reach = barrier(xp.where(is_void, xp.inf, room))[:, None] / A[:, :-1]
    first = greatest(xp.where(A[:, :-1] < 0, larger(1 + reach, 0), 0))
    return first, least(xp.where(A[:, :-1] > 0, smaller(reach, 1), 1))
