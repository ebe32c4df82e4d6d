"""The primitives that only move elements: indexing, reshaping, joining and the like."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcut._backend.choice import is_tracer
from jaxcut._formats.tracing.symbols import Symbol, joined
from jaxcut._formats.tracing.tape import Tape
from jaxcut._model.errors import ModelError


def _broadcast(
    x: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    new = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, new), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return np.asarray(
        x[*map(slice, start_indices, limit_indices, strides or [1] * x.ndim)], x.dtype
    )


# The common ones run in NumPy, since JAX would compile a kernel for each `x[i]`.
IN_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "copy": lambda x: x,
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stop_gradient": lambda x: x,
    "transpose": lambda x, permutation: x.transpose(permutation),
}
# JAX runs the others on the elements' numbers. Each has these operands as data, and not as indices.
BY_NUMBER: dict[str, slice] = {
    **dict.fromkeys(("dynamic_slice", "gather"), slice(1)),
    **dict.fromkeys(("split", "stack", "unstack", "tile", "pad"), slice(None)),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}


def rearranged(tape: Tape, equation: Any, operands: list[Any]) -> list[Symbol]:
    """An index that is out of range, and asks for a filler, gets number zero."""
    name, parameters = equation.primitive.name, dict(equation.params)
    if name == "broadcast_in_dim":
        return [operands[0].broadcast(parameters["shape"], parameters["broadcast_dimensions"])]
    if name in ("copy", "stop_gradient"):
        return operands
    if name in IN_NUMPY and len(operands) == 1:
        return [operands[0].moved(lambda x: IN_NUMPY[name](x, **parameters))]
    data = range(len(operands))[BY_NUMBER.get(name, slice(None))]
    fill = parameters.get("fill_value")
    pool, numbered = [np.array([np.nan if fill is None else fill])], []
    for index, operand in enumerate(operands):
        if index in data:
            first = sum(x.size for x in pool)
            pool.append(operand)
            operand = np.arange(first, first + operand.size, dtype=np.int32).reshape(operand.shape)
        numbered.append(operand if index in data else _indices(tape, operand))
    if name in IN_NUMPY:
        places = [IN_NUMPY[name](*numbered, **parameters)]
    else:
        parameters |= {"fill_value": 0} if "fill_value" in parameters else {}
        places = computed(equation.primitive.bind, *numbered, **parameters)
    is_filled = name == "gather" and (
        not places[0].all()
        if isinstance(places[0], np.ndarray)
        else "FILL" in str(parameters["mode"])
    )
    whole = joined(tape, pool[not is_filled :])
    return [whole.moved(lambda x, own=own: _at(x, own - (not is_filled))) for own in places]  # type: ignore[misc]


def scattered(tape: Tape, equation: Any, operands: list[Any]) -> Symbol:
    """`x.at[places].add(updates)`, and the same with `subtract` and `multiply`."""
    x, updates = (Symbol.of(tape, own) for own in operands[::2])
    indices, parameters = _indices(tape, operands[1]), equation.params

    def added(updates: jax.Array) -> jax.Array:
        numbers, mode = parameters["dimension_numbers"], parameters["mode"]
        return jax.lax.scatter_add(np.zeros(x.shape), indices, updates, numbers, mode=mode)

    with jax.enable_x64(True):
        numbers = np.arange(1.0, 1 + x.size).reshape(x.shape)
        transposed = jax.linear_transpose(added, np.zeros(updates.shape))
        targets = computed(transposed, numbers)[0].ravel().astype(np.int32)
    if (name := equation.primitive.name) == "scatter-mul":
        return _multiplied(x, updates, targets)

    def totals(own: Symbol) -> Symbol:
        shape = (1 + x.size,)
        slot = tape.step("scatter", [own.ravel().whole, tape.constant(targets)], shape)
        result = Symbol(tape, slot, shape)[1:].reshape(*x.shape)
        return result.failing(own.undefined and totals(own.undefined))

    return x + totals(updates if name == "scatter-add" else -updates)


def windows(
    x: Symbol, filler: float, sizes: Any, strides: Any, padding: Any, spread: Any, gaps: Any
) -> Symbol:
    """The windows of a convolution or a pooling, along new last axes.

    `spread` dilates the array, and `gaps` the window.
    """
    places, is_inside, rank = np.zeros((), int), np.ones((), bool), x.ndim
    for axis, n in enumerate(x.shape):
        (before, after), last = padding[axis], (n - 1) * spread[axis]
        starts = np.arange(
            -before, last + after - (sizes[axis] - 1) * gaps[axis] + 1, strides[axis]
        )
        own = starts[:, None] + gaps[axis] * np.arange(sizes[axis])
        own = np.expand_dims(own, tuple(i for i in range(2 * rank) if i % rank != axis))
        is_inside = is_inside & (own >= 0) & (own <= last) & (own % spread[axis] == 0)
        places = places + own // spread[axis] * math.prod(x.shape[axis + 1 :])
    pool = x.ravel() if is_inside.all() else joined(x.tape, [x, np.array([filler])])
    return pool[np.where(is_inside, places, x.size)]


def computed(function: Callable[..., Any], *arrays: Any, **parameters: Any) -> list[Any]:
    """A function's results now, even while JAX traces something else."""
    with jax.ensure_compile_time_eval():
        return [on_the_host(x) for x in jax.tree.leaves(function(*arrays, **parameters))]


def on_the_host(value: Any) -> Any:
    """A concrete array in NumPy. Tracers and random keys stay as they are."""
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended)
    return value if is_key or isinstance(value, jax.core.Tracer) else np.asarray(value)


def _at(numbers: np.ndarray, places: Any) -> Any:
    return (jax.numpy.asarray(numbers) if is_tracer(places) else numbers)[places]


def _indices(tape: Tape, value: Any) -> Any:
    if isinstance(value, Symbol) or (
        tape.purpose == "parameters" and not isinstance(value, np.ndarray)
    ):
        raise ModelError("its indices must be constants: choose with where, sort or interp")
    return value


def _multiplied(x: Symbol, updates: Symbol, targets: Any) -> Symbol:
    """Each round multiplies by one update of every target that has some left."""
    if not isinstance(targets, np.ndarray):
        raise ModelError("its indices must be constants")
    factors, left = joined(x.tape, [updates, np.ones(1)]), np.flatnonzero(targets)
    while len(left):
        own, first = np.unique(targets[left], return_index=True)
        places = np.full(x.size, updates.size)
        places[own - 1] = left[first]
        x, left = x * factors[places.reshape(x.shape)], np.delete(left, first)
    return x
