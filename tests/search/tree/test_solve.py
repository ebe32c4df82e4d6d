"""Branch and bound, against enumeration and on problems whose answers are known."""

import math

import numpy as np
import pytest
import scipy.optimize
from backends import on_both
from hard import FREE, HARD, INF, INFEASIBLE, STATED, UNBOUNDED, model_of
from modes import IS_LONG, seed_range
from reference import evaluate_subexprs
from zoo import lattice_model, quartic, wild_model

import jaxcut
from jaxcut import branching
from jaxcut._search.nodes.node_selection import NodeQueue, OpenNodes
from jaxcut._search.points.incumbents import Incumbents
from jaxcut._search.tree import tree_search

pytestmark = pytest.mark.usefixtures("unoptimised")

SEEDS = seed_range(1)
# The device compiles a kernel for each set of operators.
BOUNDINGS = ["highs", "auto"] if IS_LONG else ["highs"]
POLYNOMIAL = jaxcut.examples.load("polynomial")


@pytest.fixture
def tree_alone(monkeypatch):
    """No narrowing and no local search, so that the tree must find and prove everything."""
    monkeypatch.setattr(tree_search, "EFFORT", 0)
    for name in ("multistart", "polish"):
        monkeypatch.setattr(Incumbents, name, lambda *_: None)


def assert_solved(model, result, optimum, gap=1e-4):
    sign, size = 1 if model.sense == "min" else -1, max(abs(optimum), 0.01)
    assert result.status == "optimal" and result.gap <= gap
    assert sign * result.bound <= sign * optimum + 1e-12 * size
    assert result.objective == pytest.approx(optimum, abs=1.01 * gap * size)
    values = np.array(evaluate_subexprs(model, result.x))
    assert values[model.objective] == pytest.approx(result.objective, rel=1e-9, abs=1e-12)
    rows = values[model.rows]
    np.testing.assert_allclose(rows, rows.clip(model.row_lower, model.row_upper), 1e-6, 1e-6)
    assert (
        result.x
        == np.where(model.integer, result.x.round(), result.x).clip(model.lower, model.upper)
    ).all()


@pytest.mark.usefixtures("tree_alone")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("bounding", ["highs", "device"])
def test_every_rule_finds_the_best_point_of_a_lattice(bounding, seed):
    model, _, values = lattice_model(seed + 1, sense="max")
    for rule in ("widest", "violated", "pseudocost", "strong", "gradient", "volume"):
        result = jaxcut.solve(model, bounding=bounding, branching=rule)
        assert_solved(model, result, values.max())
        assert result.bounding == bounding and (result.nodes > 1 or IS_LONG)


@pytest.mark.parametrize("seed", SEEDS)
@on_both
def test_batched_tightening_keeps_every_point_as_good_as_the_cutoff(seed):
    model, points, values = lattice_model(seed + 1, integer=False, sense="max")
    rng, cutoff = np.random.default_rng(seed), np.median(values)
    near = points[rng.integers(len(points), size=128)]
    room = 2.0 ** rng.integers(-4, 2, (2, *near.shape)) * rng.integers(2, size=(2, *near.shape))
    lower, upper = near - room[0], near + room[1]
    nodes = branching.nodes_of(model, lower, upper, cutoff)

    def holds(lower, upper):
        return ((lower[:, None] <= points) & (points <= upper[:, None])).all(2) & (values >= cutoff)

    assert (holds(nodes.lower, nodes.upper) >= holds(lower, upper)).all()
    assert (nodes.upper - nodes.lower).sum() < 0.7 * (upper - lower).sum()


@pytest.mark.parametrize("seed", SEEDS)
def test_no_bound_passes_a_point_of_a_wild_model(seed):
    model, points = wild_model(seed, terms=8)
    best = min((evaluate_subexprs(model, x)[model.objective] for x in points), default=INF)
    assert jaxcut.solve(model, node_limit=200).bound <= best + 1e-12 * abs(best)


@pytest.mark.parametrize("bounding", BOUNDINGS)
@pytest.mark.parametrize("name", HARD)
def test_hard_cases(name, bounding):
    objective, box, optimum, _ = HARD[name]
    model = model_of(objective, *box)
    assert_solved(model, jaxcut.solve(model, bounding=bounding), optimum)


@pytest.mark.parametrize("bounding", BOUNDINGS)
def test_no_point_and_no_bound_are_statuses(bounding):
    for model in UNBOUNDED:
        result = jaxcut.solve(model, bounding=bounding)
        assert (result.status, abs(result.bound)) == ("unbounded", INF)
    for model in INFEASIBLE:
        result = jaxcut.solve(model, bounding=bounding)
        assert (result.status, result.bound, result.x) == ("infeasible", INF, None)


def test_free_variables_are_split_with_highs_and_named_on_the_device():
    model, optimum = STATED["free in a hyperbola"]
    assert_solved(model, jaxcut.solve(model), optimum)
    with pytest.raises(jaxcut.ModelError, match="'y' has none"):
        jaxcut.solve(model_of(lambda x, y: x * y, (0, 1), FREE), bounding="device")


@pytest.mark.usefixtures("tree_alone")
def test_the_device_closes_boxes_outside_a_domain():
    model = model_of(lambda x, y: np.sqrt(1 - x * x - y * y) - x - y, (0, 1), (0, 1))
    result = jaxcut.solve(model, gap=0.05, bounding="device", node_limit=10**5)
    assert result.status == "optimal" and result.bound <= -math.sqrt(2) <= result.objective


@pytest.mark.usefixtures("tree_alone")
def test_the_volume_rule_splits_a_product_at_the_papers_point():
    model = model_of(lambda x, y: -x * y, (0, 2), (0, 3), rows=lambda x, y: [x + y <= 3])
    answers = []

    def recorded(nodes):
        answers.append((nodes, *branching.volume(nodes)))
        return answers[-1][1:]

    result = jaxcut.solve(model, branching=recorded, cuts=["factorable"])
    nodes, scores, points = answers[0]
    assert scores[0].argmax() == 2 and points[0, 2] == pytest.approx(0.2032 * 6, rel=1e-3)
    assert (
        nodes.upper[0, 2] > answers[1][0].upper[:, 2].min() or answers[1][0].lower[:, 2].max() > 1
    )
    assert_solved(model, result, -2.25)


def test_a_trial_goes_on_while_it_gains_quickly(monkeypatch):
    model = quartic(1, 4)
    alone = jaxcut.solve(model, bounding="device", batch=16)
    monkeypatch.setattr(tree_search, "TRIAL", 4 * (alone.nodes // 2))
    monkeypatch.setattr(tree_search.TreeSearch, "_by_lp", None)
    assert jaxcut.solve(model, batch=16).objective == pytest.approx(alone.objective, rel=1e-4)


@pytest.mark.parametrize(("trial", "last"), [(3, "highs"), (120, "device")])
def test_after_its_trial_the_device_goes_on_only_if_its_bound_is_better(monkeypatch, trial, last):
    monkeypatch.setattr(tree_search, "TRIAL", trial)
    monkeypatch.setattr(tree_search, "EFFORT", 0)
    # On the plane x + y + z = 2, the sum of products is greatest where all are equal.
    model = jaxcut.trace(
        lambda x: -x[0] * x[1] - x[1] * x[2] - x[0] * x[2], np.zeros(3), 2, [lambda x: x.sum() - 2]
    )
    steps = []
    result = jaxcut.solve(model, gap=1e-3, on_progress=steps.append)
    assert_solved(model, result, -4 / 3, 1e-3)
    assert result.bounding == last and result.nodes > trial / 3
    assert [x.bound for x in steps] == sorted(x.bound for x in steps)


def test_progress_and_limits(patience):
    optimum = scipy.optimize.differential_evolution(
        lambda x: evaluate_subexprs(POLYNOMIAL, x)[POLYNOMIAL.objective],
        np.c_[POLYNOMIAL.lower, POLYNOMIAL.upper],
        seed=0,
        tol=1e-8,
    ).fun
    steps = []
    result = jaxcut.solve(POLYNOMIAL, gap=1e-7, on_progress=steps.append)
    assert_solved(POLYNOMIAL, result, optimum, 1e-7)
    bounds = [each.bound for each in steps]
    assert bounds == sorted(bounds) and (steps[-1].nodes, steps[-1].open_nodes) == (result.nodes, 0)
    assert (
        jaxcut.solve(POLYNOMIAL, gap=1e-7).nodes
        == result.nodes
        > jaxcut.solve(POLYNOMIAL, gap=0.01).nodes
    )

    def interrupt(now):
        if now.nodes > 1:
            raise KeyboardInterrupt

    for options, status in (
        ({"node_limit": 2}, "node_limit"),
        ({"time_limit": 0}, "time_limit"),
        ({"on_progress": interrupt}, "interrupted"),
    ):
        early = jaxcut.solve(POLYNOMIAL, **options)
        assert early.status == status and 1 <= early.nodes <= 3 and len(early.x) == 5
        assert -INF < early.bound < optimum - 1e-4 < early.objective


def test_an_interrupt_inside_a_step_loses_no_node():
    def rule(nodes):
        if nodes.depth.max() > 0:
            raise KeyboardInterrupt
        return branching.widest(nodes)

    result = jaxcut.solve(POLYNOMIAL, gap=1e-9, branching=rule)
    assert result.status == "interrupted" and result.bound < result.objective - 1e-3


def test_any_rule_ends_and_a_malformed_one_is_named():
    first = jaxcut.solve(
        POLYNOMIAL, gap=5e-3, branching=lambda nodes: (-np.arange(5), nodes.points)
    )
    assert first.nodes > 9
    assert_solved(POLYNOMIAL, first, jaxcut.solve(POLYNOMIAL).objective, 5e-3)
    for rule, cause in (
        (lambda nodes: nodes.widths.sum(), "must return scores and points"),
        (lambda nodes: (nodes.widths, np.nan), "NaN for column"),
        ("magic", "no rule 'magic'"),
    ):
        with pytest.raises(ValueError, match=cause):
            jaxcut.solve(POLYNOMIAL, branching=rule)


@pytest.mark.parametrize(
    "option",
    [{"gap": -1}, {"time_limit": math.nan}, {"node_limit": 0}, {"batch": 1.5}, {"bounding": "gpu"}],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        jaxcut.solve(POLYNOMIAL, **option)


def test_all_branches_are_scored_in_one_call_and_gradient_steps_improve_their_points():
    nodes = branching.nodes_of(POLYNOMIAL, POLYNOMIAL.lower, POLYNOMIAL.upper)
    columns, points = np.arange(5)[None], nodes.lower + 0.1
    bounds, slopes = nodes.sensitivities(columns, points)
    np.testing.assert_allclose(bounds, nodes.children(columns, points), rtol=1e-7)
    ahead, behind = (nodes.children(columns, points + h) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-6, rtol=1e-2, atol=1e-2)
    better = nodes.children(columns, branching.improved(nodes, columns, points))
    assert better.sum() > bounds.sum()


def test_the_queue_gives_the_best_node_first_and_loses_none():
    rng, queue, waiting = np.random.default_rng(0), NodeQueue(), []
    for _ in range(200):
        bounds = rng.random(rng.integers(20))
        queue.push(OpenNodes.of(*np.zeros((2, len(bounds), 1)))._replace(bound=bounds))
        waiting += bounds.tolist()
        assert len(queue) == len(waiting) and queue.bound == min(waiting, default=INF)
        for taken in queue.pop(8, INF):
            assert taken.bound[0] == min(waiting) and len(taken.bound) == min(8, len(waiting))
            waiting = [x for x in waiting if x not in taken.bound]
