"""The choice of a covering cut's slopes in blocks that give the point next to nothing.

A covering hull is Σ gauge_i(z_i) >= 1, and a cut takes one tangent of each gauge. Where a gauge is
zero, as √(xy) is at y = 0, its tangents come ever closer but grow ever steeper. Such an idle block
gets the flattest one that costs no more than its share of the violation. This generalises step 31
of Rahman and Mahajan's Algorithm 1.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jaxcut._backend.arithmetic import larger
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, Float

Slopes = TypeVar("Slopes")

# The idle blocks together may cost this share of the violation.
SHARE = 0.75


class Totals(NamedTuple):
    """The left side of a cut at the point, and the number of idle blocks."""

    value: Float[Array, "*batch"]
    idle: Float[Array, "*batch"]


def tamed(tangents: Callable[[Array], tuple[Slopes, Totals]], like: Array) -> Slopes:
    """The slopes, from a function of what each idle block may cost. It runs once or twice."""

    def step(state: tuple) -> tuple:
        slopes, (value, idle) = tangents(state[1])
        allowance = xp.where(idle > 0, larger(SHARE * (1 - value) / idle, 0), 0)
        return state[0] + 1, allowance, slopes

    def is_due(state: tuple) -> Array:
        return (state[0] == 0) | ((state[0] == 1) & (state[1] > 0).any())

    nothing = xp.zeros_like(like)
    empty = xp.placeholder(lambda x: tangents(x)[0], nothing)
    return xp.while_loop(is_due, step, (xp.int32(0), nothing, empty))[2]
