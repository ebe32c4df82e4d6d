"""Maxima, choices and orders on forms. Each follows one operand, or a blend, within a band."""

import numpy as np

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import larger, least_along, smaller
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array
from jaxcut._model.array_program import ArrayStep
from jaxcut._model.array_values import from_end
from jaxcut._operators.parabolas import sizes_of
from jaxcut._relax.arrays import forms
from jaxcut._relax.arrays.bands import Band, Banded
from jaxcut._relax.arrays.forms import Elements, Settled, least_size, weighed
from jaxcut._relax.arrays.linear_steps import Passed
from jaxcut._relax.arrays.minorant import Adjoint, Minorant

# The roundings in the difference of two settled forms.
ROUNDINGS = 8
# How sharply the plane under a kink turns to the side that is active at the minorant's point.
TURN = 1.5


def _difference(p: Settled, q: Settled) -> Settled:
    return forms.settled(forms.added(p.form, forms.negative(q.form)), ROUNDINGS)


def _blend(share: Elements, below: Elements, above: Elements, p: Settled, q: Settled) -> Band:
    zero = xp.zeros((), p.centre.dtype)
    return Band.through(zero, below, above, (share, p, zero), (1 - share, q, zero))


def _chord_share(d: Settled) -> Elements:
    """The slope of the chord of max(d, 0)."""
    slope = nan_safe.share(d.upper, d.upper - d.lower)
    return barrier(xp.where(d.lower >= 0, 1, xp.where(d.upper <= 0, 0, slope)))


def _excess(share: Elements, d: Settled) -> Elements:
    """The most that max(d, 0) exceeds `share * d`, which it is never below."""
    return xp.maximum(weighed(1 - share, d.upper), weighed(-share, d.lower))


def _back_share(minorant: Minorant, y: Adjoint, d: Settled, touch: Elements | None) -> Elements:
    """Any share gives a plane under a kink. This is CROWN's choice, led by the minorant's point."""
    chord = _chord_share(d)
    if touch is not None:
        turned = (touch > 0).astype(chord.dtype)
    elif minorant.point is not None:
        width = d.upper - d.lower + least_size(chord)
        turned = nan_safe.unit(0.5 + TURN * d.at(minorant.point) / width)
    else:
        return chord
    is_free = (y.weight > 0) & (d.lower < 0) & (d.upper > 0)
    return barrier(xp.where(is_free, xp.stop_gradient(turned), chord))


def maximum(step: ArrayStep, p: Settled, q: Settled, touch: Elements | None) -> Passed:
    d = _difference(p, q)

    def band(share: Elements) -> Band:
        return _blend(share, xp.zeros_like(share), _excess(share, d), p, q)

    floors = xp.stack([xp.maximum(p.lower, q.lower), -xp.maximum(p.upper, q.upper)])
    result = Banded.of(band(_chord_share(d)), floors, p, q)

    def back(minorant: Minorant, y: Adjoint) -> list[Adjoint]:
        own = band(_back_share(minorant, y, d, touch))
        return result.passed(minorant, y, own.unless(~(own.size < xp.inf), Band.flat(floors, 2)))

    return result.form, back


def absolute(step: ArrayStep, x: Settled, touch: Elements | None) -> Passed:
    """|x| = 2 max(x, 0) - x."""

    def band(share: Elements) -> Band:
        zero, size = xp.zeros_like(share), x.size
        return Band.through(zero, zero, 2 * _excess(share, x), (2 * share - 1, x, zero), size=size)

    least, most = sizes_of(x.lower, x.upper)
    floors = xp.stack([least, -most])
    result = Banded.of(band(_chord_share(x)), floors, x)

    def back(minorant: Minorant, y: Adjoint) -> list[Adjoint]:
        own = band(_back_share(minorant, y, x, touch))
        return result.passed(minorant, y, own.unless(~(own.size < xp.inf), Band.flat(floors, 1)))

    return result.form, back


def greater(step: ArrayStep, p: Settled, q: Settled) -> Passed:
    d = _difference(p, q)
    least, most = (barrier(end > 0).astype(end.dtype) for end in (d.lower, d.upper))
    form = forms.of_interval(least, most, len(d.slopes))
    result, flat = Banded(form, form.rest, (0 * least,), [d]), Band.flat(form.floors, 1)
    return form, lambda minorant, y: 2 * result.passed(minorant, y, flat)


def select(step: ArrayStep, test: Settled, yes: Settled, no: Settled) -> Passed:
    """An open choice is the mean of its branches, within half of their difference.

    That is small near the border if the function is continuous there.
    """
    is_yes, is_no = barrier((test.lower > 0.5, test.upper < 0.5))
    d, number = _difference(yes, no), yes.centre.dtype.type
    share = xp.where(is_yes, 1, xp.where(is_no, 0, number(0.5)))
    spread = xp.where(is_yes | is_no, 0, xp.maximum(d.upper, -d.lower) / 2)
    band = _blend(share, -spread, spread, yes, no)
    floors = xp.minimum(xp.where(is_no, xp.inf, yes.floors), xp.where(is_yes, xp.inf, no.floors))
    result = Banded.of(band, floors, yes, no)

    def back(minorant: Minorant, y: Adjoint) -> list[Adjoint]:
        stake = weighed(xp.abs(y.weight) + y.stake, 2 * result.own)
        loss = xp.where(is_yes | is_no, 0, stake)
        return [
            Adjoint(xp.zeros_like(loss), loss),
            *result.passed(minorant, y, result.or_flat(band)),
        ]

    return result.form, back


def anchor(step: ArrayStep, x: Settled) -> Passed:
    """The largest lower bound, so that a sum of exponentials is at least 1."""
    value = nan_safe.or_zero(x.lower.max(from_end(step), keepdims=True))
    value = barrier(xp.stop_gradient(value))
    return forms.of_interval(value, value, len(x.slopes)), lambda *_: [None]


def _picked(x: Settled, places: Array, axis: int) -> Settled:
    """These elements along an axis, which is counted from the end."""

    def pick(y: Array) -> Array:
        whole = xp.broadcast_to(y, y.shape[: y.ndim - places.ndim] + x.centre.shape)
        return xp.take_along_axis(whole, places[(None,) * (y.ndim - places.ndim)], axis)

    return Settled(*map(pick, x))


def _following(x: Settled, below: Elements, above: Elements, floors: Array) -> tuple[Banded, Band]:
    zero = xp.zeros_like(x.centre)
    band = Band.through(zero, below, above, (zero + 1, x, zero))
    return Banded.of(band, floors, x), band


def sort(step: ArrayStep, x: Settled) -> Passed:
    """In the order of the centres, the kth smallest is at most the largest of the first k."""
    axis = step.detail
    order = barrier(xp.argsort(xp.stop_gradient(x.centre), axis))
    own = _picked(x, order, from_end(step))
    before = xp.extended(xp.cummax(own.upper, axis), -xp.inf, axis, 1, -1)
    after = xp.extended(xp.cummin(own.lower, axis, reverse=True), xp.inf, axis, -1, 1)
    floors = xp.stack([xp.sort(x.lower, axis), -xp.sort(x.upper, axis)])
    result, band = _following(
        own, smaller(after - own.upper, 0), larger(before - own.lower, 0), floors
    )

    def back(minorant: Minorant, y: Adjoint) -> list[Adjoint]:
        (found,), places = result.passed(minorant, y, result.or_flat(band)), xp.argsort(order, axis)
        return [Adjoint(*(xp.take_along_axis(each, places, axis) for each in found))]

    return result.form, back


def largest(step: ArrayStep, x: Settled) -> Passed:
    """It follows the element with the largest centre, and is never below that."""
    axes, shape = step.detail, x.centre.shape
    numbers = np.arange(np.prod(shape[:-1])).reshape(*shape[:-1], 1)
    centres = barrier(xp.where(xp.isfinite(x.size), x.centre, -xp.inf))
    is_top = centres == centres.max(axes, keepdims=True)
    is_first = barrier(numbers == xp.where(is_top, numbers, -1).max(axes, keepdims=True))
    own = Settled(*(xp.where(is_first, y, 0).sum(from_end(step), keepdims=True) for y in x))
    gaps = xp.where(is_first, 0, -_difference(x, own).upper)
    above = -least_along(gaps, axes).reshape(own.centre.shape)
    floors = xp.stack([x.lower.max(axes, keepdims=True), -x.upper.max(axes, keepdims=True)])
    result, band = _following(own, xp.zeros_like(above), above, floors)

    def back(minorant: Minorant, y: Adjoint) -> list[Adjoint]:
        is_up = (y.weight > 0) & (band.size < xp.inf)
        (found,) = result.passed(minorant, y, result.or_flat(band).unless(is_up, band))
        # The rival that sets the band shares the blame.
        rivals = xp.where(gaps <= -above, weighed(xp.abs(y.weight) + y.stake, above), 0)
        weight, stake = (xp.where(is_first, each, 0) for each in found)
        return [Adjoint(weight, stake + minorant.blamed(rivals, x))]

    return result.form, back
