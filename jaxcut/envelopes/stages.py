"""Control over how XLA compiles a kernel, and divides it into passes over memory."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcut.envelopes import executables, stopping

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

# XLA leaves the widest vector instructions unused unless asked, and JAX lets only an outermost
# `jit` ask. A processor without them ignores this.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

# On a CPU, scratch memory beyond 32 MB is mapped afresh in each call, which triples the time. So an
# input is taken in tiles of about this many bytes, if it has more of them than the second number.
TILE_BYTES, UNTILED = 2**20, 10
# Up to this many steps, XLA fuses two stages of n² operations into one pass. Beyond, into many.
ONE_PASS = 8


# It moved to `jax.extend.core` in JAX 0.10.
_trace_state: Any = getattr(jax.extend.core, "get_opaque_trace_state", None)
_trace_state = _trace_state or jax.core.get_opaque_trace_state
_EAGER: list[Any] = []


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def is_traced(*arrays: Any) -> bool:
    """Whether this call is part of a `jit`, `vmap` or `grad`. Under `jit` even constants are."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays)):
        return True
    # Finding out takes as long as a small kernel, so the answer is kept for this trace.
    if (state := _trace_state(None)) in _EAGER:
        return False
    if isinstance(jax.lax.optimization_barrier(np.int32(0)), jax.core.Tracer):
        return True
    _EAGER[:] = [state]
    return False


def compiled(*static: int, stored: bool = False) -> Callable[[Function], Function]:
    """`jax.jit` with these arguments static, and `CPU_OPTIONS` if it is the outermost one.

    A `stored` function is kept as an executable. No user's code may reach it.
    """

    def decorate(function: Any) -> Any:
        nested = jax.jit(function, static_argnums=static)
        outermost = jax.jit(function, static_argnums=static, compiler_options=CPU_OPTIONS)
        on_disk = executables.Executables(function, static, CPU_OPTIONS)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            stopping.check()
            if not on_cpu() or is_traced(arguments):
                return nested(*arguments)
            folder = executables.folder() if stored else None
            return outermost(*arguments) if folder is None else on_disk(folder, arguments)

        return call

    return decorate


@jax.custom_jvp
def barrier(stage: Tree) -> Tree:
    """End a stage, which XLA would else compute again in each of its consumers.

    The copies may round differently, so a choice that several results depend on needs one too.
    The CPU compiler drops an `optimization_barrier` before it fuses, but keeps a loop, even one
    that never runs.
    """
    opaque = jax.lax.optimization_barrier
    if not on_cpu():
        return opaque(stage)
    return jax.lax.while_loop(lambda state: state[0], opaque, (opaque(jnp.bool_(False)), stage))[1]


def together(rows: Iterable[Array]) -> list[Array]:
    """End a stage whose results, of one float dtype, are computed in one pass and share work."""
    return _together(jnp.broadcast_arrays(*rows))


@jax.custom_jvp
def _together(rows: list[Array]) -> list[Array]:
    """On a CPU only a reduction has several outputs. So take the larger of two copies of each."""
    if not on_cpu() or len(rows) == 1:
        return barrier(rows)
    twice = [jnp.broadcast_to(row[..., None], (*row.shape, 2)) for row in rows]
    least = [np.array(-np.inf, row.dtype) for row in rows]

    def larger(ps: list[Array], qs: list[Array]) -> list[Array]:
        return [jax.lax.select(jax.lax.gt(p, q), p, q) for p, q in zip(ps, qs, strict=True)]

    return jax.lax.reduce(twice, least, larger, (rows[0].ndim,))


barrier.defjvp(lambda primals, tangents: (barrier(primals[0]), tangents[0]))
_together.defjvp(lambda primals, tangents: (_together(primals[0]), tangents[0]))


@jax.custom_jvp
def chosen(is_first: Array, first: Tree, second: Tree) -> Tree:
    """One of two alternatives. A derivative makes the choice once, so that it cannot mix them."""
    return jax.tree.map(functools.partial(jnp.where, is_first), first, second)


@chosen.defjvp
def _chosen_jvp(primals: tuple, tangents: tuple) -> tuple:
    is_first = barrier(primals[0])
    change = jax.tree.map(functools.partial(jnp.where, is_first), *tangents[1:])
    return chosen(is_first, *primals[1:]), change


def recomputed(function: Function) -> Function:
    """Reverse mode keeps only this function's inputs, since each kept value costs a stage."""
    return jax.checkpoint(function, prevent_cse=False)  # type: ignore[return-value]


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
    if not on_cpu() or count <= untiled or size >= batch:
        return kernel(*arrays)

    def step(index: Array, whole: Any) -> Any:
        start = jnp.minimum(index * size, batch - size)
        tile = [
            x if x.shape[-1] == 1 else jax.lax.dynamic_slice_in_dim(x, start, size, -1)
            for x in arrays
        ]
        return jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, start, -1),
            whole,
            kernel(*barrier(tile)),
        )

    empty = jax.tree.map(lambda x: jnp.empty(x.shape, x.dtype), jax.eval_shape(kernel, *arrays))
    return jax.lax.fori_loop(0, math.ceil(batch / size), step, empty)
