"""The primitives that combine elements along axes: sums, products, solves, windows and orders."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcut._formats.tracing.choices import greater, negated
from jaxcut._formats.tracing.indexing import computed, windows
from jaxcut._formats.tracing.symbols import Symbol, joined
from jaxcut._model.errors import ModelError


def contracted(p: Symbol, q: Symbol, dimension_numbers: Any, **_: Any) -> Symbol:
    summed, shared = dimension_numbers
    shape = [p.shape[axis] for axis in shared[0]]
    stacks = []
    for x, own_summed, own_shared in zip((p, q), summed, shared, strict=True):
        free = [axis for axis in range(x.ndim) if axis not in (*own_summed, *own_shared)]
        sizes = [math.prod(x.shape[i] for i in axes) for axes in (own_shared, free, own_summed)]
        stacks.append(_transposed(x, *own_shared, *free, *own_summed).reshape(*sizes))
        shape += [x.shape[axis] for axis in free]
    return _product(*stacks).reshape(*shape)


def _transposed(x: Symbol, *axes: int) -> Symbol:
    return x.moved(lambda places: places.transpose(axes))


def _product(p: Symbol, q: Symbol) -> Symbol:
    """Of (g, m, k) and the transpose of (g, r, k). A constant matrix stays one."""
    (g, m, k), r = p.shape, q.shape[1]
    if q.is_constant and not p.is_constant:
        return _transposed(_product(q, p), 0, 2, 1)
    is_plain = p.undefined is None and (p.known is None or np.isfinite(p.known).all())
    if not (p.is_constant and is_plain and m > 1 and k * r):
        factors = p.broadcast((g, m, r, k), (0, 1, 3)), q.broadcast((g, m, r, k), (0, 2, 3))
        return operator.mul(*factors).reduced("sum", [3])
    q = _transposed(q, 0, 2, 1)
    result = Symbol(p.tape, p.tape.step("matmul", [p.whole, q.whole], (g, m, r)), (g, m, r))
    return result.failing(q.undefined and q.undefined.along("sum", (1,)))


def triangular_solve(a: Symbol, b: Symbol, left_side: bool, **parameters: Any) -> Symbol:
    """A product with the inverse."""
    if not a.is_constant:
        raise ModelError("its matrix must be a constant: write a small solve out by Cramer's rule")
    library = jax.numpy if a.known is None else np
    matrix = library.broadcast_to(a.tape.data[a.slot], a.shape)
    unit = np.broadcast_to(np.eye(a.shape[-1], dtype=matrix.dtype), a.shape)
    solve = jax.lax.linalg.triangular_solve
    with jax.enable_x64(matrix.dtype == np.float64):
        (inverse,) = computed(solve, matrix, unit, left_side=True, **parameters)
    if a.known is not None and not np.isfinite(inverse).all():
        raise ModelError("its matrix is singular, or has a NaN")
    p, q = Symbol.of(a.tape, inverse), b
    shared, last = tuple(range(a.ndim - 2)), a.ndim - 1
    return contracted(
        *((p, q) if left_side else (q, p)), (((last,), (last - 1,)), (shared, shared))
    )


def convolved(x: Symbol, kernel: Symbol, dimension_numbers: Any, **given: Any) -> Symbol:
    if given["batch_group_count"] != 1:
        raise ModelError("groups of the batch are not supported: convolve each group alone")
    own, kernels, result = dimension_numbers
    x, kernel, groups = (
        _transposed(x, *own),
        _transposed(kernel, *kernels),
        given["feature_group_count"],
    )
    patches = windows(
        x,
        0.0,
        (1, *kernel.shape[1:]),
        (1, kernel.shape[1], *given["window_strides"]),
        ((0, 0), (0, 0), *given["padding"]),
        *((1, 1, *given[name]) for name in ("lhs_dilation", "rhs_dilation")),
    )
    batch, _, *places = patches.shape[: x.ndim]
    width = math.prod(kernel.shape[1:])
    patches = patches.moved(lambda own: own.swapaxes(0, 1).reshape(groups, -1, width))
    product = _product(kernel.reshape(groups, kernel.shape[0] // groups, width), patches)
    return product.moved(
        lambda own: own.reshape(-1, batch, *places).swapaxes(0, 1).transpose(np.argsort(result))
    )


def _pooled(name: str, x: Symbol, **given: Any) -> Symbol:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    filler = {"sum": 0.0, "max": -np.inf, "min": np.inf}[name]
    patches = windows(x, filler, *map(given.get, names))
    return ALONG_AXES[f"reduce_{name}"](patches, range(x.ndim, 2 * x.ndim))


def _all_multiplied(x: Symbol, axes: Sequence[int], **_: Any) -> Symbol:
    """A graph gets the factors one by one. Arrays are halved, which takes fewer steps."""
    rest = [n for axis, n in enumerate(x.shape) if axis not in axes]
    count = math.prod(x.shape[axis] for axis in axes)
    x = x.moved(lambda own: np.moveaxis(own, axes, range(len(axes))).reshape(count, *rest))
    while x.tape.purpose == "arrays" and count > 3:
        half, count = count // 2, count - count // 2
        x = joined(x.tape, [x[:half] * x[count:], x[half:count]]).reshape(count, *rest)
    factors = [x[k] for k in range(count)] or [Symbol.of(x.tape, np.ones(rest))]
    return functools.reduce(operator.mul, factors)


def _running(rule: Callable | None, x: Symbol, axis: int, reverse: bool) -> Symbol:
    """A sum if there is no rule. Else arrays double their reach in each step."""
    if reverse:
        turn = functools.partial(np.flip, axis=axis)
        return _running(rule, x.moved(turn), axis, False).moved(turn)
    if rule is None or not x.size:
        return x.along("cumsum", axis)
    x, count = x.moved(lambda own: own.swapaxes(0, axis)), x.shape[axis]
    if x.tape.purpose == "arrays":
        for reach in (2**k for k in range((count - 1).bit_length())):
            x = joined(x.tape, [x[:reach], rule(x[:-reach], x[reach:])]).reshape(*x.shape)
    else:
        rows = [x[0]]
        for k in range(1, count):
            rows.append(rule(rows[-1], x[k]))
        x = joined(x.tape, rows).reshape(*x.shape)
    return x.moved(lambda own: own.swapaxes(0, axis))


def _top(x: Symbol, k: int, axis: int = -1, **_: Any) -> Symbol:
    order = x.along("sort", axis % x.ndim)
    return order.moved(lambda own: own.take(-1 - np.arange(k), axis))


def _any(x: Symbol, axes: Sequence[int], **_: Any) -> Symbol:
    return greater(x.reduced("sum", axes), 0.5)


def determinant(a: Symbol) -> Symbol:
    """By the first row's cofactors. JAX's own code for small matrices pivots."""
    if (n := a.shape[-1]) == 1:
        return a[..., 0, 0]
    minors = (determinant(a[..., 1:, np.delete(np.arange(n), k)]) for k in range(n))
    terms = ((-1) ** k * a[..., 0, k] * minor for k, minor in enumerate(minors))
    return functools.reduce(operator.add, terms)


# Functions of symbols, and of the primitive's parameters. They give its first result.
ALONG_AXES: dict[str, Callable[..., Symbol]] = {
    "reduce_sum": lambda x, axes, **_: x.reduced("sum", axes),
    "reduce_max": lambda x, axes, **_: x.reduced("largest", axes),
    "reduce_min": lambda x, axes, **_: -(-x).reduced("largest", axes),
    "reduce_prod": _all_multiplied,
    "reduce_or": _any,
    "reduce_and": lambda x, axes, **_: negated(_any(negated(x), axes)),
    "cumsum": functools.partial(_running, None),
    "cumprod": functools.partial(_running, operator.mul),
    "cummax": functools.partial(_running, Symbol.maximum),
    "cummin": functools.partial(_running, Symbol.minimum),
    **{f"reduce_window_{x}": functools.partial(_pooled, x) for x in ("sum", "max", "min")},
    "dot_general": contracted,
    "triangular_solve": triangular_solve,
    "conv_general_dilated": convolved,
    "sort": lambda x, *_, dimension, **__: x.along("sort", dimension),
    "top_k": _top,
}
