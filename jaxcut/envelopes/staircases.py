"""The staircase through a product of simplices, and the facet on it (He, Algorithm 3).

Inner function i climbs from `a[i, 0]` to `a[i, n]` in n steps, and the steps of all d functions
are merged by falling slope z. A switched function descends instead, by falling 1 - z (He,
equation (3.18)). The outer function's slope θ on each step gives the facet

    outer(s[:, n]) <= outer(start) + Σ θ[i, j] (s[i, j + 1] - s[i, j] - switched[i] Δa[i, j]),

which is valid for any order of the steps if the outer function is supermodular after switching.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcut.envelopes.arithmetic import MAX_UNROLLED, epsilon, total
from jaxcut.envelopes.multilinear import Multilinear

Outer = Callable[[Array], Array]
Switches = Sequence[Bool[Array, "*#batch"] | bool]

# The error allowed for an outer function that is known only as code, in machine epsilons of its
# largest value on the staircase.
OUTER_ULPS = 16


class Facet(NamedTuple):
    """`outer(s[:, n]) <= (alpha * s).sum((0, 1)) + beta + error`, where `error` is rounding."""

    alpha: Float[Array, "d n+1 *batch"]
    beta: Float[Array, "*batch"]
    error: Float[Array, "*#batch"]


def level(
    key: Float[Array, "n *batch"],
    a: Float[Array, "n+1 *#batch"],
    switched: Bool[Array, "*#batch"] | bool,
    time: Float[Array, "m *batch"],
    first: bool,
) -> Float[Array, "m *batch"]:
    """Where a function stands once it has taken its steps whose key is above each `time`.

    It also takes those whose key is equal if it goes `first`.
    """
    if len(key) <= MAX_UNROLLED:
        value = a[0]
        for step in range(len(key)):
            taken = key[step] >= time if first else key[step] > time
            value = jnp.where(taken ^ switched, a[step + 1], value)
        return value

    def merge(key: Array, a: Array, switched: Array, time: Array) -> Array:
        rising = -jnp.where(switched, key[::-1], key)
        taken = jnp.searchsorted(rising, -time, side="right" if first else "left")
        return jnp.where(switched, a[::-1], a)[taken]

    key, a, time = (jnp.moveaxis(x, 0, -1) for x in (key, a, time))
    merged = jnp.vectorize(merge, signature="(n),(k),(),(m)->(m)")(key, a, switched, time)
    return jnp.moveaxis(merged, -1, 0)


def facet(
    outer: Outer,
    z: Float[Array, "d n *batch"],
    a: Float[Array, "d n+1 *#batch"],
    switched: Switches,
    over_p: bool = True,
) -> Facet:
    """The facet of the concave envelope over Q at the point with slopes z.

    With `over_p`, steps of equal slope are taken as one, which composes the facet with the lift
    (He, equation (2.21)) and makes it valid on all of P. A multilinear function needs no such care.
    """
    d = len(z)
    keys = [jnp.where(switched[i], 1 - z[i], z[i]) for i in range(d)]

    def levels(i: int) -> list[Array]:
        return [level(keys[k], a[k], switched[k], keys[i], k <= i) for k in range(d)]

    reach = jnp.maximum(jnp.abs(a[:, 0]), jnp.abs(a[:, -1]))
    ends = (jnp.where(switched[i], a[i, -1], a[i, 0]) for i in range(d))
    start = jnp.stack(jnp.broadcast_arrays(*ends))
    if isinstance(outer, Multilinear):
        rows = [jnp.broadcast_to(outer.derivative(i)(levels(i)), z.shape[1:]) for i in range(d)]
        theta = jax.lax.optimization_barrier(jnp.stack(rows).astype(z.dtype))
        error = d * (d + len(outer.monomials)) * abs(outer)(reach)
    else:
        rows, sizes = [], []
        for i in range(d):
            if over_p:
                before, after = (level(keys[i], a[i], switched[i], keys[i], f) for f in (0, 1))
            else:
                before = jnp.where(switched[i], a[i, 1:], a[i, :-1])
                after = jnp.where(switched[i], a[i, :-1], a[i, 1:])
            row, size = _secants(outer, levels(i), i, before, after)
            rows.append(_rising(row, switched[i]) if over_p else row)
            sizes.append(OUTER_ULPS * size + 4 * jnp.abs(rows[-1]).max(0) * reach[i])
        theta, error = jnp.stack(rows), z.shape[1] * sum(sizes)

    beta = outer(start)
    for i in range(d):
        beta -= theta[i, 0] * a[i, 0]
        if switched[i] is not False:
            beta -= jnp.where(switched[i], total(theta[i] * jnp.diff(a[i], axis=0)), 0)
            error += jnp.where(switched[i], z.shape[1] * jnp.abs(theta[i]).max(0) * reach[i], 0)
    parts = [jnp.zeros_like(theta[:, :1]), theta[:, :-1] - theta[:, 1:], theta[:, -1:]]
    return Facet(jnp.concatenate(parts, axis=1), beta, epsilon(z) * error)


def _secants(
    outer: Outer, levels: list[Array], i: int, before: Array, after: Array
) -> tuple[Array, Array]:
    """The slopes of `outer` as coordinate i moves, and its largest magnitude on the way.

    On a move too short to divide by, the derivative at its end errs on the safe side, because a
    concave-extendable function is convex in each coordinate.
    """

    def along(own: Array) -> Array:
        return outer(jnp.stack(jnp.broadcast_arrays(*levels[:i], own, *levels[i + 1 :])))

    old, (new, derivative) = along(before), jax.jvp(along, (after,), (jnp.ones_like(after),))
    run = after - before
    short = jnp.abs(run) <= epsilon(run) ** 0.5 * jnp.abs(after)
    secant = (new - old) / jnp.where(run == 0, 1, run)
    slope = jnp.where(short & jnp.isfinite(derivative), derivative, secant)
    return slope, jnp.maximum(jnp.abs(old), jnp.abs(new)).max(0)


def _rising(theta: Array, switched: Array | bool) -> Array:
    """Weaken θ where rounding made it fall, so that no estimator gets a positive coefficient."""
    return jnp.where(switched, jax.lax.cummin(theta, reverse=True), jax.lax.cummax(theta))
