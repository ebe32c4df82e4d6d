"""Rows whose slopes change from step to step: staircases, interpolants and users' estimators."""

from collections.abc import Sequence

import numpy as np

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import greatest, huge, larger, smaller, stacked, total
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier, together
from jaxcut._backend.types import Array
from jaxcut._operators import fast_bivariate
from jaxcut._operators.fast_bivariate import SIGNS
from jaxcut._operators.fast_univariate import FastEnvelope
from jaxcut._relax import level_rows
from jaxcut._relax.level_rows import LevelRows, Operands
from jaxcut.envelopes._best_staircase import best_descent


def product(of: Operands) -> LevelRows:
    """The highest staircase that climbs p's levels a while it descends the levels b of q, or of -q.

    On each step the slope is the other factor's level (He, Corollary 3.2.5). The rows are convex
    functions and not values, so sorting does not find the best, and a longest path does.
    """
    n, (p, q), (run, rise) = of.n, of.gains, of.widths / of.n
    index = np.arange(n + 1, dtype=rise.dtype).reshape(-1, 1, 1, 1)
    a, b = level_rows.levels(of.floors[0], n)[0], of.floors[1] + index * rise
    # How far the rows of q and of -q stay under each level, and the same seen from above.
    short = total([xp.where(index > i, q[:, i] - rise, 0) for i in range(n)])
    over = total([xp.where(index > i, -q[::-1, n - 1 - i], 0) for i in range(n)])
    short, over = together([short, over])
    by_step = p[0], run - p[1, ::-1], xp.clip(a[1:], 0, run)
    up, down, positive = (x[:, None, None] for x in by_step)
    scores = b * xp.where(b >= 0, up, down) + positive * short + (run - positive) * over
    stands = best_descent(barrier(xp.stop_gradient(scores)))

    climbed = total([(each > index[:-1]).astype(a.dtype) for each in stands])
    on_p, on_q = together([b[0] + stands * rise, a[0] + climbed * run])
    base = a[0] * b[-1] + total(smaller(on_p, 0)) * run - total(larger(on_q, 0)) * rise
    on_q = xp.where(index[:2, 0] == 0, on_q, -on_q[::-1])
    base = xp.where(level_rows.shares(n, a.dtype)[1:] == 1, base[:, None], -xp.inf)
    return LevelRows(stacked([on_p, on_q])[:, :, :, None], base)


def interpolants(both: Sequence[FastEnvelope], of: Operands, levels: Array) -> LevelRows:
    """A concave operator, held under a level, lies above its interpolant on the operand's levels.

    For the operator of a sum, this is the staircase of He's Theorem 3.2.1 composed with the lift.
    """
    side = next((i for i, each in enumerate(both) if each.is_concave), None)
    if side is None:
        return level_rows.nothing(levels.dtype)
    n, envelope, run = of.n, both[side], of.widths[0] / of.n
    values = barrier(envelope.value(level_rows.levels(of.floors[0], n)[0]))
    # There is none if a level is outside the domain, or if a slope overflows.
    steepest = greatest(abs(values[1:] - values[:-1])) / xp.where(run > 0, run, 1)
    margin = xp.stop_gradient(n * greatest(envelope.error(values)))
    values = smaller(nan_safe.or_zero(values)[:, None], levels[side])
    secants = nan_safe.product(values[1:] - values[:-1], nan_safe.or_zero(nan_safe.reciprocal(run)))
    # Rounding may break their order. To lower a slope is safe.
    secants = barrier(nan_safe.or_zero(secants))
    theta, step = secants[0], np.arange(n).reshape(n, 1, 1, 1)
    for i in range(1, n):
        theta = xp.where((step >= i) & (secants[i] < theta), secants[i], theta)
    theta = barrier(theta)
    base = values[0] + total(smaller(theta, 0)) * run - margin
    is_own = (np.arange(2).reshape(2, 1, 1, 1) == side) & (steepest < huge(steepest))
    return LevelRows(stacked([theta, 0])[:, :, None], xp.where(is_own, base, -xp.inf))


def affine(weights: Array, of: Operands) -> LevelRows:
    """A sum with a constant as one operand has the other's rows, scaled."""
    slopes = weights[:, None, None] * np.array(SIGNS, weights.dtype).reshape(2, 1, 1, 1)
    base = fast_bivariate.below(
        *(fast_bivariate.least(slopes[i], list(of.floors[i])) for i in (0, 1))
    )
    return LevelRows(
        level_rows.capped(slopes, level_rows.shares(of.n, weights.dtype)[None, None, 1:], of.n),
        base,
    )


def estimated(side: Array, of: Operands, levels: Array) -> LevelRows:
    """A user's estimator, mixed with the value's floor or with its side to reach each level.

    The estimator's floor holds its bound.
    """
    sign = np.array(SIGNS, side.dtype).reshape(2, 1, 1, 1)
    bound, floor, top = of.floors[1, 0], of.floors[0, :, None], levels[:, -1:]
    is_above = levels > bound
    on_side = xp.where(is_above, nan_safe.share(levels - bound, top - bound), 0)
    weight = xp.where(is_above, 1 - on_side, nan_safe.share(levels - floor, bound - floor))
    base = xp.where(sign == side, floor + weight * (bound - floor), -xp.inf)
    return LevelRows(stacked([sign * on_side, weight])[:, None], base)
