"""A network as a policy takes it, and the two that are built in."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Float
from jaxcut._search.nodes.node_batch import Nodes
from jaxcut._search.nodes.splits import MOST_CHILDREN, Either
from jaxcut.learning._observations import COLUMN_FEATURES, ColumnFeatures, column_features

HIDDEN = 32
# Each layer's inputs and outputs. A layer's array has its biases as one more row.
LAYERS = {
    "own": (len(COLUMN_FEATURES), HIDDEN),
    "pooled": (2 * HIDDEN, HIDDEN),
    "mixed": (HIDDEN, HIDDEN),
    "summary": (HIDDEN, HIDDEN),
    "out": (HIDDEN, 2),
    "whole": (HIDDEN, MOST_CHILDREN - 1),
}
# A policy's point keeps this share of the interval on each side.
MARGIN = 0.05

Weights = Any


class Output(NamedTuple):
    """What a network says of one node.

    Attributes:
        scores: The candidate with the highest is cut, and then the next. They serve as logits.
        shares: Where each column would be cut, from 0 at its lower end to 1 at its upper one.
        children: Scores for making 2, 3 and 4 children. Without them there are 2.
    """

    scores: Float[Either, "*batch columns"]
    shares: Float[Either, "*batch columns"]
    children: Float[Either, "*batch 3"] | None = None


@dataclasses.dataclass(frozen=True)
class Network:
    """A network as pure JAX functions, each of one node.

    Attributes:
        init: `init(key, observation)` gives the first weights, as a pytree.
        apply: `apply(weights, observation)` gives an `Output` or a tuple like it, or scores alone.
        observe: `observe(node)` gives the observation, as a pytree.
    """

    init: Callable[[Any, Any], Weights]
    apply: Callable[[Weights, Any], Any]
    observe: Callable[[Nodes], Any] = column_features

    @classmethod
    def of(cls, network: Any) -> Self:
        """From a pair of functions, or from anything that has both, such as a Flax module."""
        if isinstance(network, cls):
            return network
        parts = [getattr(network, name, None) for name in ("init", "apply")]
        if not all(map(callable, parts)):
            parts = list(network) if isinstance(network, tuple | list) else []
        if len(parts) not in (2, 3) or not all(map(callable, parts)):
            raise TypeError(f"a network needs `init` and `apply`, which {network!r:.60} lacks")
        return cls(*parts)  # type: ignore[arg-type]

    def output(self, weights: Weights, observation: Any, columns: int) -> Output:
        """That of one node. The columns beyond the network's own, which are terms, come last."""
        answer = self.apply(weights, observation)
        parts = tuple(answer) if isinstance(answer, tuple | list) else (answer, 0.5)
        scores, shares, children = (*parts, None, None, None)[:3]
        shapes = [np.shape(x) for x in parts if x is not None]
        is_sound = len(parts) <= 3 and len(shapes) > 1 and len(shapes[0]) == 1
        if not (is_sound and shapes[0][0] <= columns and shapes[1] in ((), shapes[0])) or (
            shapes[2:] not in ([], [(MOST_CHILDREN - 1,)])
        ):
            raise ValueError(
                f"for one node, `apply` must give scores and shares of shape ({columns},), and may "
                f"give scores of shape (3,) for 2, 3 and 4 children, but it gave {shapes}"
            )
        room, scores = (0, columns - shapes[0][0]), xp.asarray(scores) * 1.0
        shares = xp.pad(xp.zeros_like(scores) + shares, room, constant_values=0.5)
        return Output(xp.pad(scores, room, constant_values=-1e30), shares, children)


def first_weights(random: np.random.Generator) -> dict[str, np.ndarray]:
    """With these the policy is the rule `blamed`."""
    weights = {k: random.normal(0, m**-0.5, (m + 1, n)) for k, (m, n) in LAYERS.items()}
    return {k: (x * (k not in ("out", "whole"))).astype(np.float32) for k, x in weights.items()}


def layer(weights: Float[Either, "inputs+1 outputs"], x: Either) -> Either:
    return (x.reshape(-1, x.shape[-1]) @ weights[:-1] + weights[-1]).reshape(*x.shape[:-1], -1)


def _heads(weights: Weights, observation: ColumnFeatures) -> tuple[Either, Either]:
    """Numbers for each column and for the node. Each candidate is seen beside all of them."""
    mask = observation.mask[..., None].astype(np.float32)
    count = xp.maximum(mask.sum(-2), 1)
    own = xp.maximum(layer(weights["own"], observation.features), 0) * mask
    pooled = xp.concatenate([own.sum(-2) / count, own.max(-2)], -1)
    pooled = xp.maximum(layer(weights["pooled"], pooled), 0)
    mixed = xp.maximum(layer(weights["mixed"], own) + pooled[..., None, :], 0) * mask
    summary = xp.maximum(layer(weights["summary"], mixed.sum(-2) / count) + pooled, 0)
    return layer(weights["out"], mixed), layer(weights["whole"], summary)


def usual_output(weights: Weights, observation: ColumnFeatures) -> Output:
    """The built-in policy, for any batch. It can overrule `blamed` only by so much."""
    (out, whole), features = _heads(weights, observation), observation.features
    blame, side = (features[..., COLUMN_FEATURES.index(x)] for x in ("log_blame", "side"))
    return Output(
        12 * blame + 9 * xp.tanh(out[..., 0] / 3),
        0.5 + (0.5 - MARGIN) * side * xp.tanh(out[..., 1]),
        2 * whole + np.eye(MOST_CHILDREN - 1, dtype=np.float32)[0],
    )


def log_size(weights: Weights, observation: ColumnFeatures) -> Float[Either, " *batch"]:
    """The critic: the logarithm of the nodes that are expected below an open one."""
    return 1 + 2 * _heads(weights, observation)[1][..., 0]
