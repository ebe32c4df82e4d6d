"""A step that is not linear, held between two parallel planes in its operands."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import magnitude
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Bool
from jaxcut._relax.arrays import forms
from jaxcut._relax.arrays.forms import Elements, Floors, Form, Settled, least_size, picked, weighed
from jaxcut._relax.arrays.minorant import Adjoint, Minorant, capped


class Band(NamedTuple):
    """The result less `sum(slope * (operand - centre))` lies from `low` to `high`.

    That holds up to a few roundings of `size`.
    """

    low: Elements
    high: Elements
    size: Elements
    slopes: tuple[Elements, ...]

    @classmethod
    def through(
        cls,
        value: Elements,
        below: Elements | float,
        above: Elements | float,
        *terms: tuple[Elements, Settled, Elements],
        size: Elements | float = 0,
    ) -> "Band":
        """The result is `value + sum(slope * (operand - point))`, plus from `below` to `above`."""
        size = size + xp.abs(value) + abs(below) + abs(above)
        for slope, x, point in terms:
            value = value + weighed(slope, x.centre - point)
            size = size + weighed(xp.abs(slope), x.size + xp.abs(point))
        return cls(value + below, value + above, xp.stop_gradient(size), tuple(x[0] for x in terms))

    @classmethod
    def flat(cls, floors: Floors, operands: int) -> "Band":
        zero = xp.zeros((), floors.dtype)
        return cls(floors[0], -floors[1], magnitude(*floors), (zero,) * operands)

    def unless(self, is_other: Bool[Array, "..."], other: "Band") -> "Band":
        return picked(is_other, other, self)


class Banded(NamedTuple):
    """A step's result, the part of its rest that the step added, and its slopes in the operands."""

    form: Form
    own: Elements
    slopes: tuple[Elements, ...]
    operands: Sequence[Settled]
    is_kept: Bool[Array, "..."] | bool = True

    @classmethod
    def of(cls, band: Band, floors: Floors, *operands: Settled) -> "Banded":
        """Where the band would leave more unexplained than the interval does, that serves."""
        own = (band.high - band.low) / 2
        rest = own + sum(
            weighed(xp.abs(s), x.rest) for s, x in zip(band.slopes, operands, strict=True)
        )
        is_kept = (2 * rest <= -floors[0] - floors[1]) & (rest + band.size < xp.inf)
        flat, zeros = (
            forms.of_interval(floors[0], -floors[1], 1),
            [xp.zeros_like(floors[0])] * len(operands),
        )
        kept = [band.low / 2 + band.high / 2, own, rest, band.size + least_size(own), *band.slopes]
        lost = [flat.centre, flat.rest, flat.rest, flat.size, *zeros]
        centre, own, rest, size, *slopes = barrier(picked(is_kept, kept, lost))
        terms = [s * x.slopes for s, x in zip(slopes, operands, strict=True)]
        form = Form(centre, sum(terms[1:], terms[0]), rest, size, floors)
        return cls(form, own, tuple(slopes), operands, is_kept)

    def passed(
        self,
        minorant: Minorant,
        y: Adjoint,
        band: Band,
        loss: Elements | float = 0,
        parts: Any = None,
    ) -> list[Adjoint]:
        """Replace the result by a side of any band of it. `loss` is what else was given up.

        The operands are blamed for these `parts` of all loss, or else by their intervals' widths.
        """
        centre, is_up = self.form.centre, y.weight > 0
        side = xp.where(is_up, band.low, band.high)
        minorant.add_constant(y.weight, side - centre, band.size + xp.abs(centre))
        stakes = [y.stake] * len(self.operands)
        if minorant.is_blamed:
            loss = loss + weighed(xp.abs(y.weight), (band.high - band.low) / 2)
            loss, widths = (
                loss + y.stake * capped(self.own),
                [x.upper - x.lower for x in self.operands],
            )
            parts = parts or (
                [1]
                if len(widths) == 1
                else [nan_safe.share(x, sum(widths[1:], widths[0])) for x in widths]
            )
            stakes = [
                weighed(xp.abs(slope), y.stake) + minorant.blamed(part * capped(loss), x)
                for slope, part, x in zip(self.slopes, parts, self.operands, strict=True)
            ]
        weights = barrier([weighed(y.weight, slope) for slope in band.slopes])
        return [*map(Adjoint, weights, stakes)]

    def or_flat(self, band: Band) -> Band:
        """The band, or the interval where that is narrower."""
        floors = self.form.floors
        is_narrow = (band.high - band.low <= -floors[0] - floors[1]) & (band.size < xp.inf)
        return band.unless(~is_narrow, Band.flat(floors, len(band.slopes)))
