"""What both methods give for a batch of boxes, and the coordinates that they work in.

A box is `lower + z * width` for z from 0 to 1. The batch is the last axis, and all is minimised.
"""

from typing import NamedTuple

from jaxcut._backend.arithmetic import epsilon, larger, magnitude, smaller
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, Float

Ends = Float[Array, "variables batch"]


class Bounded(NamedTuple):
    """A proven bound, which is infinite if the box is empty, and where the relaxation has it.

    Attributes:
        multipliers: The bound's derivative in each row's active side.
        lower, upper: A smaller box that holds every feasible point at or below the cutoff.
        evidence: What the method needs to say which variables the gap is due to.
        blame: A quick estimate of how much of the gap is due to each variable's width.
        rise: About how much the relaxation rises from each variable's lower end to its upper one.
    """

    bound: Float[Array, " batch"]
    point: Ends
    multipliers: Float[Array, "rows batch"]
    lower: Ends
    upper: Ends
    evidence: Float[Array, "entries batch"]
    blame: Ends
    rise: Ends


def width_of(lower: Ends, upper: Ends) -> Ends:
    """Rounded up, so that z covers the box."""
    return (upper - lower) * (1 + 2 * epsilon(lower))


def point_at(z: Float[Array, "*shape"], lower: Array, upper: Array) -> Float[Array, "*shape"]:
    return smaller(lower + z * (upper - lower), upper)


def part(first: Ends, last: Ends, lower: Ends, upper: Ends) -> tuple[Ends, Ends]:
    """The box from z = `first` to `last`, rounded outward. NaN leaves an end where it is."""
    width, error = width_of(lower, upper), 8 * epsilon(lower) * magnitude(lower, upper)
    ends = lower + first * width - error, lower + last * width + error
    return smaller(larger(ends[0], lower), upper), xp.maximum(smaller(ends[1], upper), lower)
