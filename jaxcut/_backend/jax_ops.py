"""What `xp` has on JAX: all of `jax.numpy`, and these loops, updates and ends of stages."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")

cond, switch, scan, map = lax.cond, lax.switch, lax.scan, lax.map
fori_loop, while_loop, vmap, tree_map = lax.fori_loop, lax.while_loop, jax.vmap, jax.tree.map
cummax, cummin, rsqrt, erf = lax.cummax, lax.cummin, lax.rsqrt, lax.erf
erfc, gammaln, digamma = lax.erfc, lax.lgamma, lax.digamma
softplus, sigmoid, softmax = jax.nn.softplus, jax.nn.sigmoid, jax.nn.softmax
stop_gradient, bitcast = lax.stop_gradient, lax.bitcast_convert_type
window, set_window = lax.dynamic_slice_in_dim, lax.dynamic_update_slice_in_dim
to_device = jax.device_put
# Of matrices on the last two axes. That of a singular one is not finite.
inverses = jnp.linalg.inv

# A GPU would else round float32 to 10 bits.
matmul, einsum, tensordot = (
    functools.partial(product, precision=lax.Precision.HIGHEST)
    for product in (jnp.matmul, jnp.einsum, jnp.tensordot)
)
_SETTINGS = (
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.debug_nans, False),
    (jax.debug_infs, False),
)


def __getattr__(name: str) -> Any:
    return getattr(jnp, name)


def precision() -> np.dtype:
    """The floating dtype in force."""
    return jax.dtypes.canonicalize_dtype(float)


def default_device() -> Any:
    """The setting, which is None unless someone has chosen."""
    return jax.default_device.value


def current_device() -> Any:
    """The one that computes. A call whose arrays lie elsewhere makes theirs the default."""
    chosen = default_device()
    return _first_device(chosen) if isinstance(chosen, str | None) else chosen


@functools.cache
def _first_device(platform: str | None) -> Any:
    return jax.local_devices(backend=platform)[0]


def on_cpu() -> bool:
    return current_device().platform == "cpu"


def settings(float64: bool = False, device: Any = None) -> contextlib.AbstractContextManager:
    """Kernels broadcast tables against batches, and mask NaNs and infinities that they make.

    `float64` turns x64 on, which only a call outside any `jit` may do. The settings hold from now
    until the result is left.
    """
    stack = contextlib.ExitStack()
    for setting, value in (*_SETTINGS, (jax.enable_x64, True)) if float64 else _SETTINGS:
        if setting.value != value:
            stack.enter_context(setting(value))
    if device is not None and device != current_device():
        stack.enter_context(jax.default_device(device))
    return stack


def copy(tree: Tree) -> Tree:
    """Arrays that may be overwritten. JAX never does that."""
    return tree


def rows(x: Array, places: Array) -> Array:
    """`x[places]`, none of which is out of range."""
    return x.at[places].get(mode="promise_in_bounds")


def set_at(x: Array, places: Any, values: Any) -> Array:
    """x with `x[places] = values`."""
    return jnp.asarray(x).at[places].set(values)


def add_at(x: Array, places: Any, values: Any) -> Array:
    """A place that is given twice gets both values."""
    return x.at[places].add(values, mode="promise_in_bounds")


def max_at(x: Array, rows: Array, values: Array) -> Array:
    """As `add_at` for whole rows. Here, a row past the end is passed over."""
    return x.at[rows].max(values, mode="drop")


def min_at(x: Array, rows: Array, values: Array) -> Array:
    return x.at[rows].min(values, mode="drop")


def set_rows(x: Array, rows: Array, values: Array) -> Array:
    return x.at[rows].set(values, mode="drop")


def extended(x: Array, filler: float, axis: int, before: int, after: int) -> Array:
    """x with so many more entries at each end of an axis. A negative number takes some away."""
    edges = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, np.array(filler, x.dtype), edges)


def top_k(scores: Array, count: int) -> Array:
    """The places of the highest along the last axis, the earlier of equals first."""
    return lax.top_k(scores, count)[1]


def with_slope(function: Callable[[Array], Tree], x: Array) -> tuple[Tree, Tree]:
    """An elementwise function's values and slopes. NumPy's are rough: no proof may use them."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def placeholder(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """What a loop may carry until it has the function's result. It must not be read."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def recomputed(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Reverse mode keeps only this function's inputs, since each kept value costs a stage."""
    return jax.checkpoint(function, prevent_cse=False)


@jax.custom_jvp
def barrier(stage: Tree) -> Tree:
    """The CPU compiler drops an `optimization_barrier` before it fuses, but keeps an idle loop."""
    opaque = lax.optimization_barrier
    if not on_cpu():
        return opaque(stage)
    return lax.while_loop(lambda state: state[0], opaque, (opaque(jnp.bool_(False)), stage))[1]


@jax.custom_jvp
def together(rows: list[Array]) -> list[Array]:
    """On a CPU only a reduction has several outputs. So take the larger of two copies of each."""
    if not on_cpu() or len(rows) == 1:
        return barrier(rows)
    twice = [jnp.broadcast_to(row[..., None], (*row.shape, 2)) for row in rows]
    least = [np.array(-np.inf, row.dtype) for row in rows]

    def larger(ps: list[Array], qs: list[Array]) -> list[Array]:
        return [lax.select(lax.gt(p, q), p, q) for p, q in zip(ps, qs, strict=True)]

    return list(lax.reduce(twice, least, larger, (rows[0].ndim,)))


barrier.defjvp(lambda primals, tangents: (barrier(primals[0]), tangents[0]))
together.defjvp(lambda primals, tangents: (together(primals[0]), tangents[0]))


@jax.custom_jvp
def with_tangents(rows: list[Array]) -> list[Array]:
    """`together`, whose tangents join the same pass. Reverse mode cannot go through that."""
    return together(rows)


@with_tangents.defjvp
def _with_tangents_jvp(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    both = together([*primals[0], *tangents[0]])
    return both[: len(primals[0])], both[len(primals[0]) :]
