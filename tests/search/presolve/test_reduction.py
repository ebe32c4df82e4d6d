"""Presolve, against enumeration in exact arithmetic."""

import itertools
import math
import runpy
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from modes import seed_range
from reference import evaluate_subexprs
from regions import model_of

import jaxcut
from jaxcut._model.graph import PRODUCT, SUM
from jaxcut._relax.box_bounds.grid_bound import GridBound
from jaxcut._search.presolve.array_form import as_arrays
from jaxcut._search.presolve.reduction import Presolved

FREE = -math.inf, math.inf


def exactly(model, x):
    """The objective of a polynomial model, or None where a bound or a row is missed."""
    values = [*map(Fraction, x)]
    for kind, operands, weights, parameter in model.graph.subexprs[len(x) :]:
        own = [values[i] for i in operands]
        if kind == SUM:
            terms = (Fraction(w) * y for w, y in zip(weights, own, strict=True))
            values.append(sum(terms, Fraction(parameter)))
        else:
            values.append(own[0] * own[1] if kind == PRODUCT else own[0] ** int(parameter))
    bodies = [*values[: len(x)], *(values[i] for i in model.rows)]
    sides = np.c_[[model.lower, model.upper], [model.row_lower, model.row_upper]].T.tolist()
    is_met = all(low <= y <= high for y, (low, high) in zip(bodies, sides, strict=True))
    return values[model.objective] if is_met else None


def drawn(seed):
    """Five integers, and then a fixed variable and two aliases, with weights that round."""
    random, builder = np.random.default_rng(seed), jaxcut.ModelBuilder()
    x = [builder.variable(f"n{i}", -(i > 2), 1 + (i > 2), integer=True) for i in range(5)]
    x += [builder.variable("fixed", 0.3, 0.3), builder.variable("a", -1, 9), builder.variable("b")]
    builder.constrain(x[6] + x[3] == 0.5)
    builder.constrain(2 * x[7] - 2 * x[6] == 1)

    def linear():
        return sum(round(random.normal(), 1) * x[i] for i in random.choice(8, 2)) + 0.1

    def polynomial():
        i, j, k = random.choice(8, 3)
        return x[i] * linear() + 0.7 * x[j] ** 2 * x[k] + x[0] * (0.1 * x[1] - 0.2) + linear()

    body = polynomial()
    builder.constrain(body <= 2.05)
    builder.constrain(-body <= 3.05)
    builder.constrain(3 * x[4] <= 4)
    builder.minimize(polynomial() + polynomial())
    return builder.build()


@pytest.mark.parametrize("seed", seed_range(12))
def test_the_same_points_have_exactly_the_same_objectives(seed):
    stated = drawn(seed)
    presolved, count = Presolved(stated, 0), 0
    assert len(presolved.model.names) <= 7 and len(presolved.model.rows) < len(stated.rows)
    for n in itertools.product([0, 1], [0, 1], [0, 1], range(-1, 3), range(-1, 3)):
        x = np.r_[n, 0.3, 0.5 - n[3], 1 - n[3]]
        small = presolved.reduced(x)
        assert exactly(presolved.model, small) == exactly(stated, x)
        if exactly(stated, x) is not None:
            assert presolved.restored(small).tolist() == x.tolist() and presolved.accepts(small)
            count += 1
    assert count


def test_equal_products_of_binaries_become_one():
    def objective(a, b, c):
        return a**3 * (b * c) + (a * b) * c + c * (2 * a + 1) - 2 * a * c

    model = Presolved(model_of(objective, *[(0, 1)] * 3, integer=range(3)), 0).model
    goal = model.graph.subexprs[model.objective]
    assert sorted(goal.weights) == [1, 2] and np.sum(model.graph.kind == PRODUCT) == 2


@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
def test_the_objectives_own_variable_is_tight(sense, sign):
    def rows(x, t):
        return [sign * t >= (x - 1) ** 2 * (x + 2) + 3]

    model = model_of(lambda x, t: t, (0, 2), FREE, rows=rows, sense=sense)
    assert Presolved(model, 0).model.names == model.names[:1]
    result = jaxcut.solve(model, node_limit=1)
    (x, t), objective = result.x, result.objective
    assert sign * t == pytest.approx((x - 1) ** 2 * (x + 2) + 3, abs=1e-14) == sign * objective


@pytest.mark.parametrize(
    ("rows", "box", "best"),
    [
        (lambda x, t: [t >= x], (1, math.inf), 1),  # Its own bound stops it.
        (lambda x, t: [t >= x, t >= 1 - x], FREE, 0.5),
        (lambda x, t: [t == x], FREE, 0),  # The row also makes x an alias.
        (lambda x, t: [t >= 2 - x**2], (-math.inf, 0.5), 0),
    ],
)
def test_a_variable_that_something_else_holds(rows, box, best):
    result = jaxcut.solve(model_of(lambda x, t: t, (0, 2**0.5), box, rows=rows))
    assert result.status == "optimal" and result.objective == pytest.approx(best, abs=1e-6)


def test_a_term_that_vanishes_keeps_its_domain():
    model = model_of(lambda x, b: x + b * (x - 1) ** 0.5, (0, 2), (0, 0))
    result = jaxcut.solve(model)
    assert result.status == "optimal" and result.objective == pytest.approx(1, abs=1e-5)


def test_sides_that_cross_are_judged_with_the_tolerance_of_the_rows():
    def answer(least):
        model = model_of(lambda x: x**3, (0, 1), rows=lambda x: [3 * x <= 1, 3 * x >= least])
        return jaxcut.solve(model).status

    assert (answer(1 + 1e-7), answer(1.001)) == ("optimal", "infeasible")


def test_every_variable_may_go():
    result = jaxcut.solve(model_of(lambda x, y: np.exp(x) * y, (0, 0), (2, 2)))
    assert (result.status, result.objective, result.x.tolist()) == ("optimal", 2, [0, 2])


def test_a_users_rule_sees_the_stated_variables():
    shapes = set()

    def rule(nodes):
        shapes.add(nodes.lower.shape[1])
        return jaxcut.branching.widest(nodes)

    model = model_of(lambda x, c, y: np.sin(5 * x * y) + c * x * y, (0, 2), (0.1, 0.1), (0, 2))
    assert jaxcut.solve(model, branching=rule).status == "optimal" and shapes == {3}


@pytest.mark.parametrize(("width", "bounding"), [(8, "device"), (20, "arrays")])
def test_a_network_becomes_a_function_of_its_inputs(width, bounding):
    example = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "networks.py"))
    model, (*hidden, last) = (
        example["build"]("tanh", [2, width, width]),
        example["layers"]([2, width, width]),
    )

    def output(x):
        for W, b in hidden:
            x = np.tanh(W @ x + b)
        return (last[0] @ x + last[1])[0]

    assert Presolved(model, 20).model.names == ("x0", "x1")
    result, best = (
        jaxcut.solve(model),
        scipy.optimize.brute(output, [(-2, 2)] * 2, Ns=81, finish=None),
    )
    assert result.status == "optimal" and result.bound <= result.objective <= output(best) + 1e-6
    assert output(result.x[:2]) == pytest.approx(result.objective)
    assert (len(result.x), result.bounding) == (2 + 2 * width, bounding)


@pytest.mark.parametrize("seed", range(3))
def test_arrays_have_the_values_of_the_graph(seed):
    random, builder = np.random.default_rng(seed), jaxcut.ModelBuilder()
    x = [builder.variable(None, -1, 1) for _ in range(3)]
    steps = [np.tanh, np.sin, abs, np.square, lambda y: np.maximum(y, x[0]), lambda y: y * x[1]]
    for _ in range(3):
        x += [steps[k % 6](random.normal(size=len(x)) @ x / 3 + 0.1) for k in range(24)]
    builder.constrain(x[-1] + x[0] <= 1)
    builder.constrain(x[5] >= -1)
    builder.maximize(sum(x[-9:]))
    model, point = builder.build(), random.uniform(-1, 1, 3)
    traced = as_arrays(model)
    assert traced.sense == "max" and traced.row_upper.tolist() == model.row_upper.tolist()
    own, other = (
        np.array(evaluate_subexprs(each, point))[[each.objective, *each.rows]]
        for each in (model, traced)
    )
    np.testing.assert_allclose(own, other, atol=1e-12)


def test_an_objective_behind_its_own_variable_keeps_its_grid():
    builder = jaxcut.ModelBuilder()
    x, t = [builder.variable(f"x{i}", 1, 2) for i in range(12)], builder.variable("t")
    builder.constrain(t >= sum(x[i - 1] ** 2 * x[i] ** 3 for i in range(12)))
    builder.minimize(t - 30 * sum(x))
    assert GridBound.suits(Presolved(builder.build(), 0).model)
