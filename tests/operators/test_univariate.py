"""Envelopes of the operators: valid against mpmath, and as tight as the hull of a dense sample."""

import mpmath
import numpy as np
import pytest
import scipy.spatial
from backends import everywhere, on_both, run
from curves import KINDS, SPECIAL, cases, failures
from reference import apply

from jaxcut._backend.namespace import xp
from jaxcut._operators import univariate


def lines(curves, lower, upper, sign, x):
    on, both = univariate.envelopes(curves, lower, upper)
    sign = xp.full_like(lower, sign)
    line = univariate.line_at(curves, on, sign, both.side(sign), x)
    return line.slope, univariate.intercept(curves, on, sign, line.slope, line.point)


def intercepts(curves, lower, upper, sign, slope, hint):
    on = univariate.span(curves, lower, upper)
    return univariate.intercept(curves, on, xp.full_like(lower, sign), slope, hint)


def assert_below(case, sign, slope, constant):
    slope, constant = np.asarray(slope, float), np.asarray(constant, float)
    assert not np.isnan(constant[np.isfinite(slope)]).any()
    usable = np.isfinite(slope) & np.isfinite(constant)
    with mpmath.workdps(60):
        x = np.frompyfunc(mpmath.mpf, 1, 1)(case.x.astype(float))
        for m, c, use in zip(slope, constant, usable, strict=True):
            above = x * np.where(use, m, 0) + np.where(use, c, 0) > sign * case.f
            assert failures(above & use & case.defined, case) == []


@pytest.mark.parametrize("sign", [1, -1])
@everywhere
def test_lines_are_valid(dtype, sign):
    case = cases(dtype)
    assert_below(case, sign, *run(lines, dtype, *case[:3], sign, case.x[::7]))


@pytest.mark.parametrize("sign", [1, -1])
@on_both
def test_any_slope_and_hint_give_a_valid_intercept(sign):
    case, rng = cases(np.float64), np.random.default_rng(1)
    slope, hint = rng.normal(size=(2, 3, *case.lower.shape)) * [[[0.3]], [[1]], [[5]]]
    assert_below(case, sign, slope, run(intercepts, np.float64, *case[:3], sign, slope, hint))


@pytest.mark.parametrize("sign", [1, -1])
@on_both
def test_lines_reach_the_true_envelope(sign):
    case = cases(np.float64)
    x = case.x[::7]
    slope, constant = run(lines, np.float64, *case[:3], sign, x)
    checked = 0
    for (i, j), lower in np.ndenumerate(case.lower):
        name, parameter = KINDS[i]
        sample = np.linspace(lower, case.upper[i, j], 801) if j >= len(SPECIAL) else None
        if sample is None or not case.defined[:, i, j].all():
            continue
        f = sign * np.array([apply(name, v, parameter) for v in sample])
        if np.abs(f).max() > 40 or np.abs(np.diff(f)).max() > 0.3:
            continue
        planes = scipy.spatial.ConvexHull(np.c_[sample, f], qhull_options="QJ").equations
        a, b, c = planes[planes[:, 1] < -1e-6].T
        expected = ((a * x[:, i, j, None] + c) / -b).max(1)
        found = slope[:, i, j] * x[:, i, j] + constant[:, i, j]
        assert found == pytest.approx(expected, abs=5e-3), (name, parameter, lower, sample[-1])
        checked += 1
    assert checked > 300


@on_both
def test_tangents_need_no_bounds():
    case = cases(np.float64)
    x = np.full(case.x[::7].shape, 1.5)
    slope, constant = run(lines, np.float64, *case[:3], 1, x)
    for kind in [("power", 2.0), ("exp", 0.0), ("abs", 0.0), ("cosh", 0.0)]:
        place = 0, KINDS.index(kind), SPECIAL.index((-np.inf, np.inf))
        assert 1.5 * slope[place] + constant[place] == pytest.approx(apply(kind[0], 1.5, kind[1]))
