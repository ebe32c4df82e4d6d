"""Covering cuts against LPs over enumerated or sampled sets, and against exact arithmetic."""

import itertools
from fractions import Fraction

import jax
import mpmath
import numpy as np
import pytest
from backends import everywhere, on_both
from hulls import assert_exact, matrix
from scipy.optimize import linprog

from jaxcut.envelopes import (
    covering_cut,
    covering_formulation,
    covering_minimum,
    integer_covering_cut,
    polynomial_covering_cut,
)

N, POINTS = 3, 48


def on_axes(*blocks):
    """The points that use one block alone, as (x, y) with n entries each."""
    rows = [np.kron(np.transpose(own), np.eye(len(blocks))[i]) for i, own in enumerate(blocks)]
    return np.vstack(rows)


def scattered(rng, most, shape=(N, POINTS)):
    """Many entries are zero, where the cuts need care."""
    return np.where(rng.random(shape) < 0.25, 0, rng.random(shape) * most)


def bounded_vertices(r, a, upper):
    """Rahman and Mahajan's Theorem 3."""
    return np.array(
        [
            [*np.where(np.eye(N)[i], k, rest), *(np.eye(N)[i] * r / (a[i] * k))]
            for i in range(N)
            for k in range(1, upper[i] + 1)
            for rest in itertools.product(*((0, u) for u in upper))
        ]
    )


@pytest.mark.parametrize("seed", range(3))
@on_both
def test_bounded_integers_give_the_hull(seed):
    rng = np.random.default_rng(seed)
    r, a, upper = rng.uniform(5, 30), rng.uniform(0.5, 3, N), rng.integers(1, 7, N)
    x, y = scattered(rng, upper[:, None]), scattered(rng, r / 2)
    cut = covering_cut(x, y, r, a=a, x_bounds=(0, upper), integer=True)
    assert_exact(cut, np.r_[x, y].T, bounded_vertices(r, a, upper), np.eye(2 * N)[N:])


@pytest.mark.parametrize("seed", range(2))
@on_both
def test_unbounded_integers_give_the_hull(seed):
    rng, k = np.random.default_rng(seed), np.r_[1:200, np.geomspace(200, 1e6, 60).round()]
    r, a = rng.uniform(5, 30), rng.uniform(0.5, 3, N)
    x, y = scattered(rng, 4), scattered(rng, r / 2)
    cut = covering_cut(x, y, r, a=a, integer=True)
    vertices = on_axes(*((k, r / (own * k)) for own in a))
    assert_exact(cut, np.r_[x, y].T, vertices, np.eye(2 * N), 1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("unoptimised")
@on_both
def test_continuous_blocks_give_the_hull(seed):
    """The last block is linear, and all start from lower bounds of their own."""
    rng = np.random.default_rng(seed)
    a, (b, c) = rng.uniform(0.5, 3, N) * [1, 1, 0], rng.uniform(0.2, 1, (2, N)) * [0, 1, 1]
    low, r = rng.uniform(0, 1, (2, N)) * [0, 1, 1], 20
    rest = r - (a * low[0] * low[1] + b * low[0] + c * low[1]).sum()
    blocks = []
    for own, on_x, on_y in zip(a, b + a * low[1], c + a * low[0], strict=True):
        x = np.r_[[0] * int(on_y > 0), np.geomspace(1e-4, 1e4, 500)]
        x = np.minimum(x, rest / on_x) if on_x else x
        blocks.append((x, (rest - on_x * x) / (own * x + on_y)))
    x, y = scattered(rng, 4, (2, N, POINTS)) + low[..., None]
    cut = covering_cut(x, y, r, a=a, b=b, c=c, x_bounds=(low[0], np.inf), y_bounds=(low[1], np.inf))
    assert_exact(cut, np.r_[x, y].T, on_axes(*blocks) + low.ravel(), np.eye(2 * N), 5e-3)


@pytest.mark.parametrize("r", [1, 10, 22.5, 5000])
@on_both
def test_pure_integers_give_the_hull(r):
    rng, k = np.random.default_rng(0), np.arange(1, int(r) + 2)
    x, y = scattered(rng, 1.1 * r**0.5, (2, N, POINTS))
    cut = integer_covering_cut(x, y, r)
    k, other = np.r_[k[:80], np.ceil(r / k[:80])], np.r_[np.ceil(r / k[:80]), k[:80]]
    assert_exact(cut, np.r_[x, y].T, on_axes(*[(k, other)] * N), np.eye(2 * N))
    grid, (A, b) = np.array(list(itertools.product(range(7), repeat=2 * N))), matrix(cut)
    assert (b[:, None] <= A @ grid[(grid[:, :N] * grid[:, N:]).sum(1) >= r].T).all()


@everywhere
@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
def test_cuts_in_a_box_hold_in_exact_arithmetic(scale, dtype):
    """The feasible points meet the row exactly, with some variables on their bounds."""
    rng, count = np.random.default_rng(0), 150
    a, b, c = scattered(rng, 3, (3, N, count)).astype(dtype)
    integer = rng.random((N, count)) < 0.5
    low = scattered(rng, 3 * scale, (2, N, count))
    low[0] = np.where(integer, low[0].round(), low[0])
    width = rng.uniform(0, 5, low.shape) * np.where(integer & [[[True]], [[False]]], 1, scale)
    low, high = low.astype(dtype), (low + width).astype(dtype)
    share = np.clip(rng.uniform(-1, 1.3, low.shape), 0, 1)
    feasible = np.clip((low + share * width).astype(dtype), low, high)
    feasible[0] = np.where(integer, np.floor(feasible[0]), feasible[0])
    exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])
    x, y = exact(feasible)
    activity = (exact(a) * x * y + exact(b) * x + exact(c) * y).sum(0)
    r = np.nextafter(activity.astype(dtype), dtype(-np.inf))
    high = np.where(rng.random(high.shape) < 0.3, np.inf, high)
    bounds = {"x_bounds": (low[0], high[0]), "y_bounds": (low[1], high[1])}
    for point in (feasible, low, (low + rng.normal(size=low.shape) * width).astype(dtype)):
        cut = covering_cut(*point, r, a=a, b=b, c=c, integer=integer, **bounds)
        has_cut = np.isfinite(cut.lower)
        assert cut.lower.dtype == dtype and has_cut.mean() > 0.5
        left = (exact(cut.coefficients[0]) * x + exact(cut.coefficients[1]) * y).sum(0)
        assert (left[has_cut] >= exact(cut.lower[has_cut])).all()


def test_a_cut_in_a_box_is_the_formula_of_the_paper_and_beats_mccormick():
    """Tawarmalani, Richard and Chung's (36) and (39), and their Proposition 3.10."""
    rng = np.random.default_rng(1)
    (a, b, c), (low, width) = rng.uniform(0.1, 3, (3, N, 400)), rng.uniform(0.2, 3, (2, 2, N, 400))
    rest, (x, y) = rng.uniform(1, 60, 400), rng.random((2, N, 400)) * width
    r, point = rest + (a * low[0] * low[1] + b * low[0] + c * low[1]).sum(0), low + np.array([x, y])
    bounds = {"x_bounds": (low[0], low[0] + width[0]), "y_bounds": (low[1], low[1] + width[1])}
    cut = covering_cut(*point, r, a=a, b=b, c=c, **bounds)
    b, c = b + a * low[1], c + a * low[0]
    planes = b * x + c * y + a * np.minimum(width[1] * x, width[0] * y)
    tau = (b * x + c * y + np.sqrt((b * x + c * y) ** 2 + 4 * a * rest * x * y)) / 2
    np.testing.assert_allclose(cut.violation, 1 - np.minimum(tau, planes).sum(0) / rest, atol=1e-9)
    can_gain = (a * width[0] * width[1] + b * width[0] + c * width[1] > rest).any(0)
    gains = cut.violation > 1 - planes.sum(0) / rest + 1e-9
    assert gains.any() and not (gains & ~can_gain).any()


@pytest.mark.parametrize("b", [0, 0.7])
@pytest.mark.usefixtures("unoptimised")
@on_both
def test_monomials_give_the_hull(b):
    rng, r = np.random.default_rng(0), 6
    exponents, c, on_first = np.array([[1, 1], [2, 1.5], [1, 0]]), [1, 2, 0.5], [b, b, 0]
    t = np.geomspace(1e-3, 1e4, 900)
    blocks = [
        (t, ((r + on_first[i] * t) / c[i] / t ** exponents[i, 0]) ** (1 / exponents[i, 1]))
        for i in (0, 1)
    ]
    vertices = on_axes(*blocks, ([r / c[2]], [0]))[:, [0, 3, 1, 4, 2, 5]]
    z = scattered(rng, 2, (N, 2, POINTS))
    cut = polynomial_covering_cut(z, exponents, r, c=c, b=np.c_[on_first, [0] * N])
    assert_exact(cut, z.reshape(2 * N, -1).T, vertices, np.eye(2 * N), 2e-2)


@everywhere
def test_polynomial_cuts_hold_to_50_digits_and_beat_the_papers(dtype):
    rng, count = np.random.default_rng(0), 120
    a = rng.choice([1, 1.3, 2, 3], (2, 2, 2)).astype(dtype)
    c, b = (
        rng.uniform(0.1, 3, (2, 2, count)).astype(dtype),
        scattered(rng, 1, (2, 2, count)).astype(dtype),
    )
    z = (
        10 ** rng.uniform(-1, 2, (2, 2, count)) * (rng.random((2, 1, count)) < [[[2]], [[0.3]]])
    ).astype(dtype)
    exact = np.vectorize(lambda x: mpmath.mpf(float(x)), otypes=[object])
    with mpmath.workdps(50):
        terms = exact(c) * (exact(z)[:, None] ** exact(a)[..., None]).prod(2)
        activity = terms.sum((0, 1)) - (exact(b) * exact(z)).sum((0, 1))
        keep = activity > 0
        z, c, b = z[..., keep], c[..., keep], b[..., keep]
        r = np.nextafter(activity[keep].astype(dtype), dtype(0))
        for point in (z, z * scattered(rng, 1, z.shape).astype(dtype), z[::-1] / 2 + 0.5):
            cut = polynomial_covering_cut(point, a, r, c=c, b=b)
            assert np.isfinite(cut.lower).mean() > 0.95
            assert ((exact(cut.coefficients) * exact(z)).sum((0, 1)) >= exact(cut.lower)).all()
    ratios = c * (point[:, None] ** a[..., None]).prod(2) / (r + (b * point).sum(1))[:, None]
    inequality_28 = (ratios ** (1 / a.sum(2).max(1))[:, None, None]).sum((0, 1))
    is_cut = inequality_28 < 1
    assert is_cut.any() and (cut.violation[is_cut] >= 1 - inequality_28[is_cut] - 1e-3).all()


@pytest.mark.parametrize("seed", range(2))
@on_both
def test_the_minimum_and_the_formulation_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    r, a, upper = rng.uniform(5, 30), rng.uniform(0.5, 3, N), rng.integers(1, 7, N)
    c, d = scattered(rng, 4) - (rng.random((N, POINTS)) < 0.3), scattered(rng, 3)
    best = (bounded_vertices(r, a, upper) @ np.r_[c, d]).min(0)
    value, x, y = covering_minimum(c, d, r, a=a, upper=upper)
    np.testing.assert_allclose([value, (c * x + d * y).sum(0)], [best, best], atol=1e-9)
    assert ((a @ (x * y) >= r - 1e-9) & (x == x.round()) & (x <= upper[:, None])).all()
    A, b = covering_formulation(r, upper, a=a)
    bounds = [*((0, u) for u in upper), *[(0, None)] * 2 * N]
    for cost, expected in zip(np.r_[c, d, 0 * c].T[:12], best, strict=False):
        assert linprog(cost, -A, -b, bounds=bounds).fun == pytest.approx(expected, abs=1e-7)


def test_the_minimum_without_bounds():
    c, d = np.random.default_rng(0).uniform(0.01, 3, (2, N, POINTS))
    k = np.arange(1, 300)[:, None, None]
    np.testing.assert_allclose(covering_minimum(c, d, 17).value, (c * k + d * 17 / k).min((0, 1)))
    corners = covering_minimum(np.array([[0.0, -1, 1, 0, 2]]), [[1, 1, -1, 0, 0]], 4)
    assert corners.value.tolist() == [0, -np.inf, -np.inf, 0, 2]
    assert corners.x.tolist() == [[np.inf, np.inf, 1, 1, 1]]


@pytest.mark.usefixtures("unoptimised")
@on_both
def test_long_rows_large_batches_and_transformations_agree():
    x, y = scattered(np.random.default_rng(0), 0.4, (2, 40, 70_000)).astype(np.float32)

    def violation(x, y):
        return covering_cut(x, y, 20, x_bounds=(0, 6), integer=True).violation

    mapped = jax.jit(jax.vmap(violation, 1))(x[:, -5:], y[:, -5:])
    np.testing.assert_allclose(violation(x, y)[-5:], mapped, atol=1e-5)


ONES = np.ones(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: covering_cut(1.0, 1.0, 2), r"x has shape \(\), not \(n, \*batch\)"),
        (lambda: covering_cut(ONES, [1], 2), r"y has shape \(1,\)"),
        (lambda: covering_cut(ONES, "ab", 2), "y must be an array of numbers"),
        (lambda: covering_cut(ONES, [1, np.nan], 2), r"y\[1\] is not finite"),
        (lambda: covering_cut(ONES, ONES, ONES), r"r has shape \(2,\)"),
        (lambda: covering_cut(ONES, ONES, 2, a=-1), "a is negative"),
        (lambda: covering_cut(ONES, ONES, 2, b=-1), "b makes the row fall"),
        (lambda: covering_cut(ONES, ONES, 2, x_bounds=5), "x_bounds must be a pair"),
        (lambda: covering_cut(ONES, ONES, 2, y_bounds=(2, 1)), "exceeds the upper bound"),
        (lambda: covering_cut(ONES, ONES, 2, x_bounds=(-np.inf, 1)), "is not finite"),
        (lambda: integer_covering_cut(ONES, ONES, 0), "r must be one number above 0"),
        (lambda: polynomial_covering_cut([ONES], [ONES / 4], 1), "sum to less than 1"),
        (lambda: polynomial_covering_cut([ONES], [[2, 0.5]], 1, b=1), r"b\[0, 1\] needs"),
        (lambda: polynomial_covering_cut([ONES], ONES, 1), "exponents has shape"),
        (lambda: covering_minimum(ONES, ONES, -1), "r is not positive"),
        (lambda: covering_formulation(3, [2, np.inf]), r"upper\[1\] is not finite"),
    ],
)
def test_bad_input_is_named(call, message, unoptimised):
    with pytest.raises(ValueError, match=message):
        call()


def test_there_is_no_cut_for_a_feasible_corner_or_for_bad_input_under_jit(unoptimised):
    assert covering_cut(ONES, ONES, 2, x_bounds=(1, 3), y_bounds=(1, 3)).lower == -np.inf
    cut = jax.jit(lambda a: covering_cut(ONES / 4, ONES, 2, a=a))(-1.0)
    assert cut.violation == -np.inf and not np.any(cut.coefficients)
