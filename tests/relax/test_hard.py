"""The hard cases through `relax`: no NaN, and no tangent that passes the optimum."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import everywhere, on_both, skip_compiling
from hard import HARD, INF

import jaxcut

pytestmark = pytest.mark.usefixtures("unoptimised")

CASES = [case[:3] for case in HARD.values()] + [
    (lambda x, y: 1 / (x * y), [(-1, 1), (1, 2)], -INF),
    (jnp.tan, [(1, 2)], -INF),
    (jnp.log, [(-1, 1)], -INF),
    (lambda x: x**2, [(-1, 1)], 0),
]
# `relax` needs a finite box. This one still holds each optimum.
BOXES = np.clip([(2 * box)[:2] for _, box, _ in CASES], -1e6, 1e6)
LOWER, UPPER = BOXES.reshape(-1, 2).T
SHARES = np.array([[0, 0], [1, 1], [0, 1], [0.5, 0.5], [1e-9, 0.3], [0.9, 1e-300]])
X = (LOWER + np.tile(SHARES, len(CASES)) * (UPPER - LOWER)).clip(LOWER, UPPER)


def all_cases(x):
    """Each has two variables of its own, so that one kernel serves all."""
    return jnp.stack([f(*x[2 * k : 2 * k + len(box)]) for k, (f, box, _) in enumerate(CASES)])


@pytest.mark.parametrize("method", ["mccormick", "composite", "transport"])
@on_both
def test_hard_cases(method):
    skip_compiling(method == "transport")
    out = jaxcut.relax(all_cases, method)(X, LOWER, UPPER)
    assert not np.isnan(out[:2]).any() and np.isfinite(out[2:]).all()
    steps = out.under_gradient * (np.array([LOWER, UPPER])[:, None] - X)[:, :, None]
    least, optima = out.under + steps.min(0).sum(-1), np.array([case[2] for case in CASES])
    assert (least <= optima + 1e-15 * np.abs(np.nan_to_num(optima))).all()
    assert np.isfinite(least).any(0).sum() >= len(HARD) - 2


def test_derivatives_in_the_box_are_no_nan(x64):
    relaxed = jaxcut.relax(all_cases, "mccormick")

    def total(*box):
        sides = jnp.stack(relaxed(*box)[:2])
        return jnp.where(jnp.isfinite(sides), sides, 0).sum()

    assert not any(np.isnan(x).any() for x in jax.jit(jax.grad(total, (0, 1, 2)))(X, LOWER, UPPER))


@everywhere
def test_a_subnormal_bound_keeps_a_pole_inside_the_box(dtype):
    least = np.finfo(dtype).smallest_subnormal
    lower, upper = np.array([[-least, 0, least, -1, -1], [1, 1, 1, least, 0]], dtype)[..., None]
    out = jaxcut.relax(lambda x: 1 / x[0], "mccormick")((lower + upper) / 2, lower, upper)
    assert np.isinf(out.under).tolist() == [True, False, False, True, True]
    assert np.isinf(out.over).tolist() == [True, True, True, True, False]
    model = jaxcut.trace(lambda x: 1 / x[0], [-1], [1])
    bounds = jaxcut.node_bound(model, lower, upper, method="planes", rounds=1).bound
    assert np.isinf(bounds).tolist() == np.isinf(out.under).tolist()


@everywhere
def test_an_operator_that_is_steep_at_the_small_end_of_a_wide_interval(dtype):
    lower = -np.geomspace(1e3, 1e6, 64, dtype=dtype)[:, None]
    upper = -np.linspace(1, 2, 64, dtype=dtype)[:, None]
    out = jaxcut.relax(lambda x: jnp.abs(jnp.exp(x[0]) - 0.0625))(upper, lower, upper)
    assert (out.over >= np.exp(upper[:, 0].astype(float)) - 0.0625).all()


def underflowing(x):
    """A value, a slope or a width underflows in each, and a later factor is large."""
    small, other, large, wide, flat = x
    return jnp.stack(
        [
            (small * other) * large,
            (1e-20 * small + 1e-20 * other) * large,
            (small * other + other * other) * large,
            (wide * small) * other,
            (jnp.abs(wide) * small) * (other * 1e-17),
            jnp.maximum(-wide, small) * large,
            (large / (1 + flat**2)) * flat,
        ]
    )


@everywhere
@pytest.mark.parametrize(
    ("method", "is_alone"),
    [("mccormick", True), ("mccormick", False), ("composite", False)],
)
def test_an_underflow_that_is_multiplied_up(method, is_alone, dtype):
    """One function at a time is unrolled, and all together are a loop."""
    skip_compiling(method == "composite")
    info = np.finfo(dtype)
    small, large = info.tiny**0.5 / 10, info.max**0.8
    lower = np.array([small, small, large, 0, 0], dtype)
    upper = np.array([small, small, large, large, info.smallest_subnormal], dtype)
    x = np.array([lower, upper])
    x[:, -1] = 0
    exact = np.vectorize(lambda x: Fraction(float(x)))
    s, _, big, _, _ = exact(x[0])
    for k in range(7) if is_alone else [slice(None)]:
        out = jaxcut.relax(lambda x, k=k: jnp.atleast_1d(underflowing(x)[k]), method)(
            x, lower, upper
        )
        under, over, *slopes = map(exact, out)
        for i, j in np.ndindex(2, 2):
            step, weight = exact(x[j]) - exact(x[i]), exact(dtype(1e-20))
            values = [
                s * s,
                2 * weight * s,
                2 * s * s,
                j * s * s,
                j * s * s * exact(dtype(1e-17)),
                s,
                0,
            ]
            values = (big * np.array(values))[k]
            assert (under[i] + slopes[0][i] @ step <= values).all(), k
            assert (over[i] + slopes[1][i] @ step >= values).all(), k


@on_both
def test_a_slope_that_underflows_over_a_wide_interval():
    def f(x):
        return x[0] * ((x[1] - 0.75) * (1.25 - 2 * x[0])) ** -2

    lower, upper = np.array([[-4e19, -3e10], [7e-16, -0.25]], np.float32)
    out = jaxcut.relax(f, "mccormick")(lower, lower, upper)
    assert out.over + out.over_gradient @ (upper - lower) >= f(upper.astype(float))


@on_both
def test_a_subnormal_point_on_a_steep_plane():
    x = np.array([[1e-38, 1e4], [-1e-38, 1e4]], np.float32)
    out = jaxcut.relax(lambda x: x[0] * x[1] ** 7, "mccormick")(x, x, x)
    values = x[:, 0].astype(float) * 1e28
    assert (out.under <= values).all() and (values <= out.over).all()


@on_both
def test_an_output_that_overflows_leaves_the_others_tight():
    def several(x):
        return jnp.stack([x[0] * x[1], *(jnp.exp(k * x[2]) * x[0] for k in range(1, 9))])

    out = jaxcut.relax(several, "mccormick")(*np.array([[1.0, 2, 705], [1, 1, 705], [3, 3, 705]]))
    np.testing.assert_allclose([out.under[0], out.over[0]], 2, 1e-12)


def test_floor_is_refused_by_name():
    with pytest.raises(jaxcut.ModelError, match="floor"):
        jaxcut.relax(lambda x: jnp.floor(x[0]))([1.5], 0, 3)


@on_both
def test_a_variable_exponent_holds_at_negative_bases_and_at_zero():
    relaxed, rng = jaxcut.relax(lambda v: v[0] ** v[1], "mccormick"), np.random.default_rng(0)
    x = np.c_[rng.choice([-2, -0.3, -1e-30, 0, 0.5, 3], 200), rng.integers(-3, 5, 200)]
    x = x[(x[:, 0] != 0) | (x[:, 1] >= 0)]
    lower, upper = x + rng.choice([0, 0.1, 2], (2, *x.shape)) * [[[-1]], [[1]]]
    out, value = relaxed(x, lower, upper), x[:, 0] ** x[:, 1]
    assert (out.under <= value).all() and (value <= out.over).all()
    assert np.isfinite(out[2:]).all()
    is_point = (lower == upper).all(1) & (x[:, 0] != 0)
    assert np.array(out[:2])[:, is_point] == pytest.approx(np.tile(value[is_point], (2, 1)))


@pytest.mark.parametrize("method", ["mccormick", "composite"])
def test_a_variable_exponent_loses_nothing_on_a_nonnegative_base(method):
    x, box = np.random.default_rng(0).uniform(1, 2, (16, 2)), ([[0, 1]] * 8 + [[1, -1]] * 8, 2)
    with jaxcut.use_backend("numpy"):
        own = jaxcut.relax(lambda v: v[0] ** v[1], method)(x, *box)
        plain = jaxcut.relax(lambda v: jnp.exp(v[1] * jnp.log(v[0])), method)(x, *box)
    assert np.array(own[:2]) == pytest.approx(np.array(plain[:2]), abs=1e-9)
