"""The builder, and the model that it makes."""

import math
import pickle

import jax
import numpy as np
import pytest
from reference import evaluate_subexprs

from jaxcut import ModelBuilder, ModelError
from jaxcut._model.graph import VARIABLE

INF = math.inf


def example(weight=2.0):
    builder = ModelBuilder()
    x = builder.variable("x", 0, 2)
    growth = np.exp(x)
    np.sin(x)  # Never used.
    y = builder.variable(lower=-1, integer=True)
    builder.variable("spare", 3, 1)
    builder.constrain(growth * y >= 1, name="cover")
    builder.constrain(x + weight * y, -1, 5)
    builder.maximize(growth - y + 7)
    return builder.build()


def test_fields():
    model = example()
    assert (model.names, model.row_names) == (("x", "x1", "spare"), ("cover", "c1"))
    assert (model.lower.tolist(), model.upper.tolist()) == ([0, -1, 3], [2, INF, 1])
    assert (model.row_lower.tolist(), model.row_upper.tolist()) == ([1, -1], [INF, 5])
    assert model.integer.tolist() == [False, True, False]
    assert repr(model) == "Model(max, 3 variables, 2 rows)"
    values = np.array(evaluate_subexprs(model, [0.5, 3, 0]))
    assert values[model.rows] == pytest.approx([3 * math.exp(0.5), 6.5])
    assert values[model.objective] == pytest.approx(math.exp(0.5) + 4)


def test_the_graph_has_variables_first_and_only_what_is_used():
    nodes = example().graph.subexprs
    assert [(node.kind, node.parameter) for node in nodes[:3]] == [(VARIABLE, i) for i in range(3)]
    assert len(nodes) == 7  # And exp, a product and two sums.
    assert all(operand < i for i, node in enumerate(nodes) for operand in node.operands)


@pytest.mark.parametrize(
    ("arguments", "row"),
    [
        (lambda x, y: [x <= 1], (-INF, 5, 1)),
        (lambda x, y: [x == 2], (2, 5, 2)),
        (lambda x, y: [x >= y], (0, 2, INF)),
        (lambda x, y: [x == y], (0, 2, 0)),
        (lambda x, y: [np.float64(1) <= x], (1, 5, INF)),
        (lambda x, y: [np.float64(INF) >= x], (-INF, 5, INF)),
        (lambda x, y: [x <= np.array(4.0)], (-INF, 5, 4)),
        (lambda x, y: [(x <= np.array([1, 4]))[1]], (-INF, 5, 4)),
        (lambda x, y: [x <= 4, 1, 9], (1, 5, 4)),
        (lambda x, y: [x - x >= 1], (1, 0, INF)),
        (lambda x, y: [7, 0, 1], (0, 7, 1)),
    ],
)
def test_rows(arguments, row):
    builder = ModelBuilder()
    builder.constrain(*arguments(builder.variable(), builder.variable()))
    model = builder.build()
    body = evaluate_subexprs(model, [5, 3])[model.rows[0]]
    assert (model.row_lower[0], body, model.row_upper[0]) == row


def test_the_last_objective_counts_and_built_models_do_not_change():
    builder = ModelBuilder()
    x = builder.variable()
    models = [builder.build()]
    for state, objective in [(builder.maximize, x), (builder.minimize, 4)]:
        state(objective)
        models.append(builder.build())
    found = [(model.sense, evaluate_subexprs(model, [3])[model.objective]) for model in models]
    assert found == [("min", 0), ("max", 3), ("min", 4)]


def test_a_model_is_a_pytree_whose_constants_are_leaves():
    first, second = example(2.0), example(3.0)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(first))
    family = jax.tree.map(lambda *leaves: np.stack(leaves), first, second)
    assert jax.jit(jax.vmap(lambda model: model.graph.weights.max()))(family).tolist() == [2, 3]


@pytest.mark.parametrize(
    "copy", [jax.jit(lambda model: model), lambda model: pickle.loads(pickle.dumps(model))]
)
def test_round_trips(copy):
    model = example()
    again = copy(model)
    assert (again.names, again.sense) == (model.names, model.sense)
    assert again.graph.subexprs == model.graph.subexprs


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda b, x: b.variable("y", math.nan), r"variable 'y' has the bounds \[nan"),
        (lambda b, x: b.variable("y", INF), "variable 'y' has the bounds"),
        (lambda b, x: b.variable("y", None), "variable 'y' needs numbers"),
        (lambda b, x: b.variable("y", 0, x), "variable 'y' needs numbers"),
        (lambda b, x: b.variable("y", 0, 10**400), "variable 'y' needs numbers"),
        (lambda b, x: b.constrain(x <= math.nan), "constraint 'c0' has the bounds"),
        (lambda b, x: b.constrain(x, upper=-INF, name="top"), "constraint 'top' has the bounds"),
        (lambda b, x: b.constrain(1 <= 2), "constraint 'c0' is True"),
        (lambda b, x: b.constrain(x == "1"), "constraint 'c0' is False"),
        (lambda b, x: b.constrain([x <= 1]), "constraint 'c0': .* not list"),
        (lambda b, x: b.constrain(1e200 * (1e200 * x) <= 1), "constraint 'c0': .* finite"),
        (lambda b, x: b.minimize(x <= 1), "the objective: .* not Constraint"),
        (lambda b, x: b.maximize(ModelBuilder().variable()), "the objective: .* two models"),
        (lambda b, x: ModelBuilder().build(), "no variables"),
    ],
)
def test_a_refusal_names_the_place_and_changes_nothing(action, message):
    builder = ModelBuilder()
    x = builder.variable()
    with pytest.raises(ModelError, match=message):
        action(builder, x)
    assert repr(builder.build()) == "Model(min, 1 variables, 0 rows)"
