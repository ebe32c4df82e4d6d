"""Pytrees without JAX. A class that is declared here is registered once JAX is imported."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from jaxcut._backend.imports import with_jax

Class = TypeVar("Class", bound=type)

# The metadata of a dataclass's field that is no array.
STATIC = {"static": True}

_CHILDREN: dict[type, list[str]] = {}


def pytree(kind: Class) -> Class:
    """Declare a dataclass a pytree, whose children are its fields that are not `STATIC`."""
    _CHILDREN[kind] = [x.name for x in dataclasses.fields(kind) if not x.metadata.get("static")]
    with_jax(lambda jax: jax.tree_util.register_dataclass(kind))
    return kind


def tree_map(function: Callable[..., Any], tree: Any, *rest: Any, leaf: Any = ()) -> Any:
    """`jax.tree.map` for tuples, lists, dicts and such dataclasses. It stops at the type `leaf`."""
    kind = type(tree)
    if kind is leaf:
        return function(tree, *rest)
    if isinstance(tree, tuple | list):
        children = [tree_map(function, *x, leaf=leaf) for x in zip(tree, *rest, strict=True)]
        return kind(*children) if hasattr(kind, "_fields") else kind(children)
    if kind is dict:
        return {k: tree_map(function, tree[k], *(x[k] for x in rest), leaf=leaf) for k in tree}
    if kind in _CHILDREN:
        fields = ({name: getattr(x, name) for name in _CHILDREN[kind]} for x in (tree, *rest))
        return kind(**vars(tree) | tree_map(function, *fields, leaf=leaf))
    return None if tree is None else function(tree, *rest)


def leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    tree_map(found.append, tree)
    return found
