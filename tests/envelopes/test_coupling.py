"""The transport limit, against He's Examples 3.3.1 and 3.3.2 with their errata."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcut
from jaxcut.envelopes import lift, marginal, transport

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")

POINTS = np.array([[1.2, 1.5], [1.5, 1.5], [1.6, 1.6], [1.9, 1.9], [0.5, 1.8], [1.1, 1], [1, 1]]).T
LIMITS = [1.321304766968, 3.274653072167, 5.133956542579, 12.88917777559, 0.1977502119603]
LIMITS += [0.005086526648685, 0]


def product(f):
    return f[0] * f[1]


def quantiles(x):
    return [lambda t, own=own: jnp.maximum(0, 4 - (2 - own) ** 2 / t**2) for own in x]


def tangents(x, count):
    """Estimators of x² on [0, 2], from its tangents at equal distances."""
    p = np.linspace(0, 2, count + 1).reshape(-1, *[1] * np.ndim(x))
    return np.concatenate([np.maximum(2 * p * x - p**2, 0)[:-1], [x**2]]), 4 * p - p**2


@pytest.mark.parametrize(
    ("x", "level", "s", "cdf"),
    [
        (1, 0, 0, 0.5),
        (1, 1, 0.4641016151378, 0.5773502691896),
        (1, 2, 0.8284271247462, 0.7071067811865),
        (1, 3, 1, 1),
        (1.5, 3, 2, 0.5),
        (1.2, 2, 1.062741699797, 0.5656854249492),
    ],
)
def test_example_3_3_1(x, level, s, cdf):
    u, a = tangents(x, 2000)
    assert np.interp(level, a, lift(u, a)) == pytest.approx(s, abs=1e-6)
    values = jax.vmap(marginal(u, a))((np.arange(4000) + 0.5) / 4000)
    assert np.mean(values <= level + 1e-9) == pytest.approx(cdf, abs=1e-3)
    assert np.mean(np.minimum(values, level)) == pytest.approx(s, abs=1e-4)


def test_example_3_3_2_and_its_gradient():
    def integral(x):
        return transport(product, quantiles(x), switch=[1], nodes=4096)

    result = jax.jit(integral)(POINTS)
    np.testing.assert_allclose(result.value, LIMITS, atol=2e-6)
    gradient = jax.grad(lambda x: integral(x).value)(POINTS[:, 0])
    np.testing.assert_allclose(gradient, [4.863404749246, 5.16811426546], 1e-3)
    assert not result.is_bound


@pytest.mark.parametrize("nodes", [1, 7, 1000])
def test_bounds_enclose_the_integral(nodes):
    under, over = (
        transport(product, quantiles(POINTS), switch=[1], nodes=nodes, side=side)
        for side in ("under", "over")
    )
    assert under.is_bound and over.is_bound
    assert (under.value <= np.array(LIMITS)).all() and (over.value >= np.array(LIMITS)).all()
    assert (over.value - under.value).max() < 32 / nodes


def test_theorem_3_3_3():
    values = [
        transport(outer, quantiles(POINTS[:, 0]), nodes=4096).value
        for outer in (lambda f: jnp.exp(-f[0] - f[1]), product)
    ]
    np.testing.assert_allclose(values, [0.297702004259, 5.04], 1e-6)


def test_the_finite_staircase_converges_to_the_integral():
    table = {1: 0, 2: 1.2, 4: 1.2625, 8: 1.29765625, 64: 1.321010971069, 1024: 1.321303661089}
    for count, expected in table.items():
        u, a = zip(*(tangents(x, count) for x in POINTS[:, 0]), strict=True)
        cut = jaxcut.composite_cut(product, np.array(u), np.array(a), side="under")
        assert cut.value == pytest.approx(expected, abs=1e-9)
        assert 0 < LIMITS[0] - cut.value < 1.6 / count**2


def test_the_integral_of_finite_marginals_is_their_staircase():
    u, a = map(np.array, zip(*(tangents(x, 4) for x in POINTS), strict=True))
    cut = jaxcut.composite_cut(product, u, a, side="under")
    result = transport(product, list(map(marginal, u, a)), switch=[1], nodes=20_000)
    np.testing.assert_allclose(result.value, cut.value, atol=1e-3)


def test_bad_quantiles():
    with pytest.raises(ValueError, match=r"quantiles\[1\] falls"):
        transport(product, [jnp.exp, jnp.cos])
    with pytest.raises(ValueError, match="not finite"):
        transport(product, [jnp.exp, jnp.log], side="under")
    with pytest.raises(ValueError, match="nodes must be"):
        transport(product, [jnp.exp, jnp.exp], nodes=0)
    assert jax.jit(lambda: transport(product, [jnp.exp, jnp.cos], side="over").value)() == np.inf
