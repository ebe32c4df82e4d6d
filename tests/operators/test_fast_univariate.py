"""Every operator's own rule, on ordinary and extreme intervals."""

import curves
import jax
import mpmath
import numpy as np
import pytest
from backends import everywhere, on_both, run, skip_compiling
from expressions import JAX, exact, mcpp_library

import jaxcut
from jaxcut._backend.namespace import on_numpy
from jaxcut._backend.stages import together
from jaxcut._operators import fast_bivariate
from jaxcut._operators.fast_curves import Curve
from jaxcut._operators.table import CODES
from jaxcut._relax import mccormick


def rule(kind, x, lower, upper):
    key = Curve.of(CODES[kind[0]], kind[1])

    def apply(x, lower, upper):
        p = fast_bivariate.Known((lower, -upper), (x, -x))
        floors, planes = mccormick.relaxed(key, [np.array(kind[1], x.dtype)], p, p)
        return together([*floors, *(y for plane in planes for y in plane[::2])])

    return run(apply, x.dtype, x, lower, upper)


@everywhere
@pytest.mark.parametrize("kind", curves.KINDS, ids=str)
def test_floors_and_lines_hold(kind, dtype):
    skip_compiling(dtype == np.float32 and curves.KINDS.index(kind) % 3)
    case, i = curves.cases(dtype), curves.KINDS.index(kind)
    x, f, defined = (each[:, i] for each in (case.x, case.f, case.defined))
    at = x[::3]
    results = rule(kind, at, case.lower[i], case.upper[i])
    assert not np.isnan(results).any() and np.isfinite(results[2::2]).all()
    lower, upper, *lines = map(exact, results)
    with mpmath.workdps(60):
        steps, f = exact(x)[:, None] - exact(at), f[:, None]
        for sign, floor, slope, value in ((1, lower, *lines[:2]), (-1, upper, *lines[2:])):
            holds = (floor <= sign * f) & (value + slope * steps <= sign * f)
            wrong = (defined[:, None] & ~holds.astype(bool)).any((0, 1))
            assert list(zip(case.lower[i, wrong], case.upper[i, wrong], strict=True)) == []


@on_both
@pytest.mark.parametrize("kind", curves.KINDS, ids=str)
def test_lines_follow_the_hull_of_the_graph(kind):
    """The hull of 2,000 points of the graph is at most a little higher than the envelope."""
    case, i = curves.cases(np.float64), curves.KINDS.index(kind)
    lower, upper = case.lower[i], case.upper[i]
    slopes, values = (np.array(rule(kind, case.x[::3, i], lower, upper))[k::2] for k in (2, 3))
    is_tame = (abs(lower) < 100) & (
        (lower > 1e-9) | (Curve.of(CODES[kind[0]], kind[1]).shape.lower != 0)
    )
    key, count = Curve.of(CODES[kind[0]], kind[1]), 0
    for j in np.flatnonzero(case.defined[:, i].all(0) & (upper - lower < 20) & is_tame):
        y = np.linspace(lower[j], upper[j], 2000)
        with on_numpy():
            f = np.asarray(key.value(y, kind[1]))
        if key.shape.pole and (
            np.diff(np.sign(np.diff(f))).any() or not np.isfinite(values[..., j]).all()
        ):
            continue
        for sign, slope, value in zip((1, -1), slopes[..., j], values[..., j], strict=True):
            x = case.x[::3, i, j]
            gap = sign * f[:, None] - value - slope * (y[:, None] - x)
            touches = gap <= 2e-4 * (np.ptp(f) + 1e-9 * (1 + abs(f).max())) + 1e-14
            near = 0.01 * (upper[j] - lower[j])
            # A supporting line touches the graph on both sides of its point.
            assert ((touches & (y[:, None] <= x + near)).any(0)).all(), (lower[j], upper[j])
            assert ((touches & (y[:, None] >= x - near)).any(0)).all(), (lower[j], upper[j])
        count += 1
    assert count >= 3


@pytest.mark.usefixtures("unoptimised")
def test_every_operator_is_as_tight_as_in_mcpp():
    pymcpp = pytest.importorskip("pymcpp")
    names = ["tan", "sinh", "asin", "acos", "atan", "erf", "cos"]
    functions = [lambda m, x, name=name: getattr(m, name)(x[0] * x[1]) for name in names]
    functions += [lambda m, x: m.xlogx(x[0] ** 2 + 0.1), lambda m, x: m.cos(9 * x[0] * x[1])]
    # For cosh of a relaxed operand, MC++ 5.1 reads the chord at the wrong side, which is invalid.
    functions += [lambda m, x: m.cosh(x[0])]
    functions += [lambda m, x, p=p: (x[0] * x[1] - 1.5) ** p for p in (-1, -2, -3, 5)]
    rng = np.random.default_rng(0)
    lower, upper = np.sort(rng.uniform(-0.99, 0.99, (2, 200, 2)), axis=0)
    x, library = rng.uniform(lower, upper), mcpp_library(pymcpp)
    vector = lambda x: jax.numpy.stack([f(JAX, x) for f in functions])  # noqa: E731
    out = jaxcut.relax(vector, "mccormick")(x, lower, upper)
    for k, ends in enumerate(np.stack([lower, upper, x], -1)):
        leaves = [pymcpp.McCormick(pymcpp.Interval(a, b), c) for a, b, c in ends]
        theirs = np.array([(y.cv, y.cc) for y in (f(library, leaves) for f in functions)])
        loss = np.maximum(theirs[:, 0] - out.under[k], out.over[k] - theirs[:, 1])
        assert np.flatnonzero(loss > 1e-8).tolist() == [], (ends, theirs[loss > 1e-8], loss.max())
