"""A small network that picks the variable and the point, and its file."""

import dataclasses
import io
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, Self

import numpy as np

from jaxcut._backend.types import Bool, Float
from jaxcut._formats import atomic
from jaxcut._search.nodes.bounding import PerColumn
from jaxcut._search.nodes.node_batch import Nodes
from jaxcut.learning._features import FEATURES, features

FORMAT = 1
HIDDEN = 32
# Each layer's inputs and outputs. A layer's array has its biases as one more row.
LAYERS = {"own": (len(FEATURES), HIDDEN), "mixed": (3 * HIDDEN, HIDDEN), "out": (HIDDEN, 2)}
# A policy's arrays take 15 kB. A file that holds far more is something else.
MAX_BYTES = 2**20
# A policy's point keeps this share of the interval on each side.
MARGIN = 0.05

Weights = dict[str, Any]


def network(
    weights: Weights,
    inputs: Float[Any, "batch columns features"],
    mask: Bool[Any, "batch columns"],
    arrays: Any = np,
) -> tuple[Float[Any, "batch columns"], Float[Any, "batch columns"]]:
    """The scores, and the points as shares of their intervals, in NumPy or in `jax.numpy`.

    Each candidate is seen beside the mean and the greatest of all. With a last layer of zeros, this
    picks the most violated one at its usual point.
    """

    def layer(name: str, x: Any) -> Any:
        return x @ weights[name][:-1] + weights[name][-1]

    own = arrays.maximum(layer("own", inputs), 0) * mask[..., None]
    mean = own.sum(1, keepdims=True) / arrays.maximum(mask.sum(1), 1)[:, None, None]
    seen = arrays.broadcast_arrays(own, mean, own.max(1, keepdims=True))
    out = layer("out", arrays.maximum(layer("mixed", arrays.concatenate(seen, -1)), 0))
    usual = arrays.clip(inputs[..., FEATURES.index("usual_point")] / (1 - 2 * MARGIN), -0.99, 0.99)
    shares = 0.5 + (0.5 - MARGIN) * arrays.tanh(arrays.arctanh(usual) + out[..., 1])
    return 4 * inputs[..., FEATURES.index("log_violation")] + out[..., 0], shares


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """A learned branching rule, for `solve(model, branching=policy)`.

    Attributes:
        weights: An array for each layer.
        gradients: Whether it reads the bound's derivatives.
    """

    weights: Weights
    gradients: bool = True

    def __call__(self, nodes: Nodes) -> tuple[PerColumn, PerColumn]:
        return self.decide(nodes, features(nodes, self.gradients))

    @np.errstate(invalid="ignore", over="ignore")
    def decide(self, nodes: Nodes, inputs: np.ndarray) -> tuple[PerColumn, PerColumn]:
        """The same as a call, from the nodes' features. An integer is split at its usual point."""
        scores, shares = network(self.weights, inputs, nodes.candidates)
        points = nodes.lower + shares * (nodes.upper - nodes.lower)
        return scores, np.where(np.isfinite(points) & ~nodes.integer, points, nodes.points)

    def save(self, file: str | os.PathLike) -> None:
        """Write an .npz archive, whatever the file's suffix. An error leaves an older one whole."""
        stream = io.BytesIO()
        np.savez(stream, jaxcut_policy=FORMAT, gradients=self.gradients, **self.weights)
        atomic.replace({Path(file): stream.getvalue()})

    @classmethod
    def load(cls, file: str | os.PathLike) -> Self:
        """Read what `save` wrote. Nothing in the file is run.

        Raises:
            ValueError: It cannot be read, is no policy, or is from a later version of jaxcut.
        """
        try:
            with zipfile.ZipFile(file) as archive:
                if "jaxcut_policy.npy" not in archive.namelist():
                    raise ValueError("it has no version")
                if (version := _read(archive, "jaxcut_policy", (), "i")) != FORMAT:
                    raise ValueError(f"its format is {version}, and this jaxcut reads {FORMAT}")
                weights = {k: _read(archive, k, (m + 1, n), "f") for k, (m, n) in LAYERS.items()}
                return cls(weights, bool(_read(archive, "gradients", (), "b")))
        except OSError as error:
            raise ValueError(f"{file} cannot be read: {error.strerror or error}") from None
        except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{file} is not a usable policy: {error}") from None


def _read(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...], kind: str) -> np.ndarray:
    """The header is checked first, so that no memory is taken for what it claims."""
    if f"{name}.npy" not in archive.namelist():
        raise ValueError(f"it has no array {name!r}")
    with archive.open(f"{name}.npy") as stream:
        np.lib.format.read_magic(stream)
        try:
            found, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        except Exception:
            raise ValueError(f"its array {name!r} has a damaged header") from None
        if found != shape or dtype.kind != kind:
            raise ValueError(f"its array {name!r} is {dtype} of shape {found}, not of {shape}")
        array = np.frombuffer(stream.read(MAX_BYTES), dtype)
    if array.size != np.prod(shape) or not (np.abs(array.astype(float)) < 1e6).all():
        raise ValueError(f"its array {name!r} has a wrong length, or entries that are out of range")
    return array.reshape(shape, order="F" if is_fortran else "C")
