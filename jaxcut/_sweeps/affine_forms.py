"""Affine forms in a few columns, and estimators made of them, with arithmetic that rounds safely.

A form is an array with its constant first and then a coefficient for each column. An estimator of
a subexpression v is a form u with a level a, such that `u <= min(v, a)` throughout the box.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxcut._backend.arithmetic import epsilon, magnitude, times, total
from jaxcut._backend.namespace import xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.sorting import permuted
from jaxcut._backend.stages import barrier, together
from jaxcut._backend.types import Array, Float

# Machine epsilons allowed for forming a coefficient, and for adding it to another of its column.
MIXING_ULPS = 24

Forms = Float[Array, "1+columns *shape"]


class Estimators(NamedTuple):
    """Levels and forms. The forms' first column is the subexpression itself."""

    level: Float[Array, "count *shape"]
    form: Float[Array, "1+columns count *shape"]


def unit(row: int, like: Forms) -> Forms:
    """The form of the constant 1 if row is zero, and else that of column `row - 1`."""
    return (xp.arange(len(like)) == row).astype(like.dtype).reshape(-1, *(1,) * (like.ndim - 1))


def above(*terms: Array) -> Array:
    """A number above the sum of a few terms that were each rounded once or twice."""
    return total(terms) + 4 * epsilon(terms[0]) * total([xp.abs(term) for term in terms])


def reach_of(box: Interval) -> Forms:
    """The largest magnitude of the constant 1 and of each column."""
    size = magnitude(*box)
    return xp.concatenate([xp.ones_like(size[:1]), size])


def mix(weights: Sequence[Array], forms: Sequence[Forms], reach: Forms) -> Forms:
    """A form that is at most `Σ weight * form` wherever the columns are within `reach` of zero."""
    terms = [weight * form for weight, form in zip(weights, forms, strict=True)]
    mixed, size = together([total(terms), times(total([xp.abs(x) for x in terms]), reach)])
    margin = (MIXING_ULPS + len(terms)) * epsilon(mixed) * barrier(total(size))
    return mixed - xp.where(unit(0, mixed) > 0, margin, 0)


def scaled(estimators: Estimators, weight: Array, target: Forms, reach: Forms) -> Estimators:
    """Estimators of a multiple of their target. A negative one uses He's equation (2.5)."""
    level, form = estimators
    turned = xp.minimum(weight, 0)
    mixed = mix([xp.abs(weight), turned * level, turned], [form, unit(0, form), target], reach)
    return Estimators(above(weight * level), mixed)


def joined(*lists: Estimators) -> Estimators:
    levels, forms = zip(*lists, strict=True)
    return barrier(Estimators(xp.concatenate(levels), xp.concatenate(forms, axis=1)))


def picked(estimators: Estimators, places: Array) -> Estimators:
    form = xp.vmap(lambda own: permuted(own, places))(estimators.form)
    return Estimators(permuted(estimators.level, places), form)
