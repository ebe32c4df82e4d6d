"""What a sweep knows of an array in a box: an affine form in the variables, and an interval.

The box is `centre + radius * t` for t in [-1, 1]. Linear steps do no work on the forms' rounding.
They only carry `size`, and a step that is not linear `settles` the error that this bounds.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import epsilon, huge, larger, tiny
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Bool, Float

Elements = Float[Array, "*shape batch"]
# Lower bounds on an array and on its negative. They are never NaN, and never so large that a sum
# of them overflows.
Floors = Float[Array, "2 *shape batch"]


class Form(NamedTuple):
    """The array is within `rest` of `centre + slopes @ t`, and some roundings of `size`.

    `size` is at least the sum of the sizes of all terms that went into it. Only `centre` needs the
    array's whole shape, and the others broadcast to that. NaN says nothing.
    """

    centre: Elements
    slopes: Float[Array, "variables *#shape batch"]
    rest: Elements
    size: Elements
    floors: Floors

    def whole(self, shape: tuple[int, ...] | None = None) -> "Form":
        shape, leading = shape or self.centre.shape, ((), self.slopes.shape[:1], (), (), (2,))
        return Form(*(spread(x, own + shape) for x, own in zip(self, leading, strict=True)))


class Settled(NamedTuple):
    """A form whose `rest` covers its rounding, with the best interval that is known.

    `reach` is the most that `slopes @ t` can be.
    """

    centre: Elements
    slopes: Float[Array, "variables *#shape batch"]
    rest: Elements
    size: Elements
    reach: Elements
    lower: Elements
    upper: Elements

    @property
    def floors(self) -> Floors:
        return xp.stack([self.lower, -self.upper])

    @property
    def form(self) -> Form:
        """The same, with no rounding owed."""
        size = xp.abs(self.centre) + self.reach + self.rest + least_size(self.rest)
        return Form(self.centre, self.slopes, self.rest, size, self.floors)

    def at(self, t: Float[Array, "variables batch"]) -> Elements:
        return self.centre + sum(x * y for x, y in zip(self.slopes, t, strict=True))


def spread(x: Array, shape: tuple[int, ...]) -> Array:
    """`broadcast_to`, which on NumPy takes longer than most steps on small arrays."""
    return x if x.shape == shape else xp.broadcast_to(x, shape)


def least_size(like: Array) -> float:
    """A size whose roundings cover all underflow."""
    return math.sqrt(tiny(like))


def settled(form: Form, roundings: float) -> Settled:
    reach = functools.reduce(xp.add, map(xp.abs, form.slopes))
    rest = form.rest + xp.stop_gradient((roundings + len(form.slopes)) * epsilon(reach) * form.size)
    radius = reach + rest
    lower, upper = (
        larger(form.centre - radius, form.floors[0]),
        -larger(-form.centre - radius, form.floors[1]),
    )
    most = math.sqrt(huge(lower))
    rest, reach, lower, upper = barrier(
        (rest, reach, xp.minimum(lower, most), xp.maximum(upper, -most))
    )
    return Settled(form.centre, form.slopes, rest, form.size, reach, lower, upper)


def lowered(floors: Array, is_nonnegative: Bool[Array, "..."], error: Any = None) -> Array:
    """Floors that are safe against a few roundings, or against this error, and keep their signs."""
    floors = xp.minimum(floors, math.sqrt(huge(floors)))
    error = 4 * epsilon(floors) * xp.abs(floors) if error is None else error
    least = xp.where(is_nonnegative, 0, floors.dtype.type(-np.inf))
    return larger(floors - xp.stop_gradient(error + least_size(floors) ** 1.5), least)


def middle_of(lower: Elements, upper: Elements) -> tuple[Elements, Elements]:
    """A finite point, and the greatest distance from it."""
    middle = nan_safe.or_zero(lower / 2 + upper / 2)
    return middle, xp.maximum(upper - middle, middle - lower)


def of_interval(lower: Elements, upper: Elements, variables: int) -> Form:
    centre, rest = middle_of(lower, upper)
    slopes = xp.zeros((variables, *(1,) * centre.ndim), centre.dtype)
    floors = xp.minimum(xp.stack([lower, -upper]), math.sqrt(huge(centre)))
    return Form(centre, slopes, rest, xp.abs(centre) + rest + least_size(rest), floors)


def of_constant(x: Elements, variables: int) -> Form:
    """Infinity stands for a number beyond all floats. Any will do for NaN, which is undefined."""
    x = xp.where(xp.isnan(x), 0, x)
    form = of_interval(x, x, variables)
    rest = xp.where(xp.isinf(x), xp.inf, xp.zeros_like(x))
    floors = form.floors if x.dtype == np.float64 else lowered(form.floors, form.floors >= 0)
    return form._replace(rest=rest, size=xp.abs(x) + least_size(x), floors=floors)


def negative(x: Form) -> Form:
    return Form(-x.centre, -x.slopes, x.rest, x.size, x.floors[::-1])


def added(p: Form, q: Form) -> Form:
    floors = lowered(p.floors + q.floors, p.floors >= -q.floors)
    return Form(p.centre + q.centre, p.slopes + q.slopes, p.rest + q.rest, p.size + q.size, floors)


def weighed(weight: Array, x: Array) -> Array:
    """A product that is zero, with a zero derivative, where the weight is, whatever x is."""
    product = nan_safe.product(weight, x)
    if xp.is_numpy and not np.isnan(np.min(product, initial=0)):
        return product
    return xp.where(weight == 0, 0, product)


def picked(is_first: Bool[Array, "..."], first: Any, second: Any) -> Any:
    """`where` for each leaf of two trees. The choice is made once."""
    if xp.is_numpy and (is_first.all() or not is_first.any()):
        return first if is_first.all() else second
    return xp.tree_map(functools.partial(xp.where, barrier(is_first)), first, second)


def summed_to(x: Array, shape: tuple[int, ...]) -> Array:
    """The transpose of broadcasting. The batch stays."""
    axes = tuple(i for i, n in enumerate(shape[:-1]) if n == 1 != x.shape[i])
    return x.sum(axes, keepdims=True) if axes else x
