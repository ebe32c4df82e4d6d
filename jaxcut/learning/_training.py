"""Training a policy on the nodes of its own trees.

For each node, both children of its leading candidates are bounded at the policy's points. The
scores learn which pair leaves the least to do. The points follow the derivative of that, through
the children's relaxations.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend import meshes
from jaxcut._backend.arguments import check_number
from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, Bool, Float, Int, Mesh
from jaxcut._model.errors import ModelError
from jaxcut._model.model import Model, check_model
from jaxcut._search.budget import Budget
from jaxcut._search.nodes.bounding import PerColumn
from jaxcut._search.nodes.node_batch import Nodes
from jaxcut._search.results import Status
from jaxcut._search.time_limit import SearchThread
from jaxcut._search.tree import branching_rules
from jaxcut._search.tree.solve import solve
from jaxcut.learning._features import features
from jaxcut.learning._policy import LAYERS, Policy, Weights, network

STEPS = 400
# A step bounds about this many children, of each node's so many leading candidates.
CHILDREN, TRIED = 256, 8
# An update takes this many nodes from the latest so many, and each step makes a few updates.
BATCH, MEMORY, UPDATES = 128, 2048, 4
LEARNING_RATE = 3e-3
# A new tree is grown every so many steps, up to this many nodes, and the latest few are kept.
TREE_STEPS, TREE_NODES, TREES = 12, 2000, 12
# The scores learn a softmax of the candidates' gains over the best one's, at this temperature.
TEMPERATURE = 0.1
# How far a point is moved along its derivative to give its target, as a share of its interval.
STRIDE = 0.1


class Lesson(NamedTuple):
    """A step of training.

    Attributes:
        left: The guess at the size of the children's trees beside their parent's, for the policy's
            own branches. Less is better, and 2 is no progress.
    """

    step: int
    steps: int
    trees: int
    left: float
    seconds: float
    policy: Policy


class _Examples(NamedTuple):
    """Nodes, with each tried column's target probability, and its point and that one's slope."""

    inputs: Float[Any, "batch columns features"]
    mask: Bool[Any, "batch columns"]
    tried: Int[Any, "batch k"]
    targets: Float[Any, "batch k"]
    shares: Float[Any, "batch k"]
    slopes: Float[Any, "batch k"]


def train(
    models: Iterable[Model] | Mapping[str, Model],
    *,
    steps: int = STEPS,
    seed: int = 0,
    time_limit: float | None = 600,
    gradients: bool = True,
    on_step: Callable[[Lesson], None] | None = None,
    mesh: Mesh | None = None,
) -> Policy:
    """Learn a branching rule for models like these. They may differ in size and structure.

    Args:
        models: A list, or a dict whose keys name them in errors.
        steps, seed: The same ones give the same policy, unless time runs out.
        time_limit: In seconds, compilation included. It is overrun by less than a second.
        gradients: Without them, the policy reads no slopes of the bound, and learns no points.
        on_step: Called after each step.
        mesh: Devices that each bound a share of a batch. With several processes, each makes the
            same call, with `time_limit=None`, and gets the same policy.

    Raises:
        ModelError: A model has a variable without finite bounds, or none needs to branch.
    """
    budget = Budget(time_limit)
    if not isinstance(models, Iterable):
        raise TypeError(f"expected a list of models, not {type(models).__name__}")
    named = (
        models if isinstance(models, Mapping) else {f"model {k}": x for k, x in enumerate(models)}
    )
    for model in named.values():
        check_model(model)
    check_number("steps", steps, 1, is_whole=True)
    check_number("seed", seed, 0, is_whole=True)
    random = np.random.default_rng(seed)
    forest = _Forest(named, random, budget.deadline, meshes.checked(mesh, time_limit))
    weights = {name: _drawn(random, *shape) * (name != "out") for name, shape in LAYERS.items()}
    thread = SearchThread(budget.deadline, Policy(weights, gradients))
    report = thread.relayed(on_step)

    def run() -> Policy:
        for lesson in _lessons(thread.latest, forest, steps, random, budget):
            thread.publish(lesson.policy)
            if report is not None:
                report(lesson)
        return thread.latest

    return thread.run(run)


def _lessons(
    policy: Policy, forest: "_Forest", steps: int, random: np.random.Generator, budget: Budget
) -> Iterator[Lesson]:
    import optax  # It is slow to import, and only training needs it.

    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps * UPDATES))

    @jax.jit
    def update(weights: Weights, state: Any, examples: _Examples) -> tuple[Any, Any]:
        changes, state = optimiser.update(jax.grad(_loss)(weights, examples), state)
        return optax.apply_updates(weights, changes), state

    weights, state, memory = policy.weights, optimiser.init(policy.weights), None
    for step in range(steps):
        if step % TREE_STEPS == 0:
            forest.grow(policy)
        if budget.is_late:
            return
        new, left = _examples(policy, *forest.sample(), forest.columns)
        memory = (
            new if memory is None else jax.tree.map(lambda *x: np.vstack(x)[:MEMORY], new, memory)
        )
        for rows in random.integers(len(memory.mask), size=(UPDATES, BATCH)):
            with xp.settings():
                weights, state = update(weights, state, _Examples._make(x[rows] for x in memory))
        policy = Policy(jax.device_get(weights), policy.gradients)
        yield Lesson(step + 1, steps, forest.count, left, budget.seconds, policy)


class _Forest:
    """The batches of nodes in the latest trees, with their features."""

    def __init__(
        self,
        models: Mapping[str, Model],
        random: np.random.Generator,
        deadline: float,
        mesh: Mesh | None,
    ) -> None:
        self._models, self._random, self._deadline, self._mesh = models, random, deadline, mesh
        self._order, self.count = [[*models][k] for k in random.permutation(len(models))], 0
        self.columns = max((len(x.names) for x in models.values()), default=0)
        self._trees: list[list[tuple[Nodes, np.ndarray]]] = []

    def grow(self, policy: Policy) -> None:
        """Grow the tree of the next model that needs one."""
        tree: list[tuple[Nodes, np.ndarray]] = []

        def record(nodes: Nodes) -> tuple[PerColumn, PerColumn]:
            tree.append((nodes, features(nodes, policy.gradients)))
            return policy.decide(*tree[-1])

        while self._order and (seconds := self._deadline - time.monotonic()) > 0:
            limits: Any = {"node_limit": TREE_NODES, "time_limit": seconds, "mesh": self._mesh}
            try:
                result = solve(
                    self._models[self._order[0]], branching=record, bounding="device", **limits
                )
            except ModelError as error:
                raise ModelError(f"{self._order[0]}: {error}") from None
            if result.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            self._order = self._order[1:] + self._order[: bool(tree)]
            if tree:
                self._trees, self.count = [tree, *self._trees[: TREES - 1]], self.count + 1
                return
        if not self._trees and not self._order:
            raise ModelError("none of the models needs to branch, so there is nothing to learn")

    def sample(self) -> tuple[Nodes, np.ndarray]:
        """Some nodes of one step. A node near the root counts more, since more depends on it."""
        tree = self._trees[self._random.integers(len(self._trees))]
        odds = np.sqrt([len(nodes) for nodes, _ in tree])
        nodes, inputs = tree[self._random.choice(len(tree), p=odds / odds.sum())]
        rows = self._random.permutation(len(nodes))[: CHILDREN // 2 // min(TRIED, inputs.shape[1])]
        return nodes[rows], inputs[rows]


def _drawn(random: np.random.Generator, inputs: int, outputs: int) -> np.ndarray:
    return random.normal(0, inputs**-0.5, (inputs + 1, outputs)).astype(np.float32)


def _examples(
    policy: Policy, nodes: Nodes, inputs: np.ndarray, size: int
) -> tuple[_Examples, float]:
    """The examples, padded to `size` columns, and the mean of what the policy's branches leave."""
    scores, points = policy.decide(nodes, inputs)
    tried = branching_rules.leading(nodes, scores, TRIED)
    shares = network(policy.weights, inputs, nodes.candidates)[1]
    points, shares, widths, is_used = (
        np.take_along_axis(x, tried, 1)
        for x in (points, shares, nodes.upper - nodes.lower, nodes.candidates)
    )
    if policy.gradients:
        left, slopes = branching_rules.subtrees(nodes, *nodes.sensitivities(tried, points))
    else:
        left, slopes = branching_rules.subtrees(nodes, nodes.children(tried, points), np.zeros(1))
    least = np.where(is_used, left, np.inf).min(1, keepdims=True)
    scale = np.maximum(np.where(is_used, left, 0).max(1, keepdims=True), 2) - least + 1e-9
    targets = np.exp(np.where(is_used, (least - left) / scale / TEMPERATURE, -np.inf))
    targets /= targets.sum(1, keepdims=True)
    slopes = np.tanh(slopes * widths / scale)

    def padded(x: np.ndarray, count: int) -> np.ndarray:
        x = np.pad(x, [(0, 0), (0, count - x.shape[1]), (0, 0)][: x.ndim])
        return x.astype(np.float32) if x.dtype == float else x

    own = (padded(x, TRIED) for x in (tried, targets, shares, slopes))
    examples = _Examples(padded(inputs, size), padded(nodes.candidates, size), *own)
    return examples, float(left[:, 0].mean())


def _loss(weights: Weights, examples: _Examples) -> Float[Array, ""]:
    """Cross-entropy for the scores. For the points, the bounds' first-order change, kept local."""
    inputs, mask, tried, targets, before, slopes = examples
    scores, shares = (xp.take_along_axis(x, tried, 1) for x in network(weights, inputs, mask, xp))
    chances = jax.nn.log_softmax(xp.where(targets > 0, scores, -1e9))
    moves = xp.where(slopes != 0, shares - before, 0)
    return (targets * (10 * (slopes * moves + moves**2 / (2 * STRIDE)) - chances)).sum(1).mean()
