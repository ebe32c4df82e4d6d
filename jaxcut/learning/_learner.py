"""Weights that an optimiser fits to the examples of the latest few trees."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array
from jaxcut.learning._networks import Weights

# The updates after each tree, and the trees whose examples are kept.
UPDATES, TREES = 30, 12


class Fitted(NamedTuple):
    weights: Weights
    state: Any


class Learner:
    """`loss(weights, examples)` is that of a batch. Examples of one shape are batched together."""

    def __init__(
        self, weights: Weights, loss: Callable[[Weights, Any], Array], optimiser: Any, batch: int
    ) -> None:
        import optax  # It is slow to import, and only training needs it.

        optimiser = optax.with_extra_args_support(optimiser)
        self.fitted, self._batch = jax.device_get(Fitted(weights, optimiser.init(weights))), batch
        self._trees: collections.deque[Any] = collections.deque(maxlen=TREES)

        def update(fitted: Fitted, batch: Any, pace: Array) -> Fitted:
            def function(weights: Weights) -> Array:
                return loss(weights, batch)

            value, grad = jax.value_and_grad(function)(fitted.weights)
            changes, state = optimiser.update(
                grad, fitted.state, fitted.weights, value=value, grad=grad, value_fn=function
            )
            changes = jax.tree.map(lambda x: pace * x, changes)
            return Fitted(optax.apply_updates(fitted.weights, changes), state)

        self._update = jax.jit(update)

    def learn(self, examples: Any, pace: float, random: np.random.Generator) -> None:
        """Add a tree's examples, and make updates whose changes are scaled by `pace`."""
        self._trees.append(examples)
        groups = collections.defaultdict(list)
        for tree in self._trees:
            groups[tuple(x.shape[1:] for x in jax.tree.leaves(tree))].append(tree)
        tables = [jax.tree.map(lambda *x: np.concatenate(x), *own) for own in groups.values()]
        counts, fitted = np.array([len(jax.tree.leaves(x)[0]) for x in tables]), self.fitted
        # A small tree would be learned by heart.
        for k in random.choice(len(tables), min(UPDATES, counts.sum()), p=counts / counts.sum()):
            rows = random.integers(counts[k], size=self._batch)
            with xp.settings():
                batch = jax.tree.map(lambda x, rows=rows: x[rows], tables[k])
                fitted = self._update(fitted, batch, np.float32(pace))
        fitted = jax.device_get(fitted)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(fitted.weights)):
            raise FloatingPointError(
                "training made weights that are not finite: check the loss and the learning rate"
            )
        self.fitted = fitted
