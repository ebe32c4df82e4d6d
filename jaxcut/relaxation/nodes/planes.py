"""Any model's bound from McCormick's planes in its variables, by a few rounds of Kelley's method.

Each round relaxes the objective and the rows at one point, and pivots to the optimum over all the
planes so far. The bound is then proven from the multipliers, however inexact they are.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from jaxcut.envelopes import finite
from jaxcut.envelopes.arithmetic import dot, epsilon, greatest, larger, least, smaller, tiny, total
from jaxcut.envelopes.stages import barrier
from jaxcut.model.graph import Structure
from jaxcut.model.model import Model
from jaxcut.relaxation.nodes import boxes, pivots
from jaxcut.relaxation.nodes.boxes import Bounded, Ends
from jaxcut.relaxation.nodes.pivots import Vertex
from jaxcut.relaxation.nodes.sweeps import Parametrised, Sweep, coefficients
from jaxcut.relaxation.tangents import Leaves

# The next point to relax at is this share of the way from the last one to the LP's optimum.
STEP = 0.7
# At the centre McCormick's planes tie, and rounding would make the bound jump between them.
OFF_CENTRE = 0.005
# A violated row without a multiplier is priced at this share of the objective's range over its own.
IDLE_PRICE = 0.1


class _Rows(NamedTuple):
    """`A @ (z, t) + b <= 0`. Each is a plane times `scale`, and t is the scaled objective."""

    A: Float[Array, "rows n+1 batch"]
    b: Float[Array, "rows batch"]
    scale: Float[Array, "rows batch"]


class Planes(NamedTuple):
    """The sweep's outputs are the objective and the rows. `limits` bounds both signs of each."""

    sweep: Sweep
    limits: Float[Array, "2 1+rows 1"]

    @classmethod
    def of(cls, model: Model, batch: int, dtype: Any) -> Self:
        outputs = (model.objective, *model.rows.tolist())
        sweep = _sweep(model.graph.structure, outputs, len(model.names), model.sense, batch)
        sides = jnp.array([model.row_upper, -model.row_lower], dtype)
        limits = jnp.pad(sides, [(0, 0), (1, 0)], constant_values=jnp.inf)[..., None]
        return cls(sweep.filled(coefficients(model.graph, dtype)), limits)

    def bounded(self, lower: Ends, upper: Ends, cutoff: Array, rounds: int) -> Bounded:
        n, count = len(lower), 2 * self.limits.shape[1]
        A, b = pivots.box_rows(n, lower[0])
        room = [(0, rounds * count), (0, 0), (0, 0)]
        rows = _Rows(jnp.pad(A, room), jnp.pad(b, room[:2]), jnp.pad(0 * b, room[:2]))

        def round_(state: tuple, index: Array) -> tuple[tuple, None]:
            z, rows, vertex, units = state
            x = boxes.point_at(z, lower, upper)
            value, slopes = self.sweep.planes(Leaves(x, lower, upper))
            units = jnp.where(index == 0, _units(value, slopes, upper - lower), units)
            new = barrier(_as_rows(value, slopes, x, lower, upper, self.limits, units))
            write = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
            rows = jax.tree.map(lambda x, y: write(x, y, 2 * n + index * count), rows, new)
            first = pivots.corner(new.A[0, :-1], new.b[0])
            vertex = jax.tree.map(functools.partial(jnp.where, index == 0), first, vertex)
            vertex = pivots.optimum(rows.A, rows.b, vertex)
            z += STEP * (finite.unit(_solved(rows, vertex)[0][:-1]) - z)
            return (z, rows, vertex, units), None

        zero = jnp.zeros_like(lower)
        centre = (0.5 + OFF_CENTRE * np.arange(1, n + 1)[:, None] / n).astype(zero.dtype)
        start = zero + centre, rows, pivots.corner(zero, zero[0]), jnp.stack([zero[0]] * 2)
        _, rows, vertex, (shift, unit) = jax.lax.scan(round_, start, jnp.arange(rounds))[0]

        y, duals = _solved(rows, vertex)
        combined, constant = _combined(rows, vertex.basis, duals[None])
        share = finite.reciprocal(-combined[0, -1])
        t = finite.product(_least(combined, constant)[0], share)
        bound = shift + unit * t
        bound -= stop_gradient(4 * epsilon(t) * (jnp.abs(shift) + jnp.abs(unit * t)))
        is_sound = (rows.scale[2 * n] > 0) & (share > 0) & jnp.isfinite(bound)
        bound = jnp.where(_is_empty(rows, vertex), jnp.inf, jnp.where(is_sound, bound, -jnp.inf))

        place = jnp.where(vertex.basis < 2 * n, -1, (vertex.basis - 2 * n) % count)
        prices = larger(duals, 0) * pivots.rows_of(rows.scale, vertex.basis) * unit
        prices = total(jnp.where(place[:, None] == jnp.arange(count)[:, None], prices[:, None], 0))
        margin = 4 * epsilon(t) * (jnp.abs(cutoff) + jnp.abs(shift))
        most = jnp.where(is_sound, (cutoff - shift + margin) / unit, jnp.inf)
        return Bounded(
            bound,
            boxes.point_at(finite.unit(y[:-1]), lower, upper),
            prices[count // 2 + 1 :] - prices[1 : count // 2],
            *boxes.part(*_narrowed(*stop_gradient((rows, vertex, most))), lower, upper),
            prices + IDLE_PRICE * unit * rows.scale[-count:],
        )

    def violation(self, lower: Ends, upper: Ends, point: Ends, evidence: Array) -> Ends:
        """What fixing each variable would add to the relaxation's objective and priced excess.

        Planes are exact at a corner, where the LP's optimum often is. So this looks further inside.
        """
        x = point / 2 + (lower + upper) / 4

        def excess(variable: Array) -> Array:
            is_fixed = jnp.arange(len(x))[:, None] == variable
            leaves = Leaves(x, jnp.where(is_fixed, x, lower), jnp.where(is_fixed, x, upper))
            return self.sweep.sides(leaves).reshape(len(evidence), -1)

        sides = jax.lax.map(excess, jnp.arange(-1, len(x)))
        gains = jnp.nan_to_num(sides[1:] - sides[0], posinf=0, neginf=0)
        limits = self.limits.reshape(-1, 1).at[0].set(-jnp.inf)
        is_tight = (sides[1:] > limits) | (evidence > 0)
        return larger((jnp.where(is_tight & (limits < jnp.inf), gains, 0) * evidence).sum(1), 0)


@functools.lru_cache(maxsize=256)
def _sweep(structure: Structure, outputs: tuple[int, ...], n: int, sense: str, batch: int) -> Sweep:
    graph = Parametrised(structure)
    objective, *rows = graph.copy([*range(n), *outputs])[n:]
    return graph.sweep(
        [objective if sense == "min" else graph.negated(objective), *rows], batch, False
    )


def _units(value: Array, slopes: Array, width: Ends) -> Float[Array, "2 batch"]:
    """The objective is `shift + unit * t`, so that t is about 1 in size."""
    shift, gap = finite.or_zero(value[0, 0]), finite.or_zero(-value[1, 0] - value[0, 0])
    unit = finite.or_zero(dot(jnp.abs(slopes[:, 0, 0]), width)) + jnp.abs(gap)
    unit += epsilon(unit) * jnp.abs(shift) + tiny(unit) ** 0.25
    return stop_gradient(jnp.stack([shift, unit]))


def _as_rows(
    value: Array, slopes: Array, x: Ends, lower: Ends, upper: Ends, limits: Array, units: Array
) -> _Rows:
    """The planes in z. One that says nothing becomes 0 <= 0, or t >= 0, with a scale of zero."""
    n, batch = x.shape
    value, slopes = value.reshape(-1, batch), slopes.reshape(n, -1, batch)
    is_objective = np.arange(len(value))[:, None] == 0
    limits = jnp.where(is_objective, units[0], limits.reshape(-1, 1))
    rises = finite.product(slopes, boxes.width_of(lower, upper)[:, None])
    size = total(jnp.abs(rises))
    margin = (n + 6) * epsilon(x) * size + 2 * epsilon(x) * (jnp.abs(value) + jnp.abs(limits))
    constant = value - limits + total(finite.product(slopes, (lower - x)[:, None]))
    constant -= stop_gradient(margin)
    scale = 1 / jnp.where(is_objective, units[1], size + larger(constant, 0) + tiny(x) ** 0.25)
    is_sound = barrier(jnp.isfinite((constant + size) * scale) & (scale > 0))
    # Without the first round's plane, the objective has no unit.
    scale = stop_gradient(jnp.where(is_sound, scale, 0))
    on_t = jnp.broadcast_to(-is_objective.astype(x.dtype), scale.shape)
    A = jnp.concatenate([jnp.where(is_sound, rises, 0) * scale, on_t[None]]).swapaxes(0, 1)
    return _Rows(A, jnp.where(is_sound, constant, 0) * scale, scale)


def _solved(rows: _Rows, vertex: Vertex) -> tuple[Array, Array]:
    own = (pivots.rows_of(x, vertex.basis) for x in rows[:2])
    return pivots.solution(*own, finite.or_zero(vertex.y), finite.or_zero(vertex.edges))


def _combined(
    rows: _Rows, chosen: Array, weights: Float[Array, "sums k batch"]
) -> tuple[Float[Array, "sums n+1 batch"], Float[Array, "sums batch"]]:
    """Rows that follow from the chosen ones, for any weights. The box's own rows are left out."""
    A, b, scale = (pivots.rows_of(x, chosen) for x in rows)
    weights = barrier(jnp.where((scale > 0) & (weights > 0), weights, 0)).swapaxes(0, 1)
    size = dot(weights, (jnp.abs(b) + total(jnp.abs(A.swapaxes(0, 1))))[:, None])
    margin = stop_gradient((2 * len(A) + 8) * epsilon(b) * size + tiny(b) ** 0.5)
    return barrier((dot(weights[:, :, None], A[:, None]), dot(weights, b[:, None]) - margin))


def _least(A: Float[Array, "rows n+1 batch"], b: Array) -> Float[Array, "rows batch"]:
    """Each row's least value in the box, without its term in t."""
    return b + total(smaller(A[:, :-1].swapaxes(0, 1), 0))


def _is_empty(rows: _Rows, vertex: Vertex) -> Array:
    """Whether the blocked row and the basis, without the objective's planes, add up to 0 > 0."""
    rows = stop_gradient(rows)
    chosen = jnp.concatenate([vertex.basis, larger(vertex.blocked, 0)[None]])
    A = pivots.rows_of(rows.A, chosen)
    weights = jnp.concatenate([-pivots.rates(A[-1], vertex.edges), jnp.ones_like(A[:1, 0])])
    return _least(*_combined(rows, chosen, jnp.where(A[:, -1] == 0, weights, 0)[None]))[0] > 0


def _narrowed(rows: _Rows, vertex: Vertex, most: Array) -> tuple[Ends, Ends]:
    """The range of each z that the rows leave while t is at most `most`.

    Besides each row alone, it uses for each end of each z the sum of the basis's rows that bounds
    it best. For a z at its bound, that is the usual narrowing by its reduced cost.
    """
    n, noise = len(vertex.y) - 1, epsilon(most) ** 0.5
    along = vertex.edges[:, :-1].swapaxes(0, 1)
    along, duals = jnp.concatenate([along, -along]), vertex.edges[:, -1]
    steps = larger(greatest((along / (jnp.abs(duals) + noise)).swapaxes(0, 1)), 0)
    sums = _combined(rows, vertex.basis, steps[:, None] * duals - along)
    planes = (jnp.where(x[2 * n :] != 0, x[2 * n :], 0) for x in rows[:2])
    A, b = (jnp.concatenate(pair) for pair in zip(sums, planes, strict=True))
    is_void = jnp.concatenate([jnp.zeros_like(sums[1], bool), rows.scale[2 * n :] == 0])
    allowed = jnp.where(A[:, -1] < 0, -A[:, -1] * most, 0)
    size = jnp.abs(b) + total(jnp.abs(A[:, :-1].swapaxes(0, 1))) + jnp.abs(allowed)
    room = allowed - _least(A, b) + (2 * n + 8) * epsilon(b) * size
    reach = barrier(jnp.where(is_void, jnp.inf, room))[:, None] / A[:, :-1]
    first = greatest(jnp.where(A[:, :-1] < 0, larger(1 + reach, 0), 0))
    return first, least(jnp.where(A[:, :-1] > 0, smaller(reach, 1), 1))
