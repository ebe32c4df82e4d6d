"""The limit of infinitely many estimators, as an integral over quantiles (He, section 3.3).

An inner function's estimators give a distribution of its value. Among all joint distributions with
those marginals, a supermodular function has its highest mean on the comonotone one (Theorem 3.3.2).
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from jaxcut._backend.arguments import check_number
from jaxcut._backend.arithmetic import epsilon, greatest_along
from jaxcut._backend.choice import is_tracer
from jaxcut._backend.namespace import xp
from jaxcut._backend.pytrees import STATIC, pytree
from jaxcut._backend.types import Array, ArrayLike, Float
from jaxcut.envelopes import _polytope
from jaxcut.envelopes._polytope import Side
from jaxcut.envelopes._staircase import OUTER_ULPS, Outer

Quantile = Callable[[Float[Array, ""]], Float[Array, "*batch"]]

# Points of Gauss's rule in each cell. Quantiles have kinks and jumps, so more would gain little.
GAUSS_POINTS = 3


@pytree
@dataclasses.dataclass(frozen=True)
class Integral:
    """An integral's `value`, and whether it is a bound from the side asked for, or an estimate."""

    value: Float[Array, "*batch"]
    is_bound: bool = dataclasses.field(metadata=STATIC)


def transport(
    outer: Outer,
    quantiles: Sequence[Quantile],
    *,
    switch: Sequence[int] | Sequence[bool] = (),
    nodes: int = 256,
    side: Side | None = None,
) -> Integral:
    """The integral of `outer(q[0](t), ..., q[d - 1](t))` for t from 0 to 1, in JAX's precision.

    It lies over a supermodular outer function that is convex in each argument (He, Theorem 3.3.3),
    and with one of two factors switched, under their product. Its derivatives are those of a
    quadrature rule, and give no valid tangents: `jaxcut.relax` has those.

    >>> import jax.numpy as jnp
    >>> quantiles = [lambda t, x=x: jnp.maximum(0, 4 - (2 - x) ** 2 / t**2) for x in (1.2, 1.5)]
    >>> for side in (None, "under"):
    ...     result = transport(lambda f: f[0] * f[1], quantiles, switch=[1], side=side)
    ...     print(f"{result.value:.3f}", result.is_bound)
    1.321 False
    1.291 True

    Args:
        outer: Maps (d, ...) to (...).
        quantiles: Each maps one probability t to an array of shape (*batch), and never falls in t.
        switch: The functions that take 1 - t, by index or as d booleans.
        nodes: The number of equal cells that the probabilities are cut into.
        side: None gives an estimate. "over" and "under" give a bound on the integral, whose error
            falls like 1 / nodes. The caller then vouches that on any box `outer` has that extreme
            at a corner, as it does if it is monotone or linear in each argument.

    Raises:
        ValueError: A quantile falls, or it or the outer function is not finite. Under `jit` the
            result is then an infinite bound, or an estimate that is NaN.
    """
    check_number("nodes", nodes, 1, is_whole=True)
    if not isinstance(quantiles, Sequence) or not quantiles or not all(map(callable, quantiles)):
        raise ValueError("quantiles must be a list of functions of a probability")
    switched = _polytope.switches(switch, len(quantiles))
    points, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS)
    inner = (np.arange(nodes)[:, None] + (1 + points) / 2).ravel()
    t = (inner if side is None else np.arange(nodes + 1)) / nodes
    with xp.settings():
        rising = [xp.vmap(q, out_axes=-1)(xp.asarray(t)) for q in quantiles]
        rising = xp.broadcast_arrays(*rising)
        f = xp.stack([q[..., ::-1] if s else q for q, s in zip(rising, switched, strict=True)])
        f = f.astype(xp.result_type(f, float))
        if side is None:
            value = (outer(f) * np.tile(weights / 2, nodes).astype(f.dtype)).sum(-1) / nodes
        else:
            value = _bound(outer, f, _polytope.sign_of(side))
        # A quantile's own rounding may make it fall a little.
        noise = OUTER_ULPS * epsilon(f) * xp.abs(f).max(-1, keepdims=True)
        rises = (xp.diff(xp.stack(rising)) >= -noise).all(-1)
        is_sound = rises.all(0) & xp.isfinite(value)
        if not is_tracer(is_sound) and not is_sound.all():
            if not rises.all():
                index, *place = np.argwhere(~rises)[0].tolist()
                raise ValueError(f"quantiles[{index}] falls or is NaN at point {tuple(place)}")
            raise ValueError(
                f"the integral is not finite at point {np.argwhere(~is_sound)[0].tolist()}"
            )
        failed = xp.nan if side is None else _polytope.sign_of(side) * xp.inf
        return Integral(xp.where(is_sound, value, failed), side is not None)


def _bound(outer: Outer, f: Float[Array, "d *batch nodes+1"], sign: int) -> Float[Array, "*batch"]:
    """On a cell, the quantiles stay in the box between their values at its ends."""
    ends = [(q[..., :-1], q[..., 1:]) for q in f]
    values = xp.stack([outer(xp.stack(corner)) for corner in itertools.product(*ends)])
    error = (OUTER_ULPS + f.shape[-1]) * epsilon(f) * greatest_along(xp.abs(values), (0, -1))
    return sign * ((sign * values).max(0).mean(-1) + error)


def marginal(u: ArrayLike, a: ArrayLike) -> Quantile:
    """The quantile function that one inner function's estimators give (He, Proposition 3.3.2).

    u and a have shape (n + 1, *batch), and are as one row for `composite_cut`. The quantile at t is
    the least bound a that maximises `u - (1 - t) a`.

    >>> import jax
    >>> print(jax.vmap(marginal([0, 2.2, 2.56], [0, 3, 4]))(np.array([0.2, 0.5, 0.8])))
    [0. 3. 4.]
    """
    heights, levels = _polytope.arrays(xp.asarray(u)[None], xp.asarray(a)[None])
    _polytope.check_entries(heights, levels)

    def quantile(t: Array) -> Array:
        scores = heights - (1 - t) * levels
        best = xp.argmax(scores, axis=1, keepdims=True)
        return xp.take_along_axis(xp.broadcast_to(levels, scores.shape), best, 1)[0, 0]

    return quantile
