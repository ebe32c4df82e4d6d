"""Pytrees without JAX. A class that is declared here is registered once JAX is imported."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxcut._backend.imports import with_jax

Class = TypeVar("Class", bound=type)

# The metadata of a dataclass's field that is no array.
STATIC = {"static": True}

_SEQUENCES = tuple, list
_CHILDREN: dict[type, list[str]] = {}


def pytree(kind: Class) -> Class:
    """Declare a dataclass a pytree, whose children are its fields that are not `STATIC`."""
    _CHILDREN[kind] = [x.name for x in dataclasses.fields(kind) if not x.metadata.get("static")]
    with_jax(lambda jax: jax.tree_util.register_dataclass(kind))
    return kind


def tree_map(function: Callable[..., Any], tree: Any, *rest: Any, leaf: Any = ()) -> Any:
    """`jax.tree.map` for tuples, lists, dicts and such dataclasses. It stops at the type `leaf`."""
    if (kind := type(tree)) is np.ndarray or kind is leaf:
        return function(tree, *rest)
    if isinstance(tree, _SEQUENCES):
        if rest:
            children = [tree_map(function, *x, leaf=leaf) for x in zip(tree, *rest, strict=True)]
        else:
            children = [tree_map(function, x, leaf=leaf) for x in tree]
        return kind(children) if kind in _SEQUENCES else kind(*children)
    if kind is dict:
        return {k: tree_map(function, tree[k], *(x[k] for x in rest), leaf=leaf) for k in tree}
    if kind in _CHILDREN:
        fields = vars(tree).copy()
        for name in _CHILDREN[kind]:
            others = [getattr(x, name) for x in rest]
            fields[name] = tree_map(function, fields[name], *others, leaf=leaf)
        return kind(**fields)
    return None if tree is None else function(tree, *rest)


def leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    tree_map(found.append, tree)
    return found
