"""An array program's rows as planes in a box: what they narrow, and multipliers for them."""

from typing import NamedTuple, Self

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import epsilon, larger
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Float
from jaxcut._relax.arrays.box_quadratic import Bowl, Vector
from jaxcut._relax.arrays.forms import Settled, least_size
from jaxcut._relax.box_bounds import dual_simplex

PerSide = Float[Array, "sides batch"]

# The steps of Hildreth's method, and how often the quadratic is made convex anew between them.
STEPS, TURNS = 8, 3


class RowPlanes(NamedTuple):
    """`A @ t + b <= 0` for the upper and then the lower sides. `reach` is the sum of |A|."""

    A: Float[Array, "variables sides batch"]
    b: PerSide
    reach: PerSide

    @classmethod
    def of(cls, rows: Settled, sides: Float[Array, "2 rows 1"]) -> Self:
        limits = xp.concatenate([sides[1], -sides[0]])
        centre = xp.concatenate([rows.centre, -rows.centre])
        rest, reach = (xp.concatenate([x, x]) for x in (rows.rest, rows.reach))
        size = xp.abs(centre) + xp.abs(limits) + rest + reach
        b = centre - limits - rest - (len(rows.slopes) + 4) * epsilon(rest) * size
        is_sound = barrier(xp.isfinite(b + reach))
        A = xp.where(is_sound, xp.concatenate([rows.slopes, -rows.slopes], 1), 0)
        return xp.stop_gradient(cls(A, xp.where(is_sound, b, -1), xp.where(is_sound, reach, 0)))

    def narrowed(self) -> tuple[Vector, Vector]:
        """The range of each t that each plane leaves by itself."""
        eps = epsilon(self.b)
        steps = (self.reach - self.b) / xp.abs(self.A) * (1 + 8 * eps) + 2 * eps
        first, last = (xp.where(own, steps, xp.inf).min(1) for own in (self.A < 0, self.A > 0))
        return 1 - first, last - 1

    def priced(self, bowl: Bowl) -> tuple[Vector, Float[Array, "rows batch"]]:
        """About the minimiser of a quadratic under the planes, and the rows' multipliers there.

        An LP finds those of a nearly linear one, and Hildreth's method those of a curved one. Each
        box takes the ones with the better bound. Nothing here is proven.
        """
        (constant, linear, matrix), point = bowl.convexified, bowl.point
        matrix = matrix - xp.eye(len(point), dtype=point.dtype)[..., None] * bowl.d
        constant = constant + bowl.d.sum(0)

        def shifted(duals: PerSide) -> Bowl:
            return Bowl.of(
                constant + (duals * self.b).sum(0), linear + (self.A * duals).sum(1), matrix
            )

        def turn(index: Array, state: tuple) -> tuple:
            duals, own, best = state
            duals = xp.where(index < TURNS, self._hildreth(own, duals), by_lp)
            own = shifted(duals)
            new = own.least, xp.where(index < TURNS, xp.clip(own.point, -1, 1), vertex), duals
            return (
                duals,
                own,
                xp.tree_map(lambda p, q: xp.where(own.least > best[0], p, q), new, best),
            )

        vertex, by_lp = self._by_lp(linear)
        zero = xp.zeros_like(self.b)
        start = zero, bowl, (bowl.least, xp.clip(point, -1, 1), zero)
        _, point, duals = xp.fori_loop(0, TURNS + 1, turn, start)[2]
        return barrier((point, duals[: len(duals) // 2] - duals[len(duals) // 2 :]))

    def _hildreth(self, bowl: Bowl, duals: PerSide) -> PerSide:
        """Coordinate ascent on the dual, each time in the multiplier that gains most."""
        turned = (bowl.inverse[:, :, None] * self.A).sum(1)
        weights = (turned * turned).sum(0) / 2 + least_size(self.b)
        places = xp.arange(len(duals))[:, None]

        def step(_: Array, state: tuple[PerSide, PerSide]) -> tuple[PerSide, PerSide]:
            duals, excess = state
            changes = nan_safe.or_zero(larger(excess / weights, -duals))
            gains = xp.where(self.reach > 0, changes * (excess - weights * changes / 2), 0)
            changes = xp.where(barrier(places == gains.argmax(0)) & (self.reach > 0), changes, 0)
            move = (turned * changes).sum(1)
            return duals + changes, excess - (turned * move[:, None]).sum(0) / 2

        excess = (self.A * bowl.point[:, None]).sum(0) + self.b
        return xp.fori_loop(0, STEPS, step, (duals, excess))[0]

    def _by_lp(self, slopes: Vector) -> tuple[Vector, PerSide]:
        """Its variables are z = (t + 1) / 2, and then the objective."""
        (A, b, reach), zero = self, xp.zeros_like(self.b[:1])
        unit, scale = xp.abs(slopes).sum(0) + least_size(b), reach + xp.abs(b) + least_size(b)
        cost = xp.concatenate([2 * slopes / unit, zero - 1])[None]
        own = xp.concatenate([2 * A / scale, 0 * b[None]]).swapaxes(0, 1)
        box = dual_simplex.box_rows(len(A), b[0])
        vertex = dual_simplex.optimum(
            xp.concatenate([box[0], cost, own]),
            xp.concatenate([box[1], zero, (b - A.sum(0)) / scale]),
            dual_simplex.corner(cost[0, :-1], zero[0]),
        )
        is_own = vertex.basis[:, None] == (2 * len(A) + 1 + xp.arange(len(b)))[:, None]
        duals = xp.where(is_own, larger(vertex.edges[:, -1], 0)[:, None], 0).sum(0) * unit / scale
        return 2 * nan_safe.unit(vertex.y[:-1]) - 1, nan_safe.or_zero(duals)
