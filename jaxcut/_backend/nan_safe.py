"""Arithmetic whose derivatives stay finite, also next to a value that is not.

Reverse mode multiplies the zero cotangent of a discarded result by that result's partial
derivatives, and zero times infinity would then spoil every other result.
"""

from collections.abc import Callable

from jaxcut._backend.arithmetic import dot, larger, smaller
from jaxcut._backend.compiling import differentiable
from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array


def or_zero(x: Array) -> Array:
    return xp.where(xp.isfinite(x), x, 0)


@differentiable()
def product(p: Array, q: Array) -> Array:
    return p * q


@product.defjvp
def _product_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    (p, q), (dp, dq) = primals, tangents
    return product(p, q), dp * or_zero(q) + or_zero(p) * dq


@differentiable(0)
def apply(formula: Callable[[Array, Array], Array], x: Array, parameter: Array) -> Array:
    """An elementwise `formula(x, parameter)`, with derivative zero where it has no finite one."""
    return formula(x, parameter)


@apply.defjvp
def _apply_jvp(formula: Callable[[Array, Array], Array], primals: tuple, tangents: tuple) -> tuple:
    def derivative(x: Array, parameter: Array) -> Array:
        return jax.jvp(lambda x: formula(x, parameter), (x,), (xp.ones_like(x),))[1]

    return apply(formula, *primals), or_zero(apply(derivative, *primals)) * tangents[0]


@differentiable(0)
def elementwise(formula: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
    """As `apply`, for a formula with several arguments and results."""
    return formula(*arrays)


@elementwise.defjvp
def _elementwise_jvp(formula: Callable[..., list[Array]], primals: tuple, tangents: tuple) -> tuple:
    def partials(direction: Array) -> list[Array]:
        units = tuple(xp.full_like(x, unit) for x, unit in zip(primals, direction, strict=True))
        return list(map(or_zero, jax.jvp(formula, primals, units)[1]))

    every = xp.stop_gradient(xp.vmap(partials)(xp.eye(len(primals), dtype=primals[0].dtype)))
    return elementwise(formula, *primals), [dot(each, tangents) for each in every]


def reciprocal(x: Array) -> Array:
    return apply(lambda x, _: 1 / x, x, x)


def unit(x: Array) -> Array:
    """x, kept from 0 to 1. NaN becomes 1."""
    return larger(smaller(x, 1), 0)


def share(part: Array, whole: Array) -> Array:
    """The part over the size of the whole, kept from 0 to 1. Nothing is all of nothing."""
    return unit(product(part, reciprocal(xp.abs(whole))))
