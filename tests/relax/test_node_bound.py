"""`node_bound` against enumeration, SciPy's LP solver and finite differences."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
import scipy.optimize
from backends import everywhere, on_both
from modes import seed_range
from reference import evaluate_subexprs
from zoo import lattice_model, polynomial, random_model, sample, sub_boxes

import jaxcut

SEEDS = seed_range(1)


def ring(weight=1.0, side=2.5, sense="min"):
    builder = jaxcut.ModelBuilder()
    x, y, z = (builder.variable(name, 0.5, 2) for name in "xyz")
    builder.constrain(x * y + 0.5 * z**2 >= side)
    builder.constrain(x + 2 * y - 3 * z == 0.25)
    objective = 1.5 * weight * x**2 + 2 * y * z + 0.5
    builder.minimize(objective) if sense == "min" else builder.maximize(-objective)
    return builder.build()


@pytest.mark.parametrize("seed", SEEDS)
@everywhere
def test_no_bound_passes_a_feasible_point(dtype, seed):
    """The data are dyadic, so the values are exact, and no tolerance is needed."""
    model, points, values = lattice_model(seed, integer=False, sense="max")
    rng = np.random.default_rng(seed)
    ends = np.round(sub_boxes(rng, model, 100))
    near = points[rng.integers(len(points), size=100)]
    room = 2.0 ** rng.integers(-30, 0, (2, 100, 1)) * rng.integers(2, size=(2, 100, 6))
    lower, upper = np.hstack([ends, [near - room[0], near + room[1]]]).astype(dtype)
    bound, point, _ = jaxcut.node_bound(model, lower, upper, rounds=3)
    inside = ((lower[:, None] <= points) & (points <= upper[:, None])).all(2)
    best = np.where(inside, values, -np.inf).max(1)
    assert bound.dtype == dtype and (bound >= best).all() and (bound == -np.inf).any()
    assert ((lower <= point) & (point <= upper)).all()
    is_tiny = (upper - lower).max(1) < 1e-6
    np.testing.assert_allclose(
        bound[is_tiny & (best > -np.inf)], best[is_tiny & (best > -np.inf)], atol=0.02
    )


@on_both
@pytest.mark.parametrize("seed", SEEDS)
def test_all_operators(seed, unoptimised):
    model, rng = random_model(seed), np.random.default_rng(seed)
    lower, upper = sub_boxes(rng, model, 64)
    for low, high, bound in zip(
        lower, upper, jaxcut.node_bound(model, lower, upper).bound, strict=True
    ):
        values = [evaluate_subexprs(model, x)[model.objective] for x in sample(rng, low, high, 20)]
        assert -np.inf < bound <= min(values)


@pytest.mark.usefixtures("unoptimised")
@on_both
def test_a_linear_model_gets_the_optimum_and_the_duals_of_its_lp():
    statuses = set()
    for seed in range(30):
        rng, builder = np.random.default_rng(seed), jaxcut.ModelBuilder()
        A, b, c = rng.normal(size=(4, 5)), rng.normal(size=4), rng.normal(size=5)
        x = np.array([builder.variable(None, -1, 1) for _ in c])
        builder.constrain(A[0] @ x == b[0])
        builder.constrain(A[1] @ x <= b[1])
        builder.constrain(A[2] @ x <= b[2])
        builder.constrain(-A[3] @ x >= -b[3])
        builder.minimize(c @ x)
        found = jaxcut.node_bound(builder.build(), -np.ones(5), 1, rounds=1)
        lp = scipy.optimize.linprog(c, A[1:], b[1:], A[:1], b[:1], bounds=(-1, 1))
        statuses.add(lp.status)
        assert found.bound == pytest.approx(np.inf if lp.status else lp.fun, abs=1e-10)
        if lp.success:
            duals = np.r_[lp.eqlin.marginals, lp.ineqlin.marginals] * [1, 1, 1, -1]
            np.testing.assert_allclose(
                np.r_[found.point, found.multipliers], np.r_[lp.x, duals], atol=1e-8
            )
    assert statuses == {0, 2}


@everywhere
def test_the_grid_is_valid_and_closes_most_of_the_factorable_gap(dtype):
    model, rng = jaxcut.examples.load("polynomial"), np.random.default_rng(0)
    boxes = np.hstack([[[model.lower], [model.upper]], sub_boxes(rng, model, 7)]).astype(dtype)
    bounds, least = jaxcut.node_bound(model, *boxes).bound, []
    for lower, upper in zip(*boxes.astype(float), strict=True):
        points = itertools.product(*np.linspace(lower, upper, 4).T)
        least.append(min(evaluate_subexprs(model, x)[model.objective] for x in points))
    assert (bounds <= np.array(least)).all()
    plain = jaxcut.bound(model, ["factorable"]).bound
    assert bounds[0] - plain > 0.7 * (least[0] - plain)


@pytest.mark.usefixtures("x64", "unoptimised")
@pytest.mark.parametrize("model", [ring(), polynomial(3, 8)], ids=["planes", "grid"])
def test_derivatives_in_the_box_and_the_model_match_finite_differences(model):
    def outputs(model, lower, upper):
        bound, point, multipliers = jaxcut.node_bound(model, lower, upper, rounds=3)
        return bound + 0.1 * point[0] + 0.1 * multipliers.sum()

    rng, function = np.random.default_rng(0), jax.jit(jax.value_and_grad(outputs, (0, 1, 2)))
    arguments = model, np.add(model.lower, [0.01, 0.07, 0.13]), model.upper - [0.11, 0.05, 0.02]
    gradient = function(*arguments)[1]
    for _ in range(4):
        way = jax.tree.map(lambda x: rng.normal(size=x.shape), arguments)
        way = (dataclasses.replace(way[0], row_upper=way[0].row_lower), *way[1:])
        moved = (jax.tree.map(lambda x, d, h=h: x + h * d, arguments, way) for h in (1e-6, -1e-6))
        ahead, behind = (float(function(*each)[0]) for each in moved)
        slope = sum(jax.tree.leaves(jax.tree.map(lambda g, d: (g * d).sum(), gradient, way)))
        assert (
            float(slope) == pytest.approx((ahead - behind) / 2e-6, rel=1e-4) and abs(slope) > 1e-3
        )


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.oldest_jax
def test_one_compiled_call_serves_a_family():
    models, traces = [ring(1, 2.5), ring(2, 1.5), ring(1, 9)], []

    @jax.jit
    @jax.vmap
    def bounds(model):
        traces.append(1)
        return jaxcut.node_bound(model, model.lower, model.upper).bound

    forwards, backwards = (
        bounds(jax.tree.map(lambda *x: np.stack(x), *models[::k])) for k in (1, -1)
    )
    assert len(traces) == 1 and (forwards == backwards[::-1]).all() and forwards[2] == np.inf
    mirrored = (
        jaxcut.node_bound(ring(*x, "max"), np.full(3, 0.5), 2).bound for x in ((1, 2.5), (2, 1.5))
    )
    assert forwards[:2].tolist() == pytest.approx([-x for x in mirrored], rel=1e-3)


@pytest.mark.usefixtures("unoptimised")
def test_odd_boxes_get_an_infinite_bound_or_an_error():
    model, ones = ring(sense="max"), np.ones(3)
    assert jaxcut.node_bound(model, ones, np.inf).bound == np.inf
    assert jaxcut.node_bound(model, ones, 0.9).bound == -np.inf
    for arguments, options, cause in (
        ((np.ones(4), 2), {}, r"lower has shape \(4,\)"),
        ((np.ones((2, 3)), np.ones((4, 3))), {}, "and upper"),
        ((ones, [2, np.nan, 2]), {}, r"upper\[1\] is NaN"),
        (("one", 2), {}, "array of numbers"),
        ((ones, 2), {"rounds": 0}, "rounds"),
        ((ones, 2), {"method": "grid"}, "without rows"),
        ((ones, 2), {"method": "magic"}, "method"),
    ):
        with pytest.raises(ValueError, match=cause):
            jaxcut.node_bound(model, *arguments, **options)
