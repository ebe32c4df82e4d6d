"""The worked examples of He's thesis, with the misprints corrected by brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from jaxcut import composite_cut
from jaxcut.envelopes import _piecewise, lift, staircase

pytestmark = pytest.mark.usefixtures("x64")


def product(f):
    return f[0] * f[1]


def facets(a, side, outer=product):
    """Every staircase's facet, as (alpha, beta), from a point of Q inside each simplex."""
    n = [len(row) - 1 for row in a]
    a = np.array([np.pad(row, (0, max(n) + 1 - len(row)), "edge") for row in a], float)
    z = np.zeros((2, max(n), 0))
    for first in itertools.combinations(range(sum(n)), n[0]):
        times = 1 - (np.arange(sum(n)) + 1) / (sum(n) + 1)
        own, other = times[list(first)], np.delete(times, first)
        other = other if side == "over" else 1 - other[::-1]
        z = np.dstack([z, [np.pad(x, (0, max(n) - len(x)), "edge") for x in (own, other)]])
    rises = np.insert(np.diff(a)[..., None] * z, 0, a[:, :1], axis=1)
    cut = staircase(outer, rises.cumsum(1), a, side=side)
    alpha = np.asarray(cut.alpha)
    blocks = [np.r_[alpha[i, 1 : n[i]], alpha[i, n[i] :].sum(0, keepdims=True)] for i in (0, 1)]
    return np.round(np.vstack([*blocks, cut.beta]).T, 9)


@pytest.mark.parametrize(
    ("a", "u", "under", "over"),
    [
        (
            [[0, 3, 4], [0, 3, 4]],
            [[0, 2.2, 2.56], [0, 2.2, 2.56]],
            [4.48, 4.76, 4.48, 4.48, 4.2, 0],
            [10.24, 9.12, 9.12, 9.12, 9.12, 10.24],
        ),
        (
            [[-1, 1, 4], [-2, 0.5, 3]],
            [[-1, 0.5, 2], [-2, 0, 1]],
            [-2, -1.25, -3.5, -2, -4.25, -7],
            [8, 5.75, 6.5, 5.5, 6.25, 8],
        ),
    ],
)
def test_example_2_1_2_and_the_twelve_inequalities(a, u, under, over):
    for side, values, best in (("under", under, max), ("over", over, min)):
        assert composite_cut(product, u, a, side=side).value == pytest.approx(best(values))
        assert sorted(facets(a, side) @ [*u[0][1:], *u[1][1:], 1]) == pytest.approx(sorted(values))


def test_example_1_0_1_has_21_facets():
    # fmt: off
    expected = [
        [0, 0, 0, 0, 1, 0, 1, -1], [2, 0, 0, 0, 1, 6, 1, -21], [3, 0, 0, 0, 1, 0, 7, -28],
        [0, 2, 0, 0, 1, 10, 1, -33], [0, 0, 2, 0, 1, 12, 1, -39], [1, 2, 0, 0, 1, 4, 7, -40],
        [0, 3, 0, 0, 1, 0, 11, -44], [0, 0, 0, 2, 1, 14, 1, -45], [1, 0, 2, 0, 1, 6, 7, -46],
        [0, 0, 0, 0, 3, 15, 1, -48], [0, 1, 2, 0, 1, 2, 11, -50], [1, 0, 0, 2, 1, 8, 7, -52],
        [0, 0, 3, 0, 1, 0, 13, -52], [1, 0, 0, 0, 3, 9, 7, -55], [0, 1, 0, 2, 1, 4, 11, -56],
        [0, 0, 1, 2, 1, 2, 13, -58], [0, 1, 0, 0, 3, 5, 11, -59], [0, 0, 0, 3, 1, 0, 15, -60],
        [0, 0, 1, 0, 3, 3, 13, -61], [0, 0, 0, 1, 3, 1, 15, -63], [0, 0, 0, 0, 4, 0, 16, -64],
    ]
    # fmt: on
    assert sorted(facets([[1, 7, 11, 13, 15, 16], [1, 3, 4]], "under").tolist()) == sorted(expected)


@pytest.mark.parametrize(("side", "expected"), [("under", 3.12), ("over", 7.12)])
def test_equation_2_5_takes_an_overestimator(side, expected):
    u, a = np.array([[0, 2.5, 2], [0, 2.2, 2.56]]), [[0, 2, 4], [0, 3, 4]]
    marked = [[False, True, False], [False] * 3]
    cut = composite_cut(product, u, a, side=side, overestimators=marked)
    assert cut.value == pytest.approx(expected)
    for f, o, g, v in itertools.product([0, 2, 4], [2, 4], [0, 3, 4], [0, 3]):
        gap = (
            (cut.alpha * np.array([[0, max(o, f), f], [0, min(v, g), g]])).sum() + cut.beta - f * g
        )
        assert gap >= 0 if side == "over" else gap <= 0


@pytest.mark.parametrize(
    ("a", "u", "expected"),
    [
        ([0, 3, 4], [0, 0, 0.25], [0, 0.1875, 0.25]),
        ([0, 1, 2, 4, 5, 8], [0, 0.25, 1.5, 1, 2.5, 3], [0, 0.75, 1.5, 13 / 6, 2.5, 3]),
    ],
)
def test_algorithm_1(a, u, expected):
    np.testing.assert_allclose(lift(u, a), expected)


@pytest.mark.parametrize(
    ("side", "alpha", "beta", "value"),
    [("over", [0, -3, -1, 4, 0, -2, 4], 0, 9.6), ("under", [0, 1, 3, 0, 0, 2, 2], -14, 5.8)],
)
def test_algorithm_3(side, alpha, beta, value):
    s, a = [[1, 1.9, 2.9, 3.1], [0, 2.1, 2.5, 2.5]], [[1, 2, 4, 5], [0, 3, 4, 4]]
    cut = staircase(product, s, a, side=side)
    found = np.asarray(cut.alpha).ravel()
    assert [*found[:6], found[6:].sum()] == pytest.approx(alpha)
    assert (cut.beta, cut.value) == pytest.approx((beta, value), abs=1e-9)


def test_equation_3_18_is_the_switch():
    """Switching is climbing the reversed bounds from the point that the equation gives."""
    other, b = [0, 0.6, 1, 1.1], [0, 1, 2, 3]
    switched = staircase(
        lambda f: -product(f), [[0, 0.9, 1.9, 2.7], other], [[0, 1, 3, 7], b], switch=[0]
    )

    def reversed_first(f):
        return -jnp.interp(f[0], jnp.array([0.0, 1, 3, 7]), jnp.array([7.0, 3, 1, 0])) * f[1]

    plain = staircase(reversed_first, [[0, 0.8, 1.8, 2.2], other], [[0, 1, 3, 7], b])
    assert switched.value == pytest.approx(plain.value)


def test_example_4_1_3():
    cut = composite_cut(lambda f: f.prod(0), [[1, 1.5], [0, 1], [2, 4]], [[1, 2], [0, 3], [2, 5]])
    assert cut.value == pytest.approx(10)


@pytest.mark.parametrize(("sign", "expected"), [(1, -46 / 15), (-1, 4.8)])
@pytest.mark.usefixtures("unoptimised")
def test_corollary_4_3_4(sign, expected):
    """The envelope in x is the best over all grid coordinates that give x, found here by cuts."""
    points = np.array([[0, 0.25, 0.5, 1], [0, 0.5, 1, 1]])
    f, g = (_piecewise.factor(jnp.array([x, x])) for x in ([0.0, 2, -1, 1], [1.0, 3, -2, -2]))
    totals = np.c_[scipy.linalg.block_diag(*np.diff(points)), [0, 0]]
    rows = [np.eye(7)[k + 1] - np.eye(7)[k] for k in (0, 1, 3, 4)]
    sides, cost, box = [0.0] * 4, np.eye(7)[6], [(0, 1)] * 6 + [(-99, 99)]

    @jax.jit
    def plane_at(y):
        weights = _piecewise.weights(f, y[:3]), _piecewise.weights(g, y[3:6])
        return _piecewise.product_plane(f, g, *weights, jnp.array(float(sign)))

    for _ in range(20):
        y = scipy.optimize.linprog(cost, rows, sides, totals, [0.4, 0.6], box).x
        plane = plane_at(y)
        rows.append(np.r_[plane.slopes, -1])
        sides.append(-plane.constant)
    assert sign * y[6] == pytest.approx(expected)
