"""The .nl reader against Pyomo, which writes the file and evaluates the same model."""

import math
import random

import numpy as np
import pytest
from reference import evaluate_subexprs

from jaxcut._formats import read

pyo = pytest.importorskip("pyomo.environ")

FUNCTIONS = [pyo.exp, pyo.log, pyo.log10, pyo.sqrt, pyo.sin, pyo.cos, pyo.tan, pyo.sinh, pyo.cosh]
FUNCTIONS += [pyo.tanh, pyo.asin, pyo.acos, pyo.atan, pyo.asinh, pyo.atanh, abs]
FUNCTIONS += [lambda x: pyo.acosh(x + 1), lambda x: 2**x, lambda x: x**x, lambda x: 1 / x]


def random_model(rng):
    """Variables of every kind, nonlinear in rows, in the objective, in both and in neither."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(16))
    for x in m.x.values():
        x.domain = rng.choice([pyo.Reals, pyo.NonNegativeReals, pyo.Integers, pyo.Binary])
        x.setub(rng.choice([None, 3, 7]))
        x.set_value(rng.uniform(0.1, 0.9), skip_validation=True)

    def term(function):
        return rng.gauss() * function(m.x[rng.randrange(7)]) * m.x[rng.randrange(7)]

    m.inner = pyo.Expression(expr=term(pyo.sin) + 2 * m.x[0] + 1)
    m.outer = pyo.Expression(expr=m.inner**2 - m.x[1])
    m.rows = pyo.ConstraintList()
    for function in FUNCTIONS:
        lower, upper = rng.choice([(-1, 2.5), (None, 4), (0.5, None), (3, 3)])
        m.rows.add((lower, term(function) + rng.choice([0, m.inner, m.x[0] * m.outer]), upper))
    m.rows.add(sum(rng.gauss() * x for x in m.x.values()) + 2 <= 9)
    squares = sum(m.x[i] ** 2 for i in range(5, rng.randrange(6, 13)))
    m.goal = pyo.Objective(expr=squares + m.outer + 3 * m.x[15] - 4, sense=rng.choice([1, -1]))
    return m


def sides(component):
    lower, upper = component.lb, component.ub
    return np.array([-math.inf if lower is None else lower, math.inf if upper is None else upper])


@pytest.mark.parametrize("seed", range(12))
def test_a_model_written_by_pyomo(tmp_path, seed):
    source = random_model(random.Random(seed))
    options = {"symbolic_solver_labels": True, "export_defined_variables": bool(seed % 3)}
    source.write(str(tmp_path / "model.nl"), io_options=options)
    model = read(tmp_path / "model.nl")

    variables = [source.find_component(name) for name in model.names]
    assert (len(variables), len(model.rows)) == (len(source.x), len(source.rows))
    assert model.integer.tolist() == [x.is_integer() for x in variables]
    assert np.array_equal(np.c_[model.lower, model.upper], [sides(x) for x in variables])

    values = evaluate_subexprs(model, [x.value for x in variables])
    assert model.sense == ("min" if source.goal.is_minimizing() else "max")
    assert values[model.objective] == pytest.approx(pyo.value(source.goal), rel=1e-12)
    # The writer moves a body's constant to the sides, so only the slacks are comparable.
    slacks = np.c_[model.row_lower, model.row_upper] - np.array(values)[model.rows, None]
    rows = [source.find_component(name) for name in model.row_names]
    expected = [sides(row) - pyo.value(row.body) for row in rows]
    assert slacks == pytest.approx(np.array(expected), abs=1e-12)
