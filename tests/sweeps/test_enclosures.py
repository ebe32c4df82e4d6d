"""Enclosures of subtrees: they hold the function, and are no wider than they need be."""

import numpy as np
import pytest
from backends import on_both, running
from reference import evaluate_subexprs

import jaxcut
from jaxcut._backend.outward import Interval
from jaxcut._model.graph import bases
from jaxcut._sweeps.enclosures import Subtrees

pytestmark = on_both


def enclose(function, lower, upper, pieces):
    """The interpolants from below and above, and the function, on a fine sample."""
    builder = jaxcut.ModelBuilder()
    builder.minimize(function(builder.variable()))
    model = builder.build()
    nodes = model.graph.subexprs
    box = Interval(*(np.full((len(nodes), 1), end, float) for end in (lower, upper)))
    with running(np.float64):
        values = Subtrees(nodes, bases(nodes), np.array([model.objective]))(box, pieces).values
    x, breakpoints = np.linspace(lower, upper, 1601), np.linspace(lower, upper, pieces + 1)
    below, above = (np.interp(x, breakpoints, side[:, 0, 0]) for side in np.asarray(values))
    return below, np.array([evaluate_subexprs(model, [v])[model.objective] for v in x]), above


def test_a_square_gets_the_chords_own_error():
    below, f, above = enclose(lambda x: x**2, -1, 3, 8)
    assert above - below == pytest.approx(0.5**2 / 4, rel=2e-3)
    assert (above - f).min() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x**3 - x) * (x - 0.3),
        lambda x: 1 / (1 + x**2),
        lambda x: np.maximum(x**2, x) ** 2,
    ],
)
def test_the_width_falls_faster_than_the_pieces(function):
    widths = []
    for pieces in (8, 32):
        below, f, above = enclose(function, -1.5, 2, pieces)
        assert (below <= f).all() and (f <= above).all()
        widths.append((above - below).mean())
    assert widths[1] < widths[0] / 10


@pytest.mark.parametrize("tinies", [1, 3, 20, 70])
def test_a_steep_function_is_held_where_widths_are_flushed_to_zero(tinies):
    below, f, above = enclose(lambda x: np.tanh(x**0.01), 0, tinies * np.finfo(float).tiny, 32)
    assert below.min() <= 0 and f[-1] <= above[-1] < 2 * f[-1]
