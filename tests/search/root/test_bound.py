"""The cut loop, on problems whose answers are known."""

import math

import numpy as np
import pytest
import scipy.optimize
from hard import FREE, HARD, INF, INFEASIBLE, STATED, UNBOUNDED, model_of
from reference import evaluate_subexprs

import jaxcut

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("name", HARD)
def test_hard_cases(name):
    objective, box, optimum, tolerance = HARD[name]
    model = model_of(objective, *box)
    plain, narrowed = (jaxcut.bound(model, effort=effort).bound for effort in (0, 1))
    assert optimum - tolerance <= plain <= narrowed <= optimum + 1e-15 * abs(optimum)
    assert narrowed == pytest.approx(optimum, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", STATED)
def test_hard_cases_with_a_sense_or_a_row(name):
    model, optimum = STATED[name]
    result = jaxcut.bound(model)
    assert 0 <= (optimum - result.bound) * (1 if model.sense == "min" else -1) < 1e-2
    solved = jaxcut.solve(model, bounding="highs")
    assert solved.status == "optimal" and solved.objective == pytest.approx(optimum, 2e-4, 1e-6)


def test_a_maximisation_gets_an_upper_bound():
    result = jaxcut.bound(model_of(lambda x: np.log(x) - x, (-1, 5), sense="max"))
    assert result.sense == "max" and -1 <= result.bound <= -1 + 1e-5


@pytest.mark.parametrize("model", UNBOUNDED)
def test_no_finite_bound_is_a_status(model):
    result = jaxcut.bound(model)
    assert (result.status, result.bound) == ("unbounded", -INF if model.sense == "min" else INF)


@pytest.mark.parametrize("model", INFEASIBLE)
def test_infeasibility_is_a_status(model):
    result = jaxcut.bound(model)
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
        lambda x: evaluate_subexprs(model, x)[model.objective],
        np.c_[model.lower, model.upper],
        seed=0,
    ).fun
    bounds = [each.bound for each in rounds]
    assert bounds == sorted(bounds) and bounds[0] < bounds[-1] == result.bound <= optimum
    assert [each.number for each in rounds] == list(range(1, result.rounds + 1))
    gains = result.narrowing_gain + sum(each.gain for each in result.contributions.values())
    assert gains == pytest.approx(bounds[-1] - bounds[0], rel=0.01)


def test_a_time_limit_still_gives_a_bound(patience):
    model = jaxcut.examples.load("polynomial")
    result = jaxcut.bound(model, time_limit=0)
    assert result.status == "time_limit" and -INF < result.bound < jaxcut.bound(model).bound
    with pytest.raises(ValueError, match="time_limit"):
        jaxcut.bound(model, time_limit=math.nan)
