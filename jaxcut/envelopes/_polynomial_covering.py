"""Cuts for a polynomial covering row, Σ c Π z^a >= r + b · z with z >= 0.

The row's variables fall into blocks, each with a few monomials of degree m >= 1. A block grows at
least in proportion along each ray, so the hull is that of the points that use one block alone
(Tawarmalani, Richard and Chung, Theorems 2.14 and 3.3). Those satisfy

    φ(z) = Σ (c Π z^a / (r + b · z))^(1/m) >= 1,

where φ is concave (their Theorem 3.1). The cut takes from each block the tangent of that set on the
ray through the point. Each monomial has its own root, where the paper takes the block's highest, so
the cut is at least as deep as their (28) and (29).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from jaxcut._backend import bare_kernels
from jaxcut._backend.arithmetic import dot, epsilon, greatest, larger, least, smaller, tiny, total
from jaxcut._backend.bare_kernels import BareCall, BareKernel, Cut, Fault
from jaxcut._backend.choice import in_dtype_of
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, ArrayLike, Float
from jaxcut.envelopes import _covering_slopes

# A variable counts as zero below this share of the largest in its block.
ZERO = 1e-9
# Tangents are taken between this and its reciprocal.
NEAREST = 1e-30
# Newton's steps towards a block's boundary. Any number gives a valid cut.
NEWTON_STEPS = 6
# The relative error of a logarithm, an exponential or a short formula, in machine epsilons.
ULPS = 16


class Polynomial(NamedTuple):
    """The row over r, with a block's own axes first. A monomial of weight zero is absent."""

    exponents: Float[Array, "d K n *#batch"]
    weights: Float[Array, "K n *#batch"]
    b: Float[Array, "d n *#batch"]


def polynomial_covering_cut(
    z: ArrayLike, exponents: ArrayLike, r: ArrayLike, *, c: ArrayLike = 1.0, b: ArrayLike = 0.0
) -> Cut:
    """The cut for `Σ c * Π z ** exponents >= r + (b * z).sum((0, 1))` over z >= 0.

    With one monomial in each block, these cuts and z >= 0 give the convex hull.

    >>> point = [[1.0, 2.0], [1.0, 1.0], [2.0, 0.0]]  # For x y + u² v + w >= 32.
    >>> print(f"{polynomial_covering_cut(point, [[1, 1], [2, 1], [1, 0]], 32).violation:.3f}")
    0.373

    Args:
        z: The points, of shape (n blocks, d variables, *batch).
        exponents: Of shape (n, d), or (n, K, d) for K monomials in each block. None is negative,
            and each monomial's sum to at least 1. Pad a block with zeros here and in c.
        r: A positive number, or one for each point.
        c: Not negative. It broadcasts from the first axis to (n, *batch) or (n, K, *batch).
        b: Not negative, and likewise for (n, d, *batch). Where it is positive, the variable's
            exponents must be at least 1 and the block's degrees above 1.
    """

    def call() -> Cut:
        own = BareCall(("n", "d"), z=z)
        (n, d), a = own.shape[:2], bare_kernels.floats("exponents", exponents, own.dtype)
        if a.ndim not in (2, 3) or (len(a), a.shape[-1]) != (n, d) or not a.size:
            raise ValueError(f"exponents has shape {a.shape}, not {(n, d)} or ({n}, K, {d})")
        weights = own.array("c", c, *a.shape[:-1])
        a, weights = (a, weights) if a.ndim == 3 else (a[:, None], weights[:, None])
        arrays = own.array("exponents", a, *a.shape), weights, own.array("b", b, n, d)
        return own.run(BareKernel(_cut, _faults), own.array("r", r), *arrays)

    return in_dtype_of(
        z, call, exponents, r, c, b, pays=bare_kernels.pays(polynomial_covering_cut, z)
    )


def _faults(z: Array, r: Array, a: Array, c: Array, b: Array) -> Iterator[Fault]:
    yield from bare_kernels.not_finite(r=r, exponents=a, c=c, b=b)
    yield "r", r <= 0, "is not positive"
    for name, array in (("exponents", a), ("c", c), ("b", b)):
        yield name, array < 0, "is negative"
    degree = a.sum(2)
    yield "exponents", (c > 0) & (degree < 1 - epsilon(a)), "sum to less than 1"
    is_low = (c > 0)[:, :, None] & ((a < 1) | (degree <= 1)[:, :, None])
    yield "b", (b > 0) & is_low.any(1), "needs exponents of at least 1, in degrees above 1"


def _cut(z: Array, r: Array, a: Array, c: Array, b: Array) -> Cut:
    b = xp.broadcast_to(b, (*z.shape[:2], *b.shape[2:]))
    row = Polynomial(a.swapaxes(0, 2), (c / r).swapaxes(0, 1), (b / r).swapaxes(0, 1))
    alpha = slopes(row, z.swapaxes(0, 1))
    value = total(dot(alpha, z.swapaxes(0, 1)))
    return Cut(alpha.swapaxes(0, 1), xp.ones_like(value), 1 - value)


def slopes(row: Polynomial, z: Float[Array, "d n *batch"]) -> Float[Array, "d n *batch"]:
    """The slopes of the cut `Σ slopes * z >= 1`, rounded up. None is negative."""
    eps, floor, z = epsilon(z), max(tiny(z) ** 0.25, NEAREST), larger(z, 0)
    is_present = row.weights > 0
    root = xp.where(is_present, 1 / total(row.exponents), 0)
    shares = xp.where(is_present, row.exponents * root, 0)
    log_weights = xp.where(is_present, root * xp.log(row.weights), -xp.inf)
    is_used = greatest(shares.swapaxes(0, 1)) > 0
    root, shares, log_weights, is_used = barrier((root, shares, log_weights, is_used))
    is_zero = is_used & (z <= larger(ZERO * greatest(xp.where(is_used, z, 0)), floor))
    # A tangent may be taken anywhere, and the logarithm is far faster in float32.
    logs = xp.log(smaller(larger(z, floor), 1 / floor).astype(xp.float32)).astype(z.dtype)
    logs, raised = barrier(logs), xp.where(is_zero[:, None], shares, 0)

    def lifted(allowance: Array) -> Array:
        """Zeros rise to where each monomial that has one is worth its allowance."""
        kept = dot(shares, xp.where(is_zero, 0, logs)[:, None])
        levels = (xp.log(allowance) - log_weights - kept) / total(raised)
        level = smaller(least(xp.where(total(raised) > 0, levels, xp.inf)), -math.log(floor))
        return xp.where(is_zero, larger(level, logs), logs)

    def tangents(allowance: Array) -> tuple[Array, _covering_slopes.Totals]:
        at = xp.cond((allowance > 0).any(), lambda: lifted(allowance), lambda: logs)
        means = barrier(log_weights + dot(shares, at[:, None]))
        size = xp.abs(log_weights) + dot(1 + shares, xp.abs(at)[:, None])
        error = barrier((ULPS + len(z)) * eps * (1 + greatest(xp.where(is_present, size, 0))))

        def rising(means: Array, error: Array) -> Array:
            parts = shares * larger(xp.exp(means - at[:, None]), floor**2)
            return total(parts.swapaxes(0, 1)) * (1 + 2 * error)

        def with_b() -> Array:
            load = barrier(dot(row.b, xp.exp(at)))
            log_h = _log_gauge(means, root, load)
            load = barrier(load * xp.exp(-log_h))
            growth = barrier(xp.log(1 + load))
            own = barrier(means - root * growth)
            wider = error + ULPS * eps * (growth + 2 * xp.abs(log_h))
            falling = barrier(dot(xp.exp(own - log_h), root) / (1 + load))
            side = 1 - eps - falling * load * (1 + 2 * wider)
            slope = larger(rising(own, wider) - falling * row.b, 0)
            return xp.where(is_used, xp.where(side > 0, slope / side, xp.inf), 0)

        alpha = xp.cond((row.b > 0).any(), with_b, lambda: rising(means, error))
        return alpha, _covering_slopes.Totals(total(dot(alpha, z)), idle)

    idle = barrier(total(total((total(raised) > 0).astype(z.dtype))))
    return _covering_slopes.tamed(tangents, z[0, 0] + row.weights[0, 0])


def _log_gauge(means: Array, root: Array, load: Array) -> Array:
    """The log h for which φ(z / h) = 1. `means` has the logs of φ's terms without b · z."""
    top = barrier(greatest(means))
    terms = barrier(xp.exp(means - top))

    def step(_: Array, log_h: Array) -> Array:
        own = 1 + load * xp.exp(-log_h)
        parts = terms * xp.exp(-root * xp.log(own))
        slope = 1 - dot(parts, root) / total(parts) * (1 - 1 / own)
        return log_h + (top + xp.log(total(parts)) - log_h) / slope

    return xp.fori_loop(0, NEWTON_STEPS, step, top + xp.log(total(terms)))
