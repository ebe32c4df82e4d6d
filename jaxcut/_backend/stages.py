"""Control over how XLA divides a kernel into passes over memory. On NumPy it does nothing."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from jaxcut._backend.namespace import xp
from jaxcut._backend.programs import differentiable
from jaxcut._backend.types import Array

Tree = TypeVar("Tree")

# On a CPU, scratch memory beyond 32 MB is mapped afresh in each call, which triples the time. So an
# input is taken in tiles of about this many bytes, if it has more of them than the second number.
TILE_BYTES, UNTILED = 2**20, 10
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


def in_tiles(
    kernel: Callable[..., Tree],
    *arrays: Array,
    tile_bytes: int = TILE_BYTES,
    untiled: int = UNTILED,
) -> Tree:
    """Apply a kernel that treats each place on the last axis alone. A length of 1 broadcasts."""
    first, batch = arrays[0], arrays[0].shape[-1]
    count = math.ceil(first.size * first.dtype.itemsize / tile_bytes)
    # A length that is no power of two keeps a tile's rows from sharing cache sets.
    size = 16 * math.ceil(batch / max(count, 1) / 16) + 8
    if xp.is_numpy or not xp.on_cpu() or count <= untiled or size >= batch:
        return kernel(*arrays)

    def step(index: Array, whole: Any) -> Any:
        start = xp.minimum(index * size, batch - size)
        tile = [x if x.shape[-1] == 1 else xp.window(x, start, size, -1) for x in arrays]
        return xp.tree_map(
            lambda old, new: xp.set_window(old, new, start, -1), whole, kernel(*barrier(tile))
        )

    return xp.fori_loop(0, math.ceil(batch / size), step, xp.placeholder(kernel, *arrays))
