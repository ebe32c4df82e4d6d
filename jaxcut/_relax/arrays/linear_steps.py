"""The linear steps on forms. Each gives its result, and the way back for its adjoint."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import epsilon
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array
from jaxcut._model.array_program import ArrayStep
from jaxcut._model.array_values import ArrayValues, from_end
from jaxcut._relax.arrays import forms
from jaxcut._relax.arrays.forms import Form, least_size, lowered, weighed
from jaxcut._relax.arrays.minorant import Adjoint, Minorant

# It gives an adjoint for each operand, or None. One may still have to be summed over broadcasts.
Back = Callable[[Minorant, Adjoint], Sequence[Adjoint | None]]
Passed = tuple[Form, Back]

NAMES = ("negative", "add", "reshape", "join", "take", "scatter", "sum", "cumsum", "matmul")
_VALUES = ArrayValues()


def _each(move: Callable[[Array], Array], y: Adjoint) -> Adjoint:
    return Adjoint(move(y.weight), move(y.stake))


def negative(step: ArrayStep, x: Form) -> Passed:
    return forms.negative(x), lambda _, y: [Adjoint(-y.weight, y.stake)]


def add(step: ArrayStep, p: Form, q: Form) -> Passed:
    return forms.added(p, q), lambda _, y: [y, y]


def multiply(step: ArrayStep, p: Any, q: Any) -> Passed:
    """One factor is a constant."""
    way = 1 if isinstance(p, Form) else -1
    x, factor = (p, q)[::way]
    factor = xp.where(xp.isnan(factor), 0, factor)
    size, floors = xp.abs(factor), xp.where(factor < 0, x.floors[::-1], x.floors)
    form = Form(
        factor * x.centre,
        factor * x.slopes,
        weighed(size, x.rest),
        weighed(size, x.size) + least_size(size),
        lowered(weighed(size, floors), (floors >= 0) | (factor == 0)),
    )
    return form, lambda _, y: [Adjoint(factor * y.weight, size * y.stake), None][::way]


def select(step: ArrayStep, test: Array, yes: Form, no: Form) -> Passed:
    """A choice on a constant."""
    is_yes = test > 0.5
    form = Form(*(xp.where(is_yes, p, q) for p, q in zip(yes, no, strict=True)))

    def back(_: Minorant, y: Adjoint) -> list[Adjoint | None]:
        return [None, *(Adjoint(*(xp.where(own, x, 0) for x in y)) for own in (is_yes, ~is_yes))]

    return form, back


def reshape(step: ArrayStep, x: Form) -> Passed:
    before = x.centre.shape
    form = Form(*(y.reshape(*y.shape[: -len(before)], *step.shape, before[-1]) for y in x.whole()))
    return form, lambda _, y: [_each(lambda own: own.reshape(before), y)]


def join(step: ArrayStep, *parts: Form) -> Passed:
    form = Form(
        *(_VALUES.join(step, *own) for own in zip(*(x.whole() for x in parts), strict=True))
    )
    ends = np.cumsum([len(x.centre) for x in parts]).tolist()
    spans = [*map(slice, [0, *ends], ends)]
    return form, lambda _, y: [Adjoint(y.weight[own], y.stake[own]) for own in spans]


def take(step: ArrayStep, x: Form, places: Array) -> Passed:
    back = dataclasses.replace(step, shape=x.centre.shape[:1])

    def scattered(y: Array) -> Array:
        return _VALUES.scatter(back, y.reshape(-1, y.shape[-1]), places.reshape(-1, 1))

    form = Form(*(_VALUES.take(step, y, places) for y in x.whole()))
    return form, lambda _, y: [_each(scattered, y), None]


def _sums(add: Callable[[Array], Array], terms: int, x: Form) -> Form:
    """The result of a map that adds up to so many elements."""
    *parts, floors = x.whole()
    plus, minus = add(xp.maximum(floors, 0)), add(xp.minimum(floors, 0))
    error = (terms + 2) * epsilon(plus) * (plus - minus)
    return Form(*map(add, parts), lowered(plus + minus, minus == 0, error))  # type: ignore[call-arg]


def scatter(step: ArrayStep, x: Form, places: Array) -> Passed:
    form = _sums(lambda y: _VALUES.scatter(step, y, places), len(places), x)
    return form, lambda _, y: [_each(lambda own: _VALUES.take(step, own, places), y), None]


def sum(step: ArrayStep, x: Form) -> Passed:
    shape = x.centre.shape
    form = _sums(lambda y: _VALUES.sum(step, y), math.prod(shape[i] for i in step.detail), x)
    return form, lambda _, y: [_each(lambda own: xp.broadcast_to(own, shape), y)]


def cumsum(step: ArrayStep, x: Form) -> Passed:
    def back(y: Array) -> Array:
        return xp.flip(_VALUES.cumsum(step, xp.flip(y, from_end(step))), from_end(step))

    form = _sums(lambda y: _VALUES.cumsum(step, y), step.shape[step.detail], x)
    return form, lambda _, y: [_each(back, y)]


def matmul(step: ArrayStep, matrix: Array, x: Form) -> Passed:
    def by(own: Array, y: Any) -> Array:
        return _VALUES.matmul(step, own, y)

    x, sizes, turned = x.whole(), xp.abs(matrix), matrix.swapaxes(1, 2)
    lower, upper = x.floors[0], -x.floors[1]
    # A zero in the matrix would make NaN of an infinite end, which then says nothing.
    middle, radius = lower / 2 + upper / 2, upper / 2 - lower / 2
    radius = radius + (matrix.shape[2] + 8) * epsilon(radius) * (xp.abs(middle) + radius)
    middle, radius = by(matrix, nan_safe.or_zero(middle)), by(sizes, radius)
    is_positive = (x.floors >= 0).all(2, keepdims=True) & (matrix >= 0).all(2, keepdims=True)
    floors = lowered(xp.stack([middle - radius, -middle - radius]), is_positive)
    rests = by(sizes, x.rest), by(sizes, x.size) + least_size(sizes)
    form = Form(by(matrix, x.centre), by(matrix, x.slopes), *rests, floors)
    return form, lambda _, y: [None, Adjoint(by(turned, y.weight), by(xp.abs(turned), y.stake))]
