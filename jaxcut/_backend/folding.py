"""`vmap` over a kernel whose batch is its last axis.

JAX would put the mapped axis first, which leaves the CPU's vectors as short as the kernel's own
batch. Folded into that batch, the same work takes a twentieth of the time.
"""

from collections.abc import Callable
from typing import Any

from jaxcut._backend import chunks
from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import on_jax, xp
from jaxcut._backend.stages import Tree
from jaxcut._backend.types import Array


def folded(kernel: Callable[..., Tree], chunk: int) -> Callable[..., Tree]:
    """The same kernel, for which `vmap` makes the batch longer. A CPU takes that in chunks.

    All its arguments and results must have one batch, and it may close over no traced array.
    """

    def plain(*arguments: Any) -> Tree:
        leaves, structure = jax.tree.flatten(arguments)
        with on_jax(is_eager=False), xp.settings():
            if leaves[0].shape[-1] <= chunk or not xp.on_cpu():
                return kernel(*arguments)

            def one_chunk(*own: Array) -> Tree:
                return kernel(*jax.tree.unflatten(structure, own))

            return chunks.in_chunks(one_chunk, leaves, chunk, axis=-1, is_traced=True)

    mapped = jax.custom_batching.custom_vmap(plain)

    @mapped.def_vmap
    def _(count: int, has_axis: list[Any], *arguments: Any) -> tuple[Tree, Any]:
        batch = jax.tree.leaves(arguments)[0].shape[-1]

        def fold(x: Array, is_mapped: bool) -> Array:
            x = x if is_mapped else jax.numpy.broadcast_to(x, (count, *x.shape))
            return jax.numpy.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], count * batch)

        def unfold(x: Array) -> Array:
            return jax.numpy.moveaxis(x.reshape(*x.shape[:-1], count, batch), -2, 0)

        found = mapped(*jax.tree.map(fold, arguments, tuple(has_axis)))
        return jax.tree.map(unfold, found), jax.tree.map(lambda _: True, found)

    # JAX cannot transpose a rule for `vmap`, so derivatives take the plain kernel.
    whole = jax.custom_jvp(lambda *arguments: mapped(*arguments))
    whole.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
    return whole
