"""The .npz archives that hold policies and checkpoints. Nothing in one is ever run."""

import ast
import contextlib
import io
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxcut._formats import atomic

# All arrays of an archive may take this many bytes, and its outline this many.
MAX_BYTES, MAX_OUTLINE = 2**28, 2**18
# No weight of a built-in network is this large.
LARGEST = 1e6


def write(file: str | os.PathLike, arrays: Mapping[str, Any]) -> None:
    for name, array in arrays.items():
        if (dtype := np.asarray(array).dtype).kind not in "fiub":
            raise ValueError(f"{name} is of type {dtype}, which cannot be saved")
    if sum(np.asarray(x).nbytes for x in arrays.values()) > MAX_BYTES // 2:
        raise ValueError(f"the arrays take more than {MAX_BYTES >> 21} MB, so they cannot be saved")
    np.savez(stream := io.BytesIO(), **arrays)
    atomic.replace({Path(file): stream.getvalue()})


@contextlib.contextmanager
def opened(file: str | os.PathLike, kind: str, latest: int) -> Iterator["Archive"]:
    """An archive of this kind. Any `ValueError` in the block gets the file's name."""
    try:
        with zipfile.ZipFile(file) as own:
            yield Archive(own, f"jaxcut_{kind}", latest)
    except OSError as error:
        raise ValueError(f"{file} cannot be read: {error.strerror or error}") from None
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{file} is not a usable {kind}: {error}") from None


class Archive:
    def __init__(self, archive: zipfile.ZipFile, mark: str, latest: int) -> None:
        self._archive, self._names = archive, {*archive.namelist()}
        if mark not in self:
            raise ValueError("it has no version")
        if sum(x.file_size for x in archive.infolist()) > MAX_BYTES:
            raise ValueError(f"it holds more than {MAX_BYTES >> 20} MB")
        self.version = int(self.read(mark, (), "i"))
        if not 1 <= self.version <= latest:
            raise ValueError(f"its format is {self.version}, and this jaxcut reads up to {latest}")

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._names

    def read(
        self, name: str, shape: tuple[int, ...] | None, kinds: str, largest: float | None = math.inf
    ) -> np.ndarray:
        """The header is checked first, so that no memory is taken for what it claims."""
        if name not in self:
            raise ValueError(f"it has no array {name!r}")
        with self._archive.open(f"{name}.npy") as stream:
            np.lib.format.read_magic(stream)
            try:
                found, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
            except Exception:
                raise ValueError(f"its array {name!r} has a damaged header") from None
            if shape not in (None, found) or dtype.kind not in kinds:
                wanted = "" if shape in (None, found) else f", not of {shape}"
                raise ValueError(f"its array {name!r} is {dtype} of shape {found}{wanted}")
            array = np.frombuffer(stream.read(MAX_BYTES), dtype)
        is_in_range = largest is None or (np.abs(array.astype(float)) < largest).all()
        if array.size != math.prod(found) or not is_in_range:
            raise ValueError(
                f"its array {name!r} has a wrong length, or entries that are out of range"
            )
        return array.reshape(found, order="F" if is_fortran else "C").astype(
            dtype.newbyteorder("=")
        )

    def tree(self) -> Any:
        """What `outlined` gave."""
        if (text := self.read("outline", None, "u")).nbytes > MAX_OUTLINE:
            raise ValueError("its outline is too long")
        try:
            outline = ast.literal_eval(text.tobytes().decode())
        except (SyntaxError, TypeError, MemoryError, ValueError):
            raise ValueError("its outline is damaged") from None
        arrays: dict[str, np.ndarray] = {}

        def leaf(number: Any) -> np.ndarray:
            if (name := f"weights_{number}") not in arrays:
                arrays[name] = self.read(name, None, "fiub")
            return arrays[name]

        return _mapped(leaf, outline)


def outlined(tree: Any) -> dict[str, np.ndarray]:
    """A tree's arrays by name, and its outline: a Python literal with a number for each array."""
    arrays: dict[str, np.ndarray] = {}

    def leaf(array: Any) -> int:
        if not (hasattr(array, "dtype") or isinstance(array, float | int)):
            raise ValueError(
                f"the weights hold a {type(array).__name__}, and only arrays in dicts, lists and "
                "plain tuples can be saved: let `init` return the network's leaves"
            )
        if not np.isfinite(array).all():
            raise ValueError("the weights are not all finite, so they cannot be saved")
        arrays[f"weights_{len(arrays)}"] = np.asarray(array)
        return len(arrays) - 1

    if len(text := repr(_mapped(leaf, tree)).encode()) > MAX_OUTLINE:
        raise ValueError(f"the weights are {len(arrays)} arrays, which is too many to save")
    return {"outline": np.frombuffer(text, np.uint8), **arrays}


def _mapped(function: Any, tree: Any) -> Any:
    if type(tree) is dict and all(type(key) in (str, int) for key in tree):
        return {key: _mapped(function, x) for key, x in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)(_mapped(function, x) for x in tree)
    return None if tree is None else function(tree)
