"""Composite relaxations in the variables: every node carries n estimators on each side.

A node's interval is cut by levels a_0 < ... < a_n into n equal steps. Its row j is a convex function
of the variables under min(node, a_j), so the last row is its usual relaxation. Its negative has rows
too. They are He's estimators u_j with bounds a_j, and as n grows they become the function s(x, a) of
He's section 3.3. The levels depend on the box alone, so every n gives a valid, convex relaxation.

A row of an operation is a constant plus a concave, piecewise linear function of each operand, with
slopes θ on that operand's steps. Such a function is a nonnegative combination of min(operand, a_j)
and of the same for the negative, and so is bounded by the operand's rows. Each rule below has a
family of them that the box fixes, and picks the highest at the point.

Arrays end in the axes (lanes, batch). θ has the operand and its step first, then the node's side and
row.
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
from jaxcut.envelopes.arithmetic import epsilon, greatest, larger, or_least, smaller, total
from jaxcut.envelopes.paths import best_descent
from jaxcut.envelopes.stages import barrier, together
from jaxcut.model.graph import PRODUCT, SUM
from jaxcut.relaxation import mccormick
from jaxcut.relaxation.curves import Curve, Envelope
from jaxcut.relaxation.mccormick import SIGNS, Key, Known, Plane, below, least
from jaxcut.relaxation.plan import ESTIMATED, Plan


class Operand(NamedTuple):
    """A node's floors, and how much its rows gain on each step. All is finite."""

    floors: Float[Array, "2 lanes boxes"]
    gains: Float[Array, "2 n lanes batch"]

    @property
    def width(self) -> Array:
        return -self.floors[0] - self.floors[1]


class Rows(NamedTuple):
    """Slopes, and the value when all the operands' rows are at their floors."""

    theta: Float[Array, "2 n sides rows lanes batch"]
    base: Float[Array, "sides rows lanes batch"]


def keys(plan: Plan, plain: Sequence[Key]) -> list[tuple[Key, bool]]:
    """Each operation's key, and whether it needs more than McCormick's rule.

    A sum's rows matter only under a nonlinear operation.
    """
    needed: set[int] = set()
    for slot, (kind, operands, _) in reversed(list(enumerate(plan.operations, plan.first))):
        if kind != SUM or slot in needed:
            needed.update((slot, *operands))
    return [(key, slot in needed) for slot, key in enumerate(plain, plan.first)]


def between(floors: Array, sides: Array, n: int) -> Float[Array, "2 n lanes batch"]:
    """The rows that a side alone gives. For a variable there are none higher."""
    if n == 1:
        return sides[:, None]
    share = _shares(n, sides.dtype)[1:]
    inner = below((1 - share) * floors[:, None], share * sides[:, None])
    return jnp.where(share < 1, inner, sides[:, None])


def row_weights(theta: Array) -> Float[Array, "2 2 n *rest"]:
    """The weights of the rows of the operands, and then of the rows of their negatives."""
    both = larger(jnp.stack([theta, -theta[:, ::-1]]), 0)
    if theta.shape[1] == 1:
        return both
    return both - jnp.pad(both[:, :, 1:], [(0, 0), (0, 0), (0, 1)] + [(0, 0)] * (theta.ndim - 2))


def relaxed(
    rules: Sequence[tuple[Key, bool]], rule: Array, weights: Array, *operands: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """The floors, rows and θ of operations, from each operand's floors and rows."""
    n, dtype = operands[0][1].shape[1], weights.dtype
    known = [Known(list(floors), list(rows[:, -1])) for floors, rows in operands]
    p, q = barrier([_operand(*each) for each in operands])

    def branch(key: Key, is_full: bool) -> tuple:
        both = mccormick.envelopes(key, weights[0], known[0]) if isinstance(key, Curve) else []
        floors, planes = (
            mccormick.curve(both, known[0]) if both else mccormick.relaxed(key, [*weights], *known)
        )
        floors, planes = together(floors), together(x for plane in planes for x in plane)
        levels = _levels(finite.or_zero(jnp.stack(floors)), n)[:, 1:]
        if not is_full:
            rows = Rows(jnp.zeros((), dtype), jnp.full((), -jnp.inf, dtype))
        elif both:
            parts = (_curve(each, p, levels[i : i + 1]) for i, each in enumerate(both))
            rows = _joined([_whole(part, 1, p) for part in parts])
        elif key == ESTIMATED:
            rows = _estimated(weights[0], p, q, levels)
        else:
            rows = _bivariate(key, weights, p, q, levels)  # type: ignore[arg-type]
        return floors, planes, _whole(rows, 2, p)

    branches = [functools.partial(branch, *each) for each in rules]
    floors, planes, rows = jax.lax.switch(rule, branches)
    floors = jnp.stack(floors)
    on_p, on_q, sides = (jnp.stack(planes[i::3]) for i in range(3))

    # The margin is infinite where an interval is, and McCormick's plane then stands.
    size = greatest(jnp.abs(floors)) + jnp.abs(rows.base)
    for theta, each in zip(rows.theta, known, strict=True):
        reach = greatest([jnp.abs(x) for x in (*each.floors, *each.sides)])
        size += jnp.maximum(jnp.abs(theta[0]), jnp.abs(theta[-1])) * reach
    value = _heights(rows, p, q) - stop_gradient((8 + 2 * n) * epsilon(size) * size)
    value, plain = together([value, between(floors, sides, n)])
    is_higher = value > plain
    straight = _shares(n, dtype)[1:] * jnp.stack([on_p, on_q])[:, None, :, None]
    return floors, jnp.where(is_higher, value, plain), jnp.where(is_higher, rows.theta, straight)


def _operand(floors: Array, rows: Array) -> Operand:
    before = jnp.concatenate([jnp.broadcast_to(floors[:, None], rows[:, :1].shape), rows[:, :-1]], 1)
    return Operand(finite.or_zero(floors), finite.or_zero(rows - before))


def _shares(n: int, dtype: np.dtype) -> Float[np.ndarray, "n+1 1 1"]:
    return (np.arange(n + 1) / n).astype(dtype)[:, None, None]


def _levels(floors: Array, n: int) -> Float[Array, "2 n+1 lanes boxes"]:
    """They rise, even once rounded."""
    return floors[:, None] - _shares(n, floors.dtype) * (floors[0] + floors[1])


def _whole(rows: Rows, sides: int, like: Operand) -> Rows:
    n, *rest = like.gains.shape[1:]
    shape = (sides, n, *rest)
    return Rows(jnp.broadcast_to(rows.theta, (2, n, *shape)), jnp.broadcast_to(rows.base, shape))


def _joined(sides: Sequence[Rows]) -> Rows:
    return jax.tree.map(lambda *x: jnp.concatenate(x, -4), *sides)


def _climb(theta: Sequence[Array] | Array, p: Operand) -> Array:
    """What a function with these slopes gains from the operand's rows."""
    steps = zip(theta, p.gains[0], p.gains[1, ::-1], strict=True)
    return total([slope * jnp.where(slope >= 0, up, -down) for slope, up, down in steps])


def _heights(rows: Rows, p: Operand, q: Operand) -> Array:
    return rows.base + _climb(rows.theta[0], p) + _climb(rows.theta[1], q)


def _higher(first: Rows, second: Rows, p: Operand, q: Operand, allowed: Array | bool) -> Rows:
    is_second = barrier(allowed & ~(_heights(first, p, q) >= or_least(_heights(second, p, q))))
    return jax.tree.map(functools.partial(jnp.where, is_second), second, first)


def _share(part: Array, whole: Array) -> Array:
    """Their ratio, kept from 0 to 1. Nothing is all of nothing."""
    return larger(smaller(finite.product(part, finite.reciprocal(jnp.abs(whole))), 1), 0)


def _capped(
    planes: Plane, operands: Sequence[Operand], levels: Array, splits: Sequence[float] = (1,)
) -> Rows:
    """The highest row that one of some planes gives, when it is held under each level.

    The planes are on the first axis, and their values are those at zero. A plane is held down by
    capping each operand at a share of its interval, and the first operand's share is tried from each
    of `splits`. For a sum, the best split is that of the comonotone coupling (He, Theorem 3.3.2).
    """
    n, slopes = operands[0].gains.shape[1], planes[: len(operands)]
    pairs = list(zip(slopes, operands, strict=True))
    base = below(planes.value, *(least(slope, each.floors) for slope, each in pairs))
    base = smaller(levels, or_least(base))
    room, (first, *second) = levels - base, (jnp.abs(slope) * each.width for slope, each in pairs)
    shares = [_share(room, first)[None]]
    if second:
        split = np.reshape(splits, (-1, *(1,) * room.ndim)).astype(room.dtype)
        other = _share(larger(room - split * first, 0), second[0])
        shares = [_share(room - other * second[0], first), other]
    options = jnp.broadcast_arrays(base, *slopes, *shares)
    base, *options = together(x.reshape(-1, *x.shape[2:]) for x in options)

    def gain(slope: Array, share: Array, each: Operand) -> Array:
        steps = enumerate(zip(*each.gains, strict=True))
        parts = [_unit(n * share - i) * jnp.where(slope >= 0, *both) for i, both in steps]
        return jnp.abs(slope) * total(parts)

    count = len(operands)
    scores = base + total(list(map(gain, options[:count], options[count:], operands)))
    base, *options = _at_highest(stop_gradient(scores), [base, *options])
    place = np.arange(n, dtype=base.dtype).reshape(n, *(1,) * base.ndim)
    theta = [
        finite.product(slope, _unit(n * share - jnp.where(slope >= 0, place, place[::-1])))
        for slope, share in zip(options[:count], options[count:], strict=True)
    ]
    return Rows(jnp.stack([*theta, jnp.zeros_like(theta[0])][:2]), base)


def _unit(x: Array) -> Array:
    return larger(smaller(x, 1), 0)


def _at_highest(scores: Array, options: Sequence[Array]) -> list[Array]:
    """Each option's entry, along the first axis, where the score is highest."""
    scores = barrier(scores)
    best, chosen = or_least(scores[0]), [x[0] for x in options]
    for k in range(1, len(scores)):
        is_higher = scores[k] > best
        best = jnp.where(is_higher, scores[k], best)
        chosen = [jnp.where(is_higher, x[k], y) for x, y in zip(options, chosen, strict=True)]
    return together(chosen)


def _bivariate(kind: int, weights: Array, p: Operand, q: Operand, levels: Array) -> Rows:
    n, zero = p.gains.shape[1], jnp.zeros_like(p.floors[0])
    at_zero = (Known(list(each.floors), (zero, zero)) for each in (p, q))
    sides = [
        [jnp.broadcast_arrays(*plane, zero)[:3] for plane in side]
        for side in mccormick.planes(kind, list(weights), *at_zero)
    ]
    planes = barrier(jnp.array(sides).transpose(2, 1, 0, 3, 4)[:, :, :, None])
    if kind == SUM:
        return _capped(Plane(*planes), (p, q), levels, np.linspace(0, 1, n + 1).tolist())
    # The mixtures that are flat in one operand (Tsoukalas and Mitsos, Multivariate McCormick
    # Relaxations). They are the only others that can be highest.
    share = _share(-planes[:2, 0] * jnp.sign(rise := planes[:2, 1] - planes[:2, 0]), rise)
    mixed = (1 - share) * planes[:, :1] + share * planes[:, 1:]
    capped = _capped(Plane(*jnp.concatenate([planes, mixed], 1)), (p, q), levels, (0, 1))
    if kind != PRODUCT:
        return capped
    is_last = _shares(n, levels.dtype)[1:] == 1
    last = jax.tree.map(lambda x: x[..., -1:, :, :], capped)
    last = _higher(last, _staircase(p, q), p, q, True)
    return jax.tree.map(functools.partial(jnp.where, is_last), last, capped)


def _staircase(p: Operand, q: Operand) -> Rows:
    """The highest staircase that climbs p's levels while it descends those of q, or of -q.

    On each step the slope is the other factor's level (He, Corollary 3.2.5). The rows are convex
    functions and not values, so sorting does not find the best, and a longest path does.
    """
    n = p.gains.shape[1]
    a, b = _levels(p.floors, n)[0], _levels(q.floors, n).swapaxes(0, 1)
    run, rise = p.width / n, q.width / n
    # How far the rows of q and of -q stay under each level, and the same seen from above.
    index = np.arange(n + 1).reshape(-1, 1, 1, 1)
    short = total([jnp.where(index > i, q.gains[:, i] - rise, 0) for i in range(n)])
    over = total([jnp.where(index > i, -q.gains[::-1, n - 1 - i], 0) for i in range(n)])
    up, down = p.gains[0], run - p.gains[1, ::-1]
    positive = jnp.clip(a[1:], 0, run)
    climbs = b * jnp.where(b >= 0, up[:, None, None], down[:, None, None])
    scores = climbs + positive[:, None, None] * short + (run - positive)[:, None, None] * over
    stands = best_descent(stop_gradient(scores))

    climbed = total([(each > index[:-1]).astype(a.dtype) for each in stands])
    on_p, on_q = b[0] + stands.astype(a.dtype) * rise, a[0] + climbed * run
    base = a[0] * b[-1] + total(smaller(on_p, 0)) * run - total(larger(on_q, 0)) * rise
    on_q = jnp.stack([on_q[:, 0], -on_q[::-1, 1]], 1)
    return barrier(Rows(jnp.stack([on_p, on_q])[:, :, :, None], base[:, None]))


def _curve(envelope: Envelope, p: Operand, levels: Array) -> Rows:
    if envelope.is_concave:
        return _interpolants(envelope, p, levels)
    n, floor = p.gains.shape[1], finite.or_zero(envelope.floor)
    ends, start = jnp.stack([p.floors[0], -p.floors[1]]), finite.or_zero(envelope.start)
    line = envelope.line(start + _shares(n, floor.dtype) * finite.or_zero(envelope.stop - start))
    constant = below(line.height - line.margin, -finite.product(line.slope, line.point))
    is_line = jnp.isfinite(constant)
    tangents = together([jnp.where(is_line, line.slope, 0), jnp.where(is_line, constant, floor)])

    # Rising tangents reach ever higher at the upper end, and a mixture of two neighbours reaches a
    # level exactly. In the limit that is He's equation (3.31). Falling ones mirror them.
    planes = []
    for direction in [envelope.direction] if envelope.direction else SIGNS:
        slope, constant = (x[::direction] for x in tangents)
        flat = jnp.stack([jnp.zeros_like(floor), floor])[:, None]
        lines = [flat, *jnp.where(direction * slope > 0, jnp.stack([slope, constant]), flat).swapaxes(0, 1)[:, :, None]]
        reach = [slope * ends[int(direction > 0)] + constant for slope, constant in lines]
        mixed, taken = lines[0], jnp.ones_like(levels[0])
        for line, low, high in zip(lines[1:], reach, reach[1:], strict=False):
            share = taken * _share(levels[0] - low, high - low)
            mixed, taken = (1 - share) * mixed + share * line, jnp.where(share < 1, 0, taken)
        planes += [mixed, jnp.broadcast_to(lines[-1], mixed.shape)]
    slope, constant = barrier(jnp.stack(planes, 1)[:, :, None])
    return _capped(Plane(slope, slope, constant), [p], levels)


def _interpolants(envelope: Envelope, p: Operand, levels: Array) -> Rows:
    """A concave operator, held under a level, lies above its interpolant on the operand's levels.

    For the operator of a sum, this is the staircase of He's Theorem 3.2.1 composed with the lift.
    """
    n = p.gains.shape[1]
    values = barrier(envelope.value(envelope.lower + _shares(n, levels.dtype) * p.width))
    is_whole = (envelope.lower == p.floors[0]) & (envelope.upper == -p.floors[1])
    margin = stop_gradient(n * greatest(envelope.error(values)))
    values = smaller(finite.or_zero(values)[:, None, None], levels)
    rate = jnp.where(p.width > 0, finite.reciprocal(p.width / n), 0)
    # Rounding may break their order. To lower a slope is safe.
    theta = [finite.product(values[1] - values[0], rate)]
    for i in range(1, n):
        theta.append(smaller(theta[-1], finite.product(values[i + 1] - values[i], rate)))
    descent = finite.product(total([smaller(slope, 0) for slope in theta]), p.width / n)
    base = jnp.where(is_whole, values[0] + descent - margin, -jnp.inf)
    base, *theta = together([base, *map(finite.or_zero, theta)])
    return Rows(jnp.stack([jnp.stack(theta), jnp.zeros((n, *base.shape), base.dtype)]), base)


def _estimated(side: Array, p: Operand, estimator: Operand, levels: Array) -> Rows:
    """The node's own rows, or the estimator mixed with its floor or with its side, to each level.

    The estimator's floor holds its bound.
    """
    sign = np.reshape(SIGNS, (2, 1, 1, 1)).astype(side.dtype)
    own = _capped(Plane(*jnp.stack([sign, sign, 0 * sign])[:, None]), [p], levels)
    bound, floor, top = estimator.floors[0], p.floors[:, None], levels[:, -1:]
    is_above = levels > bound
    on_side = jnp.where(is_above, _share(levels - bound, top - bound), 0)
    weight = jnp.where(is_above, 1 - on_side, _share(levels - floor, bound - floor))
    mixed = Rows(jnp.stack([sign * on_side, weight])[:, None], floor + weight * (bound - floor))
    return _higher(own, _whole(mixed, 2, p), p, estimator, sign == side)
