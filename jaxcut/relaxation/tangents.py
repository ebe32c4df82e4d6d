"""What goes into a sweep over the graph, and the planes in the leaves that come out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from jaxcut.envelopes.arithmetic import Stack, dot, epsilon, tiny


class Leaves(NamedTuple):
    """The points, and one box for all or one for each."""

    x: Float[Array, "leaves batch"]
    lower: Float[Array, "leaves #batch"]
    upper: Float[Array, "leaves #batch"]


class Tangents(NamedTuple):
    """`value + slopes @ (y - x)` is under each output, and then its negative, for y in the box."""

    value: Float[Array, "2 outputs batch"]
    slopes: Float[Array, "2 outputs leaves batch"]


def settled(
    value: Array, rising: Stack, falling: Stack, widths: Stack, roundings: int
) -> tuple[Array, Stack]:
    """A value and slopes that are safe against rounding, or else minus infinity and zeros.

    `rising` and `falling` are the weights of the leaves and of their negatives. Each is a sum of
    products of nonnegative numbers, so its relative error is at most that many roundings.
    """
    if isinstance(rising, list):
        pairs = list(zip(rising, falling, strict=True))
        sizes, slopes = [p + q for p, q in pairs], [p - q for p, q in pairs]
    else:
        sizes, slopes = rising + falling, rising - falling  # type: ignore[assignment,operator]
    error = (1 + roundings) * epsilon(value) / 2 * dot(sizes, widths) + tiny(value)
    value = value - stop_gradient(error)
    is_sound = jnp.abs(value) < jnp.inf
    if isinstance(slopes, list):
        return jnp.where(is_sound, value, -jnp.inf), [jnp.where(is_sound, x, 0) for x in slopes]
    return jnp.where(is_sound, value, -jnp.inf), jnp.where(is_sound, slopes, 0)
