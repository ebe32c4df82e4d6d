"""Features, policies and their files, and training."""

import dataclasses
import io
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxcut
from jaxcut import branching
from jaxcut._cli import main
from jaxcut._search.tree.branching_rules import leading, subtrees
from jaxcut.learning import FEATURES, Policy, features, train
from jaxcut.learning._policy import network

pytestmark = pytest.mark.usefixtures("unoptimised")

MODEL = jaxcut.examples.load("polynomial")
# It was written by the first release of its format, and every later one must read it.
STORED = Path(__file__).parents[1] / "support" / "policy_format_1.npz"


def family(count):
    """The example with its weights changed by a few percent."""
    rng, graph = np.random.default_rng(0), MODEL.graph
    scales = rng.uniform(0.97, 1.03, (count, len(graph.weights)))
    graphs = (dataclasses.replace(graph, weights=graph.weights * scale) for scale in scales)
    return [dataclasses.replace(MODEL, graph=each) for each in graphs]


def test_features_do_not_depend_on_the_objectives_unit():
    graph = dataclasses.replace(MODEL.graph, weights=1024 * MODEL.graph.weights)
    models = MODEL, dataclasses.replace(MODEL, graph=graph)
    first, second = (features(branching.nodes_of(x, MODEL.lower, MODEL.upper)) for x in models)
    assert first.shape == (1, 5, len(FEATURES)) and np.abs(first[..., -4:]).max() > 0
    np.testing.assert_allclose(first, second, atol=1e-3)


def test_a_policy_sees_neither_the_order_nor_the_padding_of_columns():
    weights, inputs = Policy.load(STORED).weights, np.random.default_rng(0).normal(size=(3, 7, 18))
    mask, order = np.tile(np.arange(7) < 4, (3, 1)), [2, 0, 3, 1]
    whole = np.array(network(weights, inputs, mask))
    np.testing.assert_allclose(
        whole[..., order], network(weights, inputs[:, order], mask[:, order])
    )
    assert whole[1].min() >= 0.05 and whole[1].max() <= 0.95


def test_training_repeats_and_improves_on_the_rule_that_it_starts_from():
    (*models, unseen), lessons, seen = family(4), [], []
    policy = train(models, steps=36, on_step=lessons.append)
    assert [each.step for each in lessons] == list(range(1, 37)) and lessons[-1].policy is policy
    first, second = (train(models, steps=2).weights for _ in range(2))
    assert all((first[name] == second[name]).all() for name in first)

    def left(nodes, rule):
        scores, points = rule(nodes)
        column = leading(nodes, scores, 1)
        return subtrees(nodes, nodes.children(column, np.take_along_axis(points, column, 1)), 0)[0]

    for model in (*models, unseen):
        jaxcut.solve(
            model, branching=lambda nodes: (seen.append(nodes), branching.widest(nodes))[1]
        )
    learned, plain = (
        sum(left(x, rule).sum() for x in seen) for rule in (policy, branching.violated)
    )
    assert learned < plain


def test_the_commands_train_and_load_a_policy(tmp_path, capsys):
    (tmp_path / "a.NL").write_bytes(jaxcut.examples.path("polynomial").read_bytes())
    assert main(["train", str(tmp_path), "--steps", "2", "-o", str(tmp_path / "rule")]) == 0
    assert "Saved after 2 steps" in capsys.readouterr().out
    with np.load(tmp_path / "rule", allow_pickle=False) as arrays:
        assert arrays["jaxcut_policy"] == 1 and all(x.dtype != object for x in arrays.values())
    assert main(["solve", str(tmp_path / "a.NL"), "--branching", str(tmp_path / "rule")]) == 0
    assert "status: optimal" in capsys.readouterr().out
    for arguments, cause in (
        ([tmp_path / "absent"], "cannot be read"),
        ([Path(__file__).parent], "no .nl file"),
        ([tmp_path, "-o", tmp_path], "cannot be written"),
        ([tmp_path, "--time-limit", 0], "nothing is saved"),
    ):
        assert main(["train", *map(str, arguments)]) == 2 and cause in capsys.readouterr().err


def test_there_must_be_something_to_learn():
    with pytest.raises(jaxcut.ModelError, match="nothing to learn"):
        train([dataclasses.replace(MODEL, upper=MODEL.lower)])
    with pytest.raises(TypeError, match="list of models"):
        train(MODEL)


def test_a_stored_policy_solves_and_survives_saving(tmp_path):
    policy = Policy.load(STORED)
    assert jaxcut.solve(MODEL, branching=policy).status == "optimal"
    dataclasses.replace(policy, gradients=False).save(tmp_path / "p")
    again = Policy.load(tmp_path / "p")
    assert not again.gradients and all(
        (again.weights[k] == x).all() for k, x in policy.weights.items()
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"jaxcut_policy": 2}, "its format is 2"),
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


def test_a_damaged_policy_is_refused_or_unchanged(tmp_path):
    content, rng, weights = (
        STORED.read_bytes(),
        np.random.default_rng(0),
        Policy.load(STORED).weights,
    )
    zipfile.ZipFile(empty := io.BytesIO(), "w").close()
    variants = [b"", empty.getvalue(), content[:-30], content.replace(b"\n", b"\r\n")]
    for place in np.r_[rng.integers(700, size=150), -rng.integers(2, 400, 150)]:
        variants.append(content[:place] + rng.bytes(1) + content[place + 1 :])
    refused = 0
    for variant in variants:
        (tmp_path / "p").write_bytes(variant)
        try:
            assert all(
                (x == weights[k]).all() for k, x in Policy.load(tmp_path / "p").weights.items()
            )
        except ValueError as error:
            refused += str(error).startswith(str(tmp_path / "p"))
    assert refused > 100
