"""Bounds and constraints as `scipy.optimize` takes them, and variables that are pytrees."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from jaxcut._backend.imports import jax
from jaxcut._backend.types import Float

BOUNDS = (
    "bounds must be a (lower, upper) pair for each variable, scipy.optimize.Bounds(lower, upper), "
    "a pytree of such pairs, or a pair of pytrees"
)
CONSTRAINTS = (
    "must be a LinearConstraint, a NonlinearConstraint, {'type': 'eq' or 'ineq', 'fun': g}, "
    "or (g, lower, upper)"
)


@dataclasses.dataclass(frozen=True)
class Variables:
    """A pytree of arrays as one vector."""

    structure: Any
    shapes: list[tuple[int, ...]]
    names: list[str]
    lower: Float[np.ndarray, " variables"]
    upper: Float[np.ndarray, " variables"]

    @classmethod
    def of(cls, bounds: Any, start: Any) -> Self:
        """Where the bounds of an array are single numbers, `start` may give its shape."""
        paths, structure = jax.tree.flatten_with_path(_pairs(bounds), is_leaf=_is_pair)
        if not paths or not all(_is_pair(pair) for _, pair in paths):
            raise ValueError(BOUNDS)
        is_one = start is None or np.isscalar(start)
        starts = [0] * len(paths) if is_one else _leaves(structure, start, "x0")
        ends, names = [], []
        for (path, pair), own in zip(paths, starts, strict=True):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
            lower, upper = (pair.lb, pair.ub) if hasattr(pair, "lb") else pair
            try:
                both = _numbers(lower, -math.inf), _numbers(upper, math.inf)
                ends.append(np.broadcast_arrays(*both, np.asarray(own))[:2])
            except (TypeError, ValueError):
                shapes = [np.shape(np.asarray(x, object)) for x in (lower, upper, own)][
                    : 2 + (start is not None)
                ]
                raise ValueError(
                    f"the bounds{' and x0' * (start is not None)} of {name} must be numbers whose "
                    f"shapes fit together, and have the shapes {shapes}"
                ) from None
            names += [f"{name}{list(index) or ''}" for index in np.ndindex(ends[-1][0].shape)]
        lower, upper = (
            np.concatenate([x.ravel() for x in side]) for side in zip(*ends, strict=True)
        )
        if len(crossed := np.flatnonzero(lower > upper)):
            k = crossed[0]
            raise ValueError(f"the bounds of {names[k]} are crossed: {lower[k]} > {upper[k]}")
        return cls(structure, [x[0].shape for x in ends], names, lower, upper)

    def tree(self, x: Any) -> Any:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        parts = (
            x[i:k].reshape(own) for i, k, own in zip(ends, ends[1:], self.shapes, strict=False)
        )
        return self.structure.unflatten(y[()] if isinstance(y, np.ndarray) else y for y in parts)

    def vector(self, tree: Any, label: str) -> np.ndarray:
        """One value stands for all."""
        is_one = np.isscalar(tree)
        leaves = [tree] * len(self.shapes) if is_one else _leaves(self.structure, tree, label)
        try:
            parts = [
                np.broadcast_to(np.asarray(x, float), own)
                for x, own in zip(leaves, self.shapes, strict=True)
            ]
        except (TypeError, ValueError):
            raise ValueError(f"{label} must be numbers in the shapes {self.shapes}") from None
        if not np.isfinite(vector := np.concatenate([x.ravel() for x in parts])).all():
            raise ValueError(f"{label} is not finite at {self.names[np.isfinite(vector).argmin()]}")
        return vector

    def rows(self, constraints: Any) -> list[tuple[Callable, Any, Any]]:
        """The constraints as `trace` takes them."""
        is_many = isinstance(constraints, list | tuple) and not _is_range(constraints)
        given = () if constraints is None else constraints if is_many else [constraints]
        return [self._row(each, f"constraint {k}") for k, each in enumerate(given)]

    def _row(self, given: Any, label: str) -> tuple[Callable, Any, Any]:
        args = ()
        if isinstance(given, dict) and given.get("type") in ("eq", "ineq") and "fun" in given:
            g, lower, upper = given["fun"], 0, 0 if given["type"] == "eq" else math.inf
            args = given.get("args", ())
        elif hasattr(given, "fun"):
            g, lower, upper = given.fun, given.lb, given.ub
        elif hasattr(given, "A"):
            A = given.A.toarray() if hasattr(given.A, "toarray") else np.asarray(given.A)
            if A.shape[1] != len(self.names):
                raise ValueError(
                    f"{label} has {A.shape[1]} columns for {len(self.names)} variables"
                )
            return (lambda x: A @ x), given.lb, given.ub
        elif _is_range(given):
            g, lower, upper = given
        else:
            raise ValueError(f"{label} {CONSTRAINTS}")

        def body(x: Any) -> Any:
            return jax.numpy.asarray(g(self.tree(x), *args))

        return body, _numbers(lower, -math.inf), _numbers(upper, math.inf)


def _numbers(end: Any, missing: float) -> np.ndarray:
    """None is no bound."""
    array = np.asarray(end)
    return np.reshape([missing if x is None else float(x) for x in array.flat], array.shape)


def _is_range(given: Any) -> bool:
    return (
        isinstance(given, list | tuple)
        and len(given) == 3
        and callable(given[0])
        and not callable(given[1])
    )


def _is_numbers(x: Any) -> bool:
    if type(x) is list:
        return all(map(_is_numbers, x))
    return x is None or isinstance(x, int | float | np.generic | np.ndarray | jax.Array)


def _is_pair(x: Any) -> bool:
    return hasattr(x, "lb") or (
        type(x) in (tuple, list) and len(x) == 2 and all(map(_is_numbers, x))
    )


def _pairs(bounds: Any) -> Any:
    """A pytree of pairs. A sequence of pairs of numbers is one vector, as in SciPy."""
    bounds = bounds.tolist() if isinstance(bounds, np.ndarray | jax.Array) else bounds
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    if type(bounds) not in (tuple, list):
        return bounds
    rows = [x.tolist() if isinstance(x, np.ndarray | jax.Array) else x for x in bounds]
    if rows and all(type(x) in (tuple, list) and not any(map(np.ndim, x)) for x in rows):
        if any(len(x) != 2 for x in rows):
            raise ValueError(BOUNDS)
        return tuple(map(list, zip(*rows, strict=True)))
    if len(bounds) == 2 and not any(map(_is_pair, jax.tree.leaves(bounds, is_leaf=_is_pair))):
        try:
            return jax.tree.map(lambda *pair: pair, *bounds)
        except ValueError:
            raise ValueError(f"{BOUNDS} of one structure") from None
    return bounds


def _leaves(structure: Any, tree: Any, label: str) -> list[Any]:
    try:
        return structure.flatten_up_to(tree)
    except ValueError:
        raise ValueError(f"{label} must have the structure of the bounds, {structure}") from None
