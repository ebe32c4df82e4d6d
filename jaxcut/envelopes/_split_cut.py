"""The split cut of a simplicial cone (Tawarmalani, Richard and Chung, Example 2.4).

The cone's rays are orthogonal pieces in the space of its slacks. If the apex lies strictly inside a
split, each ray leaves it at some length, and the hull is Σ slack / length >= 1.
"""

from collections.abc import Iterator

from jaxcut._backend import bare_kernels
from jaxcut._backend.arithmetic import (
    DIVISION_ULPS,
    dot,
    epsilon,
    greatest,
    is_short,
    larger,
    smaller,
)
from jaxcut._backend.bare_kernels import BareCall, BareKernel, Cut, Fault
from jaxcut._backend.choice import in_dtype_of
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, ArrayLike, Bool, Float


def split_cut(
    x: ArrayLike,
    A: ArrayLike,
    b: ArrayLike,
    pi: ArrayLike,
    split: tuple[ArrayLike, ArrayLike],
    *,
    reach: ArrayLike | None = None,
) -> Cut:
    """The cut for the cone `A @ x <= b` where `pi @ x <= split[0]` or `pi @ x >= split[1]`.

    With the cone, it gives the closed convex hull. There is none if the apex is outside the split.

    >>> cut = split_cut([5 / 3, 4 / 3], [[1, 1], [-1, 2]], [3, 1], [1, 0], (1, 2))
    >>> print(f"{cut.coefficients[1]:.3f} {cut.lower:.3f}")
    -3.000 -3.000

    Args:
        x: The points, of shape (n, *batch).
        A: An invertible matrix of shape (n, n), or one for each point.
        b, pi: Of shape (n,), or (n, *batch).
        split: Two numbers, or two for each point.
        reach: The cut is safe against rounding where no entry of x is larger than this in size.
            The default is twice the largest at the point, and 2 more.
    """

    def call() -> Cut:
        own = BareCall(("n",), x=x)
        n, ends = own.shape[0], bare_kernels.pair("split", split)
        for name, value, rank in (("A", A, 2), ("b", b, 1), ("pi", pi, 1)):
            if (shape := bare_kernels.floats(name, value).shape)[:rank] != (n,) * rank:
                raise ValueError(f"{name} has shape {shape}, which does not fit x's {own.shape}")
        arrays = [own.array("A", A, n, n), own.array("b", b, n), own.array("pi", pi, n)]
        arrays += [*_factored(arrays[0]), *(own.array("split", end) for end in ends)]
        arrays += [] if reach is None else [own.array("reach", reach)]
        return own.run(BareKernel(_cut, _faults), *arrays)

    return in_dtype_of(x, call, A, b, pi, split, reach, pays=bare_kernels.pays(split_cut, x))


def _faults(x: Array, A: Array, b: Array, pi: Array, *rest: Array) -> Iterator[Fault]:
    _, _, residuals, low, high, *reach = rest
    yield from bare_kernels.not_finite(A=A, b=b, pi=pi, split=low + high)
    yield "A", ~xp.isfinite(residuals).all(0), "is singular"
    yield "split", low >= high, "is empty"
    for each in reach:
        yield "reach", ~(each >= 0), "is negative or NaN"


@compiled(is_tuned=False)
def _factored(A: Float[Array, "n n *batch"]) -> tuple[Array, Array, Array]:
    """The inverse, the norms of A's rows, and bounds on those of `inverse @ A - I`."""
    inverse = xp.inverses(A.T).T
    norms = xp.abs(A).sum(1)
    product = xp.einsum("ij...,jk...->ik...", inverse, A)
    identity = xp.eye(len(A), dtype=A.dtype).reshape(*A.shape[:2], *(1,) * (A.ndim - 2))
    rounding = 2 * (len(A) + 2) * epsilon(A) * (xp.abs(inverse) * norms).sum(1)
    return inverse, norms, 2 * xp.abs(product - identity).sum(1) + rounding


def _combined(weights: Float[Array, "n *#batch"], A: Float[Array, "n n *#batch"]) -> Array:
    if A.size > len(A) ** 2 or is_short(A):
        return barrier(dot(weights[:, None], A))
    matrix = A.reshape(A.shape[:2]).T
    return xp.tensordot(matrix, weights, 1)


def _cut(x: Array, A: Array, b: Array, pi: Array, *rest: Array) -> Cut:
    """γ need not be exact: the split shrinks by what `γ @ A` differs from π, within reach."""
    inverse, norms, residuals, low, high, *reach = rest
    eps = (len(x) + 2) * epsilon(x)
    radius = reach[0] if reach else barrier(2 * (1 + greatest(xp.abs(x))))
    size = xp.abs(b) + radius * norms
    errors = barrier(2 * eps * (xp.abs(inverse) * xp.abs(b)).sum(1)) + radius * residuals
    gamma = _combined(pi, inverse)
    apex, error = dot(gamma, b), dot(xp.abs(pi), errors) + eps * (xp.abs(low) + xp.abs(high))
    below, above = barrier((apex - low - error, high - apex - error))
    weights = barrier(steepness(gamma, below, above))
    coefficients = -_combined(weights, A)
    lower = 1 - dot(weights, b) - eps * (2 + dot(weights, size))
    lower = xp.where((below > 0) & (above > 0), lower, xp.nan)
    violation = lower - dot(coefficients, x)
    return Cut(xp.broadcast_to(coefficients, x.shape), lower, violation)


def steepness(gamma: Array, below: Array, above: Array) -> Array:
    """One over a ray's length. It moves towards the lower side of the split at the rate γ."""
    return larger(gamma * (1 / below), -gamma * (1 / above))


def rounded_row(
    a: Float[Array, "width *shape"], side: Array, is_integer: Bool[Array, "width *#shape"]
) -> tuple[Float[Array, "width *shape"], Array]:
    """The split cut `π @ x <= floor(side)` for the row `a @ x <= side` over x >= 0.

    The cone is the row and the bounds of all but one integer of weight 1. The split rounds each
    other integer's weight the way that gives its ray the least steepness, and the row's slack is
    substituted back. That is the mixed-integer rounding cut. Its weights are rounded down.
    """
    whole, floor = xp.where(is_integer, xp.floor(a), 0), xp.floor(side)
    part, below = a - whole, side - floor
    weight = steepness(part, below, 1 - below)
    weight = xp.where(is_integer, smaller(weight, steepness(part - 1, below, 1 - below)), weight)
    eps = (4 + DIVISION_ULPS) * epsilon(a)
    margin = eps * (xp.abs(a) + below * weight + is_integer) / (1 - below)
    is_exact = xp.where(is_integer, part <= below, a >= 0)
    return xp.where(is_exact, whole, a - below * weight - margin), floor
