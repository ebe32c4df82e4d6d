"""Training: its estimates against true trees, and all that a user can bring to it."""

import dataclasses
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from zoo import quartic

import jaxcut
from jaxcut._cli import main
from jaxcut.learning import (
    Example,
    Network,
    Output,
    Policy,
    _rollouts,
    graph_features,
    train,
    usual_loss,
)
from jaxcut.learning._networks import first_weights
from jaxcut.learning._subjects import subject_of

pytestmark = pytest.mark.usefixtures("unoptimised")

SUPPORT = Path(__file__).parents[1] / "support"
MODELS = [*map(quartic, range(3))]
QUICK = {"gradients": False, "time_limit": None}


def assert_same(first, second):
    assert jax.tree.all(jax.tree.map(np.array_equal, first.weights, second.weights))


def nodes(models, rule):
    return sum(jaxcut.solve(x, branching=rule).nodes for x in models)


def linear():
    def init(key, observation):
        return {"w": jnp.zeros(observation.features.shape[1]), "share": [jnp.zeros(())]}

    return init, lambda w, x: (x.features @ w["w"], 0.5 + w["share"][0])


def test_a_sample_of_a_tree_tells_its_size(monkeypatch):
    model, weights = quartic(1, 4), first_weights(np.random.default_rng(0))
    subject, true = subject_of(model, None, False), nodes([quartic(1, 4)], "blamed")

    def size(seed):
        random = np.random.default_rng(seed)
        return _rollouts.rollout(subject, Policy(weights), weights, random, lambda: 1, learns=False)

    assert size(0).size == pytest.approx(true, rel=0.02) and true > 300
    monkeypatch.setattr(_rollouts, "LARGE_POPULATION", 12)
    sizes = [size(seed).size for seed in range(8)]
    assert len({*sizes}) > 4 and np.mean(sizes) == pytest.approx(true, rel=0.25)


def test_it_beats_the_fixed_rules_on_unseen_models():
    """These relaxations are far weaker near zero, so the middle is a poor place to cut."""

    def member(seed):
        builder, rng = jaxcut.ModelBuilder(), np.random.default_rng(seed)
        x = np.array([builder.variable(None, 0.01, 100) for _ in range(3)])
        a, b, c = rng.uniform(0.5, 2, (3, 3))
        builder.minimize(a @ (x / np.roll(x, 1)) + b @ (x * np.roll(x, 1)) + c @ x**-1)
        builder.constrain(x.sum() >= 1)
        return builder.build()

    lessons, unseen = [], [*map(member, range(4, 8))]
    policy = train([*map(member, range(4))], steps=32, on_step=lessons.append, time_limit=None)
    assert [x.step for x in lessons] == [*range(1, 33)] and lessons[-1].policy is policy
    assert lessons[-1].left < 1 == lessons[0].left
    assert nodes(unseen, policy) < 0.9 * min(nodes(unseen, x) for x in ("blamed", "pseudocost"))


def test_the_derivative_is_that_of_the_childrens_gaps():
    model = quartic(1)
    root = jaxcut.branching.nodes_of(model, model.lower, model.upper, jaxcut.solve(model).objective)

    def sizes(share):
        bounds = root.sensitivities(np.array([[1]]), root.at(share)[:, 1:2])[0][..., 0]
        return 1 + 50 * (root.gap - np.maximum(bounds - root.bound, 0)) ** 2

    branch = jaxcut.branching.Branch(np.array([1]), root.at(0.4)[:, 1])
    change = np.log(sizes(0.4 + 1e-6).sum() / sizes(0.4 - 1e-6).sum()) / 2e-6
    assert _rollouts._slopes(root, branch, sizes(0.4))[0] == pytest.approx(change, rel=1e-3)
    assert abs(change) > 0.1


def test_the_loss_revives_a_number_of_children_that_is_never_tried():
    output = Output(jnp.zeros(3), jnp.full(3, 0.5), jnp.array([30.0, 0, 0]))
    tried = np.array([[0, 1], [1, 2]]), np.full((2, 2), 0.5), np.full(2, 2), np.array([4.0, 6])
    example = Example(None, np.ones(3, bool), *tried, 0.0, output)
    slopes = jax.grad(usual_loss)(output, example)
    assert slopes.children[0] > 1e-3 and slopes.children[1:].max() < -1e-3
    assert slopes.scores[0] < 0 < slopes.scores[1]


def test_a_run_repeats_and_resumes(tmp_path):
    def stop(lesson):
        if lesson.step == 2:
            raise KeyboardInterrupt

    options, lessons = {"steps": 4, "network": linear(), **QUICK}, []
    assert_same(*(train(MODELS, **options) for _ in range(2)))
    with pytest.raises(KeyboardInterrupt):
        train(MODELS, on_step=stop, checkpoint=tmp_path / "run", **options)
    policy = train(MODELS, on_step=lessons.append, checkpoint=tmp_path / "run", **options)
    assert [x.step for x in lessons] == [3, 4] and policy.weights["w"].any()
    assert_same(policy, train(MODELS, checkpoint=tmp_path / "run", **options))
    with pytest.raises(ValueError, match=r"run is not a usable checkpoint: .*number of models"):
        train(MODELS[:2], checkpoint=tmp_path / "run", **options)


def test_a_stored_checkpoint_resumes(tmp_path):
    """It was written by the first release of its format, after 2 steps."""
    (tmp_path / "run").write_bytes((SUPPORT / "checkpoint_format_1.npz").read_bytes())
    options, lessons = {"network": linear(), "checkpoint": tmp_path / "run", **QUICK}, []
    assert train(MODELS, steps=2, **options).weights["w"].any()
    train(MODELS, steps=3, on_step=lessons.append, **options)
    assert [x.step for x in lessons] == [3]


def test_a_users_loss_and_optimiser_decide_and_validation_keeps_the_best():
    def loss(output, example):
        assert example.sizes.shape == example.children.shape == example.shares.shape[:1]
        return (output.shares.mean() - 0.97) ** 2

    network = linear()
    weights = {"w": np.eye(32, dtype="f4")[1], "share": [np.float32(0)]}
    start, lessons = Policy(weights, network=network), []
    options = {"steps": 3, "policy": start, "loss": loss, "optimiser": optax.sgd(0.1), **QUICK}
    latest = train(MODELS, **options)
    assert latest.weights["share"][0] == pytest.approx(0.47, abs=1e-3)
    assert (latest.weights["w"] == weights["w"]).all()
    assert_same(train(MODELS, validation=[quartic(9)], on_step=lessons.append, **options), start)
    assert {x.left for x in lessons} == {1}


def test_a_flax_network_on_the_graph_trains_saves_and_solves(tmp_path):
    class Module(nn.Module):
        @nn.compact
        def __call__(self, graph):
            sums = jax.ops.segment_sum(graph.edges, graph.senders, len(graph.nodes))
            own = nn.Dense(1)(jnp.c_[graph.nodes, sums])[: len(graph.mask), 0]
            return own / 10 + 4 * graph.nodes[: len(graph.mask), -32]

    network = Network(Module().init, Module().apply, graph_features)
    train(MODELS, steps=2, network=network, **QUICK).save(tmp_path / "p")
    policy, expected = Policy.load(tmp_path / "p", network), jaxcut.solve(quartic(7)).objective
    for bounding in ("device", "highs"):
        found = jaxcut.solve(quartic(7), branching=policy, bounding=bounding, gap=0.01)
        assert found.status == "optimal" and found.bound <= expected
    assert Network.of(Module()).observe is jaxcut.learning.column_features


def test_a_policy_trains_on_arrays_and_serves_minimize():
    t, noise = np.linspace(0, 3, 40), 0.3 * (-1) ** np.arange(40)

    def misfit(x, frequency):
        return jnp.sum((jnp.sin(t * x[0] + x[1]) - np.sin(t * frequency + 0.3) - noise) ** 2)

    models = [jaxcut.trace(lambda x, k=k: misfit(x, k), [0, -1], [30, 1]) for k in (4.0, 11.0)]
    for network in (None, linear()):
        policy = train(models, steps=2, network=network, time_limit=None)
        found = jaxcut.minimize(misfit, [(0, 30), (-1, 1)], (7.0,), branching=policy)
        assert found.success and found.x == pytest.approx([7, 0.3], abs=0.05)


def test_a_policy_of_the_first_format_can_be_trained_on(tmp_path):
    old = Policy.load(SUPPORT / "policy_format_1.npz")
    train(MODELS, steps=2, policy=old, **QUICK).save(tmp_path / "p")
    new = Policy.load(tmp_path / "p")
    assert 0 < np.abs(new.weights["out"] - old.weights["out"]).max() < 0.5


def test_bad_arguments_are_named(tmp_path):
    init, apply = linear()
    for options, kind, cause in (
        ({"network": 3}, TypeError, "`init` and `apply`"),
        ({"optimiser": optax.adam}, TypeError, "one of Optax's"),
        ({"policy": "policy.npz"}, TypeError, "must be a Policy"),
        ({"checkpoint": tmp_path / "no" / "run"}, ValueError, "folder does not exist"),
        ({"network": (init, lambda w, x: x.features)}, ValueError, r"shape \(3,\)"),
        ({"network": (init, apply), "loss": lambda x, _: x.scores}, ValueError, "one number"),
        (
            {"network": (init, apply), "loss": lambda x, _: jnp.sqrt(-1 - x.shares).sum()},
            FloatingPointError,
            "not finite",
        ),
    ):
        with pytest.raises(kind, match=cause):
            train(MODELS, steps=1, **QUICK, **options)
    with pytest.raises(jaxcut.ModelError, match="nothing to learn"):
        train([dataclasses.replace(MODELS[0], upper=MODELS[0].lower)])
    with pytest.raises(TypeError, match="list of models"):
        train(MODELS[0])


def test_the_commands_train_and_load_a_policy(tmp_path, capsys):
    (tmp_path / "a.NL").write_bytes(jaxcut.examples.path("polynomial").read_bytes())
    assert main(["train", str(tmp_path), "--steps", "2", "-o", str(tmp_path / "rule")]) == 0
    assert "Saved after 2 steps" in capsys.readouterr().out
    with np.load(tmp_path / "rule", allow_pickle=False) as arrays:
        assert arrays["jaxcut_policy"] == 2 and all(x.dtype != object for x in arrays.values())
    assert main(["solve", str(tmp_path / "a.NL"), "--branching", str(tmp_path / "rule")]) == 0
    assert "status: optimal" in capsys.readouterr().out
    for arguments, cause in (
        ([tmp_path / "absent"], "cannot be read"),
        ([Path(__file__).parent], "no .nl file"),
        ([tmp_path, "-o", tmp_path], "cannot be written"),
        ([tmp_path, "--time-limit", 0], "nothing is saved"),
    ):
        assert main(["train", *map(str, arguments)]) == 2 and cause in capsys.readouterr().err
