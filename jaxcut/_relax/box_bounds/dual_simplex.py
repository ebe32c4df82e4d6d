"""The dual simplex method, on a batch of small dense linear programs in step.

Each minimises the last entry t of y = (z, t), subject to `A @ y + b <= 0`. The first 2 n rows must
be z >= 0 and z <= 1. Nothing here is proven: every basis gives multipliers, and the caller proves a
bound from those.
"""

from typing import NamedTuple

from jaxcut._backend.arithmetic import dot, epsilon, greatest, least, total
from jaxcut._backend.compiling import differentiable
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Bool, Float, Int


class Vertex(NamedTuple):
    """Where the rows of `basis` meet.

    Attributes:
        edges: Along edge k, row k of the basis gains slack at the rate 1, and the others stay
            tight. Its last entry is that row's multiplier.
        blocked: A violated row that no edge can satisfy, which shows infeasibility, or else -1.
    """

    y: Float[Array, "n+1 batch"]
    edges: Float[Array, "n+1 n+1 batch"]
    basis: Int[Array, "n+1 batch"]
    blocked: Int[Array, " batch"]


def box_rows(n: int, like: Float[Array, " batch"]) -> tuple[Array, Array]:
    """The first 2 n rows."""
    unit = xp.eye(n, n + 1, dtype=like.dtype)[..., None] + xp.zeros_like(like)
    zero = xp.zeros_like(unit[:, 0])
    return xp.concatenate([-unit, unit]), xp.concatenate([zero, zero - 1])


def corner(slopes: Float[Array, "n batch"], constant: Float[Array, " batch"]) -> Vertex:
    """The optimum while row 2 n is the only other one, and says `t >= slopes @ z + constant`."""
    n, falls = len(slopes), slopes < 0
    z, place = falls.astype(slopes.dtype), xp.arange(n, dtype=xp.int32)[:, None]
    y = xp.concatenate([z, (dot(slopes, z) + constant)[None]])
    one = xp.ones_like(constant)[None]
    edges = xp.eye(n + 1, dtype=z.dtype)[..., None] * xp.concatenate([1 - 2 * z, one])
    edges = xp.set_at(edges, (slice(n), n), xp.abs(slopes))
    basis = xp.concatenate([xp.where(falls, place + n, place), xp.full(one.shape, 2 * n, "i4")])
    return Vertex(y, edges, basis, xp.full(constant.shape, -1, xp.int32))


def optimum(
    A: Float[Array, "rows n+1 batch"], b: Float[Array, "rows batch"], start: Vertex
) -> Vertex:
    """Pivot from a vertex whose multipliers are nonnegative. The result has no derivative."""
    A, b, start = xp.stop_gradient((A, b, start))
    noise, by_column = epsilon(b) ** (2 / 3), A.swapaxes(0, 1)

    def pivot(state: tuple[Array, Array, Vertex]) -> tuple[Array, Array, Vertex]:
        count, _, (y, edges, basis, blocked) = state
        violations = barrier(dot(by_column, y[:, None]) + b)
        violation, entering = _first_greatest(violations)
        gains = barrier(rates(rows_of(A, entering[None])[0], edges))
        # Among edges that cost nothing, the steepest is the most stable.
        ratios = barrier(xp.where(gains > 0, gains / (xp.abs(edges[:, -1]) + noise), 0))
        ratio, leaving = _first_greatest(ratios)
        is_open = (violation > noise) & (blocked < 0)
        moves = is_open & (ratio > 0)
        is_leaving = (xp.arange(len(y))[:, None] == leaving) & moves
        scale = xp.where(is_leaving, 1 / gains, 0)
        edge = barrier(dot(scale[:, None], edges))
        others = _without_noise(edges - gains[:, None] * edge, xp.abs(edges))
        return (
            count + 1,
            moves.any(),
            Vertex(
                y + violation * edge,
                xp.where(is_leaving[:, None], edge, others),
                xp.where(is_leaving, entering, basis),
                xp.where(is_open & ~moves, entering, blocked),
            ),
        )

    most = 4 * len(start.y) + 8
    state = xp.int32(0), xp.bool_(True), start
    return xp.while_loop(lambda s: s[1] & (s[0] < most), pivot, state)[2]


def rows_of(array: Float[Array, "rows *rest batch"], rows: Int[Array, "k batch"]) -> Array:
    """Each program's own rows."""
    rows = rows.reshape(len(rows), *(1,) * (array.ndim - 2), -1)
    return xp.take_along_axis(array, rows, 0, mode="clip")


def rates(row: Float[Array, "n+1 batch"], edges: Array) -> Float[Array, "n+1 batch"]:
    """The slack that a row gains along each edge."""
    terms = row[:, None] * edges.swapaxes(0, 1)
    return _without_noise(-total(terms), total(xp.abs(terms)))


@differentiable()
def solution(
    A: Float[Array, "n+1 n+1 batch"], b: Float[Array, "n+1 batch"], y: Array, edges: Array
) -> tuple[Float[Array, "n+1 batch"], Float[Array, "n+1 batch"]]:
    """A vertex and its multipliers, with their derivatives in the basis's rows A and b."""
    return y, edges[:, -1]


@solution.defjvp
def _solution_jvp(primals: tuple, tangents: tuple) -> tuple:
    (_, _, y, edges), (dA, db, _, _) = primals, tangents
    lost, turned = (dA * y).sum(1) + db, (edges[:, -1:] * dA).sum(0)
    return solution(*primals), ((lost[:, None] * edges).sum(0), (turned * edges).sum(1))


def _first_greatest(values: Float[Array, "k batch"]) -> tuple[Array, Int[Array, " batch"]]:
    most, places = barrier(greatest(values)), xp.arange(len(values), dtype=xp.int32)[:, None]
    return most, barrier(least(xp.where(values >= most, places, len(values))))


def _without_noise(x: Array, size: Array) -> Array:
    is_real: Bool[Array, "..."] = xp.abs(x) > epsilon(x) ** (2 / 3) * size
    return xp.where(is_real, x, 0)
