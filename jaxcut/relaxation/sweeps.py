"""The choice of a sweep, and its derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxcut.envelopes.settings import kernel_settings
from jaxcut.relaxation import looped, unrolled
from jaxcut.relaxation.plan import Plan
from jaxcut.relaxation.tangents import Leaves, Tangents


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def sweep(plan: Plan, n: int, parameters: Float[Array, " parameters"], leaves: Leaves) -> Tangents:
    """Relax with n rows to a side. The first parameter must be 1."""
    if n == 1 and unrolled.suits(plan):
        return unrolled.sweep(plan, parameters, leaves)
    return looped.sweep(plan, n, parameters, leaves)


@functools.partial(sweep.defjvp, symbolic_zeros=True)
def _sweep_jvp(plan: Plan, n: int, primals: tuple, tangents: tuple) -> tuple[Tangents, Tangents]:
    """The value's derivative in the point is the proven slope itself.

    The rest comes from the loops, which store each choice once. In straight code XLA would make a
    choice anew for each derivative, and at a tie it can come out both ways.
    """
    inputs, changes = ([each[0], *each[1]] for each in (primals, tangents))
    moved = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def function(*values: Array) -> Tangents:
        given = dict(enumerate(inputs)) | dict(zip(moved, values, strict=True))
        parameters, *leaves = given.values()
        return looped.sweep(plan, n, parameters, Leaves(*leaves))

    with kernel_settings():
        result, linear = jax.linearize(function, *(inputs[i] for i in moved))
        change: Any = linear(*(changes[i] for i in moved))
        if (point := 1) in moved:
            value = (result.slopes * changes[point]).sum(2)
            if len(moved) > 1:
                rest = (jnp.zeros_like(inputs[i]) if i == point else changes[i] for i in moved)
                value += linear(*rest).value
            change = change._replace(value=value)
    return result, change
