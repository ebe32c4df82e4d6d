"""The cut loop, on problems whose answers are known."""

import math

import numpy as np
import pytest
import scipy.optimize
from reference import evaluate_nodes

import jaxcut

pytestmark = pytest.mark.usefixtures("unoptimised")

INF, FREE = math.inf, (-math.inf, math.inf)


def model_of(objective, *box, rows=lambda *_: (), sense="min"):
    builder = jaxcut.ModelBuilder()
    x = [builder.variable(name, *pair) for name, pair in zip("xyz", box, strict=False)]
    for row in rows(*x):
        builder.constrain(row)
    (builder.minimize if sense == "min" else builder.maximize)(objective(*x))
    return builder.build()


# The least of x ** p + c * x is where the slope vanishes.
def least_of_power(p, c):
    x = (-c / p) ** (1 / (p - 1))
    return x**p + c * x


# A problem, its box, its optimum, and how close the bound must come.
HARD = {
    "concave side of 1/x": (lambda x: 1 / x, [(-2, -1)], -1, 1e-9),
    "a point as the box": (np.exp, [(2, 2)], math.e**2, 1e-9),
    "a bound from the domain": (
        lambda x: x**1.852 - x,
        [(-INF, 4)],
        least_of_power(1.852, -1),
        1e-5,
    ),
    "cancellation": (lambda x: x**3 - 26116350.75 * x, [(2950, 2951)], -51370861925.25, 50),
    "steep and flat": (lambda x: x**-3.5 + x, [(0.001, 200)], least_of_power(-3.5, 1), 1e-4),
    "even powers across zero": (lambda x: x**4 - 2 * x**2, [(-2, 2)], -1, 0.1),
    "a square": (lambda x: x * x, [(-2, 6)], 0, 0),
    "a quotient of a product": (lambda x, y: 1 / (x * y), [(1, 2), (1, 2)], 0.25, 1e-9),
    "zero times infinity": (lambda x, y: x * y, [(0, 0), FREE], 0, 0),
    "a box beyond the domain": (lambda x: -np.log(x), [(-1, 1)], 0, 1e-9),
    "overflow": (lambda x: np.exp(x) - 2 * x, [(0, 800)], 2 - 2 * math.log(2), 1e-5),
    "an infinite factor": (lambda x: x * np.log(x), [(0, 1)], -1 / math.e, 1e-9),
    "infinite slopes": (lambda x: x - np.arcsin(x), [(-1, 1)], 1 - math.pi / 2, 1e-5),
    "an infinite slope at zero": (lambda x: np.sqrt(x) - x, [(0, 4)], -2, 1e-9),
    "a root near zero": (lambda x: 50 * x - np.sqrt(x), [(0, 4)], -0.005, 1e-5),
    "no bounds": (lambda x, y: x**2 - 100 * x + np.exp(y) - y, [FREE, FREE], -2499, 1e-3),
    "a cube across zero": (lambda x: x**3 - 3 * x, [(-1.5, 3)], -2, 1e-5),
    "a subtree among others": (lambda x, y: x**4 + y - 2 * x**2, [(-2, 2), (0, 1)], -1, 0.1),
    "a subtree's own bounds": (lambda x, y: -(x - x**2) * y, [(0, 1), (1, 2)], -0.5, 0.01),
    "a maximum from below": (lambda x, y: np.maximum(x, y) - (x + y) / 2, [FREE, (0, 1)], 0, 1e-9),
    "a maximum from above": (lambda x, y: x + y - np.maximum(x, y), [(0, 2), (1, 3)], 0, 1e-9),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_cases(name):
    objective, box, optimum, tolerance = HARD[name]
    model = model_of(objective, *box)
    plain, narrowed = (jaxcut.bound(model, effort=effort).bound for effort in (0, 1))
    assert optimum - tolerance <= plain <= narrowed <= optimum + 1e-15 * abs(optimum)
    assert narrowed == pytest.approx(optimum, rel=1e-5, abs=1e-5)


def test_a_maximisation_gets_an_upper_bound():
    result = jaxcut.bound(model_of(lambda x: np.log(x) - x, (-1, 5), sense="max"))
    assert result.sense == "max" and -1 <= result.bound <= -1 + 1e-5


@pytest.mark.parametrize(
    "model",
    [
        model_of(lambda x, y: 1 / (x * y), (-1, 1), (1, 2)),
        model_of(np.tan, (1, 2)),
        model_of(lambda x: x**2, FREE, sense="max"),
        model_of(lambda x: x, FREE),
    ],
)
def test_no_finite_bound_is_a_status(model):
    result = jaxcut.bound(model)
    assert (result.status, result.bound) == ("unbounded", -INF if model.sense == "min" else INF)


@pytest.mark.parametrize(
    ("box", "rows"),
    [
        ([(-1, 1)], lambda x: [x**2 <= -1]),
        ([(1, 0)], lambda x: []),
        ([(-2, -1)], lambda x: [np.log(x) <= 5]),
        ([(-9, 9)] * 3, lambda x, y, z: [x**2 + y**2 + z**2 <= 3, x + y + z >= 3.001]),
    ],
)
def test_infeasibility_is_a_status(box, rows):
    result = jaxcut.bound(model_of(lambda x, *_: x, *box, rows=rows))
    assert (result.status, result.bound) == ("infeasible", INF)


def test_variables_without_bounds_are_named():
    model = model_of(
        lambda x, y, z: x**2 + y**2 + z, FREE, FREE, (0, INF), rows=lambda x, y, z: [x * y >= 1]
    )
    result = jaxcut.bound(model)
    assert 0 <= result.bound <= 2 and result.missing_bounds == ("x", "y")


def test_rounding_in_a_row_does_not_lose_a_whole_number():
    builder = jaxcut.ModelBuilder()
    n = builder.variable("n", 0, 10, integer=True)
    builder.constrain(0.1 * n <= 0.3)
    builder.maximize(n)
    assert jaxcut.bound(builder.build()).bound == pytest.approx(3)


@pytest.mark.parametrize("name", ["camel", "polynomial"])
def test_rounds_rise_to_a_bound_below_the_optimum(name):
    model, rounds = jaxcut.examples.load(name), []
    result = jaxcut.bound(model, on_round=rounds.append)
    optimum = scipy.optimize.differential_evolution(
        lambda x: evaluate_nodes(model, x)[model.objective], np.c_[model.lower, model.upper], seed=0
    ).fun
    bounds = [each.bound for each in rounds]
    assert bounds == sorted(bounds) and bounds[0] < bounds[-1] == result.bound <= optimum
    assert [each.number for each in rounds] == list(range(1, result.rounds + 1))
    gains = result.narrowing_gain + sum(each.gain for each in result.contributions.values())
    assert gains == pytest.approx(bounds[-1] - bounds[0], rel=0.01)


def test_a_time_limit_still_gives_a_bound():
    model = jaxcut.examples.load("polynomial")
    result = jaxcut.bound(model, time_limit=0)
    assert result.status == "time_limit" and -INF < result.bound < jaxcut.bound(model).bound
    with pytest.raises(ValueError, match="time_limit"):
        jaxcut.bound(model, time_limit=math.nan)
