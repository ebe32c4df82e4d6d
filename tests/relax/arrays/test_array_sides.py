"""`relax` and `node_bound` on whole arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_functions import IDIOMS, T, V, points_in, random_boxes, random_function, sampled

import jaxcut

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
LOWER, UPPER = np.array([0.5, 0.2, -0.3]), np.array([0.9, 0.6, 0.1])


def fit(x, y):
    return jnp.sum((x[0] * jnp.exp(-x[1] * T) + x[2] - y) ** 2)


@pytest.mark.parametrize("case", [*range(8), "huber", "gammaln", "poles", "integrator"])
def test_tangents_hold_in_the_box_and_sides_are_convex(case):
    f, rng = IDIOMS.get(case) or random_function(case), np.random.default_rng(0)
    lower, upper = random_boxes(rng, 40)
    x = points_in(rng, lower, upper, 8)
    x[:, 2] = (x[:, 0] + x[:, 1]) / 2
    values = sampled(f, x)
    with jaxcut.use_backend("numpy"):
        out = jaxcut.relax(f, "arrays")(x, lower[:, None], upper[:, None])
    for sign, side, slopes in (
        (1, out.under, out.under_gradient),
        (-1, out.over, out.over_gradient),
    ):
        side, slopes = np.reshape(side, values.shape), np.reshape(slopes, (*values.shape, 3))
        planes = side[:, :, None] + np.einsum("bpon,bpqn->bpqo", slopes, x[:, None] - x[:, :, None])
        with np.errstate(invalid="ignore"):
            assert not (
                sign * (planes - values[:, None]) > 1e-10 * (1 + abs(values[:, None]))
            ).any()
            excess = sign * (side[:, 2] - side[:, :2].mean(1))
            assert not (excess > 1e-7 * (1 + np.abs(side[:, 2]))).any()
        assert np.isfinite(side).mean() > 0.3 and not np.isnan(side).any()


def test_the_default_takes_arrays_only_where_a_graph_is_large_or_impossible():
    t, x = np.linspace(0, 1, 3000), np.array([0.7, 0.3, 0.0])
    for f, method in (
        (lambda x: jnp.sin(t * x[0] + x[1]).sum(), "arrays"),
        (lambda x: jnp.sinc(x).sum(), "arrays"),
        (lambda x: x[0] ** 2 * x[1] ** 2, "composite"),
    ):
        assert (
            jaxcut.relax(f)(x, LOWER, UPPER).under == jaxcut.relax(f, method)(x, LOWER, UPPER).under
        )
    none = np.zeros((0, 3))
    assert jaxcut.relax(jnp.sum, "arrays")(none, none, 1).under.shape == (0,)
    with pytest.raises(ValueError, match=r"lower.0. exceeds upper"):
        jaxcut.relax(jnp.sum, "arrays")(x, UPPER, LOWER)


def test_sides_have_derivatives_in_the_point_the_box_and_the_data():
    relaxed, x = jaxcut.relax(fit, "arrays"), np.array([0.7, 0.3, 0.0])
    under = jax.jit(jax.value_and_grad(lambda *x: relaxed(*x).under, (0, 1, 2, 3)))
    value, (in_x, *others) = under(x, LOWER, UPPER, V)
    with jaxcut.use_backend("numpy"):
        out = relaxed(x, LOWER, UPPER, V)
        moved = relaxed(x, LOWER - 1e-6, UPPER + 2e-6, V + 1e-6).under
    np.testing.assert_allclose([value, *in_x], [out.under, *out.under_gradient], 1e-7)
    change = np.dot([each.sum() for each in others], [-1e-6, 2e-6, 1e-6])
    assert change == pytest.approx(float(moved - out.under), 0.05)
    assert all(np.isfinite(each).all() for each in under(x, x, x, V)[1])


def test_node_bound_keeps_large_arrays_and_has_a_derivative():
    t = np.linspace(0, 2, 3000)
    model = jaxcut.trace(
        lambda x: -jnp.mean(jnp.sin(3 * t * x[0] + x[1]) * x[2]), LOWER, UPPER, sense="max"
    )
    found = jaxcut.node_bound(model, LOWER, UPPER)
    assert "graph" not in vars(model)
    best = jaxcut.solve(model).objective
    assert best <= found.bound < best + 0.1
    slopes = jax.jit(jax.grad(lambda upper: jaxcut.node_bound(model, LOWER, upper).bound))(UPPER)
    change = jaxcut.node_bound(model, LOWER, UPPER + 1e-6).bound - found.bound
    assert 1e-6 * slopes.sum() == pytest.approx(float(change), 0.05)
    with pytest.raises(jaxcut.ModelError, match=r"as jaxcut.trace returns it"):
        jaxcut.node_bound(jaxcut.examples.load("camel"), 0, 1, method="arrays")
