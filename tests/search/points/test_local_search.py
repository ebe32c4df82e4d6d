"""Ipopt's derivatives and points, dives, and annealing."""

import itertools
import math

import casadi
import numpy as np
import pytest
from reference import evaluate_subexprs
from regions import model_of
from zoo import random_model

import jaxcut
from jaxcut._operators.table import OPERATORS
from jaxcut._search.budget import Budget
from jaxcut._search.points import casadi_graph
from jaxcut._search.points.annealing import BinaryQuadratic
from jaxcut._search.points.incumbents import Incumbents
from jaxcut._search.presolve.reduction import Presolved
from jaxcut._search.region import plain_root


def assert_derivatives(model, x):
    """Against differences of values that another evaluator gives."""
    outputs, size = np.r_[model.objective, model.rows], len(x)
    graph = casadi_graph.CasadiGraph(model.graph, size, outputs)
    weights = np.random.default_rng(0).normal(size=len(outputs))
    parts = [graph.values, graph.gradients, graph.hessian(casadi.SX(weights))]
    values, gradients, hessian = map(np.array, casadi.Function("f", [graph.x], parts)(x))

    def at(y):
        return np.array(evaluate_subexprs(model, y))[outputs]

    steps, scale = 1e-4 * np.eye(size), 1 + np.abs(at(x)).max() + np.abs(hessian).max()
    first = [(at(x + h) - at(x - h)) / 2e-4 for h in steps]
    second = [
        [weights @ (at(x + h + k) - at(x + h - k) - at(x - h + k) + at(x - h - k)) for k in steps]
        for h in steps
    ]
    np.testing.assert_allclose(values[0], at(x), atol=1e-12 * scale)
    np.testing.assert_allclose(gradients, first, atol=1e-5 * scale)
    np.testing.assert_allclose(hessian, np.triu(second) / 4e-8, atol=1e-4 * scale)


@pytest.mark.parametrize("seed", range(6))
def test_derivatives_of_random_models(seed):
    model = random_model(seed, terms=12, variables=3)
    assert_derivatives(model, np.random.default_rng(seed).uniform(model.lower, model.upper))


@pytest.mark.parametrize("name", [x.name for x in OPERATORS[1:]])
def test_derivatives_of_each_operator(name):
    shift = 1 if name == "acosh" else 0
    model = model_of(lambda x, y: (x * y + shift).apply(name) * x**1.5, (0, 1), (0, 1))
    assert_derivatives(model, np.array([0.6, 0.7]))


@pytest.mark.parametrize("extra", [0, 3])
def test_dependent_equations_even_more_than_variables(extra, capfd):
    def rows(x, y, z):
        more = [(k + 3) * x + (k + 3) * y == k + 3 for k in range(extra)]
        return [x + y == 1, x * z + y * z == z, *more]

    model = model_of(lambda x, y, z: (x - 0.3) ** 2 - z * y, (0, 1), (0, 1), (0, 0.2), rows=rows)
    assert jaxcut.local_search(model, [0.9, 0.9, 0.1]).objective == pytest.approx(-0.15, abs=1e-5)
    assert capfd.readouterr() == ("", "")


def chain(size):
    """A dense row, and a variable that is in all others. The optimum has x = 2 / size."""
    builder = jaxcut.ModelBuilder()
    x, t = [builder.variable(None, 0, 1) for _ in range(size)], builder.variable("t", 0, 1)
    for each in x:
        builder.constrain(each**2 <= t)
    builder.constrain(sum(x) >= 2)
    builder.minimize(t * size**2)
    return builder.build()


def test_thousands_of_variables():
    assert jaxcut.local_search(chain(3000), np.ones(3001)).objective == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize(("limit", "objective"), [(20, 0), (0, 100)])
def test_a_dense_hessian_is_estimated_and_a_dense_jacobian_gets_no_search(
    monkeypatch, limit, objective
):
    monkeypatch.setattr(casadi_graph, "MAX_ENTRIES", limit)
    model = model_of(lambda *x: (sum(x) - 2) ** 2, *[(0, 2)] * 6)
    assert jaxcut.local_search(model, [2] * 6).objective == pytest.approx(objective, abs=1e-6)


def test_a_dive_reaches_a_point_that_rounding_misses():
    """Each of six jobs takes one of four machines, and the relaxation spreads them evenly."""
    builder = jaxcut.ModelBuilder()
    x = np.array([[builder.variable(None, 0, 1, integer=True) for _ in range(4)] for _ in range(6)])
    for job in x:
        builder.constrain(job.sum() == 1)
    builder.minimize(sum(load**2 for load in x.sum(0)))
    found = Incumbents(root := plain_root(builder.build()), Budget(None))
    found.solves_mips = False
    found.offer(np.full(24, 0.25))
    assert found.x is None
    found.look(root, root.program, np.full(24, 0.25), 1, math.inf)
    assert found.objective == 10


@pytest.mark.parametrize(("seed", "sense"), [(0, "min"), (1, "max"), (2, "min")])
def test_annealing_finds_the_best_of_a_few_binaries(seed, sense):
    Q, count = np.triu(np.random.default_rng(seed).normal(size=(12, 12))), 4 * (seed == 2)
    model = model_of(
        lambda *x: np.array(x) @ np.triu(Q, 1) @ x + Q.diagonal() @ x,
        *[(0, 1)] * 12,
        rows=lambda *x: [sum(x) == count] * bool(count),
        sense=sense,
        integer=range(12),
    )
    found = Incumbents(plain_root(Presolved(model, 0).model), Budget(None))
    found.guess()
    every = np.array([x for x in itertools.product([0, 1], repeat=12) if count in (0, sum(x))])
    values = (every @ Q * every).sum(1) * (1 if sense == "min" else -1)
    assert found.objective == pytest.approx(values.min())


def test_annealing_leaves_other_models_alone():
    cubic = model_of(lambda x, y, z: x * y * z, *[(0, 1)] * 3, integer=range(3))
    assert BinaryQuadratic.of(plain_root(cubic)) is None


def test_a_row_with_large_coefficients_is_met_where_bounds_are_active():
    def rows(x, y, z):
        return [z == 1e7 * x + y]

    model = model_of(lambda x, y, z: z + (y - 2) ** 2, (1, 2), (1, 2), (0, 1e8), rows=rows)
    x, y, z = jaxcut.local_search(model, [1.5, 1.5, 0]).x
    assert (x, y) == pytest.approx((1, 1.5), abs=1e-3) and abs(z - 1e7 * x - y) < 1e-6
