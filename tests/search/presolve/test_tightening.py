"""OBBT, probing and cutoffs, against enumeration."""

import math

import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
from modes import seed_range
from regions import model_of, solved
from zoo import lattice_model

import jaxcut
from jaxcut._search.objective_steps import ObjectiveSteps
from jaxcut._search.points import incumbents
from jaxcut._search.region import Region
from jaxcut._search.root.cut_loop import CutLoop

pytestmark = pytest.mark.usefixtures("unoptimised")

SEEDS = seed_range(3)


def pooling():
    """Two sources mix in a pool, and a third joins them in two products. The best is -400."""
    return model_of(
        lambda a, b, p, q, c, d, s: 6 * a + 16 * b + 10 * (c + d) - 9 * (p + c) - 15 * (q + d),
        *[(0, math.inf)] * 6,
        (1, 3),
        rows=lambda a, b, p, q, c, d, s: [
            a + b == p + q,
            3 * a + b == s * p + s * q,
            s * p + 2 * c <= 2.5 * (p + c),
            s * q + 2 * d <= 1.5 * (q + d),
            p + c <= 100,
            q + d <= 200,
        ],
    )


def assert_kept(region, lp, x):
    """The points, in the region's own columns, meet the LP's rows and bounds."""
    separator = jaxcut.Separator(region.model)
    y = np.array([region.own_columns(point) for point in separator.extend(x)]).T
    A = scipy.sparse.vstack([lp.A, scipy.sparse.eye_array(len(y))])
    lower, upper = np.r_[lp.row_lower, lp.lower][:, None], np.r_[lp.row_upper, lp.upper][:, None]
    assert (np.maximum(lower - A @ y, A @ y - upper) <= 1e-13 * (1 + abs(A) @ np.abs(y))).all()


@pytest.mark.parametrize(("integer", "sense"), [(True, "min"), (True, "max"), (False, "min")])
@pytest.mark.parametrize("seed", SEEDS)
def test_no_region_or_cut_loses_a_point_below_its_cutoff(seed, integer, sense, monkeypatch):
    """The cutoff is poor and no better one is sought, so that many points must survive."""
    model, points, values = lattice_model(seed, integer, sense)
    sign, checked, run = 1 if sense == "min" else -1, [], CutLoop.run
    cutoff = np.sort(sign * values)[min(12, len(values) - 1)]

    def run_and_check(rounds, *arguments, **options):
        status = run(rounds, *arguments, **options)
        assert_kept(rounds.region, rounds.pool.solver.program, points[sign * values <= cutoff])
        checked.append(rounds.region)
        return status

    monkeypatch.setattr(CutLoop, "run", run_and_check)
    monkeypatch.setattr(incumbents.Incumbents, "look", lambda *_: None)
    monkeypatch.setattr(incumbents.Incumbents, "offer", lambda *_: None)
    result = jaxcut.bound(model, cutoff=sign * cutoff, effort=0.4)
    assert len(checked) > 1 and sign * result.bound <= min(sign * values)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("seed", range(3))
def test_small_integer_models_are_closed(seed, sense):
    model, points, values = lattice_model(seed, sense=sense)
    result, best = jaxcut.bound(model), values.min() if sense == "min" else values.max()
    assert (result.status, result.bound, result.objective) == ("converged", best, best)
    assert result.x.tolist() in points.tolist()
    assert len(result.point) == len(jaxcut.Separator(model).names)


def test_effort_closes_what_cuts_alone_cannot():
    plain, result = jaxcut.bound(pooling(), effort=0), jaxcut.bound(pooling())
    assert plain.bound < -450 and (plain.passes, plain.x) == (0, None)
    assert -400.001 < result.bound <= -400 and result.objective == pytest.approx(-400)
    assert result.passes > 0 < result.narrowing_gain
    assert jaxcut.bound(pooling()).bound == result.bound
    assert jaxcut.bound(pooling(), "factorable").passes == 0
    assert plain.bound < jaxcut.bound(pooling(), columns="variables", effort=1).bound <= -400


def test_a_cutoff_that_no_point_reaches_is_still_a_bound():
    result = jaxcut.bound(pooling(), cutoff=-420)
    assert (result.status, result.bound) == ("cutoff", -420)


def test_the_lp_finds_bounds_that_propagation_cannot():
    def diamond(x, y):
        return [x + y <= 2, x + y >= -2, x - y <= 2, x - y >= -2]

    model = model_of(lambda x, y: x * y, *[(-math.inf, math.inf)] * 2, rows=diamond)
    assert jaxcut.bound(model, effort=0).status == "unbounded"
    assert -2.001 < jaxcut.bound(model).bound <= -1


@pytest.mark.parametrize("option", [{"effort": -1}, {"effort": "high"}, {"cutoff": math.nan}])
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        jaxcut.bound(pooling(), **option)


def test_a_family_that_does_not_pay_rests(monkeypatch):
    asked, cuts = [], Region.cuts
    monkeypatch.setattr(Region, "cuts", lambda *x: (asked.append(x[2]), cuts(*x))[1])
    model = jaxcut.examples.load("polynomial")
    result = jaxcut.bound(model, effort=0)
    runs = {name: sum(k in each for each in asked) for k, name in enumerate(result.contributions)}
    assert runs["covering"] < result.rounds / 2 < runs["grid"]


def test_probing_keeps_a_point_that_misses_a_row_in_the_twelfth_digit(monkeypatch):
    builder = jaxcut.ModelBuilder()
    x, on = builder.variable("x", 0, 0.333333333333), builder.variable("on", 0, 1, integer=True)
    y = builder.variable("y", -1, 1)
    builder.constrain(3 * x >= on)
    builder.minimize(y**3 - y - 10 * on)
    for name in ("look", "offer"):
        monkeypatch.setattr(incumbents.Incumbents, name, lambda *_: None)
    result = jaxcut.bound(builder.build())
    assert result.passes > 0 and result.bound <= -10


def test_steps_allow_for_weights_that_are_not_exact():
    model = model_of(lambda x, y: 0.1 * x + 0.3 * y + 7, (0, 50), (0, 50), integer=True)
    steps = ObjectiveSteps.of(solved(model)[0])
    assert 7.3 - 1e-12 < steps.above(7.21) <= 7 + 0.3 and steps.above(7 + 0.1 * 3) < 7.31
    assert 7.2 < steps.cutoff(7.3) < 7.21
    irrational = model_of(lambda x, y: x + math.sqrt(2) * y, (0, 50), (0, 50), integer=True)
    assert ObjectiveSteps.of(solved(irrational)[0]).above(0.3) == 0.3
