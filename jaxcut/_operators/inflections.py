"""Where the line from a point at a distance d before an inflection touches the graph after it.

For a function F that is odd about zero, that is the root t in (0, d) of

    h(t) = F(t) + F(d) - F'(t) (t + d).
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcut._backend.arithmetic import epsilon
from jaxcut._backend.compiling import differentiable
from jaxcut._backend.namespace import xp
from jaxcut._backend.nan_safe import or_zero
from jaxcut._backend.stages import together
from jaxcut._backend.types import Array, Float

# Newton's method takes three to six steps. Far out on a flat tail it needs halvings first.
MAX_STEPS = 64

Reals = Float[Array, "*shape"]
Odd = Callable[[Array], tuple[Array, Array]]


@functools.cache
def odd_power_touch(exponent: int) -> float:
    """t / d for a positive odd power (Liberti and Pantelides, Convex Envelopes of Monomials)."""
    n, low, high = exponent, 0.0, 1.0
    while low < (r := (low + high) / 2) < high:
        low, high = (r, high) if (n - 1) * r**n + n * r ** (n - 1) < 1 else (low, r)
    return r


@differentiable(0, 1)
def touch(odd: Odd, limit: float, d: Reals) -> Reals:
    """The root up to `limit`, by Newton's method in a bracket. `odd` gives F and its derivative."""
    eps = epsilon(d)
    d = xp.where(d > 0, or_zero(d), 0)
    height, _ = odd(d)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, t, low, high = state
        (value, slope), (_, bend) = xp.with_slope(odd, t)
        h, fall = value + height - slope * (t + d), bend * (t + d)
        is_noise = ~(xp.abs(h) > 8 * eps * (xp.abs(height) + xp.abs(slope) * (1 + d)))
        low, high = xp.where(h * bend > 0, t, low), xp.where(h * bend > 0, high, t)
        new = t + h / fall
        is_inside = (low <= new) & (new <= high)
        new = xp.where(is_noise, t, xp.where(is_inside, new, low / 2 + high / 2))
        # After a Newton step this short, the error is about its square.
        is_done = xp.abs(new - t) <= xp.where(is_inside, eps ** (1 / 3), eps) * t
        is_done, *rest = together([is_done.astype(t.dtype), new, low, high])
        return count + 1, is_done.min() > 0, *rest

    # The guess is right for a small d, and close for a function that levels off.
    high = xp.minimum(d, limit)
    start: Any = 0, np.False_, xp.clip(xp.log(2 * d + 1 / (1 + d)) / 2, 0, high), 0 * d, high
    return xp.while_loop(lambda state: ~state[1] & (state[0] < MAX_STEPS), step, start)[2]


@touch.defjvp
def _touch_jvp(odd: Odd, limit: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By the implicit function theorem. It tends to one half at the inflection."""
    t = touch(odd, limit, *primals)
    near, d = xp.stop_gradient((t, primals[0]))
    (_, slope), (_, bend) = xp.with_slope(odd, near)
    rate = or_zero((odd(d)[1] - slope) / (bend * (near + d)))
    return t, xp.where(d > epsilon(d) ** 0.25, rate, 0.5) * tangents[0]
