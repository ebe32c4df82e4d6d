"""The choice of a sweep, and its derivatives."""

import functools

from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import xp
from jaxcut._backend.programs import Differentiable
from jaxcut._backend.types import Array, Float
from jaxcut.relaxation import composite, looped, unrolled
from jaxcut.relaxation.plan import Plan
from jaxcut.relaxation.tangents import Leaves, Relaxation


@functools.partial(Differentiable, static=(0, 1))
def sweep(
    plan: Plan, n: int, parameters: Float[Array, " parameters"], leaves: Leaves
) -> Relaxation:
    """Relax with n rows to a side. The first parameter must be 1."""
    is_small = not xp.is_numpy and unrolled.suits(plan)
    if is_small and not any(rule.effort for rule in composite.rules_of(plan, n)):
        return unrolled.sweep(plan, parameters, leaves)
    return looped.sweep(plan, n, parameters, leaves)


@functools.partial(sweep.defjvp, symbolic_zeros=True)
def _sweep_jvp(
    plan: Plan, n: int, primals: tuple, tangents: tuple
) -> tuple[Relaxation, Relaxation]:
    """Derivatives come from the loops, where the operands of every choice are stored once.

    In straight code XLA would make a choice anew for each derivative, and at a tie it can come out
    both ways. If only the point moves, the sides' derivatives are the slopes, at no cost.
    """
    inputs, changes = ([each[0], *each[1]] for each in (primals, tangents))
    zero = jax.custom_derivatives.SymbolicZero
    moved = [i for i, change in enumerate(changes) if not isinstance(change, zero)]

    def function(*values: Array) -> Relaxation:
        given = dict(zip(moved, values, strict=True))
        parameters, *leaves = (given.get(i, fixed) for i, fixed in enumerate(inputs))
        return looped.sweep(plan, n, parameters, Leaves(*leaves))

    with xp.settings():
        result, change = jax.jvp(function, [inputs[i] for i in moved], [changes[i] for i in moved])
        if moved == [1]:
            result = sweep(plan, n, *primals)
            sides = ((slopes * changes[1][:, None]).sum(-1) for slopes in result[2:])
            change = Relaxation(*sides, *change[2:])
    return result, change
