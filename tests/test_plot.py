import sys

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxcut import minimize, plot

pytestmark = pytest.mark.usefixtures("unoptimised")
PLAIN = {"methods": ["mccormick"]}


def test_curves_of_a_slice_are_the_function_and_its_chord():
    figure = plot.relaxations(lambda x, c: c * x @ x, [1, 0], [1, 2], 3.0, figure=Figure(), **PLAIN)
    (x, under), (_, over), (_, f) = (line.get_data() for line in figure.axes[0].lines)
    np.testing.assert_allclose([under, over, f], [3 + 3 * x**2, 3 + 6 * x, 3 + 3 * x**2], 1e-5)
    assert figure.axes[0].get_xlabel() == "x[1]"


def test_the_heat_map_has_the_first_variable_across():
    figure = plot.gap(lambda x: x[0] ** 2 + x[1], [0, 0], [2, 1], figure=Figure(), **PLAIN)
    gap, x = figure.axes[0].collections[0].get_array(), np.linspace(0, 2, 61)
    np.testing.assert_allclose(gap, np.tile(2 * x - x**2, (61, 1)), atol=1e-9)


def test_surfaces_span_both_sides():
    figure = plot.relaxations(jnp.prod, [0, 0], [2, 3], figure=Figure(), **PLAIN)
    assert len(figure.axes[0].collections) == 3
    np.testing.assert_allclose(figure.axes[0].get_zlim(), [0, 6], atol=1e-9)


@pytest.mark.parametrize(
    ("draw", "f", "upper", "message"),
    [
        (plot.relaxations, jnp.sum, [1, 1, 1], "1 or 2 free variables, not 3"),
        (plot.relaxations, jnp.sin, [1, 1], "needs one number"),
        (plot.gap, jnp.sum, [1, 0], "two free variables"),
        (plot.gap, lambda x: x[0] / x[1], [1, 1], "infinite in the whole box"),
    ],
)
def test_bad_input(draw, f, upper, message):
    with pytest.raises(ValueError, match=message):
        draw(f, 0, upper, **PLAIN)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxcut\[plot\]"):
        plot.relaxations(jnp.sum, 0, 1, **PLAIN)


def test_boxes_are_drawn_for_each_pair_of_variables():
    bounds = {"a": (-2, 2), "b": (-1, 1), "c": (0, 1)}
    result = minimize(lambda x: (x["a"] ** 2 - 1) ** 2 + x["b"] ** 2 + x["c"], bounds, within=0.1)
    panels = plot.boxes(result, figure=Figure()).axes
    assert [(x.get_xlabel(), x.get_ylabel()) for x in panels] == [("", "b"), ("a", "c"), ("b", "")]
    corners = np.array([path.vertices[[0, 2]] for path in panels[0].collections[0].get_paths()])
    np.testing.assert_array_equal(corners, result.boxes[:, :2].swapaxes(1, 2))
    assert len(plot.boxes(result, ["c"], figure=Figure()).axes) == 1
    with pytest.raises(ValueError, match="no variable 'd'"):
        plot.boxes(result, ["d"])
    with pytest.raises(ValueError, match="needs within"):
        plot.boxes(minimize(jnp.sin, (0, 1)))
