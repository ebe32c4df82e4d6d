"""The families that must be asked for, and cuts in the model's own variables."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from backends import on_both
from reference import evaluate_subexprs, hull_value
from zoo import sample, sub_boxes

import jaxcut


def height(separator, x, sign):
    """Where the deepest cut holds the last column, when all others have their true values."""
    y = separator.extend(x)
    y[-1] -= sign * 1e3
    A, b = separator(y, max_cuts=1).to_scipy()
    return y[-1] + (b - A @ y)[0] / A[0, len(y) - 1]


@pytest.mark.parametrize(("nodes", "value"), [(8, 1.29765625), (64, 1.321010971069)])
def test_transport_cuts_give_example_3_3_2(nodes, value, unoptimised):
    model = jaxcut.trace(lambda x: x[0] ** 2 * x[1] ** 2, [0, 0], 2)
    separator = jaxcut.Separator(model, "transport", nodes=nodes)
    assert height(separator, [1.2, 1.5], 1) == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(
    ("f", "side"),
    [
        (lambda x: jnp.exp(x[0] - 2 * x[1] + 0.5 * x[2] + 1), "over"),
        (lambda x: jnp.log(5 + x[0] - x[1] + x[2]), "under"),
        (lambda x: x[0] * x[1] * x[2], "under"),
        (lambda x: x[0] * x[1] * x[2], "over"),
    ],
)
@on_both
def test_outer_cuts_are_the_envelope_in_the_variables(f, side, unoptimised):
    lower, upper = np.array([0.5, 1, -1]), np.array([2, 3, 1.5])
    separator = jaxcut.Separator(jaxcut.trace(f, lower, upper), "outer")
    corners = [np.where(ends, lower, upper) for ends in np.ndindex(2, 2, 2)]
    heights = separator.extend(corners)[:, -1]
    for x in np.random.default_rng(0).uniform(lower, upper, (6, 3)):
        expected = hull_value(corners, heights, x, side)
        assert height(separator, x, 1 if side == "under" else -1) == pytest.approx(expected, 1e-6)


def test_exp_of_a_sum_gains_from_estimators(unoptimised):
    """The chord gives 0.54, the corners 0.45, and the limit of all tangents 0.2977."""
    model = jaxcut.trace(lambda x: jnp.exp(-x @ x), [0, 0], 2)
    assert 0.2977 < height(jaxcut.Separator(model, "outer"), [1.2, 1.5], -1) < 0.43


def constrained(x):
    wide = jnp.sum(x[:-2] * x[1:-1] ** 2) - x[-1]
    return jnp.array([x[0] ** 2 * x[1] ** 2 + x[0] - x[2], wide, x[3] * x[4] + 0.3, x[1] - x[3]])


@pytest.fixture(scope="module")
def model():
    """The last variable is free, and only linear."""
    rows = [(constrained, [-np.inf, -np.inf, -0.5, -1], [0.5, 0, 0.9, 1])]
    return jaxcut.trace(lambda x: x[-1] - x[2], [-1] * 6 + [-np.inf], [2] * 6 + [np.inf], rows)


def assert_holds(model, A, b, x):
    """The last variable is put on its row, and the points that are then feasible are checked."""
    count = 0
    with mpmath.workdps(50):
        for point in x:
            point = [*map(mpmath.mpf, point[:-1]), 0]
            point[-1] = evaluate_subexprs(model, point, mpmath)[model.rows[1]]
            rows = np.array(evaluate_subexprs(model, point, mpmath))[model.rows]
            if ((model.row_lower <= rows) & (rows <= model.row_upper)).all():
                assert (A.toarray().astype(object) @ point <= b).all()
                count += 1
    return count


@pytest.mark.parametrize(("family", "method"), [("factorable", "mccormick"), (None, "composite")])
@pytest.mark.usefixtures("unoptimised")
@on_both
def test_cuts_in_the_variables_are_the_rows_tangents(model, family, method):
    separator, rng = jaxcut.Separator(model, family, columns="variables"), np.random.default_rng(0)
    assert separator.names == model.names and separator.missing_bounds == ()
    lower, upper, _ = separator.propagate()
    y = rng.uniform(np.r_[lower[:-1], -20], np.r_[upper[:-1], 5], (8, 7))
    cuts = separator(y)
    assert assert_holds(model, *cuts.to_scipy(), sample(rng, -np.ones(7), 2, 400)) > 10

    out = jaxcut.relax(constrained, method)(y, np.r_[lower[:-1], -20], np.r_[upper[:-1], 5])
    gaps = np.c_[out.under - model.row_upper, model.row_lower - out.over][:, [0, 1, 2, 6]]
    columns, coefficients, side, _, mask = cuts.padded
    violations = (coefficients * np.take_along_axis(y[:, None], columns, 2)).sum(-1) - side
    # Each cut is a row's tangent times the power of two that brings its largest slope near 1.
    gradients = np.concatenate([out.under_gradient, out.over_gradient], 1)[:, [0, 1, 2, 6]]
    scales = 2.0 ** -np.ceil(np.log2(np.abs(gradients).max(2)))
    found, expected = (np.sort(x)[:, -4:] for x in (mask * violations, gaps.clip(0) * scales))
    np.testing.assert_allclose(found, expected, 1e-9)


@pytest.mark.usefixtures("unoptimised")
def test_in_the_variables_with_own_boxes_and_inside_jit(model):
    separator, rng = (
        jaxcut.Separator(model, "factorable", columns="variables"),
        np.random.default_rng(0),
    )
    lower, upper = sub_boxes(rng, jaxcut.trace(None, -np.ones(7), 2), 32)
    y = np.c_[(lower / 2 + upper / 2)[:, :-1], np.full(32, -30)]
    lower[:, -1], upper[:, -1] = -np.inf, np.inf
    cuts, count = jax.jit(separator)(y, lower, upper), 0
    A, b = cuts.to_scipy()
    for k in np.unique(cuts.point):
        x = sample(rng, np.r_[lower[k, :-1], 0], np.r_[upper[k, :-1], 0], 20)
        count += assert_holds(model, A[cuts.point == k], b[cuts.point == k], x)
    assert count > 20 and cuts.local.all()


@pytest.mark.usefixtures("unoptimised")
def test_the_lp_in_the_variables_bounds_the_model(model):
    program = jaxcut.Separator(model, "factorable", columns="variables").relaxation()
    assert program.A.shape[1] == 7 and program.A[[3]].toarray().tolist() == [[0, 1, 0, -1, 0, 0, 0]]
    own, lifted = (
        jaxcut.bound(model, "factorable", columns=c) for c in ("variables", "factorable")
    )
    assert -np.inf < own.bound <= lifted.bound + 1e-3


def test_a_nonlinear_objective_gives_way_to_its_tangent(unoptimised):
    model = jaxcut.trace(lambda x: 1 - x[0] ** 2 + 3 * x[1], [0, 0], [2, 1], sense="max")
    program = jaxcut.Separator(model, "factorable", columns="variables").relaxation()
    np.testing.assert_allclose([*program.cost, program.offset], [-2, 3, 2])
    free = jaxcut.trace(lambda x: x[0] ** 2, [0], np.inf)
    with pytest.raises(jaxcut.ModelError, match="objective has no affine bound"):
        jaxcut.Separator(free, "factorable", columns="variables").relaxation()


def test_a_linear_model_has_no_cuts_in_its_variables(unoptimised):
    model = jaxcut.trace(jnp.sum, [1, 2], 3, [lambda x: 4 - x[0] - x[1]])
    assert len(jaxcut.Separator(model, columns="variables")([1, 2])) == 0
    assert jaxcut.bound(model, columns="variables").bound == pytest.approx(4)
    with pytest.raises(ValueError, match="'grid' adds columns"):
        jaxcut.Separator(model, "grid", columns="variables")
