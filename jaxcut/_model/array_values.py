"""The values of an array program's steps."""

import functools
from typing import Any

import numpy as np

from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, Float
from jaxcut._model.array_program import ArrayFunction, ArrayStep
from jaxcut._operators.array_table import ARRAY_OPERATORS


def values_at(function: ArrayFunction, x: Float[Any, "variables batch"]) -> list[Any]:
    """Each output, with the shape (elements, batch)."""
    outputs = function.program(ArrayValues(), function.inputs(x, x.dtype))
    return [xp.broadcast_to(y, (len(y), x.shape[1])) for y in outputs]


def from_end(step: ArrayStep) -> Any:
    """The step's axis or axes, counted so that an array may have more in front."""
    if isinstance(step.detail, int):
        return step.detail - len(step.shape) - 1
    return tuple(axis - len(step.shape) - 1 for axis in step.detail)


class ArrayValues:
    """A method for each kind of step. The linear ones, but for `reshape`, allow axes in front."""

    def __call__(self, step: ArrayStep, *operands: Any) -> Any:
        return getattr(self, step.name)(step, *operands)

    def negative(self, step: ArrayStep, x: Array) -> Array:
        return -x

    def add(self, step: ArrayStep, p: Array, q: Array) -> Array:
        return p + q

    def multiply(self, step: ArrayStep, p: Array, q: Array) -> Array:
        return p * q

    def maximum(self, step: ArrayStep, p: Array, q: Array) -> Array:
        return xp.maximum(p, q)

    def curve(self, step: ArrayStep, x: Array) -> Array:
        name, exponent = step.detail
        return ARRAY_OPERATORS[name].value(x, exponent)

    def greater(self, step: ArrayStep, p: Array, q: Array) -> Array:
        return (p > q).astype(p.dtype)

    def select(self, step: ArrayStep, test: Array, yes: Array, no: Array) -> Array:
        return xp.where(test > 0.5, yes, no)

    def reshape(self, step: ArrayStep, x: Array) -> Array:
        return x.reshape(*step.shape, x.shape[-1])

    def join(self, step: ArrayStep, *parts: Array) -> Array:
        batch = np.broadcast_shapes(*(x.shape[-1:] for x in parts))
        return xp.concatenate([xp.broadcast_to(x, x.shape[:-1] + batch) for x in parts], -2)

    def take(self, step: ArrayStep, x: Array, places: Array) -> Array:
        return xp.take(x, places[..., 0], -2, mode="clip")

    def scatter(self, step: ArrayStep, x: Array, places: Array) -> Array:
        rows = xp.moveaxis(x, -2, 0)
        zeros = xp.zeros((step.size, *rows.shape[1:]), x.dtype)
        return xp.moveaxis(xp.add_at(zeros, places[:, 0], rows), 0, -2)

    def sum(self, step: ArrayStep, x: Array) -> Array:
        return x.sum(from_end(step), keepdims=True)

    def cumsum(self, step: ArrayStep, x: Array) -> Array:
        return xp.cumsum(x, x.ndim + from_end(step))

    def matmul(self, step: ArrayStep, matrix: Array, x: Array) -> Array:
        product = xp.matmul(matrix[..., 0], x.reshape(*x.shape[:-2], -1))
        return product.reshape(*product.shape[:-1], *x.shape[-2:])

    def largest(self, step: ArrayStep, x: Array) -> Array:
        return x.max(from_end(step), keepdims=True)

    anchor = largest

    def sort(self, step: ArrayStep, x: Array) -> Array:
        return xp.sort(x, step.detail)

    def share(self, step: ArrayStep, quotient: Array, x: Array) -> Array:
        return quotient

    def item(self, step: ArrayStep, results: list[Array]) -> Array:
        return results[step.detail]

    def repeat(self, step: ArrayStep, *operands: Array) -> list[Array]:
        loop, batch = step.detail, np.broadcast_shapes(*(x.shape[-1:] for x in operands))
        carried, stacked, fixed = loop.parts(operands)

        def whole(arrays: list[Array]) -> list[Array]:
            return [xp.broadcast_to(x, x.shape[:-1] + batch) for x in arrays]

        def one(carried: list[Array], entries: tuple) -> tuple[list[Array], list[Array]]:
            outputs = whole(loop.body(self, [*carried, *entries[1], *fixed]))
            return outputs[: loop.carried], outputs[loop.carried :]

        entries = np.arange(loop.length), stacked
        carried, stacks = xp.scan(one, whole(carried), entries, reverse=loop.reverse)
        return [*carried, *stacks]


class ObjectValues(ArrayValues):
    """For one point whose numbers are Python's objects. A subclass gives the steps by element."""

    def each(self, rule: Any, *arrays: np.ndarray) -> np.ndarray:
        whole = np.broadcast_arrays(*arrays)
        result = np.empty(whole[0].size, object)
        result[:] = list(map(rule, *(x.ravel().tolist() for x in whole)))
        return result.reshape(whole[0].shape)

    def largest(self, step: ArrayStep, x: Any) -> Any:
        rows = np.moveaxis(x, step.detail, range(len(step.detail))).reshape(-1, *step.shape, 1)
        return functools.reduce(functools.partial(self.maximum, step), rows)

    anchor = largest

    def sort(self, step: ArrayStep, x: Any) -> Any:
        rows: list[Any] = []
        for row in np.moveaxis(x, step.detail, 0):
            for k, other in enumerate(rows):
                rows[k], row = -self.maximum(step, -other, -row), self.maximum(step, other, row)
            rows.append(row)
        return np.stack(rows, step.detail)
