"""The search on another solver's behalf."""

import contextvars
import math

import numpy as np
import pytest
from regions import model_of

import jaxcut
from jaxcut._backend import stopping
from jaxcut._search.patience import Bracket, WhileItPays, polished, solved_while_it_pays, within

INF = math.inf


@pytest.mark.parametrize(
    ("before", "after", "pays"),
    [
        ((90, 100), (92, 100), True),
        ((90, 100), (90.5, 100), False),
        ((90, 100), (90.6, 99.4), True),
        ((90, INF), (90, 500), True),
        ((90, INF), (91, INF), False),
        ((-INF, 100), (-1e9, 100), True),
        ((-INF, 100), (-INF, 99), False),
        ((-INF, INF), (-INF, INF), False),
        ((-INF, INF), (INF, INF), True),
    ],
)
def test_what_pays(before, after, pays):
    assert Bracket(*after).pays_over(Bracket(*before)) is pays


def test_the_box_keeps_a_margin_and_leaves_the_objectives_variable_free():
    builder = jaxcut.ModelBuilder()
    x, n = builder.variable("x", 0, 9), builder.variable("n", 0, 9, integer=True)
    builder.constrain((t := builder.variable("t")) >= x * n)
    builder.minimize(t)
    model = within(builder.build(), np.array([[0, 2, 0], [5, 3, 15]], float))
    assert model.lower.tolist() == [0, 2, -INF]
    assert model.upper.tolist() == [5 + 5e-6, 3, INF]


def test_an_incumbent_from_outside_closes_the_search_below_the_optimum():
    model = model_of(lambda x, y: x * y - x, (-1, 2), (-2, 2))
    found = solved_while_it_pays(model, Bracket(-INF, -6), None, 1e-3, INF, INF)
    assert -6.006 <= found.bound <= -6


def test_a_lead_earns_time_in_proportion():
    patience = WhileItPays(Bracket(50, 100), 1e3)
    first = patience.until
    for bound, factor in ((20, 1), (75, 2), (90, 5), (100, 30)):
        patience.see(jaxcut.SolveResult("stalled", "min", bound, None, None, 0, 0, 0, 0, "", ()))
        assert patience.until - first == pytest.approx(1e3 * (factor - 1))


def test_a_search_is_left_with_a_bound_that_holds():
    class FirstBound(stopping.Patience):
        def see(self, latest):
            self.until = -INF if latest is not None and latest.bound > -INF else INF

    def left():
        stopping.patience.set(FirstBound())
        return jaxcut.solve(model, bounding="highs", on_progress=lambda _: None)

    model = jaxcut.examples.load("polynomial")
    found = contextvars.copy_context().run(left)
    assert found.status == "time_limit" and -INF < found.bound <= jaxcut.solve(model).objective


def test_polishing_meets_a_large_side_within_an_absolute_tolerance():
    model = model_of(lambda x, y: -x - y, (0, 99), (0, 99), rows=lambda x, y: [x**2 + y**2 <= 5e3])
    x = polished(model, np.full(2, 50 * (1 + 4e-7)), INF)
    assert abs(x @ x - 5e3) < 1e-6
