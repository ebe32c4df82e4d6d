"""Observations, policies as rules, and their files."""

import dataclasses
import io
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from zoo import quartic

import jaxcut
from jaxcut import branching
from jaxcut._search.tree import tree_search
from jaxcut.learning import ColumnFeatures, Policy, _format_one, column_features, features
from jaxcut.learning._networks import first_weights, usual_output

pytestmark = pytest.mark.usefixtures("unoptimised")

MODEL = jaxcut.examples.load("polynomial")
# Each was written by the first release of its format, and every later one must read it.
STORED, BUILT_IN, OWN = (
    Path(__file__).parents[1] / "support" / f"policy_format_{name}.npz"
    for name in ("1", "2", "2_own")
)


def apply(weights, observation):
    hidden = jax.numpy.tanh(observation.features @ weights["layers"][0])
    return hidden @ weights["layers"][1] + 4 * observation.features[:, 0], weights["share"]


NETWORK = (lambda *_: None, apply)


def some_nodes(count=2):
    model, shifts = quartic(0), np.linspace(0, 0.5, count)[:, None] * [1, 0.5, 0.2]
    return branching.nodes_of(model, model.lower + shifts, model.upper)


@pytest.mark.parametrize("observe", [features, lambda x: column_features(x).features])
def test_features_do_not_depend_on_the_objectives_unit(observe):
    graph = dataclasses.replace(MODEL.graph, weights=1024 * MODEL.graph.weights)
    models = MODEL, dataclasses.replace(MODEL, graph=graph)
    first, second = (observe(branching.nodes_of(x, MODEL.lower, MODEL.upper)) for x in models)
    assert first.shape[:2] == (1, 5) and np.abs(first[..., -4:]).max() > 0
    np.testing.assert_allclose(first, second, atol=1e-3)


@pytest.mark.parametrize(
    ("file", "network", "size"), [(STORED, _format_one.output_of, 18), (BUILT_IN, usual_output, 32)]
)
def test_a_network_sees_neither_the_order_nor_the_padding_of_columns(file, network, size):
    weights, inputs = Policy.load(file).weights, np.random.default_rng(0).normal(size=(3, 7, size))
    inputs[..., 7] = np.sign(inputs[..., 7])
    mask, order = np.tile(np.arange(7) < 4, (3, 1)), [2, 0, 3, 1]
    whole, part = (
        np.array(network(weights, ColumnFeatures(inputs[:, x], mask[:, x]))[:2])
        for x in (slice(None), order)
    )
    np.testing.assert_allclose(whole[..., order], part, atol=1e-4)
    assert whole[1].min() >= 0.0499 and whole[1].max() <= 0.9501


@pytest.mark.parametrize(
    ("file", "network", "scores", "points"),
    [
        (STORED, None, [-0.6473, -0.5902, 0.1266], [0.6824, 0.6459, 0.5453]),
        (BUILT_IN, None, [8.9754, 8.6265, 7.4243], [0.1458, -0.3275, -0.1063]),
        (OWN, NETWORK, [1.0279, 1.8989, -0.2877], [0.5, 0.35, 0.26]),
    ],
)
def test_a_stored_policy_gives_the_scores_of_its_release(file, network, scores, points):
    found = Policy.load(file, network)(some_nodes())
    np.testing.assert_allclose(np.array(found)[:, 1], [scores, points], atol=2e-4)


def test_an_untrained_policy_is_the_rule_blamed():
    rules = Policy(first_weights(np.random.default_rng(0))), "blamed"
    first, second = (jaxcut.solve(quartic(1), branching=x).nodes for x in rules)
    assert first == second > 10


@pytest.mark.parametrize(("file", "network"), [(BUILT_IN, None), (OWN, NETWORK)])
def test_policies_and_nodes_pass_through_jit_and_grad(file, network, caplog):
    policy, nodes = Policy.load(file, network), some_nodes()
    np.testing.assert_allclose(jax.jit(Policy.__call__)(policy, nodes), policy(nodes), atol=1e-3)
    slopes = jax.jit(jax.grad(lambda policy: sum(policy(nodes)).sum()))(policy)
    assert isinstance(slopes, Policy) and all(x.any() for x in jax.tree.leaves(slopes)[:2])

    batches = [some_nodes(count) for count in (2, 5, 300)]
    with jaxcut.use_backend("jax"):
        policy(some_nodes())
        with caplog.at_level("INFO", "jaxcut.compiling"):
            assert [len(policy(x)[0]) for x in batches] == [2, 5, 300]
    assert not caplog.records


def test_a_tree_by_lps_runs_a_policy_only_if_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(tree_search, "MAX_DEVICE_VARIABLES", 0)
    monkeypatch.setattr(tree_search, "EFFORT", 0)
    policy, model = Policy.load(BUILT_IN), quartic(1, 4)
    usual, automatic, asked = (
        jaxcut.solve(model, gap=0.01, **options)
        for options in ({}, {"branching": policy}, {"branching": policy, "bounding": "highs"})
    )
    assert usual.nodes == automatic.nodes != asked.nodes and asked.bound <= usual.objective


def test_a_users_weights_keep_their_tree_and_need_their_network(tmp_path):
    policy = Policy.load(OWN, NETWORK)
    policy.save(tmp_path / "p")
    again = Policy.load(tmp_path / "p", NETWORK).weights
    assert again.keys() == {"share", "layers"} and isinstance(again["layers"], tuple)
    assert all(map(np.array_equal, again["layers"], policy.weights["layers"]))
    for call, cause in (
        (lambda: Policy.load(OWN), r"Policy.load\(file, network\)"),
        (lambda: Policy.load(BUILT_IN, NETWORK), "pass none"),
        (lambda: Policy({"w": np.nan}, network=NETWORK).save(tmp_path / "p"), "not all finite"),
        (lambda: Policy({"w": print}, network=NETWORK).save(tmp_path / "p"), "only arrays"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
    assert Policy.load(tmp_path / "p", NETWORK).weights["share"] == again["share"]


@pytest.mark.parametrize("file", [STORED, BUILT_IN])
def test_a_stored_policy_solves_and_survives_saving(tmp_path, file):
    policy = Policy.load(file)
    assert jaxcut.solve(MODEL, branching=policy).status == "optimal"
    dataclasses.replace(policy, gradients=False).save(tmp_path / "p")
    again = Policy.load(tmp_path / "p")
    assert not again.gradients and all(
        (again.weights[k] == x).all() for k, x in policy.weights.items()
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"jaxcut_policy": 3}, "its format is 3"),
        ({"own": np.zeros((3, 3))}, "'own' is float64 of shape"),
        ({"out": np.full((33, 2), np.nan)}, "out of range"),
        ({"mixed": np.full((97, 32), None)}, "'mixed' is object"),
    ],
)
def test_a_foreign_policy_is_refused(tmp_path, changes, cause):
    with np.load(STORED) as arrays:
        np.savez(tmp_path / "p.npz", **{**arrays, **changes})
    with pytest.raises(ValueError, match=f"p.npz is not a usable policy: .*{cause}"):
        Policy.load(tmp_path / "p.npz")


@pytest.mark.parametrize(("file", "network"), [(STORED, None), (BUILT_IN, None), (OWN, NETWORK)])
def test_a_damaged_policy_is_refused_or_unchanged(tmp_path, file, network):
    content, rng = file.read_bytes(), np.random.default_rng(0)
    zipfile.ZipFile(empty := io.BytesIO(), "w").close()
    variants = [b"", empty.getvalue(), content[:-30], content.replace(b"\n", b"\r\n")]
    for place in np.r_[rng.integers(700, size=150), -rng.integers(2, 400, 150)]:
        variants.append(content[:place] + rng.bytes(1) + content[place + 1 :])
    refused, weights = 0, jax.tree.leaves(Policy.load(file, network))
    for variant in variants:
        (tmp_path / "p").write_bytes(variant)
        try:
            found = jax.tree.leaves(Policy.load(tmp_path / "p", network))
        except ValueError as error:
            refused += str(error).startswith(str(tmp_path / "p"))
        else:
            assert all(np.array_equal(*pair) for pair in zip(found, weights, strict=True))
    assert refused > 100
