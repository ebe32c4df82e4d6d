"""Each entry of the operator table, through every reader, writer and checker that reads it."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.special
from reference import apply, evaluate_subexprs

import jaxcut
from jaxcut._operators.table import OPERATORS
from jaxcut._verify import exact_numbers

pytestmark = pytest.mark.parametrize("operator", OPERATORS[1:], ids=lambda x: x.name)


def case(operator):
    """A point of its domain, the value there, and the model that minimises it around that."""
    x = 0.625 if operator.shape(0).lower < 0.5 else operator.shape(0).lower + 0.625
    builder = jaxcut.ModelBuilder()
    builder.minimize(builder.variable("x", x - 0.125, x + 0.125).apply(operator.name))
    return x, float(apply(operator.name, mpmath.mpf(x), library=mpmath)), builder.build()


def value_of(model, x):
    return pytest.approx(evaluate_subexprs(model, [x])[model.objective], rel=1e-14)


def test_its_exact_form_and_its_definition_have_its_value(operator):
    x, expected, _ = case(operator)
    with exact_numbers.precision():
        exact = exact_numbers.function(operator.name, exact_numbers.exact(x))
    builder = jaxcut.ModelBuilder()
    folded = (0 * builder.variable("x") + x).apply(operator.name)
    found = [exact_numbers.nearest(exact), float(operator.stated(mpmath, x)), folded.flatten()[1]]
    assert found == pytest.approx([expected] * 3, rel=1e-14)


def test_it_comes_back_from_an_nl_file_or_is_refused(operator, tmp_path):
    x, expected, model = case(operator)
    if operator.nl is None and operator.definition is None:
        with pytest.raises(jaxcut.ModelError, match=f"no operator {operator.name}"):
            jaxcut.write(model, tmp_path / "m.nl")
    else:
        jaxcut.write(model, tmp_path / "m.nl")
        assert expected == value_of(jaxcut.read(tmp_path / "m.nl"), x)


def test_numpy_and_jax_reach_it_by_their_own_names(operator):
    x, expected, model = case(operator)
    ufunc = getattr(np, operator.numpy, None) or getattr(scipy.special, operator.numpy, None)
    builder, primitive = jaxcut.ModelBuilder(), getattr(jax.lax, operator.jax, None)
    variable = builder.variable("x", 0, 9)
    builder.minimize(
        ufunc(variable) if isinstance(ufunc, np.ufunc) else getattr(variable, operator.numpy)()
    )
    models = [
        builder.build(),
        *([jaxcut.trace(lambda x: primitive(x[0]), [0], 9)] if primitive else []),
    ]
    for own in models:
        assert own.graph.subexprs == model.graph.subexprs and expected == value_of(own, x)


def test_its_bound_is_confirmed(operator):
    x, _, model = case(operator)
    least = min(apply(operator.name, y) for y in np.linspace(x - 0.125, x + 0.125, 1001))
    result = jaxcut.bound(model, effort=0, verify=True)
    assert result.verification.outcome == "confirmed" and 0 <= least - result.bound < 1e-4
