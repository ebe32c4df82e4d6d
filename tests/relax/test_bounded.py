"""`relax` with bounds on a product: valid and convex where they are met, and then the hull."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import everywhere, on_both

import jaxcut
from jaxcut.envelopes import product_cut


def product(x, *ends):
    return x[0] * x[1]


def bounds_of(*ends):
    return ends


def draws(rng, count, size=2):
    """Points in boxes of their own, most of which lie in one orthant."""
    ends = np.sort(rng.uniform(0, 2, (2, count, size)) * (rng.random((2, count, size)) < 0.85), 0)
    ends = np.sort(
        (ends - (rng.random((count, size)) < 0.1)) * rng.choice([-1, 1], (count, size)), 0
    )
    return ends[0] + rng.random((3, count, size)) * (ends[1] - ends[0]), *ends


@pytest.mark.usefixtures("unoptimised")
@on_both
def test_a_bounded_product_gets_its_hull():
    relaxed = jaxcut.relax(product, "mccormick", bounds={product: bounds_of})
    (x, _, _), lower, upper = draws(np.random.default_rng(0), 3000)
    for ends in ((0.3, 1.1), (-1.1, -0.3), (-0.5, 0.5), (0.4, np.inf)):
        out, z = relaxed(x, lower, upper, *ends), x.prod(1)
        met = (ends[0] <= z) & (z <= ends[1])
        assert ((out.under <= z) & (z <= out.over))[met].all()
        for side in out[:2]:
            cut = product_cut(*x.T, side, *zip(lower.T, upper.T, strict=True), ends)
            assert np.abs(cut.violation[met & (lower * upper >= 0).all(1)]).max() < 1e-9


def inner(x):
    return 1 - 2 * (x[0] ** 2 * (x[1] + x[2]))


def outer(x):
    return jnp.exp(inner(x) / 4) * x[2] - inner(x)


@everywhere
def test_nested_results_are_valid_convex_and_tighter(dtype):
    method = "mccormick" if dtype == np.float32 else "composite"
    points, lower, upper = (x.astype(dtype) for x in draws(np.random.default_rng(1), 2000, 3))
    points[2] = (points[0] + points[1]) / 2
    relaxed = jaxcut.relax(outer, method, bounds={inner: (-1.5, 0.5)})
    outs = [jax.device_get(relaxed(x, lower, upper)) for x in points]
    y = points.astype(float).transpose(2, 0, 1)
    met, values = abs(inner(y) + 0.5) <= 1, np.exp(inner(y) / 4) * y[2] - inner(y)
    for x, (under, over, on_under, on_over) in zip(points.astype(float), outs, strict=True):
        assert (under + (on_under * (points - x)).sum(-1) <= values)[met].all()
        assert (over + (on_over * (points - x)).sum(-1) >= values)[met].all()
    gaps = np.array([out.over - out.under for out in outs])
    assert (gaps[2] >= gaps[:2].mean(0) - 1e-4)[met.all(0)].all()
    plain = jaxcut.relax(outer, "mccormick")(points[0], lower, upper)
    assert gaps[0][met[0]].mean() < 0.5 * (plain.over - plain.under)[met[0]].mean()


@pytest.mark.usefixtures("unoptimised")
def test_a_domain_bounds_a_product_without_being_asked():
    """On the unit square, x y >= 0.2 gives the roof 0.2764 at the centre, and McCormick 0.5."""
    out = jaxcut.relax(lambda x: jnp.sqrt(x[0] * x[1] - 0.2), "mccormick")(np.full(2, 0.5), 0, 1)
    assert out.over == pytest.approx((0.276393202 - 0.2) ** 0.5)


@pytest.mark.usefixtures("unoptimised")
def test_derivatives_in_the_box_and_the_bounds(x64):
    relaxed = jaxcut.relax(product, "mccormick", bounds={product: bounds_of})

    def over(v):
        return relaxed(v[:2], v[2:4], v[4:6], v[6], v[7]).over

    both = jax.jit(jax.value_and_grad(over))
    for v in ([0.6, 0.6, 0.1, 0.1, 1, 1, 0.2, 0.7], [0.9, 0.4, 0.1, 0.1, 1, 1, 0.2, 0.7]):
        steps = 1e-6 * np.eye(8)
        numeric = [(both(v + step)[0] - both(v - step)[0]) / 2e-6 for step in steps]
        np.testing.assert_allclose(both(np.array(v, float))[1], numeric, atol=1e-6)
    for v in ([0, 0, 0, 0, 1, 1, -np.inf, 0.4], [1, 1, 1, 1, 1, 1, 0, np.inf], [0] * 8):
        assert np.isfinite(both(np.array(v, float))[1]).all()


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({lambda x: x[0] + x[1]: (0, 1)}, "is not a product"),
        ({product: 3}, "must be two numbers"),
        ({product: (2, 1)}, "are crossed"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(jaxcut.ModelError, match=message):
        jaxcut.relax(product, bounds=bounds)([1, 1], 0, 2)
