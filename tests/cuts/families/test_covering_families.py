"""The families that read a model's rows: found however a row is written, valid, and tight."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from backends import on_both
from modes import seed_range
from reference import evaluate
from zoo import assert_valid

import jaxcut

SEEDS = seed_range(2)
FAMILIES = ["covering", "product", "split"]


def plain(builder, p, q):
    builder.constrain(p + q >= 25)


def scaled_and_negated(builder, p, q):
    builder.constrain(7 - 0.1 * p - 0.1 * q <= 4.5)


def as_an_equation(builder, p, q):
    builder.constrain(p + q - builder.variable("surplus", 0) == 25)


def through_one_variable(builder, p, q):
    total = builder.variable("total")
    builder.constrain(3 * total == p + q)
    builder.constrain(total >= 25 / 3)


def through_each_term(builder, p, q):
    v, w = builder.variable("v"), builder.variable("w")
    builder.constrain(v <= p)
    builder.constrain(q + 2 * w == 0)
    builder.constrain(v - 2 * w >= 25)


def through_a_chain(builder, p, q):
    v, w, inner, outer = map(builder.variable, ("v", "w", "inner", "outer"))
    for row in (v == p, w == q, inner == v + w, outer == 2 * inner, outer >= 50):
        builder.constrain(row)


def with_a_falling_term(builder, p, q):
    builder.constrain(p + q - np.exp(builder.variable("z", 0, 3)) >= 24)


@pytest.mark.parametrize(
    "write",
    [
        plain,
        scaled_and_negated,
        as_an_equation,
        through_one_variable,
        through_each_term,
        through_a_chain,
        with_a_falling_term,
    ],
)
@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (-1, -1)], ids=str)
@pytest.mark.usefixtures("unoptimised")
def test_a_row_is_found_however_it_is_written(write, signs):
    """Tawarmalani, Richard and Chung's Example 3.9, where McCormick's bound is 5."""
    builder = jaxcut.ModelBuilder()
    v = [sign * builder.variable(None, *sorted((0, 10 * sign))) for sign in signs * 2]
    write(builder, v[0] * v[1], v[2] * v[3])
    builder.minimize(sum(v))
    assert 10 - 1e-3 < jaxcut.bound(builder.build(), ["covering"]).bound <= 10


def least(row, costs, upper=np.inf, integer=False, cuts=("covering",)):
    lower, costs = np.zeros(len(costs)), np.array(costs)
    model = jaxcut.trace(lambda v: costs @ v, lower, upper, [row], integer=integer)
    return jaxcut.bound(model, cuts).bound


@pytest.mark.parametrize(
    ("expected", "row", "options"),
    [
        (3.92820323, (lambda v: v[0] * v[1] + v[0] + 2 * v[1] + (2 * v[2] * v[3] + v[3]), 10), {}),
        (3.77976315, (lambda v: v[0] * v[1] + v[2] ** 2 * v[3] + v[4], 8), {"costs": [1] * 5}),
        (6, (lambda v: v[0] * v[1] + v[2], 9), {"costs": [1, 1, 0.7]}),
        (2.7, (lambda v: v[0] * v[1] + v[2], 9), {"costs": [1, 1, 0.3]}),
        (7, (lambda v: v[0] * v[1] - v[0], 9), {"costs": [1, 1]}),
        (6, (lambda v: v[0] * v[1] + v[2] * v[3], 9), {"upper": [np.inf, 4, 1, np.inf]}),
        (7, (lambda v: v[0] * v[1] + v[2] * v[3], 10), {"integer": True}),
        (
            23,
            (lambda v: v[0] * v[1] + v[2] * v[3], 20),
            {"costs": [-1, 10, -2, 12], "upper": [5, np.inf, 6, np.inf], "integer": [1, 0, 1, 0]},
        ),
    ],
)
@pytest.mark.usefixtures("unoptimised")
def test_the_bound_is_the_optimum(expected, row, options):
    bound = least((*row, np.inf), **({"costs": [1] * 4} | options))
    assert expected - 2e-3 < bound <= expected + 1e-8


def test_a_variable_that_binaries_define_counts_as_an_integer():
    builder = jaxcut.ModelBuilder()
    x, y = builder.variable("x", 0, 7), builder.variable("y", 0)
    builder.constrain(x == sum(2**k * builder.variable(None, 0, 1, integer=True) for k in range(3)))
    builder.constrain(x * y >= 6)
    builder.minimize(x + y)
    assert jaxcut.bound(builder.build(), ["covering"]).bound == pytest.approx(5)


def test_a_row_bounds_a_product_and_its_hull_is_used():
    """The optimum has x = y = √0.4, and McCormick's planes allow x = y = 0.4."""
    model = jaxcut.trace(
        lambda v: v[0] * v[1] - v.sum() / 4, [0, 0], 1, [lambda v: v[0] * v[1] - 0.4], sense="max"
    )
    assert jaxcut.bound(model, ["factorable"]).bound == pytest.approx(0.2)
    assert jaxcut.bound(model, ["product"]).bound == pytest.approx(0.4 - 0.4**0.5 / 2, abs=1e-4)


def test_a_box_may_bound_a_product():
    separator = jaxcut.Separator(jaxcut.trace(lambda v: v[0] * v[1], [0, 0], 1))
    assert not len(separator([0.5, 0.5, 0.39]))
    assert separator([0.5, 0.5, 0.39], [0, 0, 0], [1, 1, 0.4]).family.tolist() == ["product"]


def test_cuts_in_the_variables_use_the_hull(unoptimised):
    model = jaxcut.trace(lambda v: v.sum(), [0, 0], 10, [lambda v: 25 - v[0] * v[1]])
    assert 10 - 1e-3 < jaxcut.bound(model, "factorable", columns="variables").bound <= 10


def test_a_split_cut_rounds_a_row():
    """The LP has x = 2.5, and the best integer point is x = 3."""
    row = lambda v: 2 * v[0] + v[1], 5, np.inf
    assert least(row, [1, 3], integer=[1, 0], cuts=["split"]) == pytest.approx(3)


def covering_model(seed):
    """Rows that are tight at some of the given points, with all kinds of block, sign and bound."""
    rng, builder = np.random.default_rng(seed), jaxcut.ModelBuilder()
    integer, signs = np.arange(12) < 6, np.where(rng.random(12) < 0.25, -1, 1)
    start = np.where(rng.random(12) < 0.6, 0, rng.integers(-1, 3, 12))
    steps = rng.integers(0, 6, (60, 12)) * (rng.random((60, 12)) < 0.7)
    points = signs * (start + steps * np.where(integer, 1, rng.uniform(0.3, 1.3, 12)))
    room = np.where(rng.random(12) < 0.25, np.inf, rng.integers(0, 2, 12))
    ends = np.sort([signs * start, signs * ((signs * points).max(0) + room)], 0)
    x = [builder.variable(None, *own, integer=k) for own, k in zip(ends.T, integer, strict=True)]
    v = [sign * own for sign, own in zip(signs, x, strict=True)]
    kinds = [
        lambda p, q: p * q,
        lambda p, q: rng.uniform(0.1, 2) * p * q + rng.normal() * p,
        lambda p, q: rng.normal() * p,
        lambda p, q: p**2 * q / 7 - rng.random() * q,
        lambda p, q: (p + 1) * (p + q) - np.tanh(q),
    ]
    bodies = [sum(v[i] * v[j] for i, j in rng.permutation(6).reshape(3, 2))]
    bodies += [sum(rng.normal() * v[i] for i in rng.choice(12, 4)) for _ in range(2)]
    for _ in range(4):
        bodies.append(
            sum(kinds[k](*(v[i] for i in rng.choice(12, 2, False))) for k in rng.choice(5, 3))
        )
    for body in bodies:
        builder.constrain(body)
    probes = builder.build()
    with mpmath.workdps(50):
        values = np.array([evaluate(probes.graph.subexprs, p, mpmath) for p in points])[
            :, probes.rows
        ]
    sides = np.sort(values, 0)[8].astype(float)
    sides[1:] -= 1e-13 * (1 + np.abs(sides[1:]))
    for body, side in zip(bodies, sides, strict=True):
        builder.constrain(body >= side)
    return builder.build(), points[(values >= sides).all(1)]


def near(rng, separator, points, count):
    """Mixtures of feasible points, pulled towards the origin."""
    y = separator.extend(points)[rng.integers(len(points), size=(2, count))]
    share = rng.random((count, 1))
    return (share * y[0] + (1 - share) * y[1]) * rng.choice([0, 0.3, 0.8, 1], y.shape[1:])


@pytest.mark.parametrize("seed", SEEDS)
@on_both
def test_cuts_hold_to_50_digits_at_the_root_and_in_boxes(seed):
    (model, points), rng = covering_model(seed), np.random.default_rng(seed)
    separator = jaxcut.Separator(model, FAMILIES)
    cuts = separator(near(rng, separator, points, 24), max_cuts=4096)
    assert set(cuts.family) >= {"covering", "split"} and cuts.to_scipy()[0].has_canonical_format
    assert_valid(separator, *cuts.to_scipy(), points)
    for group in itertools.islice(itertools.combinations(rng.permutation(points), 3), 0, 60, 10):
        y = separator.extend(group)
        slack = 1e-14 * np.abs(y).max(0) * (np.arange(y.shape[1]) >= 12)
        cuts = separator(
            near(rng, separator, group, 8), y.min(0) - slack, y.max(0) + slack, max_cuts=4096
        )
        assert_valid(separator, *cuts.to_scipy(), group)


def test_float32_cuts_in_a_box_for_each_point():
    (model, points), rng = covering_model(0), np.random.default_rng(0)
    separator, points = jaxcut.Separator(model, FAMILIES), points[:8]
    lower, upper = np.floor(points - rng.random(points.shape) * 3), np.ceil(points + 1)
    y = near(rng, separator, points, 8)
    cuts = jax.jit(lambda y: separator(y, lower, upper))(y)
    A, b = cuts.to_scipy()
    assert "covering" in cuts.family
    for k, point in enumerate(points):
        assert_valid(separator, A[cuts.point == k], b[cuts.point == k], [point])
