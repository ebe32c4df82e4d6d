"""All that training needs to go on after a stop, and its file."""

import os
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend.imports import jax
from jaxcut._backend.types import Float
from jaxcut.learning import _archives
from jaxcut.learning._learner import Fitted
from jaxcut.learning._networks import Weights

FORMAT = 1


class Checkpoint(NamedTuple):
    """Attributes:
    counts: The steps and the trees so far.
    sizes: The first and the latest size of each model's tree, or zero before there is one.
    best, scores: The weights that did best in validation, and the logarithm of the mean size
        there at the start and with those weights.
    """

    counts: np.ndarray
    policy: Fitted
    critic: Fitted
    sizes: Float[np.ndarray, "2 models"]
    best: Weights
    scores: Float[np.ndarray, " 2"]

    def save(self, file: str | os.PathLike) -> None:
        arrays = {f"leaf_{k}": x for k, x in enumerate(jax.tree.leaves(self))}
        _archives.write(file, {"jaxcut_checkpoint": FORMAT, "leaves": len(arrays), **arrays})

    def loaded(self, file: str | os.PathLike) -> "Checkpoint":
        """The file's, which must have this one's shapes."""
        leaves, structure = jax.tree.flatten(self)
        with _archives.opened(file, "checkpoint", FORMAT) as archive:
            count = archive.read("leaves", (), "i")
            found: list[Any] = (
                []
                if count != len(leaves)
                else [archive.read(f"leaf_{k}", None, "fiub", None) for k in range(count)]
            )
            if [*map(np.shape, found)] != [*map(np.shape, leaves)]:
                raise ValueError("it is from another network, optimiser or number of models")
            return jax.tree.unflatten(structure, found)
