"""`node_bound`, as users call it."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxcut._backend import chunks
from jaxcut._backend.arguments import check_number
from jaxcut._backend.arithmetic import unflushed
from jaxcut._backend.choice import Meter, in_dtype_of, in_force, is_tracer
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.outward import Interval, rounded
from jaxcut._backend.types import Array, ArrayLike, Float
from jaxcut._model.model import Model, check_model, sign_of
from jaxcut._relax.arrays import array_costs
from jaxcut._relax.arrays.array_bound import ArrayBound
from jaxcut._relax.box_bounds.grid_bound import GridBound
from jaxcut._relax.box_bounds.kelley_bound import KelleyBound
from jaxcut._relax.box_bounds.unit_box import Ends

Method = KelleyBound | GridBound
MAX_ROUNDS = 256
# The numbers that a chunk of boxes may keep in memory, about.
CHUNK_FLOATS = 2**22
# The seconds of compiling a method.
COMPILING = 4.0

_METER = Meter()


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
    method: Literal["auto", "planes", "grid", "arrays"] = "auto",
    rounds: int = 8,
) -> NodeBound:
    """Bound a model in boxes of shape (..., variables), without an LP solver. Integers are relaxed.

    It follows the dtype of `lower`, passes through `jit` and `vmap`, and has derivatives in the box
    and in the model, which is a pytree. The boxes replace the model's own bounds.

    >>> model = jaxcut.examples.load("monomial")
    >>> print(f"{node_bound(model, [1, 1, 1.5], [2, 2, 2]).bound:.2f}")
    2.25

    Args:
        method: "planes" bounds any model by McCormick's planes in its variables. "grid" is much
            tighter, and needs a model without rows whose objective is a sum of terms f(x) g(y).
            "arrays" bounds a model from `trace` as `minimize` does. "auto" takes that for one with
            thousands of terms or no graph, and else the grid where it can.
        rounds: The work, which tightens the bound. Any number gives a valid one.

    Raises:
        ValueError: A shape is wrong, or a bound is NaN. Under `jit` that box gets no finite bound.
    """
    check_number("rounds", rounds, 1, MAX_ROUNDS, is_whole=True)
    if method == "arrays" or (method == "auto" and array_costs.suits(model, array_costs.MAX_TERMS)):
        return _by_arrays(model, lower, upper)
    check_model(model)
    if np.ndim(model.lower) != 1:
        raise ValueError("the model is a stack of models: map over it with jax.vmap")
    kind, boxes = method_of(model, method), _count(model, lower, upper)
    task = model.graph.structure, kind, boxes, rounds
    pays = _METER.pays(hash(task), loss_of(model, kind, boxes, rounds), COMPILING)
    made, most = functools.partial(kind.of, model), chunk_size(model, kind)
    return in_dtype_of(
        lower, _call(model, lower, upper, made, most, int(rounds)), upper, model, pays=pays
    )


def _by_arrays(model: Model, lower: ArrayLike, upper: ArrayLike) -> NodeBound:
    function, n, boxes = array_costs.required(model), len(model.names), _count(model, lower, upper)

    def made(_: int, dtype: Any) -> ArrayBound:
        sides = rounded(Interval(model.row_lower, model.row_upper), dtype)  # type: ignore[arg-type]
        return ArrayBound(function, xp.asarray(sides)[..., None])

    program, most = function.program, array_costs.batch_size(function, n)
    loss, compiling = array_costs.loss(program, n, boxes, most), array_costs.compiling(program)
    pays = _METER.pays((program, boxes), loss, compiling)
    return in_dtype_of(lower, _call(model, lower, upper, made, most, None), upper, pays=pays)


def _count(model: Model, *ends: Any) -> int:
    return max(getattr(end, "size", 0) for end in ends) // len(model.names)


def _call(
    model: Model, lower: ArrayLike, upper: ArrayLike, made: Callable, most: int, rounds: int | None
) -> Callable[[], NodeBound]:
    """`made(batch, dtype)` gives the method, for chunks of at `most` so many boxes."""
    sign = sign_of(model.sense)

    def call() -> NodeBound:
        ends = checked_box(model, lower, upper)
        *batch, n = ends[0].shape
        low, high = (end.reshape(-1, n).T for end in ends)
        size = min(max(low.shape[1], 1), most)
        bound, *rest = _bounds(made(size, low.dtype), low, high, rounds, size)
        point, multipliers = (x.T.reshape(*batch, len(x)) for x in rest)
        return NodeBound(sign * bound.reshape(batch), point, sign * multipliers)

    return call


def method_of(model: Model, method: str = "auto") -> type[Method]:
    if method not in ("auto", "planes", "grid"):
        raise ValueError(f"method must be 'auto', 'planes', 'grid' or 'arrays', not {method!r}")
    if method != "planes" and GridBound.suits(model):
        return GridBound
    if method == "grid":
        raise ValueError("the grid needs a model without rows, whose terms are all f(x) g(y)")
    return KelleyBound


def loss_of(model: Model, kind: type[Method], boxes: int, rounds: float) -> float:
    """The seconds that NumPy loses to compiled code on so many boxes."""
    n, edges = len(model.names), len(model.graph.operands)
    per_box = 7 * edges if kind is GridBound else 2.4 * edges + 0.1 * n**2 * (n + len(model.rows))
    return 1e-6 * rounds * (9000 + 900 * edges**0.5 + boxes * per_box)


def chunk_size(model: Model, kind: type[Method]) -> int:
    """The boxes that are bounded in one piece: a power of two from 8 to 128."""
    n, edges = len(model.names), len(model.graph.operands)
    floats = 1536 * edges if kind is GridBound else 8 * edges + 16 * n * (n + len(model.rows))
    return int(np.clip(2 ** (CHUNK_FLOATS // max(floats, 1)).bit_length() // 2, 8, 128))


def checked_box(model: Model, lower: ArrayLike, upper: ArrayLike) -> list[Any]:
    """Both ends in one shape and dtype."""
    n, ends = len(model.names), []
    for label, given in (("lower", lower), ("upper", upper)):
        try:
            end = xp.asarray(given)
            # A product would flush a subnormal bound.
            ends.append(end := end if xp.issubdtype(end.dtype, xp.floating) else end * 1.0)
        except (TypeError, ValueError):
            raise ValueError(f"{label} must be an array of numbers") from None
        if end.shape[-1:] not in ((), (n,)):
            raise ValueError(f"{label} has shape {end.shape}, not (..., {n} variables)")
        if not is_tracer(end) and (wrong := np.argwhere(np.isnan(np.atleast_1d(end)))).size:
            raise ValueError(f"{label}{wrong[0].tolist()} is NaN")
    try:
        shape = np.broadcast_shapes(ends[0].shape, ends[1].shape, (n,))
    except ValueError:
        raise ValueError(f"lower has shape {ends[0].shape}, and upper {ends[1].shape}") from None
    dtype = in_force(xp.promote_types(ends[0].dtype, "f4"))
    return [xp.broadcast_to(end.astype(dtype), shape) for end in ends]


@compiled(3, 4)
def _bounds(
    method: Any, lower: Ends, upper: Ends, rounds: int | None, size: int
) -> tuple[Array, ...]:
    options = [] if rounds is None else [rounds]

    def one_chunk(box: Array) -> tuple[Array, ...]:
        lower, upper = box
        is_empty = ((lower > upper) | (lower == xp.inf) | (upper == -xp.inf)).any(0)
        is_finite = xp.isfinite(upper - lower).all(0) & ~is_empty
        near = xp.nan_to_num(xp.clip(0, lower, upper), posinf=0, neginf=0)
        ends = (xp.where(is_finite, end, near) for end in box)
        bound, point, prices, *_ = method.bounded(*ends, xp.array(xp.inf, box.dtype), *options)
        bound = xp.where(is_finite, bound, xp.where(is_empty, xp.inf, -xp.inf))
        return bound, point, xp.where(xp.isfinite(bound), prices, 0)

    with xp.settings():
        box = xp.stack(unflushed(lower, upper))
        if lower.shape[1] == size:
            return one_chunk(box)
        return chunks.in_chunks(one_chunk, [box], size, axis=-1, is_traced=not xp.is_numpy)
