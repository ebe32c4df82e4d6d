"""Composite rules: an operation's rows from its operands' rows, as `rows.py` defines them.

Each rule has a family of rows that the box fixes, and picks the highest at the point. So the result
is convex, and valid for every n. Most come from a plane under the operation, which is held under a
level by capping each operand at a share of its interval. The others are staircases.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from jaxcut.envelopes import finite
from jaxcut.envelopes.arithmetic import epsilon, greatest, larger, or_least, smaller, stacked, total
from jaxcut.envelopes.paths import best_descent
from jaxcut.envelopes.stages import barrier, recomputed, together
from jaxcut.model.graph import PRODUCT, SUM
from jaxcut.relaxation import mccormick, rows
from jaxcut.relaxation.curves import Curve, Envelope, envelopes
from jaxcut.relaxation.mccormick import SIGNS, Key, Known, below
from jaxcut.relaxation.plan import ESTIMATED, Plan
from jaxcut.relaxation.rows import Operands, Rows


class Planes(NamedTuple):
    """Planes under an operation, each with the share of the first operand to try first."""

    on_p: Float[Array, "count 2 rows lanes boxes"]
    on_q: Float[Array, "count 2 rows lanes boxes"]
    constant: Float[Array, "count 2 rows lanes boxes"]
    split: Float[Array, "count 1 1 1 1"]


def keys(plan: Plan, plain: Sequence[Key]) -> list[tuple[Key, bool]]:
    """Each operation's key, and whether it needs more than McCormick's rule.

    A sum's rows matter only under a nonlinear operation.
    """
    needed: set[int] = set()
    for slot, (kind, operands, _) in reversed(list(enumerate(plan.operations, plan.first))):
        if kind != SUM or slot in needed:
            needed.update((slot, *operands))
    return [(key, slot in needed) for slot, key in enumerate(plain, plan.first)]


def relaxed(
    rules: Sequence[tuple[Key, bool]], rule: Array, weights: Array, *operands: list[Array]
) -> tuple[Array, Array, Array]:
    """The floors, rows and θ of operations, from both operands' floors and rows."""
    floors, every = (stacked(both) for both in zip(*operands, strict=True))
    n, dtype = every.shape[2], every.dtype
    of = barrier(rows.operands(floors, every))
    count = max(8, n + 1) if (SUM, True) in rules else 8
    nothing = Rows(jnp.zeros((), dtype), jnp.full((), -jnp.inf, dtype))

    def branch(key: Key) -> tuple:
        p, q = (Known(list(ends), list(own[:, -1])) for ends, own in operands)
        both = envelopes(key, weights[0], *p.floors) if isinstance(key, Curve) else []
        result = mccormick.curve(both, p) if both else mccormick.relaxed(key, [*weights], p, q)
        plain = mccormick.staged(*result)
        levels = _levels(plain, n)
        if isinstance(key, Curve):
            planes, stairs = _tangents(both, of, levels), _interpolants(both, of, levels) or nothing
        elif key == ESTIMATED:
            planes = _bivariate(SUM, np.array([1, 0], dtype)[:, None, None], of)
            stairs = _estimated(weights[0], of, levels)
        else:
            planes = _bivariate(key, weights, of)
            stairs = _staircase(of) if key == PRODUCT else nothing
        shape = (2, *every.shape[2:])
        stairs = Rows(*map(jnp.broadcast_to, stairs, ((2, n, *shape), shape)))
        repeated = (_repeated(x, count) for x in planes)
        whole = [(count, 2, n, *floors.shape[2:])] * 3 + [(count, 1, 1, 1, 1)]
        return plain, Planes(*map(jnp.broadcast_to, repeated, whole)), stairs

    distinct = list(dict.fromkeys(key for key, _ in rules))
    index = jnp.array([distinct.index(key) for key, _ in rules])[rule]
    plain, planes, stairs = jax.lax.switch(
        index, [recomputed(functools.partial(branch, x)) for x in distinct]
    )
    own, sides = stacked(plain[:2]), stacked(plain[6:])
    slopes = stacked(plain[2:6]).reshape(2, 1, 2, 1, *sides.shape[1:])

    def straight() -> tuple[Array, Array]:
        theta = rows.shares(n, dtype)[1:] * slopes
        return rows.between(own, sides, n), jnp.broadcast_to(theta, stairs.theta.shape)

    def highest() -> tuple[Array, Array]:
        # The margin is infinite where an interval is, and McCormick's plane then stands.
        reach = stacked([greatest([*abs(ends), *abs(own[:, -1])]) for ends, own in operands])
        reach, size = barrier(stop_gradient((reach[:, None, None], greatest(jnp.abs(own)))))

        def proven(option: Rows) -> Array:
            steepest = larger(option.theta[:, 0], -option.theta[:, -1])
            margin = size + jnp.abs(option.base) + total(steepest * reach)
            return rows.heights(option, of) - stop_gradient((8 + 2 * n) * epsilon(size) * margin)

        capped, (value, theta) = barrier(_capped(planes, of, _levels(plain, n))), straight()
        value, *others = together([value, proven(capped), proven(stairs)])
        for other, option in zip(others, (capped, stairs), strict=True):
            is_higher = other > value
            value, theta = (
                jnp.where(is_higher, other, value),
                jnp.where(is_higher, option.theta, theta),
            )
        return value, theta

    if all(is_full for _, is_full in rules):
        return own, *highest()
    return own, *jax.lax.cond(
        jnp.array([is_full for _, is_full in rules])[rule], recomputed(highest), straight
    )


def _levels(plain: Sequence[Array], n: int) -> Array:
    return rows.levels(finite.or_zero(stacked(plain[:2])), n)[:, 1:]


def _repeated(x: Array, count: int) -> Array:
    if len(x) in (1, count):
        return x
    return jnp.broadcast_to(x, (-(-count // len(x)), *x.shape)).reshape(-1, *x.shape[1:])[:count]


def _share(part: Array, whole: Array) -> Array:
    """Their ratio, kept from 0 to 1. Nothing is all of nothing."""
    return _unit(finite.product(part, finite.reciprocal(jnp.abs(whole))))


def _unit(x: Array) -> Array:
    return larger(smaller(x, 1), 0)


def _capped(planes: Planes, of: Operands, levels: Array) -> Rows:
    """The highest row that one of the planes gives, when it is held under each level.

    For a sum, the best shares are those of the comonotone coupling (He, Theorem 3.3.2).
    """
    n, slopes = of.n, planes[:2]
    lowest = (mccormick.least(slopes[i], list(of.floors[i])) for i in (0, 1))
    base = smaller(levels, or_least(below(planes.constant, *lowest)))
    room, (first, second) = levels - base, (jnp.abs(slopes[i]) * of.widths[i] for i in (0, 1))
    other = _share(larger(room - planes.split * first, 0), second)
    base, *shares = together([base, _share(room - other * second, first), other])

    scores = base
    for slope, share, (up, down) in zip(slopes, shares, of.gains, strict=True):
        parts = (_unit(n * share - i) * jnp.where(slope >= 0, up[i], down[i]) for i in range(n))
        scores += jnp.abs(slope) * total(list(parts))
    scores, options = barrier(stop_gradient(scores)), [base, *slopes, *shares]
    best, chosen = or_least(scores[0]), [x[0] for x in options]
    for k in range(1, len(scores)):
        is_higher = scores[k] > best
        best = jnp.where(is_higher, scores[k], best)
        chosen = [jnp.where(is_higher, x[k], y) for x, y in zip(options, chosen, strict=True)]

    base, *chosen = together(chosen)
    slope, share = stacked(chosen[:2])[:, None], stacked(chosen[2:])[:, None]
    place = np.arange(n, dtype=base.dtype).reshape(n, 1, 1, 1, 1)
    return Rows(slope * _unit(n * share - jnp.where(slope >= 0, place, place[::-1])), base)


def _bivariate(kind: int, weights: Array, of: Operands) -> Planes:
    zero = jnp.zeros_like(of.floors[0, 0])
    if kind == SUM:
        sign = np.array(SIGNS, zero.dtype).reshape(1, 2, 1, 1, 1)
        splits = rows.shares(of.n, zero.dtype)[..., None, None]
        return Planes(sign * weights[0], sign * weights[1], 0 * sign, splits)
    at_zero = (Known(list(of.floors[i]), (zero, zero)) for i in (0, 1))
    by_side = mccormick.planes(kind, list(weights), *at_zero)
    first, second = (
        [stacked(x)[:, None] for x in zip(*both, strict=True)]
        for both in zip(*by_side, strict=True)
    )
    # The mixtures that are flat in one operand are the only others that can be highest (Tsoukalas
    # and Mitsos, Multivariate McCormick Relaxations).
    flat = [
        _share(jnp.where(b > a, -a, a), b - a) for a, b in zip(first[:2], second[:2], strict=True)
    ]
    share = stacked([0 * flat[0], 1 + 0 * flat[0], *flat])
    mixed = together((1 - share) * a + share * b for a, b in zip(first, second, strict=True))
    return Planes(*mixed, np.repeat([0, 1], 4).astype(zero.dtype).reshape(8, 1, 1, 1, 1))


def _staircase(of: Operands) -> Rows:
    """The highest staircase that climbs p's levels while it descends those of q, or of -q.

    On each step the slope is the other factor's level (He, Corollary 3.2.5). The rows are convex
    functions and not values, so sorting does not find the best, and a longest path does.
    """
    n, (p, q), (run, rise) = of.n, of.gains, of.widths / of.n
    a, b = (
        rows.levels(of.floors[0], n)[0],
        of.floors[1] + np.arange(n + 1, dtype=rise.dtype).reshape(-1, 1, 1, 1) * rise,
    )
    # How far the rows of q and of -q stay under each level, and the same seen from above.
    index = np.arange(n + 1).reshape(-1, 1, 1, 1)
    short = total([jnp.where(index > i, q[:, i] - rise, 0) for i in range(n)])
    over = total([jnp.where(index > i, -q[::-1, n - 1 - i], 0) for i in range(n)])
    short, over = together([short, over])
    up, down, positive = (
        x[:, None, None] for x in (p[0], run - p[1, ::-1], jnp.clip(a[1:], 0, run))
    )
    scores = b * jnp.where(b >= 0, up, down) + positive * short + (run - positive) * over
    stands = best_descent(barrier(stop_gradient(scores)))

    climbed = total([jnp.where(each > index[:-1], 1, 0).astype(a.dtype) for each in stands])
    on_p, on_q = together([b[0] + stands * rise, a[0] + climbed * run])
    base = a[0] * b[-1] + total(smaller(on_p, 0)) * run - total(larger(on_q, 0)) * rise
    on_q = jnp.where(index[:2, 0] == 0, on_q, -on_q[::-1])
    base = jnp.where(rows.shares(n, a.dtype)[1:] == 1, base[:, None], -jnp.inf)
    return Rows(stacked([on_p, on_q])[:, :, :, None], base)


def _tangents(both: Sequence[Envelope], of: Operands, levels: Array) -> Planes:
    """Rising tangents reach ever higher at the upper end, and two neighbours mix to reach a level.

    In the limit that is He's equation (3.31). Falling tangents mirror them. The steepest tangent
    gains from the operand's rows.
    """
    sides, share = [], rows.shares(of.n, levels.dtype)
    for envelope, own in zip(both, levels, strict=True):
        floor, start = finite.or_zero(envelope.floor), finite.or_zero(envelope.start)
        if envelope.is_concave:
            sides.append([jnp.zeros_like(floor), floor])
            continue
        line = envelope.line(start + share * finite.or_zero(envelope.stop - start))
        constant = below(line.height - line.margin, -finite.product(line.slope, line.point))
        is_line = jnp.isfinite(constant)
        tangents = together(
            [jnp.where(is_line, line.slope, 0), jnp.where(is_line, constant, floor)]
        )
        planes = []
        for direction in [envelope.direction] if envelope.direction else SIGNS:
            end, flat = -direction * of.floors[0, int(direction > 0)], (0, floor)
            lines = [
                jnp.where(direction * tangents[0] > 0, *x) for x in zip(tangents, flat, strict=True)
            ]
            lines = [flat, *list(zip(*lines, strict=True))[::direction]]
            planes += [_reaching(lines, end, own), lines[-1]]
        parts = together(x for plane in planes for x in plane)
        sides.append([stacked(parts[::2]), stacked(parts[1::2])])
    slope, constant = (stacked(x, 1) for x in zip(*sides, strict=True))
    return Planes(slope, 0 * slope[:1, :, :1], constant, jnp.ones((1,) * 5, slope.dtype))


def _reaching(lines: Sequence[tuple], end: Array, levels: Array) -> list[Array]:
    """The mixture of two neighbouring lines that has each level as its value at `end`."""
    below, above = lines[0], lines[1]
    for low, high in zip(lines[1:], lines[2:], strict=False):
        is_past = low[0] * end + low[1] < levels
        below = tuple(jnp.where(is_past, new, old) for new, old in zip(low, below, strict=True))
        above = tuple(jnp.where(is_past, new, old) for new, old in zip(high, above, strict=True))
    (*ends,) = together([*below, *above])
    low, high = ends[0] * end + ends[1], ends[2] * end + ends[3]
    share = _share(levels - low, high - low)
    return [(1 - share) * ends[i] + share * ends[2 + i] for i in (0, 1)]


def _interpolants(both: Sequence[Envelope], of: Operands, levels: Array) -> Rows | None:
    """A concave operator, held under a level, lies above its interpolant on the operand's levels.

    For the operator of a sum, this is the staircase of He's Theorem 3.2.1 composed with the lift.
    """
    side = next((i for i, each in enumerate(both) if each.is_concave), None)
    if side is None:
        return None
    n, envelope, run = of.n, both[side], of.widths[0] / of.n
    values = barrier(envelope.value(rows.levels(of.floors[0], n)[0]))
    margin = stop_gradient(n * greatest(envelope.error(values)))
    values = smaller(finite.or_zero(values)[:, None], levels[side])
    secants = finite.product(values[1:] - values[:-1], finite.or_zero(finite.reciprocal(run)))
    # Rounding may break their order. To lower a slope is safe.
    theta, step = secants[0], np.arange(n).reshape(n, 1, 1, 1)
    for i in range(1, n):
        theta = jnp.where((step >= i) & (secants[i] < theta), secants[i], theta)
    theta = barrier(finite.or_zero(theta))
    base = values[0] + total(smaller(theta, 0)) * run - margin
    is_own = np.arange(2).reshape(2, 1, 1, 1) == side
    return Rows(stacked([theta, 0 * theta])[:, :, None], jnp.where(is_own, base, -jnp.inf))


def _estimated(side: Array, of: Operands, levels: Array) -> Rows:
    """A user's estimator, mixed with the node's floor or with its side to reach each level.

    The estimator's floor holds its bound.
    """
    sign = np.array(SIGNS, side.dtype).reshape(2, 1, 1, 1)
    bound, floor, top = of.floors[1, 0], of.floors[0, :, None], levels[:, -1:]
    is_above = levels > bound
    on_side = jnp.where(is_above, _share(levels - bound, top - bound), 0)
    weight = jnp.where(is_above, 1 - on_side, _share(levels - floor, bound - floor))
    base = jnp.where(sign == side, floor + weight * (bound - floor), -jnp.inf)
    return Rows(stacked([sign * on_side, weight])[:, None], base)
