"""A network with its weights, as a branching rule, and its file."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jaxcut._backend.choice import Placement
from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.pytrees import STATIC, pytree
from jaxcut._search.nodes.deciders import Decider
from jaxcut._search.nodes.node_batch import Nodes, namespace_of
from jaxcut._search.nodes.splits import MOST_CHILDREN, Branch, Ends
from jaxcut.learning import _archives, _format_one
from jaxcut.learning._features import features
from jaxcut.learning._networks import LAYERS, Network, Output, Weights, usual_output
from jaxcut.learning._observations import ColumnFeatures, column_features

FORMAT = 2


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """A learned branching rule, for `solve(model, branching=policy)`. Its leaves are the weights.

    Attributes:
        weights: The network's. The built-in one has an array for each layer.
        gradients: Whether it was trained with the bound's derivatives. One from a file of version 1
            then also reads them.
        network: A `Network`, or None for the built-in one.
    """

    weights: Weights
    gradients: bool = dataclasses.field(default=True, metadata=STATIC)
    network: Network | None = dataclasses.field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        if self.network is not None:
            object.__setattr__(self, "network", Network.of(self.network))

    def __call__(self, nodes: Nodes) -> tuple[Ends, Ends]:
        """A score and a point for each column."""
        if is_format_one(self):
            return self.decide(nodes, _host_features(self, nodes))
        return applied(_scored, self, nodes)

    def branch(self, nodes: Nodes) -> Branch:
        """What it does to each node in a tree."""
        return nodes.branch(*self(nodes)) if is_format_one(self) else applied(_chosen, self, nodes)

    def decide(self, nodes: Nodes, inputs: np.ndarray) -> tuple[Ends, Ends]:
        """The same as a call. One from a file of version 1 reads these `features` of the nodes."""
        if not is_format_one(self):
            return self(nodes)
        with on_numpy():
            output = _format_one.output_of(self.weights, ColumnFeatures(inputs, nodes.candidates))
            return output.scores, np.where(nodes.integer, nodes.points, nodes.at(output.shares))

    @property
    def decider(self) -> Decider | None:
        """The form in which a search runs it."""
        return None if is_format_one(self) else decider_for(_chosen, self, self)

    def save(self, file: str | os.PathLike) -> None:
        """Write an .npz archive, whatever the file's suffix. An error leaves an older one whole."""
        arrays = self.weights if self.network is None else _archives.outlined(self.weights)
        version = 1 if is_format_one(self) else FORMAT
        _archives.write(file, {"jaxcut_policy": version, "gradients": self.gradients, **arrays})

    @classmethod
    def load(cls, file: str | os.PathLike, network: Any = None) -> Self:
        """Read what `save` wrote. A file holds no code, so pass your own `network` again.

        Raises:
            ValueError: It cannot be read, is no policy, or is from a later version of jaxcut.
        """
        with _archives.opened(file, "policy", FORMAT) as archive:
            gradients = bool(archive.read("gradients", (), "b"))
            if "outline" in archive and network is None:
                raise ValueError("it is for a network of its own: use Policy.load(file, network)")
            if network is not None:
                if "outline" not in archive:
                    raise ValueError("it is for the built-in network, so pass none")
                return cls(archive.tree(), gradients, network)
            layers = _format_one.LAYERS if archive.version == 1 else LAYERS
            shapes = {name: (m + 1, n) for name, (m, n) in layers.items()}
            weights = {k: archive.read(k, x, "f", _archives.LARGEST) for k, x in shapes.items()}
            return cls(weights, gradients)


def is_format_one(policy: Policy) -> bool:
    return policy.network is None and policy.weights.keys() == _format_one.LAYERS.keys()


def observed(policy: Policy, nodes: Nodes) -> Any:
    if is_format_one(policy):
        return ColumnFeatures(_host_features(policy, nodes), nodes.candidates)
    if policy.network is None or policy.network.observe is column_features:
        return column_features(nodes)
    return nodes.each(policy.network.observe)


def output_of(policy: Policy, observation: Any, shape: tuple[int, ...]) -> Output:
    """For the observations of nodes whose boxes have this shape."""
    if (network := policy.network) is None:
        function = _format_one.output_of if is_format_one(policy) else usual_output
        return function(policy.weights, observation)

    def of_one(observation: Any) -> Output:
        return network.output(policy.weights, observation, shape[-1])

    return (jax.vmap(of_one) if len(shape) > 1 else of_one)(observation)


def points_of(nodes: Nodes, shares: Ends) -> Ends:
    """A fractional integer is split at its value."""
    with namespace_of(nodes.lower):
        return xp.where(nodes.fractions > 0, nodes.points, nodes.at(shares))


def branch_of(nodes: Nodes, output: Output) -> Branch:
    children = 2 if output.children is None else 2 + output.children.argmax(-1)
    return nodes.branch(output.scores, points_of(nodes, output.shares), children)


def decider_for(function: Callable[[Any, Nodes], Any], weights: Any, policy: Policy) -> Decider:
    """For a function that runs this policy."""
    is_own = policy.network is not None
    reads_model = policy.network is not None and policy.network.observe is not column_features
    return Decider(weights, function, MOST_CHILDREN, is_own, reads_model)


def applied(function: Callable[[Policy, Nodes], Any], policy: Policy, nodes: Nodes) -> Any:
    """The host's nodes are taken in chunks of one size, so that a new batch compiles nothing."""
    is_batch = isinstance(nodes.lower, np.ndarray) and nodes.lower.ndim == 2
    if is_batch and not Placement.of(policy).is_traced:
        return decider_for(function, policy, policy)(nodes)
    with xp.settings():
        return function(policy, jax.tree.map(xp.asarray, nodes))


def _output(policy: Policy, nodes: Nodes) -> Output:
    return output_of(policy, observed(policy, nodes), nodes.lower.shape)


def _scored(policy: Policy, nodes: Nodes) -> tuple[Ends, Ends]:
    output = _output(policy, nodes)
    return output.scores, points_of(nodes, output.shares)


def _chosen(policy: Policy, nodes: Nodes) -> Branch:
    return branch_of(nodes, _output(policy, nodes))


def _host_features(policy: Policy, nodes: Nodes) -> np.ndarray:
    if not isinstance(nodes.lower, np.ndarray):
        raise ValueError("a policy from a file of version 1 cannot run on JAX's arrays")
    return features(nodes, policy.gradients)
