"""A quadratic under a weighted sum of outputs, as a backward sweep collects it.

At each moment that sum is at least the quadratic, plus `weight * (array - centre)` for each array
that has not been passed yet. To pass a step is to replace its term by terms in its operands.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import huge, larger, smaller
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Float
from jaxcut._relax.arrays.forms import Elements, Settled, least_size, spread, summed_to, weighed

PerVariable = Float[Array, "variables batch"]


class Adjoint(NamedTuple):
    """An array's `weight`, and its `stake`: what a unit of its `rest` costs the bound."""

    weight: Elements
    stake: Elements


class Collected(NamedTuple):
    """`constant + linear @ t + t @ quadratic @ t`, less some roundings of `size`.

    `blame` estimates how much of the gap under the true function is due to each variable's width.
    """

    constant: Float[Array, " batch"]
    linear: PerVariable
    quadratic: Float[Array, "variables variables batch"]
    size: Float[Array, " batch"]
    blame: PerVariable


@dataclasses.dataclass
class Minorant:
    """Where a step has a choice, it is tightest at `point`. None stands for the whole box."""

    sums: Collected
    point: PerVariable | None
    is_blamed: bool = True

    @classmethod
    def zero(cls, like: PerVariable, point: PerVariable | None, is_blamed: bool) -> "Minorant":
        zero = xp.zeros_like(like)
        return cls(Collected(zero[0], zero, zero + zero[:, None], zero[0], zero), point, is_blamed)

    def add(self, **parts: Array) -> None:
        self.sums = self.sums._replace(**{k: getattr(self.sums, k) + x for k, x in parts.items()})

    def add_constant(self, weight: Elements, value: Elements, size: Elements) -> None:
        self.add(
            constant=total(weighed(weight, value)),
            size=total(xp.stop_gradient(weighed(xp.abs(weight), size))),
        )

    def add_form(self, weight: Elements, x: Settled) -> None:
        """`weight * (x - centre)`, by the affine form alone."""
        self.add_constant(xp.abs(weight), -x.rest, x.size)
        self.add(linear=_contracted(weight, x.slopes))

    def add_product(
        self, weight: Elements, p: Settled, q: Settled, a: Elements, b: Elements
    ) -> None:
        """`weight * (p - a) * (q - b)`, but for the two rests."""
        a, b = p.centre - a, q.centre - b
        self.add_constant(weight, a * b, (xp.abs(a) + p.reach) * (xp.abs(b) + q.reach))
        if p is q:
            linear = 2 * _contracted(weighed(weight, a), p.slopes)
        else:
            linear = _contracted(weighed(weight, a), q.slopes) + _contracted(
                weighed(weight, b), p.slopes
            )
        shape = np.broadcast_shapes(p.slopes.shape, q.slopes.shape)[:-1] + weight.shape[-1:]
        first, second = (
            spread(x, shape).reshape(len(x), -1, shape[-1])
            for x in (summed_to(weight, shape[1:]) * p.slopes, q.slopes)
        )
        self.add(linear=linear, quadratic=_inner(first[:, None], second))

    def add_square(self, weight: Elements, x: Settled, a: Elements, usual: Elements) -> Elements:
        """`weight * (x - a)²`, and about what is lost. It is tightest where |x - a| is `usual`.

        For the affine part l, the rest d and any s > 0, 2 l d is within s l² + d² / s of zero.
        """
        share = larger(smaller(x.rest / (usual + least_size(usual)), 1e9), 1e-9)
        share = barrier(xp.stop_gradient(share))
        weight = xp.where((share >= 1) & (weight > 0), 0, weight)
        size, square = xp.abs(weight), nan_safe.product(x.rest, x.rest)
        self.add_product(weight - size * share, x, x, a, a)
        far = xp.abs(x.centre - a) + x.reach
        self.add_constant(
            size,
            nan_safe.product(square, xp.sign(weight) - 1 / share),
            far * far + square * (1 + 1 / share),
        )
        return weighed(size, x.rest * (usual + x.rest))

    def blamed(self, loss: Elements, x: Settled) -> Elements:
        """Share a loss between an operand's slopes and its rest, and return the stake in that."""
        if not self.is_blamed:
            return xp.zeros_like(loss)
        stake = xp.stop_gradient(capped(loss) / (x.reach + capped(x.rest) + least_size(loss)))
        self.add(blame=_contracted(stake, xp.stop_gradient(xp.abs(x.slopes))))
        return stake


def capped(x: Elements) -> Elements:
    """An infinite loss counts as a large one, so that it is still traced to its variables."""
    return smaller(x, huge(x) ** 0.25)


def total(x: Elements) -> Float[Array, " batch"]:
    return x.reshape(-1, x.shape[-1]).sum(0)


def _contracted(weight: Elements, slopes: Array) -> PerVariable:
    weight = summed_to(weight, slopes.shape[1:])
    slopes = spread(slopes, (len(slopes), *weight.shape))
    batch = weight.shape[-1]
    return _inner(weight.reshape(-1, batch), slopes.reshape(len(slopes), -1, batch))


def _inner(p: Array, q: Array) -> Array:
    """Over the axis before the batch. XLA would transpose both for an `einsum`."""
    return np.einsum("...kb,...kb->...b", p, q) if xp.is_numpy else (p * q).sum(-2)
