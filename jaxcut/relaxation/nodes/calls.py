"""`node_bound`, as users call it."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxcut.envelopes.arguments import check_number
from jaxcut.envelopes.arithmetic import unflushed
from jaxcut.envelopes.settings import in_dtype_of, kernel_settings
from jaxcut.envelopes.stages import compiled, is_traced, recomputed
from jaxcut.model.model import Model, check_model, sign_of
from jaxcut.relaxation.nodes.boxes import Ends
from jaxcut.relaxation.nodes.pairs import Pairs
from jaxcut.relaxation.nodes.planes import Planes

Method = Planes | Pairs
MAX_ROUNDS = 256
# The numbers that a tile of boxes may keep in memory, about.
TILE_FLOATS = 2**22


class NodeBound(NamedTuple):
    """A proven bound on a model's optimum in each box.

    Attributes:
        bound: A lower bound if the model is minimised, and else an upper one. It is infinite on
            the far side if the box is proven empty, and on the near side if nothing is known.
        point: The relaxation's optimum. It lies in the box, and need not meet the rows.
        multipliers: The bound's derivative in each row's active side.
    """

    bound: Float[Array, "*batch"]
    point: Float[Array, "*batch variables"]
    multipliers: Float[Array, "*batch rows"]


def node_bound(
    model: Model,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    method: Literal["auto", "planes", "grid"] = "auto",
    rounds: int = 8,
) -> NodeBound:
    """Bound a model in boxes of shape (..., variables), on the device. Integers are relaxed.

    It follows the dtype of `lower`, passes through `jit` and `vmap`, and has derivatives in the box
    and in the model, which is a pytree. The boxes replace the model's own bounds.

    >>> model = jaxcut.examples.load("monomial")
    >>> print(f"{node_bound(model, [1, 1, 1.5], [2, 2, 2]).bound:.2f}")
    2.25

    Args:
        method: "planes" bounds any model by McCormick's planes in its variables. "grid" is much
            tighter, and needs a model without rows whose objective is a sum of terms f(x) g(y).
            "auto" takes it where it can.
        rounds: The work, which tightens the bound. Any number gives a valid one.

    Raises:
        ValueError: A shape is wrong, or a bound is NaN. Under `jit` that box gets no finite bound.
    """
    check_model(model)
    if np.ndim(model.lower) != 1:
        raise ValueError("the model is a stack of models: map over it with jax.vmap")
    check_number("rounds", rounds, 1, MAX_ROUNDS, is_whole=True)
    kind, sign = method_of(model, method), sign_of(model.sense)

    def call() -> NodeBound:
        ends = checked_box(model, lower, upper, jnp)
        *batch, n = ends[0].shape
        low, high = (end.reshape(-1, n).T for end in ends)
        tile = min(max(low.shape[1], 1), lanes_for(model, kind))
        bound, *rest = _in_tiles(kind.of(model, tile, low.dtype), low, high, int(rounds), tile)
        point, multipliers = (x.T.reshape(*batch, len(x)) for x in rest)
        return NodeBound(sign * bound.reshape(batch), point, sign * multipliers)

    return in_dtype_of(lower, call, upper, model)


def method_of(model: Model, method: str = "auto") -> type[Method]:
    if method not in ("auto", "planes", "grid"):
        raise ValueError(f"method must be 'auto', 'planes' or 'grid', not {method!r}")
    if method != "planes" and Pairs.suits(model):
        return Pairs
    if method == "grid":
        raise ValueError("the grid needs a model without rows, whose terms are all f(x) g(y)")
    return Planes


def lanes_for(model: Model, kind: type[Method]) -> int:
    """The boxes that are bounded in one piece: a power of two from 8 to 128."""
    n, edges = len(model.names), len(model.graph.operands)
    floats = 512 * edges if kind is Pairs else 8 * edges + 16 * n * (n + len(model.rows))
    return int(np.clip(2 ** (TILE_FLOATS // floats).bit_length() // 2, 8, 128))


def checked_box(model: Model, lower: ArrayLike, upper: ArrayLike, arrays: Any) -> list[Any]:
    """Both ends in one shape and dtype, as arrays of NumPy or of `jax.numpy`."""
    n, ends = len(model.names), []
    for label, given in (("lower", lower), ("upper", upper)):
        try:
            end = arrays.asarray(given)
            # A product would flush a subnormal bound.
            ends.append(end := end if jnp.issubdtype(end.dtype, jnp.floating) else end * 1.0)
        except (TypeError, ValueError):
            raise ValueError(f"{label} must be an array of numbers") from None
        if end.shape[-1:] not in ((), (n,)):
            raise ValueError(f"{label} has shape {end.shape}, not (..., {n} variables)")
        if not is_traced(end) and (wrong := np.argwhere(np.isnan(np.atleast_1d(end)))).size:
            raise ValueError(f"{label}{wrong[0].tolist()} is NaN")
    try:
        shape = np.broadcast_shapes(ends[0].shape, ends[1].shape, (n,))
    except ValueError:
        raise ValueError(f"lower has shape {ends[0].shape}, and upper {ends[1].shape}") from None
    dtype = float if arrays is np else jnp.promote_types(ends[0].dtype, "f4")
    return [arrays.broadcast_to(end.astype(dtype), shape) for end in ends]


@compiled(3, 4)
def _in_tiles(method: Any, lower: Ends, upper: Ends, rounds: int, tile: int) -> list[Array]:
    def one_tile(box: Array) -> tuple[Array, ...]:
        lower, upper = box
        is_empty = ((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)).any(0)
        is_finite = jnp.isfinite(upper - lower).all(0) & ~is_empty
        near = jnp.nan_to_num(jnp.clip(0, lower, upper), posinf=0, neginf=0)
        ends = (jnp.where(is_finite, end, near) for end in box)
        bound, point, prices, *_ = method.bounded(*ends, jnp.array(jnp.inf, box.dtype), rounds)
        bound = jnp.where(is_finite, bound, jnp.where(is_empty, jnp.inf, -jnp.inf))
        return bound, point, jnp.where(jnp.isfinite(bound), prices, 0)

    with kernel_settings():
        box, batch = jnp.stack(unflushed(lower, upper)), lower.shape[1]
        if batch == tile:
            return list(one_tile(box))
        box = jnp.pad(box, [(0, 0), (0, 0), (0, -batch % tile)])
        tiles = jnp.moveaxis(box.reshape(2, len(lower), box.shape[2] // tile, tile), 2, 0)
        found = (jnp.moveaxis(x, 0, -2) for x in jax.lax.map(recomputed(one_tile), tiles))
        return [x.reshape(*x.shape[:-2], box.shape[2])[..., :batch] for x in found]
