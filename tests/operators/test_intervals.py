"""Interval arithmetic against exact rationals and mpmath."""

import itertools
import math
import operator
from fractions import Fraction

import jax
import mpmath
import numpy as np
import pytest
from backends import everywhere, run, running
from curves import KINDS, SPECIAL, cases, exact, failures

from jaxcut._backend import outward
from jaxcut._backend.namespace import xp
from jaxcut._backend.outward import Interval
from jaxcut._operators import intervals
from jaxcut._operators.curves import SMALL_POWER, Curves


def numbers(dtype):
    info = np.finfo(dtype)
    sizes = [info.tiny, 1.5 * info.tiny, info.tiny**0.52, 1e-20, 0.1, 1 / 3, 1, 3, 1e20, info.max]
    return np.array([-np.inf, *np.negative(sizes[::-1]), 0, *sizes, np.inf], dtype)


def boxes(dtype, count=3000):
    """Pairs of intervals, and a finite point of each."""
    rng = np.random.default_rng(0)
    values = numbers(dtype)
    lower, point, upper = np.sort(rng.choice(values, (3, 2, count)), axis=0)
    point = np.where(rng.random(point.shape) < 0.5, point, lower)
    keep = np.isfinite(point).all(0)
    return [Interval(lower[i, keep], upper[i, keep]) for i in (0, 1)], point[:, keep].tolist()


def assert_holds(bounds, values):
    for lower, value, upper in zip(
        bounds.lower.tolist(), values, bounds.upper.tolist(), strict=True
    ):
        assert lower <= value <= upper


@everywhere
@pytest.mark.parametrize(
    ("rule", "operation"),
    [
        (intervals.add, operator.add),
        (intervals.subtract, operator.sub),
        (intervals.multiply, operator.mul),
        (intervals.maximum, max),
    ],
)
def test_operations_enclose_the_exact_result(dtype, rule, operation):
    (p, q), points = boxes(dtype)
    result = run(rule, dtype, p, q)
    assert_holds(
        result, [operation(Fraction(x), Fraction(y)) for x, y in zip(*points, strict=True)]
    )


@everywhere
def test_a_factor_is_kept(dtype):
    (p, q), points = boxes(dtype)
    product = run(intervals.multiply, dtype, Interval(*np.array([points[0]] * 2, dtype)), q)
    assert_holds(run(intervals.factor_of, dtype, product, q), points[0])
    with running(dtype):
        assert_holds(intervals.operand_of_maximum(intervals.maximum(p, q), q), points[0])


@pytest.mark.parametrize(
    ("rule", "p", "q", "expected"),
    [
        (intervals.multiply, (0, 0), (-math.inf, math.inf), (0, 0)),
        (intervals.subtract, (1, 1), (0, 1), (0, 1)),
        (intervals.factor_of, (1, math.inf), (0, 1), (1, math.inf)),
        (intervals.factor_of, (1, 1), (-1, 0), (-math.inf, -1)),
        (intervals.factor_of, (0, 1), (0, 1), (-math.inf, math.inf)),
    ],
)
def test_exact_ends_stay_exact(rule, p, q, expected):
    p, q = (Interval(*jax.numpy.array(x, float)) for x in (p, q))
    assert tuple(map(float, rule(p, q))) == expected


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_host_bounds_round_outward(dtype):
    x = np.array([0.1, -0.1, 1e-320, -1e-320, 1e-40, 1e300, -1e300, 0, np.inf])
    lower, upper = outward.rounded(Interval(x, x), np.dtype(dtype))
    assert (lower <= x).all() and (x <= upper).all()
    assert all(v == 0 or abs(v) >= np.finfo(dtype).tiny for v in [*lower, *upper])


@everywhere
def test_image_and_preimage_keep_every_point(dtype):
    case = cases(dtype)
    box = Interval(case.lower, case.upper)

    def both_ways(curves, box, x):
        whole, single = (intervals.image(curves, own) for own in (box, Interval(x, x)))
        back = xp.vmap(lambda *y: intervals.preimage(curves, Interval(*y), box))(*single)
        return whole, single, back

    whole, single, back = run(both_ways, dtype, case.curves, box, case.x)
    for bounds, values in ((whole, case.f), (single, case.f), (back, case.x)):
        lower, upper = np.asarray(bounds, float)
        assert not np.isnan([lower, upper]).any()
        assert failures(((values < lower) | (values > upper)) & case.defined, case) == []


def test_images_are_tight(x64):
    case = cases(np.float64)
    lower, upper = np.asarray(jax.jit(intervals.image)(case.curves, Interval(*case[1:3])))
    for kind, box, expected in [
        (("power", 2), (-1, 1), (0, 1)),
        (("power", -1), (-1, 0), (-math.inf, -1)),
        (("power", -1), (-1, 1), (-math.inf, math.inf)),
        (("power", -2), (-1, 1), (1, math.inf)),
        (("log", 0), (-1, 1), (-math.inf, 0)),
        (("xlogx", 0), (0, 1), (-1 / math.e, 0)),
        (("sin", 0), (1, 2), (math.sin(1), 1)),
        (("cos", 0), (-4, 9), (-1, 1)),
        (("tan", 0), (1, 2), (-math.inf, math.inf)),
        (("tan", 0), (-1, 1), (-math.tan(1), math.tan(1))),
        (("exp", 0), (0, 800), (1, math.inf)),
    ]:
        place = KINDS.index(kind), SPECIAL.index(box)
        assert (lower[place], upper[place]) == pytest.approx(expected), kind


@everywhere
def test_the_table_states_the_error_of_each_formula(dtype):
    """No back end's functions are correctly rounded, so validity rests on these bounds."""
    curves, rng = cases(dtype).curves, np.random.default_rng(0)
    near_one = 1 + np.outer([-1, 1], 10.0 ** -np.arange(1, 8)).ravel()
    sizes = np.r_[10 ** rng.uniform(-12, 6, 40), rng.uniform(0, 12, 40), near_one, 0.41418]
    x = np.r_[sizes, -sizes].astype(dtype)
    value, slope = run(Curves.tangent, dtype, curves, np.tile(x, (len(KINDS), 1)))
    with running(dtype):
        found = np.array([value, slope], float)
        allowed = np.array([curves.error(value), curves.slope_error(slope)], float)
    allowed += np.finfo(dtype).tiny
    with mpmath.workdps(80):
        for (i, kind), (j, point) in itertools.product(enumerate(KINDS), enumerate(x.tolist())):
            if abs(point) == 1 or (f := exact.__wrapped__(*kind, point)) is None:
                continue
            step = mpmath.mpf(point) * 1e-35
            truth = f, (exact.__wrapped__(*kind, point + step) - f) / step
            for got, true, error in zip(found[:, i, j], truth, allowed[:, i, j], strict=True):
                overflowed = math.isinf(got) and abs(true) > np.finfo(dtype).max / 8
                assert overflowed or abs(got - true) <= error + 1e-30 * abs(f), (kind, point)


@everywhere
def test_small_whole_powers_keep_the_stated_error(dtype):
    exponents = np.array([-14.0, -3, -1, 2, 3, 7, 15])[:, None]
    curves = Curves.of(np.zeros(exponents.shape, int), exponents)
    assert curves.compiled == (SMALL_POWER,)
    rng = np.random.default_rng(0)
    x = (rng.normal(size=100) * 10.0 ** rng.integers(-25, 25, 100)).astype(dtype)
    image = run(intervals.image, dtype, curves, Interval(x[None], x[None]))
    for p, lower, upper in zip(exponents.ravel(), *np.asarray(image), strict=True):
        assert_holds(Interval(lower, upper), [Fraction(v) ** int(p) for v in x.tolist()])
