"""Estimators of a product's factors, derived from the graph (He, Example 1.0.1).

An estimator of a node v is an affine form u in a few columns, with a level a, such that
`u <= min(v, a)` throughout the box. None needs a column of its own (He, Theorem 2.2.1).

At depth one the forms are in v and its operands p and q: tangents, McCormick planes, or a sum
with one operand at a bound. At depth two the operands' own estimators are passed upward, and the
forms are in v, then p's three columns, then q's.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcut.envelopes import bivariate, univariate
from jaxcut.envelopes.arithmetic import epsilon, greatest, magnitude, times, total
from jaxcut.envelopes.multilinear import PRODUCT as BILINEAR
from jaxcut.envelopes.staircases import facet
from jaxcut.model.graph import PRODUCT, SUM, VARIABLE, Node
from jaxcut.model.operators import Curves
from jaxcut.propagation.intervals import Interval

# Estimators of each node at depth one.
COUNT = 4
# Stands for a column that a node does not have. Its coefficient is always zero.
ABSENT = -1
# Machine epsilons allowed for forming a coefficient, and for adding it to another of its column.
MIXING_ULPS = 24

Forms = Float[Array, "1+columns *shape"]


class Definitions(NamedTuple):
    """How nodes are made from their operands. `affine` is a sum's two weights and its constant."""

    kind: Int[Array, "*shape"]
    curves: Curves
    affine: Float[Array, "3 *shape"]


class Estimators(NamedTuple):
    """Levels, and forms with their constants first. The first column is the node itself."""

    level: Float[Array, "count *shape"]
    form: Float[Array, "1+columns count *shape"]


def operands(nodes: Sequence[Node], index: int) -> tuple[int, int]:
    """The two columns that a node's estimators are made from, as far as it has any."""
    node = nodes[index] if index != ABSENT else Node(VARIABLE)
    usable = node.kind >= 0 or node.kind == PRODUCT or (node.kind == SUM and len(node.operands) < 3)
    p, q, *_ = (*(node.operands if usable else ()), ABSENT, ABSENT)
    return p, q


def define(nodes: Sequence[Node], indices: Int[np.ndarray, "*shape"]) -> Definitions:
    """Look nodes up, on the host. One without estimators is treated as a variable."""
    distinct, place = np.unique(indices, return_inverse=True)
    chosen = [
        nodes[i] if operands(nodes, i)[0] != ABSENT else Node(VARIABLE) for i in distinct.tolist()
    ]
    kind = np.array([node.kind for node in chosen], np.int32)[place]
    affine = np.array([(*(*node.weights, 0.0, 0.0)[:2], node.parameter) for node in chosen]).T
    return Definitions(kind, Curves.of(kind, affine[2, place]), affine[:, place])  # type: ignore[arg-type]


def mix(weights: Sequence[Array], forms: Sequence[Forms], reach: Forms) -> Forms:
    """A form that is at most `Σ weight * form` wherever the columns are within `reach` of zero."""
    terms = [weight * form for weight, form in zip(weights, forms, strict=True)]
    size = total(times(sum(map(jnp.abs, terms[1:]), jnp.abs(terms[0])), reach))
    mixed = sum(terms[1:], terms[0])
    margin = (MIXING_ULPS + len(terms)) * epsilon(mixed) * size
    return mixed - jnp.where(_unit(0, mixed) > 0, margin, 0)


def reach_of(box: Interval) -> Forms:
    """The largest magnitude of the constant 1 and of each column."""
    size = magnitude(*box)
    return jnp.concatenate([jnp.ones_like(size[:1]), size])


def at_depth_one(node: Definitions, box: Interval) -> Estimators:
    """`box` has the bounds of v, p and q on its first axis."""
    sign, plane = _planes(node, box)
    return _of_node(sign, _from_planes(plane, box, 2), box)


def at_depth_two(node: Definitions, below: Definitions, box: Interval) -> Estimators:
    """`below` defines p and q along its first axis, and `box` has seven columns on its first."""
    inner_box = Interval(*(jnp.stack([end[1:4], end[4:7]], axis=1) for end in box))
    level, form = jax.lax.optimization_barrier(at_depth_one(below, inner_box))
    reach = reach_of(box)[:, None]

    def widened(i: int) -> Estimators:
        own, zeros = form[:, :, i], jnp.zeros_like(form[:, :, i])
        parts = [own[:1], zeros[: 1 + 3 * i], own[1:], zeros[: 3 - 3 * i]]
        return Estimators(level[:, i], jnp.concatenate(parts))

    p, q = widened(0), widened(1)
    own_box = Interval(*(jnp.stack([end[0], end[1], end[4]]) for end in box))
    sign, plane = jax.lax.optimization_barrier(_planes(node, own_box))
    direct = _from_planes(plane, own_box, 4)

    # An operator's tangents and a sum itself stay under the node when p and q give way to their
    # estimators. A sum also lets q fall to its bound.
    is_sum = node.kind == SUM
    whole = bivariate.Plane(
        *(jnp.where(is_sum, x, y) for x, y in zip(node.affine, plane, strict=True))
    )
    whole = bivariate.Plane(*(jnp.concatenate([x, x]) for x in whole))
    at_bound = jnp.where(node.affine[1] > 0, box.lower[4], box.upper[4])
    at_bound = jnp.broadcast_to(at_bound, q.level.shape)
    again = jnp.where(is_sum, p.level, p.level[::-1]), jnp.where(is_sum, p.form, p.form[:, ::-1])
    on_p = _scaled(_joined(p, Estimators(*again)), whole.on_p, _unit(2, p.form), reach)
    on_q = _scaled(q, whole.on_q[:COUNT], _unit(5, q.form), reach)
    fixed = times(whole.on_q[:COUNT], at_bound)
    on_q = _joined(on_q, Estimators(_up(fixed), _unit(0, q.form) * fixed))
    one = jnp.ones_like(whole.constant)
    passed = Estimators(
        _up(whole.constant, on_p.level, on_q.level),
        mix([whole.constant, one, one], [_unit(0, on_p.form), on_p.form, on_q.form], reach),
    )
    passed_sign = jnp.where(is_sum, 1, sign)
    chained = jnp.concatenate([sign, passed_sign, passed_sign]), _joined(direct, passed)

    stairs = _staircases(p, q, box, reach)
    sign, chosen = jax.tree.map(lambda x, y: jnp.where(node.kind == PRODUCT, x, y), stairs, chained)
    return _of_node(sign, jax.lax.optimization_barrier(chosen), box)


def in_order(estimators: Estimators) -> Estimators:
    order = jnp.argsort(estimators.level, axis=0)
    level = jnp.take_along_axis(estimators.level, order, 0)
    return Estimators(level, jnp.take_along_axis(estimators.form, order[None], 1))


def _planes(node: Definitions, box: Interval) -> tuple[Array, bivariate.Plane]:
    """`COUNT` signs, and for each a plane in p and q under the node times that sign."""
    p, q = (jnp.stack([box.lower[i], box.upper[i]]) for i in (1, 2))
    index = jnp.arange(COUNT).reshape(-1, *(1,) * (p.ndim - 1))
    sign, second = jnp.where(index % 2 == 0, 1, -1).astype(p.dtype), index >= 2
    product = bivariate.mccormick(p, q, sign, second)

    on_p, on_q, constant = (sign * x for x in node.affine)
    least_p, least_q = (jnp.minimum(*times(w, x[:, None])) for w, x in ((on_p, p), (on_q, q)))
    rest = jnp.where(second, least_p, least_q)
    # A sum's weights may have been rounded, so the margin covers the operand that stays too.
    kept = jnp.where(second, times(on_q, magnitude(*q)), times(on_p, magnitude(*p)))
    constant = -_up(-constant, -rest) - epsilon(p) * jnp.abs(kept)
    linear = jnp.where(second, 0, on_p), jnp.where(second, on_q, 0), constant

    curve_sign, tangent = _tangents(node.curves, p, index)
    is_curve = node.kind >= 0
    plane = (
        jnp.where(is_curve, x, jnp.where(node.kind == PRODUCT, y, z))
        for x, y, z in zip(tangent, product, linear, strict=True)
    )
    on_p, on_q, constant = plane
    constant = jnp.where(node.kind == VARIABLE, -jnp.inf, constant)
    return jnp.where(is_curve, curve_sign, sign), bivariate.Plane(on_p, on_q, constant)


def _tangents(curves: Curves, x: Array, index: Array) -> tuple[Array, bivariate.Plane]:
    """Tangents spread over the curved part of each envelope, from its lower end.

    The tangent at the higher end is left out, since its level is the node's own bound.
    """
    on = univariate.span(curves, *x)
    signs = jnp.array([1, -1], x.dtype).reshape(2, *(1,) * (x.ndim - 1))
    both = univariate.envelope(curves, on, signs)
    shared = ~both.is_chord[0] & ~both.is_chord[1]
    under = jnp.where(shared, index % 2 == 0, ~both.is_chord[0])
    sign = jnp.where(under, 1, -1).astype(x.dtype)
    shape = jax.tree.map(lambda leaf: jnp.where(under, leaf[0], leaf[1]), both)
    share = jnp.where(shared, index // 2 * 2, index).astype(x.dtype) / COUNT
    share = jnp.where(sign * on.values[0] <= sign * on.values[1], share, 1 - share)
    point = shape.start + share * (shape.stop - shape.start)
    line = jax.lax.optimization_barrier(univariate.line_at(curves, on, sign, shape, point))
    constant = univariate.intercept(curves, on, sign, line.slope, line.point)
    return sign, bivariate.Plane(line.slope, jnp.zeros_like(constant), constant)


def _from_planes(plane: bivariate.Plane, box: Interval, q_column: int) -> Estimators:
    """Planes as forms, in which p is column 1, with their greatest values as levels."""
    tops = (
        times(weight, jnp.where(weight > 0, box.upper[i], box.lower[i]))
        for i, weight in ((1, plane.on_p), (2, plane.on_q))
    )
    zero, gap = jnp.zeros_like(plane.constant), q_column - 2
    form = [plane.constant, zero, plane.on_p, *[zero] * gap, plane.on_q, *[zero] * gap]
    return Estimators(_up(plane.constant, *tops), jnp.stack(form))


def _staircases(
    p: Estimators, q: Estimators, box: Interval, reach: Forms
) -> tuple[Array, Estimators]:
    """The six facets on each side of p * q, from one estimator of each (He, Theorem 2.1.1)."""
    levels, forms = [], []
    for estimators, column in ((p, 1), (q, 4)):
        lower, upper = box.lower[column], box.upper[column]
        nearest = jnp.argmin(jnp.abs(estimators.level - (lower / 2 + upper / 2)), 0, keepdims=True)
        level = jnp.take_along_axis(estimators.level, nearest, 0)
        levels.append(jnp.stack([lower[None], level, upper[None]]))
        form = jnp.take_along_axis(estimators.form, nearest[None], 1)
        forms += [form, _unit(1 + column, form)]
    a = jnp.stack(levels)

    # Keys that put p's two steps at each pair of places among the four, and q's at the others.
    places = list(itertools.combinations(range(4), 2))
    keys = 1 - np.array([places, places[::-1]]).transpose(0, 2, 1) / 4
    z = np.concatenate([[keys[0], 1 - keys[1, ::-1]], keys], axis=-1)
    tail = (1,) * (a.ndim - 3)
    z = jnp.broadcast_to(jnp.asarray(z, a.dtype).reshape(*z.shape, *tail), (*z.shape, *a.shape[3:]))
    under: Bool[Array, "12 ..."] = jnp.arange(2 * len(places)).reshape(-1, *tail) < len(places)
    alpha, beta, error = facet(BILINEAR, z, a, (False, under))
    sign = jnp.where(under, 1, -1).astype(a.dtype)
    alpha, constant = sign * alpha, sign * beta - error

    # A facet is greatest where each estimator is as high as it can be: at a vertex of Q.
    terms = alpha[:, 1:, None] * jnp.minimum(a[:, 1:, None], a[:, None])
    tops = greatest(jnp.moveaxis(_up(terms[:, 0], terms[:, 1]), 1, 0))
    weights = [constant, *alpha[0, 1:], *alpha[1, 1:]]
    form = mix(weights, [_unit(0, forms[0]), *forms], reach)
    return jnp.broadcast_to(sign, constant.shape), Estimators(_up(constant, *tops), form)


def _scaled(estimators: Estimators, weight: Array, target: Forms, reach: Forms) -> Estimators:
    """Estimators of a multiple of their target. A negative one uses He's equation (2.5)."""
    level, form = estimators
    turned = jnp.minimum(weight, 0)
    weights = [jnp.abs(weight), turned * level, turned]
    mixed = mix(weights, [form, _unit(0, form), target], reach)
    return Estimators(_up(weight * level), mixed)


def _of_node(sign: Array, signed: Estimators, box: Interval) -> Estimators:
    """Estimators of the node from those of `sign` times it. One that failed becomes its bound."""
    level, form = _scaled(signed, sign, sign * _unit(1, signed.form), reach_of(box)[:, None])
    lower, upper = box.lower[0], box.upper[0]
    usable = jnp.isfinite(level) & jnp.isfinite(total(form))
    trivial = jnp.where(_unit(0, form) > 0, lower, 0)
    return Estimators(
        jnp.where(usable, jnp.clip(level, lower, upper), lower), jnp.where(usable, form, trivial)
    )


def _joined(*lists: Estimators) -> Estimators:
    levels, forms = zip(*lists, strict=True)
    return Estimators(jnp.concatenate(levels), jnp.concatenate(forms, axis=1))


def _unit(row: int, like: Forms) -> Forms:
    """The form of the constant 1 if row is zero, and else that of column `row - 1`."""
    return (jnp.arange(len(like)) == row).astype(like.dtype).reshape(-1, *(1,) * (like.ndim - 1))


def _up(*terms: Array) -> Array:
    """A number above the sum of terms that were each rounded once or twice."""
    return sum(terms[1:], terms[0]) + 4 * epsilon(terms[0]) * sum(map(jnp.abs, terms))
