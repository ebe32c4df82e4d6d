"""The choice of a sweep, and its derivatives."""

import functools

import numpy as np

from jaxcut._backend.compiling import differentiable
from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import in_forward_mode, xp
from jaxcut._backend.types import Array, Float
from jaxcut._relax import composite_rules, looped, unrolled
from jaxcut._relax.plan import Plan
from jaxcut._relax.tangents import Leaves, Relaxation

# Up to this many points times moved entries, derivatives in the point and the box are found in
# forward mode, which compiles in less than half the time of reverse mode.
FORWARD_LANES = 256


@differentiable(0, 1)
def sweep(
    plan: Plan, n: int, parameters: Float[Array, " parameters"], leaves: Leaves
) -> Relaxation:
    """Relax with n rows to a side. The first parameter must be 1."""
    is_small = not xp.is_numpy and unrolled.suits(plan)
    if is_small and not any(rule.effort for rule in composite_rules.rules_of(plan, n)):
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
        if moved and moved[0] and 0 < len(moved) * inputs[1].size <= FORWARD_LANES:
            result, slopes = _jacobian(plan, n, tuple(moved), *primals)
            steps = [xp.broadcast_to(changes[i], inputs[1].shape).T for i in moved]
            change = Relaxation(*(_along(own, xp.concatenate(steps)) for own in slopes))
        else:
            values, steps = ([x[i] for i in moved] for x in (inputs, changes))
            result, change = jax.jvp(function, values, steps)
        if moved == [1]:
            result = sweep(plan, n, *primals)
            under, over = ((own * changes[1][:, None]).sum(-1) for own in result[2:])
            change = change._replace(under=under, over=over)
    return result, change


def _along(
    slopes: Float[Array, "ways batch *rest"], steps: Float[Array, "ways batch"]
) -> Float[Array, "batch *rest"]:
    return (slopes * steps.reshape(steps.shape + (1,) * (slopes.ndim - 2))).sum(0)


def _each_way(
    plan: Plan, n: int, moved: tuple[int, ...], parameters: Array, leaves: Leaves
) -> tuple[Relaxation, Relaxation]:
    """The result, and on a new first axis its slope in each entry of the moved `leaves`.

    Those are counted from 1. Each point is relaxed once for each entry.
    """
    (batch, size), ways = leaves.x.shape, len(moved) * leaves.x.shape[1]
    copies = [xp.tile(xp.broadcast_to(x, (batch, size)), (ways, 1)) for x in leaves]
    units = np.eye(ways, dtype=leaves.x.dtype).repeat(batch, 0)

    def function(*values: Array) -> Relaxation:
        given = dict(zip(moved, values, strict=True))
        own = (given.get(i, fixed) for i, fixed in enumerate(copies, 1))
        return looped.sweep(plan, n, parameters, Leaves(*own))

    found = jax.jvp(function, [copies[i - 1] for i in moved], np.hsplit(units, len(moved)))
    result, slopes = xp.tree_map(lambda x: x.reshape(ways, batch, *x.shape[1:]), found)
    return Relaxation(*(x[0] for x in result)), slopes


@differentiable(0, 1, 2)
def _jacobian(
    plan: Plan, n: int, moved: tuple[int, ...], parameters: Array, leaves: Leaves
) -> tuple[Relaxation, Relaxation]:
    with in_forward_mode():
        return _each_way(plan, n, moved, parameters, leaves)


@_jacobian.defjvp
def _jacobian_jvp(plan: Plan, n: int, moved: tuple, primals: tuple, tangents: tuple) -> tuple:
    with xp.settings():
        return jax.jvp(functools.partial(_each_way, plan, n, moved), primals, tangents)
