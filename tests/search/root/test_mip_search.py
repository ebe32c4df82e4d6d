"""HiGHS's search of the relaxation, against enumeration and the proven tree."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from modes import seed_range
from regions import model_of, solved

import jaxcut
from jaxcut._lp import milp
from jaxcut._lp.highs import MipState
from jaxcut._search.root import mip_relaxation
from jaxcut._search.tree import tree_search


@pytest.fixture(autouse=True)
def straight_to_the_mip(monkeypatch):
    """Small models are else solved before it."""
    monkeypatch.setattr(tree_search, "MAX_DEVICE_VARIABLES", 0)
    monkeypatch.setattr(tree_search, "EFFORT", 1e-9)


def knapsack(seed, sense="min", size=12):
    """A quadratic one, and its optimum."""
    random, sign = np.random.default_rng(seed), 1 if sense == "min" else -1
    Q, weights = np.triu(random.normal(size=(size, size)), 1), random.uniform(1, 2, size)
    model = model_of(
        lambda *x: sign * (np.array(x) @ Q @ x),
        *[(0, 1)] * size,
        rows=lambda *x: [weights @ x <= 8, weights[::-1] ** 2 @ x >= 11],
        sense=sense,
        integer=range(size),
    )
    x = np.array([*itertools.product([0, 1], repeat=size)])
    x = x[(x @ weights <= 8) & (x @ weights[::-1] ** 2 >= 11)]
    return model, sign * (x @ Q * x).sum(1).min()


@pytest.mark.parametrize(("seed", "sense"), [(0, "min"), (1, "max")])
def test_the_result_says_what_is_proven(seed, sense):
    (model, best), sign = knapsack(seed, sense), 1 if sense == "min" else -1
    usual, proven = jaxcut.solve(model), jaxcut.solve(model, proven=True)
    for result in (usual, proven):
        assert result.status == "optimal" and result.objective == pytest.approx(best)
    assert sign * usual.proven_bound < sign * usual.bound <= sign * best + 1e-12
    assert proven.proven_bound == proven.bound


def mixed(seed):
    """Three binaries that switch terms in two continuous variables."""
    w = np.random.default_rng(seed).normal(size=8)

    def objective(x, y, a, b, c):
        switched = w[0] * a * x + w[1] * b * np.sin(2 * y) + w[2] * c * x * y + w[3] * a * b
        return switched + w[4] * x * y + w[5] * np.exp(x) * y + w[6] * x**3 / 4 + w[7] * c

    def slack(x, y, a, b, c):
        return 1 + a + b - c - x * y

    box = [(-1, 2), (-2, 1.5), *[(0, 1)] * 3]
    model = model_of(objective, *box, rows=lambda *x: [slack(*x) >= 0], integer=[2, 3, 4])
    grid = np.meshgrid(np.linspace(-1, 2, 301), np.linspace(-2, 1.5, 351), *[[0, 1]] * 3)
    return model, objective(*grid)[slack(*grid) >= 0].min()


@pytest.mark.parametrize("seed", seed_range(6))
def test_no_bound_on_the_way_passes_a_point(seed):
    (model, best), bounds = mixed(seed), []
    result = jaxcut.solve(model, on_progress=lambda now: bounds.append(now.bound))
    assert result.status == "optimal" and result.objective <= best + 1e-4 * max(abs(best), 1)
    assert max(bounds) <= best + 1e-9


@pytest.mark.parametrize("seed", seed_range(3))
def test_uneven_breakpoints_keep_every_point_and_tighten(seed):
    model = model_of(lambda x, y: np.sin(3 * x) * y + x * y - x**2, (-1, 2), (-2, 1))
    (region, solver, *_), random = solved(model), np.random.default_rng(seed)
    places = {i: np.unique([0, 64, *random.integers(64, size=4)]) for i in range(2 - seed % 2)}
    program = mip_relaxation.completed(region, solver.program, 64, places)

    def least(program, y=()):
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[: len(y)] = upper[: len(y)] = y
        rows = program.A, program.row_lower, program.row_upper
        return scipy.optimize.milp(
            program.cost, integrality=program.integer, bounds=(lower, upper), constraints=rows
        ).fun

    for y in region.extended(random.uniform(model.lower, model.upper, (8, 2))).T:
        assert least(program, y[: region.lasting]) is not None
    assert least(program, [0.3, -0.4]) > least(solver.program, [0.3, -0.4]) + 0.5


def test_a_claim_that_a_point_refutes_is_dropped(monkeypatch):
    (model, best), searched = knapsack(0), milp.searched

    def lying(program, start, nodes, deadline, goes_on):
        goes_on(MipState(best + 0.01, np.inf, 1, None))
        return searched(program, start, nodes, deadline, lambda now: goes_on(now) or True)

    monkeypatch.setattr(milp, "searched", lying)
    result = jaxcut.solve(model)
    assert result.objective == pytest.approx(best) and result.bound <= best + 1e-12


def test_a_badly_scaled_model_gets_a_proven_bound():
    def rows(x, y, a, b):
        return [x <= 1e-8 * a, y <= 1e13 * b, a + b <= 1.5]

    model = model_of(
        lambda x, y, a, b: -1e8 * x - 1e-13 * y + a * b / 3,
        (0, 1),
        (0, 1e13),
        (0, 1),
        (0, 1),
        rows=rows,
        integer=[2, 3],
    )
    result = jaxcut.solve(model)
    assert result.bound == result.proven_bound <= -1


def test_its_nodes_count_and_a_callbacks_error_gets_through():
    model = knapsack(3, size=14)[0]
    assert jaxcut.solve(model, node_limit=1).nodes <= 1

    def fail(now):
        if now.gap < 1e-3:
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        jaxcut.solve(model, on_progress=fail)


def test_a_relu_network_with_big_m_rows():
    example = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "networks.py"))
    result, (*hidden, last) = (
        jaxcut.solve(example["build"]("relu", [2, 8, 8])),
        example["layers"]([2, 8, 8]),
    )
    x = np.reshape(np.meshgrid(*[np.linspace(-2, 2, 401)] * 2), (2, -1))
    for W, b in hidden:
        x = np.maximum(W @ x + b[:, None], 0)
    best = (last[0] @ x + last[1]).min()
    assert result.status == "optimal" and best - 0.01 < result.bound <= best + 1e-9
