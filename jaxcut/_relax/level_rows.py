"""The rows of a subexpression: n estimators on each side, on levels that the box fixes.

A subexpression's interval is cut by levels a_0 < ... < a_n into n equal steps. Its row j is a
convex function of the variables under min(subexpression, a_j), so the last row is its usual
relaxation. Its negative has rows too. They are He's estimators u_j with bounds a_j, and as n grows
they become the function s(x, a) of He's section 3.3.

A row of an operation is a constant plus a concave, piecewise linear function of each operand, with
slopes θ on that operand's steps. Such a function is a nonnegative combination of min(operand, a_j)
and of the same for the negative, and so is bounded by the operand's rows.

Arrays end in the axes (lanes, batch). θ has the operand and its step first, then the
subexpression's side and row.
"""

from typing import NamedTuple

import numpy as np

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import larger, stacked, total
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, ArrayLike, Float
from jaxcut._operators.fast_bivariate import below


class Operands(NamedTuple):
    """Both operands' floors, and how much their rows gain on each step. All is finite."""

    floors: Float[Array, "2 2 lanes boxes"]
    gains: Float[Array, "2 2 n lanes batch"]

    @property
    def n(self) -> int:
        return self.gains.shape[2]

    @property
    def widths(self) -> Float[Array, "2 lanes boxes"]:
        return -self.floors[:, 0] - self.floors[:, 1]


class LevelRows(NamedTuple):
    """Slopes, and the value when all the operands' rows are at their floors."""

    theta: Float[Array, "2 n sides rows lanes batch"]
    base: Float[Array, "sides rows lanes batch"]

    def whole(self, like: Operands) -> "LevelRows":
        """With no axis left to broadcast, as all rules must give them."""
        shape = (2, *like.gains.shape[2:])
        return LevelRows(*map(xp.broadcast_to, self, ((2, like.n, *shape), shape)))


class Step(NamedTuple):
    """What operations give: their floors, their rows, and the slopes of those."""

    floors: Float[Array, "2 lanes boxes"]
    rows: Float[Array, "2 n lanes batch"]
    theta: Float[Array, "2 n 2 n lanes batch"]


def nothing(dtype: np.dtype) -> LevelRows:
    return LevelRows(xp.zeros((), dtype), xp.full((), -xp.inf, dtype))


def capped(slopes: Float[Array, "2 *rest"], shares: ArrayLike, n: int) -> Float[Array, "2 n *rest"]:
    """θ of a plane that rises only over these shares of the operands' intervals."""
    slopes, place = slopes[:, None], np.arange(n, dtype=slopes.dtype).reshape(n, 1, 1, 1, 1)
    steps = n * xp.expand_dims(shares, 1)
    return slopes * nan_safe.unit(steps - xp.where(slopes >= 0, place, place[::-1]))


def operands(floors: Array, rows: Float[Array, "2 2 n lanes batch"]) -> Operands:
    before = xp.where(
        shares(rows.shape[2], rows.dtype)[:-1] > 0, _shifted(rows, 2), floors[:, :, None]
    )
    return Operands(nan_safe.or_zero(floors), nan_safe.or_zero(rows - before))


def shares(n: int, dtype: np.dtype) -> Float[np.ndarray, "n+1 1 1"]:
    return (np.arange(n + 1) / n).astype(dtype)[:, None, None]


def levels(floors: Float[Array, "2 lanes boxes"], n: int) -> Float[Array, "2 n+1 lanes boxes"]:
    """The ends are exact. An operator may be steep on a sliver that rounding would leave out."""
    share = shares(n, floors.dtype)
    inner = floors[:, None] - share * (floors[0] + floors[1])
    return xp.where(share < 1, inner, -floors[::-1, None])


def between(floors: Array, sides: Array, n: int) -> Float[Array, "*sides n lanes batch"]:
    """The rows that a side alone gives. For a variable there are none higher."""
    floors, sides = floors[..., None, :, :], sides[..., None, :, :]
    if n == 1:
        return sides
    share = shares(n, sides.dtype)[1:]
    return xp.where(share < 1, below((1 - share) * floors, share * sides), sides)


def on_sides(weights: Float[Array, "*sides n batch"]) -> Float[Array, "*sides batch"]:
    """The weights of variables and their negatives, from those of the rows that `between` gives."""
    n = weights.shape[-2]
    return total([(j + 1) / n * weights[..., j, :] for j in range(n)])


def heights(rows: LevelRows, of: Operands) -> Float[Array, "sides rows lanes batch"]:
    up, down = of.gains[:, 0, :, None, None], of.gains[:, 1, ::-1, None, None]
    parts = rows.theta * xp.where(rows.theta >= 0, up, -down)
    return rows.base + total(parts.reshape(-1, *parts.shape[2:]))


def passed_down(
    theta: Array, own: Float[Array, "seeds 2 n lanes batch"]
) -> Float[Array, "2 seeds 2 n lanes batch"]:
    """The weights that the operands' rows get from those of the subexpression's rows."""
    n = theta.shape[1]
    # The weight of a row is by how much the slope falls there.
    if n == 1:
        weights = larger(stacked([theta, -theta], 1), 0)
    else:
        slopes = barrier(larger(stacked([theta, -theta[:, ::-1]], 1), 0))
        weights = slopes - barrier(_shifted(slopes, 2, -1))
    weights = weights.reshape(2, 1, 2, n, 2 * n, *own.shape[3:])
    own = own.reshape(len(own), 1, 1, 2 * n, *own.shape[3:])
    return total([weights[..., k, :, :] * own[..., k, :, :] for k in range(2 * n)])


def _shifted(x: Array, axis: int, by: int = 1) -> Array:
    return xp.extended(x, 0, axis, by, -by)
