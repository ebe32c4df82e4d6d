"""Operators and products on forms. On the way back, their curvature joins the quadratic."""

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import epsilon, larger
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array
from jaxcut._model.array_program import ArrayStep
from jaxcut._model.array_values import from_end
from jaxcut._operators.array_table import ARRAY_OPERATORS
from jaxcut._operators.parabolas import parabola, sizes_of, value_error
from jaxcut._relax.arrays.bands import Band, Banded
from jaxcut._relax.arrays.forms import (
    Elements,
    Floors,
    Form,
    Settled,
    least_size,
    lowered,
    middle_of,
    weighed,
)
from jaxcut._relax.arrays.linear_steps import Passed
from jaxcut._relax.arrays.minorant import Adjoint, Minorant, capped

# How far an affine form usually is from its centre, as a share of its reach.
USUAL = 0.6
# How far it may be from its value at the first sweep's point, at least.
DOUBT = 0.1


def curve(step: ArrayStep, x: Settled, touch: Elements | None) -> Passed:
    """Where the weighted operator is convex, it gets its tangent at `touch`, if that is given."""
    operator, exponent = ARRAY_OPERATORS[step.detail[0]], step.detail[1]
    fit = parabola(operator, exponent, x.lower, x.upper)
    floors = xp.stack([fit.least, -fit.most])
    chord = Band.through(fit.value, fit.below, fit.above, (fit.chord, x, fit.middle), size=fit.size)
    result = Banded.of(chord, lowered(floors, floors >= 0, 0), x)

    def back(minorant: Minorant, y: Adjoint) -> list[Adjoint]:
        usual, bend = USUAL * x.reach, weighed(y.weight, fit.bend)
        is_close = 4 * fit.error < xp.minimum(
            1.5 * (fit.above - fit.below), 2 * (fit.most - fit.least)
        )
        is_curved = is_close & (fit.size < xp.inf) & ((bend > 0) | (usual + x.rest < fit.radius))
        curved = Band.through(
            fit.value, -fit.error, fit.error, (fit.slope, x, fit.middle), size=fit.size
        )
        if touch is not None:
            point = xp.clip(touch, x.lower, x.upper)
            value, slope = operator.value(point, exponent), operator.derivative(point, exponent)
            error = value_error(operator, exponent, value)
            error = error + 2 * fit.radius * value_error(operator, exponent, slope)
            is_convex = (y.weight * fit.curvature > 0) & xp.isfinite(error + fit.above - fit.below)
            is_curved = is_curved & ~is_convex
        is_curved = barrier(is_curved)
        band = result.or_flat(chord).unless(is_curved, curved)
        if touch is not None:
            band = band.unless(is_convex, Band.through(value, -error, error, (slope, x, point)))
        loss = minorant.add_square(xp.where(is_curved, bend, 0), x, fit.middle, usual)
        return result.passed(minorant, y, band, loss)

    return result.form, back


def square(step: ArrayStep, x: Settled, touch: Elements | None) -> Passed:
    """x² = a² + 2 a (x - a) + (x - a)², for any a.

    A residual's a is its value at the minorant's point, less twice its rest. The squares of a sum
    are then bounded together, as a least-squares problem in their affine forms, and none of them
    counts below zero there.
    """
    middle, radius = middle_of(x.lower, x.upper)
    least, floors = _squared(x)
    chord = Band.through(
        middle * middle, 0, nan_safe.product(radius, radius), (2 * middle, x, middle)
    )
    result = Banded.of(chord, floors, x)

    def back(minorant: Minorant, y: Adjoint) -> list[Adjoint]:
        is_convex, usual = y.weight > 0, USUAL * x.reach
        is_curved = is_convex | (usual + x.rest < radius)
        point, is_flat = middle, ~(radius + chord.size < xp.inf)
        if touch is not None:
            point, usual = xp.where(is_convex, touch, middle), xp.where(is_convex, 0, usual)
        elif minorant.point is not None:
            guess = xp.stop_gradient(x.at(minorant.point))
            excess = xp.clip(guess, -2 * x.rest, 2 * x.rest)
            point = xp.where(is_convex, guess - excess, middle)
            # The point may be off by a share of the box, which must cost only its cube.
            doubt = DOUBT * xp.minimum(x.reach, xp.abs(point))
            usual = xp.where(is_convex, xp.maximum(xp.abs(excess), doubt), usual)
            is_flat = is_flat | (is_convex & (least > 0) & (xp.abs(guess) - x.rest < least / 2))
        point, is_curved, is_flat = barrier(
            (xp.stop_gradient(point), is_curved & ~is_flat, is_flat)
        )
        tangent = Band.through(point * point, 0, 0, (2 * point, x, point))
        flat = Band.flat(floors, 1)
        flat = flat._replace(size=xp.where(is_convex, flat.low, flat.size))
        band = chord.unless(is_curved, tangent).unless(is_flat, flat)
        minorant.add_square(xp.where(is_curved, y.weight, 0), x, point, usual)
        # A convex square loses only by its operand's rest.
        (found,) = result.passed(
            minorant, y, band._replace(high=xp.where(is_convex, band.low, band.high))
        )
        return [found._replace(stake=found.stake + xp.abs(y.weight) * capped(usual + x.rest))]

    return result.form, back


def affine_square(step: ArrayStep, x: Settled) -> Passed:
    """The same where the operand's rest is only rounding. The quadratic then gets all of it."""
    far, own = xp.abs(x.centre) + x.reach, x.reach * x.reach / 2
    error, centre = xp.stop_gradient(x.rest * (2 * far + x.rest)), x.centre * x.centre + own
    size = xp.stop_gradient(far * far + error + least_size(far))
    form = Form(centre, 2 * x.centre * x.slopes, own + error, size, _squared(x)[1])

    def back(minorant: Minorant, y: Adjoint) -> list[None]:
        zero = xp.zeros((), centre.dtype)
        minorant.add_product(y.weight, x, x, zero, zero)
        minorant.add_constant(y.weight, -centre - xp.sign(y.weight) * error, size)
        minorant.blamed(y.stake * own, x)
        return [None]

    return form, back


def _squared(x: Settled) -> tuple[Elements, Floors]:
    """The operand's least size, and the square's floors."""
    least, most = sizes_of(x.lower, x.upper)
    floors = xp.stack([least * least, -nan_safe.product(most, most)])
    return least, lowered(floors, xp.stack([least >= 0, most == 0]))


def product(step: ArrayStep, p: Settled, q: Settled) -> Passed:
    """p q = a b + b (p - a) + a (q - b) + (p - a)(q - b), for the middles a and b."""
    (a, across), (b, along) = middle_of(p.lower, p.upper), middle_of(q.lower, q.upper)
    spread = nan_safe.product(across, along)
    plane = Band.through(a * b, -spread, spread, (b, p, a), (a, q, b))
    # NaN is zero times infinity, and another corner is then zero or infinite.
    corners = [nan_safe.product(x, y) for x in (p.lower, p.upper) for y in (q.lower, q.upper)]
    low = xp.fmin(xp.fmin(*corners[:2]), xp.fmin(*corners[2:]))
    high = xp.fmax(xp.fmax(*corners[:2]), xp.fmax(*corners[2:]))
    signs = p.floors >= 0, q.floors >= 0
    has_sign = xp.stack([(signs[0] & signs[1]).any(0), (signs[0] & signs[1][::-1]).any(0)])
    result = Banded.of(plane, lowered(xp.stack([low, -high]), has_sign), p, q)

    def back(minorant: Minorant, y: Adjoint) -> list[Adjoint]:
        mixed = nan_safe.product(xp.abs(p.centre - a) + p.reach, q.rest) + nan_safe.product(
            p.rest, along
        )
        is_curved = barrier((mixed < 0.75 * spread) & (plane.size < xp.inf))
        curved = Band.through(a * b, -mixed, mixed, (b, p, a), (a, q, b))
        minorant.add_product(xp.where(is_curved, y.weight, 0), p, q, a, b)
        # The plane's error is as much of one width as of the other, and the interval's is not.
        swings = xp.abs(b) * across + spread / 2, xp.abs(a) * along + spread / 2
        parts = [
            xp.where(result.is_kept, 1, nan_safe.share(x, swings[0] + swings[1])) for x in swings
        ]
        return result.passed(
            minorant, y, result.or_flat(plane).unless(is_curved, curved), parts=parts
        )

    return result.form, back


def share(step: ArrayStep, quotient: Form, x: Settled) -> Passed:
    """A share of a sum of nonnegative parts is least if its part is least and the others most."""

    def added(y: Array) -> Array:
        return y.sum(from_end(step), keepdims=True)

    margin = (x.centre.size // x.centre.shape[-1] + 4) * epsilon(x.lower)
    least = x.lower / (x.lower + (added(x.upper) * (1 + margin) - x.upper))
    most = x.upper / (x.upper + larger(added(x.lower) * (1 - margin) - x.lower, 0))
    least, most = (lowered(xp.stop_gradient(y), xp.zeros((), bool)) for y in (least, -most))
    floors = xp.stack([larger(least, 0), larger(most, -1)])
    is_sound = added(x.lower < 0) == 0
    floors = xp.where(is_sound, xp.maximum(floors, quotient.floors), quotient.floors)
    return quotient._replace(floors=floors), lambda _, y: [y, None]
