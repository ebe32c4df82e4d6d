"""The tree as pure functions, against `solve`, enumeration and differences."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from zoo import quartic

import jaxcut
from jaxcut.branching import Branch, blamed, widest
from jaxcut.learning import Environment, graph_features

pytestmark = pytest.mark.usefixtures("unoptimised", "x64")

USUAL = Environment()


def stacked(trees):
    return jax.tree.map(lambda *x: np.stack(x), *trees)


def episode(environment, state, rule=blamed):
    """The states and the rewards up to the end."""
    states, rewards, decide = [state], [], jax.jit(rule)
    while not states[-1].done:
        state, _, reward, _ = environment.step(states[-1], decide(states[-1].node))
        states, rewards = [*states, state], [*rewards, reward]
        assert len(states) < 2000
    return states, rewards


@pytest.mark.parametrize("rule", [blamed, widest])
@pytest.mark.parametrize("seed", range(3))
def test_it_grows_the_tree_of_solve(seed, rule):
    model, split = quartic(seed), []

    def recorded(nodes):
        split.extend(np.c_[nodes.lower, nodes.upper, nodes.bound])
        return rule(nodes)

    solved = jaxcut.solve(model, bounding="device", branching=recorded)
    states, rewards = episode(USUAL, USUAL.reset(model, solved.objective, solved.x)[0], rule)
    nodes = [x.node for x in states[:-1] if not x.node.is_repeated]
    own = np.array([np.r_[x.lower, x.upper, x.bound] for x in nodes])
    assert states[-1].nodes == solved.nodes == 1 - sum(rewards) > 10 and len(own) == len(split)
    assert np.abs(own[:, None] - split).max(2).min(1).max() < 1e-3
    assert states[-1].bound == pytest.approx(solved.bound, abs=1e-5)

    after, _, reward, done = USUAL.step(states[-1], rule(states[-1].node))
    assert done and reward == 0 and after.bound == states[-1].bound


def test_it_finds_its_own_points():
    solved, (states, _) = jaxcut.solve(quartic(0)), episode(USUAL, USUAL.reset(quartic(0))[0])
    bounds, last = [float(x.bound) for x in states], states[-1]
    assert bounds == sorted(bounds) and last.bound <= solved.objective
    assert solved.bound <= last.objective <= last.bound + 1e-4 * abs(last.objective)
    np.testing.assert_allclose(last.node.best, solved.x, atol=0.05)


def test_many_in_one_scan_step_as_each_does_alone():
    """There are more boxes than one chunk takes."""

    def step(state, _):
        state, observation, *_ = USUAL.step(state, blamed(state.node))
        return state, (state.children, state.objective, observation.mask)

    models = [*map(quartic, range(70))]
    starts = [USUAL.reset(model)[0] for model in models]
    found = jax.jit(jax.vmap(lambda x: jax.lax.scan(step, x, length=3)[1]))(stacked(starts))
    for k in (0, 1, 69):
        state = starts[k]
        for turn in range(3):
            state, expected = step(state, None)
            for x, y in zip(found, expected, strict=True):
                np.testing.assert_allclose(x[k, turn], y, atol=1e-7)


def test_the_bounds_have_derivatives_in_the_point():
    def bounds(point, state):
        after = USUAL.step(state, Branch(np.int64(1), point))[0]
        return after.bound, after.children[0]

    state = USUAL.reset(quartic(1))[0]
    derivatives = jax.jit(jax.jacrev(bounds))
    for point in np.array([0.1, 0.9]):
        change = np.subtract(bounds(point + 1e-6, state), bounds(point - 1e-6, state)) / 2e-6
        np.testing.assert_allclose(derivatives(point, state), change, rtol=1e-3, atol=1e-6)
        assert np.abs(change).min() > 0.01
    # Children that are closed or absent pass on no NaN.
    late = episode(USUAL, USUAL.reset(quartic(1))[0])[0][-4:]
    assert np.isfinite([derivatives(x.node.at(0.4)[1], x) for x in late]).all()


def test_four_children_a_graph_and_a_reward_on_the_grid():
    environment = Environment(graph_features, lambda x, y: y.bound - x.bound, 4, 4)
    model = jaxcut.examples.load("polynomial")
    graphs = (dataclasses.replace(model.graph, weights=k * model.graph.weights) for k in (1, 3))
    models = [dataclasses.replace(model, graph=x) for x in graphs]
    states, graph = jax.vmap(environment.reset)(stacked(models))
    roots = [jaxcut.node_bound(x, x.lower, x.upper, rounds=3).bound for x in models]
    np.testing.assert_allclose(states.bound, roots, rtol=1e-6)

    vertices, n = graph.nodes.shape[1], len(model.names)
    assert np.isfinite(graph.nodes).all() and graph.mask.shape == (2, n)
    assert {*graph.senders[0].tolist()} == {*range(vertices - 1)}
    assert {*graph.receivers[0].tolist()} == {*range(n, vertices)}

    step = jax.jit(jax.vmap(lambda x: environment.step(x, x.node.branch(*widest(x.node), 4))))
    optimum, gained, counts = jaxcut.solve(model).objective, 0, []
    for _ in range(12):
        states, _, reward, _ = step(states)
        gained, counts = gained + reward, [*counts, np.isfinite(states.children[0]).sum()]
        assert states.bound[0] <= optimum
    np.testing.assert_allclose(gained + np.array(roots), states.bound, rtol=1e-6)
    assert max(counts) == 4 and (gained > 0).all()


def test_a_maximum_with_integers_a_domain_and_little_room():
    def gain(x, y, z):
        return np.sqrt(x - y + 0.5) * z + np.sin(3 * x * y) - z**2 / 4

    builder = jaxcut.ModelBuilder()
    builder.maximize(gain(*(builder.variable(None, -2.5, 4.5, integer=True) for _ in range(3))))
    model, points = builder.build(), itertools.product(range(-2, 5), repeat=3)
    best = max(gain(*x) for x in points if x[0] >= x[1])
    environment = Environment(capacity=4)
    states, _ = episode(environment, environment.reset(model)[0], widest)
    assert all(-x.bound >= best >= -x.objective - 1e-9 for x in states)
    assert -states[-1].objective == pytest.approx(best) or states[-1].dropped < np.inf
    assert (np.asarray(states[-1].node.best) % 1 == 0).all()


def test_bad_arguments_are_named():
    model = quartic(0)
    state = USUAL.reset(model)[0]
    for call, cause in (
        (lambda: Environment(children=3), "children must be 2 or 4"),
        (lambda: Environment(capacity=1), "capacity"),
        (lambda: USUAL.reset(stacked([model] * 2)), "jax.vmap"),
        (lambda: USUAL.reset(model, 1.0, [0, 0]), r"shape \(3,\)"),
        (lambda: USUAL.reset(dataclasses.replace(model, upper=np.r_[1, np.inf, 1])), "finite"),
        (lambda: USUAL.step(state, 1), "an action is one Branch"),
        (lambda: USUAL.step(stacked([state] * 2), Branch(0, 0.5)), "jax.vmap"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
    empty = USUAL.reset(dataclasses.replace(model, upper=np.r_[1, -2, 1.0]))[0]
    assert empty.done and empty.bound == np.inf
