"""The hull of Σ a x y >= r with integers 0 <= x <= upper and y >= 0, as a whole.

Both results are from Rahman and Mahajan, Facets of a Mixed-Integer Bilinear Covering Set with
Bounds on Variables. Block i has the vertices (k, r / (a_i k)) for k from 1 to upper_i.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._backend import bare_kernels
from jaxcut._backend.arithmetic import larger, least, smaller, times, total
from jaxcut._backend.bare_kernels import BareCall, Fault
from jaxcut._backend.choice import in_dtype_of, is_tracer
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, ArrayLike, Float


class Minimum(NamedTuple):
    """The least value, and a point that has it.

    `value` is minus infinity if the problem is unbounded. Then, and where the value is only
    approached, the point has an infinite entry.
    """

    value: Float[Array, "*batch"]
    x: Float[Array, "n *batch"]
    y: Float[Array, "n *batch"]


def covering_minimum(
    x_cost: ArrayLike,
    y_cost: ArrayLike,
    r: ArrayLike,
    *,
    a: ArrayLike = 1.0,
    upper: ArrayLike = np.inf,
) -> Minimum:
    """Minimise a linear function over `(a * x * y).sum(0) >= r`, with x integer and y >= 0.

    The costs have the shape (n, *batch), and x lies from 0 to `upper`. The other arguments are as
    in `covering_cut`. It takes linear time (Rahman and Mahajan, Appendices A and B). Under `jit`,
    bad input makes the value minus infinity.

    >>> print(covering_minimum([-1, -2], [10, 12], 20, upper=[5, 6]).value)
    23.0
    """

    def call() -> Minimum:
        own = BareCall(("n",), x_cost=x_cost, y_cost=y_cost)
        given = {"x_cost": x_cost, "y_cost": y_cost, "a": a, "upper": upper}
        arrays = [own.array(name, value, own.shape[0]) for name, value in given.items()]
        arrays.append(own.array("r", r))
        result = _minima(*arrays)
        if not is_tracer(result.value) and -np.inf in np.asarray(result.value):
            bare_kernels.refuse(
                [
                    *bare_kernels.not_finite(x_cost=arrays[0], y_cost=arrays[1]),
                    *_faults(*arrays[2:]),
                ]
            )
        return result

    return in_dtype_of(
        x_cost, call, y_cost, r, a, upper, pays=bare_kernels.pays(covering_minimum, x_cost)
    )


def _faults(a: Array, upper: Array, r: Array) -> Iterator[Fault]:
    for name, x in (("a", a), ("r", r)):
        yield name, ~((x > 0) & (x < np.inf)), "is not positive and finite"
    yield "upper", ~(upper >= 1), "is not at least 1"


@compiled()
def _minima(*arrays: Array) -> Minimum:
    return bare_kernels.tiled(_minimum, *arrays) if arrays[-1].ndim else _minimum(*arrays)


def _minimum(c: Array, d: Array, a: Array, upper: Array, r: Array) -> Minimum:
    """One block covers r alone. The others put x at its cheaper bound, and y at zero."""
    need, most = r / a, xp.floor(upper)
    resting = xp.where(c < 0, most, 0)
    # The cost of k + 1 is below that of k as long as k (k + 1) c < d need.
    k = xp.ceil(xp.sqrt(0.25 + d * need / c) - 0.5)
    k = xp.where((c < 0) | ((c == 0) & (d > 0)), most, smaller(larger(k, 1), most))
    k = barrier(xp.where(d < 0, larger(resting, 1), k))
    extra = barrier(xp.where(c > 0, c * k, 0) + d * need / k)
    index, lowest = xp.arange(len(c)).reshape(-1, *(1,) * r.ndim), barrier(least(extra))
    is_chosen = index == barrier(least(xp.where(extra == lowest, index, len(c))))
    is_bad = (d < 0) | ~xp.isfinite(c) | ~xp.isfinite(d)
    for _, wrong, _ in _faults(a, upper, r):
        is_bad = is_bad | wrong
    value = lowest + total(xp.where(is_bad, -xp.inf, times(c, resting)))
    x, y = xp.where(is_chosen, k, resting), xp.where(is_chosen, need / k, 0)
    return barrier(Minimum(xp.where(value < xp.inf, value, -xp.inf), x, xp.where(d < 0, xp.inf, y)))


def covering_formulation(
    r: float, upper: ArrayLike, *, a: ArrayLike = 1.0
) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, " rows"]]:
    """The hull of `(a * x * y).sum() >= r`, with x integer and bounded, as rows `A @ v >= b`.

    v is x, y and w, of n entries each. With 0 <= x <= upper, y >= 0 and w >= 0, the rows project to
    the hull (Rahman and Mahajan, Proposition 4). There are Σ upper + n + 1 of them.

    >>> covering_formulation(20, [5, 6])[0].shape
    (14, 6)
    """
    try:
        side, (most, weights) = (
            np.float64(r),
            np.broadcast_arrays(np.floor(upper), np.asarray(a, float)),
        )
    except (TypeError, ValueError):
        raise ValueError("r must be a number, and upper and a vectors of one length") from None
    if side.ndim or most.ndim != 1:
        raise ValueError(f"r and upper have shapes {side.shape} and {most.shape}, not () and (n,)")
    bare_kernels.refuse([*_faults(weights, most, side), ("upper", np.isinf(most), "is not finite")])  # type: ignore[arg-type]
    n, counts = len(most), most.astype(int) + 1
    block = np.repeat(np.arange(n), counts)
    k = np.concatenate([np.arange(1.0, count + 1) for count in counts])
    is_last, need = k > most[block], side / weights[block]
    # Each is scaled so that only the weight of y is rounded, which is done upward.
    on_w, on_y = np.where(is_last, 1, 2 * k - 1), np.where(is_last, 1, k) * (k - 1) / need
    entries = np.r_[~is_last, on_y * (1 + 4 * np.finfo(float).eps), -on_w, np.ones(n)]
    rows = np.r_[np.tile(np.arange(len(k)), 3), np.full(n, len(k))]
    columns = np.r_[block, n + block, 2 * n + block, 2 * n + np.arange(n)]
    matrix = scipy.sparse.csr_array((entries, (rows, columns)), (len(k) + 1, 3 * n))
    matrix.eliminate_zeros()
    return matrix, np.r_[np.zeros(len(k)), 1.0]
