"""Narrowing, cutoffs and the cuts that need a solved LP, against enumeration."""

import math

import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
from backends import on_both
from modes import seed_range
from reference import evaluate_nodes, hull_value
from zoo import lattice_model

import jaxcut
from jaxcut.lp.solver import Solver
from jaxcut.search import budget, curves, estimators, incumbents, local, tableau
from jaxcut.search.probing import Probing
from jaxcut.search.rounds import Rounds
from jaxcut.search.steps import Steps
from jaxcut.separation.region import Region

pytestmark = pytest.mark.usefixtures("unoptimised")

SEEDS = seed_range(3)


def model_of(objective, *box, rows=lambda *_: (), integer=False):
    builder = jaxcut.ModelBuilder()
    x = [builder.variable(None, *pair, integer=integer) for pair in box]
    for row in rows(*x):
        builder.constrain(row)
    builder.minimize(objective(*x))
    return builder.build()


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
    sign, checked, run = 1 if sense == "min" else -1, [], Rounds.run
    cutoff = np.sort(sign * values)[min(12, len(values) - 1)]

    def run_and_check(rounds, *arguments, **options):
        status = run(rounds, *arguments, **options)
        assert_kept(rounds.region, rounds.pool.solver.program, points[sign * values <= cutoff])
        checked.append(rounds.region)
        return status

    monkeypatch.setattr(Rounds, "run", run_and_check)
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


def solved(model):
    region = Region.of(jaxcut.Separator(model, "factorable"))
    solver = Solver(region.program)
    return region, solver, solver.solve().point, budget.Budget(math.inf)


def test_a_gomory_cut_sums_rows_that_give_none_alone():
    """The three edges of a triangle allow one corner, and not one and a half."""

    def edges(x, y, z):
        return [x + y <= 1, y + z <= 1, x + z <= 1]

    A, b = tableau.cuts(
        *solved(model_of(lambda *x: -sum(x), *[(0, 1)] * 3, rows=edges, integer=True))
    )
    assert (
        len(b) and A.toarray() / b[:, None] == pytest.approx(1) and (A.max(1).toarray() <= b).all()
    )


def test_probing_gives_the_secants_between_whole_values():
    region, solver, _, own = solved(model_of(lambda x: (x - 2.5) ** 2, (0, 5), integer=True))
    probing = Probing(np.array([0]))
    assert probing.run(region, own, math.inf)[:, 2] == pytest.approx([0.25, 6.25])
    # At x = 3.5 the square is 1, and its secant from 3 to 4 is 1.25.
    A, b = probing.cuts(region, solver, np.array([3.5, 1, 1.2]), own)
    assert np.r_[A.toarray()[0], b] / -A[0, 2] == pytest.approx([2, 0, -1, 5.75])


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


def polygon(vertices):
    """The LP of a polygon whose vertices are in anticlockwise order."""
    normals = (np.roll(vertices, -1, 0) - vertices) @ [[0, -1], [1, 0]]
    sides, free = (normals * vertices).sum(1), np.full(2, np.inf)
    A = scipy.sparse.csr_array(normals)
    return jaxcut.LinearProgram(
        np.zeros(2),
        0.0,
        "min",
        A,
        sides - np.inf,
        sides,
        vertices.min(0),
        vertices.max(0),
        free < 0,
        (),
    )


def test_proposition_4_4_1():
    """The optimum is the convex envelope of min(f, a) over the polygon."""
    vertices = np.array([[0, 0], [0.5, 0], [1.5, 2], [2, 4]])
    heights, inner = np.minimum(vertices[:, 1], 3), np.random.default_rng(0).dirichlet([1] * 4, 8)
    values = []
    for point in np.r_[[[1.5, 2.25], [1.8, 3.3]], inner @ vertices]:
        slopes, constant = estimators.optimal_estimator(polygon(vertices), 1, 3, point)
        values.append(slopes @ point + constant)
        assert (vertices @ slopes + constant <= heights).all()
        assert values[-1] == pytest.approx(hull_value(vertices, heights, point, "under"), abs=1e-7)
    assert values[:2] == pytest.approx([2, 2.6])


def test_cuts_from_optimal_estimators_are_valid():
    count = 0
    for model, points, _ in (lattice_model(seed, integer=False) for seed in SEEDS):
        region, solver, point, own = solved(model)
        A, b = estimators.cuts(region, solver, point, own)
        y = jaxcut.Separator(model, "factorable").extend(points)
        assert (A @ point > b).all() and (b[:, None] >= A @ y.T).all()
        count += len(b)
    assert count > 0


def test_estimators_take_a_point_that_is_a_tolerance_outside_its_bounds():
    region, solver, _, own = solved(model_of(lambda x, y: x * y, (0, 1), (0, 1)))
    point = np.array([-1e-9, 0.5, 0.4])
    A, b = estimators.cuts(region, solver, point, own)
    corners = np.array([[x, y, x * y] for x, y in np.ndindex(2, 2)])
    assert len(b) == 1 and A @ point > b and (b >= A @ corners.T).all()


@pytest.mark.parametrize("seed", SEEDS)
@on_both
def test_subtrees_get_their_true_envelopes(seed):
    """A point that is 0.001 outside is cut off, where 32 equal pieces leave about 0.5."""
    rng = np.random.default_rng(seed)
    weights, at, x = rng.normal(size=6), rng.uniform(-1.5, 1.5), np.linspace(-2, 2, 20001)

    def f(x):
        return sum(w * x ** (k + 1) for k, w in enumerate(weights))

    region, _, _, own = solved(model_of(f, (-2, 2)))
    t, lp, source = region.graph.objective, region.program, curves.Curves()
    faces = scipy.spatial.ConvexHull(np.c_[x, f(x)]).equations
    for sign in (1, -1):
        a, b, c = faces[sign * faces[:, 1] < -1e-9].T
        envelope, point = sign * max(-sign * (a * at + c) / b), np.zeros(len(lp.cost))
        point[[0, t]] = at, envelope - sign * 1e-3
        for _ in range(4):
            A, b = source.cuts(region, Solver(lp), point, own)
        assert len(b) == 1 and (A[:, [0, t]] @ np.array([x, f(x)]) <= b + 1e-13).all()


def test_steps_allow_for_weights_that_are_not_exact():
    model = model_of(lambda x, y: 0.1 * x + 0.3 * y + 7, (0, 50), (0, 50), integer=True)
    steps = Steps.of(solved(model)[0])
    assert 7.3 - 1e-12 < steps.above(7.21) <= 7 + 0.3 and steps.above(7 + 0.1 * 3) < 7.31
    assert 7.2 < steps.cutoff(7.3) < 7.21
    irrational = model_of(lambda x, y: x + math.sqrt(2) * y, (0, 50), (0, 50), integer=True)
    assert Steps.of(solved(irrational)[0]).above(0.3) == 0.3


def test_local_search_copes_with_dependent_equations():
    def rows(x, y, z):
        return [x + y == 1, x * z + y * z == z, 2 * x + 2 * y == 2]

    model = model_of(lambda x, y, z: (x - 0.3) ** 2 - z * y, (0, 1), (0, 1), (0, 0.2), rows=rows)
    region, *_, own = solved(model)
    x = local.descend(region, np.array([0.9, 0.9, 0.1]), region.box[:, :3], own, math.inf)
    assert evaluate_nodes(model, x)[model.objective] == pytest.approx(-0.15, abs=1e-5)
