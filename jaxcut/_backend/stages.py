"""Control over how XLA divides a kernel into passes over memory. On NumPy it does nothing."""

import functools
from collections.abc import Iterable
from typing import TypeVar

from jaxcut._backend.compiling import differentiable
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array

Tree = TypeVar("Tree")

# Up to this many steps, XLA fuses two stages of n² operations into one pass. Beyond, into many.
ONE_PASS = 8


def barrier(stage: Tree) -> Tree:
    """End a stage, which XLA would else compute again in each of its consumers.

    The copies may round differently, so a choice that several results depend on needs one too.
    """
    return xp.barrier(stage)


def together(rows: Iterable[Array]) -> list[Array]:
    """End a stage whose results, of one float dtype, are computed in one pass and share work."""
    return xp.together(list(xp.broadcast_arrays(*rows)))


@differentiable()
def chosen(is_first: Array, first: Tree, second: Tree) -> Tree:
    """One of two alternatives. A derivative makes the choice once, so that it cannot mix them."""
    return xp.tree_map(functools.partial(xp.where, is_first), first, second)


@chosen.defjvp
def _chosen_jvp(primals: tuple, tangents: tuple) -> tuple:
    is_first = barrier(primals[0])
    change = xp.tree_map(functools.partial(xp.where, is_first), *tangents[1:])
    return chosen(is_first, *primals[1:]), change
