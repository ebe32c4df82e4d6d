"""The relaxation of any graph as two loops over a table, so that compile time does not grow.

The forward loop finds each node's floors and rows, and records the slopes θ of each row in the
operands' rows. The backward loop multiplies those out into planes in the leaves. With n = 1 row to
a side that is McCormick's relaxation. `rows.py` says what further rows are.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcut.envelopes.arithmetic import stacked
from jaxcut.envelopes.stages import barrier, on_cpu, recomputed
from jaxcut.relaxation import composite, rows, tangents
from jaxcut.relaxation.plan import Plan
from jaxcut.relaxation.steps import Steps, in_steps
from jaxcut.relaxation.tangents import Leaves, Relaxation

# On a CPU and on a GPU: the operations times points that cost as much as starting a step, the most
# rows times points in a tile, and the most bytes. The GPU's are estimates.
STEP_COST, TILE_ROWS, TILE_BYTES = (256, 2**16), (2048, 2**20), (2**26, 2**29)

Table = Int[Array, "steps 2+2*width"]


class Weights(NamedTuple):
    """The outputs and their negatives, and in each the weights of the leaves and of theirs."""

    value: Float[Array, "batch 2 outputs"]
    rising: Float[Array, "batch 2 seeds leaves"]
    falling: Float[Array, "batch 2 seeds leaves"]


def sweep(
    plan: Plan, n: int, parameters: Float[Array, " parameters"], leaves: Leaves
) -> Relaxation:
    """Relax with n rows to a side."""
    value, *both = weights(plan, n, parameters, leaves)
    rising, falling, widths = (
        jnp.moveaxis(x, -1, 0) for x in (*both, tangents.widths(*leaves)[:, None, None])
    )
    value, slopes = tangents.settled(value, rising, falling, widths, plan.roundings(n))
    slopes = jnp.moveaxis(slopes, 0, -1)
    return Relaxation(value[:, 0], -value[:, 1], slopes[:, 0], -slopes[:, 1])


def weights(plan: Plan, n: int, parameters: Array, leaves: Leaves, apart: bool = False) -> Weights:
    """Each output has a seed. If they are `apart`, and so share no leaf, one seed serves all."""
    seeds = np.arange(len(plan.outputs)) * int(not apart)
    keys = composite.rules_of(plan, n)
    n = n if any(rule.effort for rule in keys) else 1
    device, rules = 0 if on_cpu() else 1, list(dict.fromkeys(keys))
    floats = 4 * n * (n * len(keys) + plan.first * (2 + int(seeds[-1])))
    room = TILE_BYTES[device] // (floats * leaves.x.dtype.itemsize)
    most = max(min(room, TILE_ROWS[device] // n), 8)
    steps = in_steps(plan, keys, STEP_COST[device] / max(n * min(most, len(leaves.x)), 1))

    scale, index = np.array([each.weights for each in plan.operations])[steps.operations].T
    factors = scale.astype(parameters.dtype)
    factors = factors * parameters[index.astype(int)] if index.any() else factors
    rule = [rules.index(keys[i]) for i in steps.operations[:, 0]]
    table: Any = np.c_[rule, steps.start, steps.operands.reshape(len(rule), -1)].astype(np.uint32)
    apply = functools.partial(composite.step, rules)

    def kernel(leaves: Leaves) -> Weights:
        sides, tape = _forward(apply, n, steps, table, factors.transpose(2, 0, 1), leaves)
        adjoints = rows.on_sides(_backward(n, steps, table, tape, seeds)[1 : plan.first])
        adjoints = adjoints.reshape(plan.leaves, 2, seeds[-1] + 1, 2, len(leaves.x))
        return Weights(
            sides[steps.outputs].T, *(adjoints[:, :, :, i].transpose(3, 1, 2, 0) for i in (0, 1))
        )

    if not len(leaves.x):
        empty = jnp.zeros((0, 2, seeds[-1] + 1, plan.leaves), leaves.x.dtype)
        return Weights(jnp.zeros((0, 2, len(seeds)), empty.dtype), empty, empty)
    return _in_tiles(kernel, leaves, most)


def _forward(
    apply: Callable[..., tuple], n: int, steps: Steps, table: Table, weights: Array, leaves: Leaves
) -> tuple[Float[Array, "registers 2 batch"], Float[Array, "steps theta batch"]]:
    """The sides, and each step's θ.

    Whatever is moved has its rows on one axis, and a stage of its own. Else XLA changes its layout,
    or does not vectorise the work around it.
    """
    edges = [(1, steps.registers - leaves.x.shape[1] - 1, 0), (0, 0, 0)]
    x, lower, upper = (jax.lax.pad(each.T, np.ones((), each.dtype), edges) for each in leaves)
    floors, sides = stacked([lower, -upper], 1), stacked([x, -x], 1)
    start = floors, rows.between(floors[:, :, None], sides[:, :, None], n)[:, :, :, 0]
    shapes = [each.shape[1:] for each in start]

    def step(state: list[Array], entry: tuple[Array, Array]) -> tuple[list[Array], Array]:
        line, weights = entry
        read = barrier([x.at[line[2:]].get(mode="promise_in_bounds") for x in state])
        p, q = ([*map(_by_row, (jnp.split(x, 2)[i] for x in read), shapes)] for i in (0, 1))
        *new, theta = apply(line[0], weights[..., None], p, q)
        *new, theta = barrier([*map(_by_lane, new), theta.reshape(-1, theta.shape[-1])])
        return [_write(whole, part, line[1]) for whole, part in zip(state, new, strict=True)], theta

    state = [x.reshape(len(x), -1, x.shape[-1]) for x in start]
    (_, every), tape = jax.lax.scan(recomputed(step), state, (table, weights))
    return every.reshape(start[1].shape)[:, :, -1], tape


def _write(state: Array, block: Array, start: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(state, block, start, 0)


def _by_row(block: Array, shape: tuple[int, ...]) -> Float[Array, "*rows width batch"]:
    if len(block) == 1:
        return block.reshape(*shape[:-1], 1, shape[-1])
    return jnp.moveaxis(block.reshape(len(block), *shape), 0, -2)


def _by_lane(x: Float[Array, "*rows width batch"]) -> Float[Array, "width rows batch"]:
    width = x.shape[-2]
    return (x if width == 1 else jnp.moveaxis(x, -2, 0)).reshape(width, -1, x.shape[-1])


def _backward(
    n: int, steps: Steps, table: Table, tape: Array, seeds: Int[np.ndarray, " outputs"]
) -> Float[Array, "registers 2*seeds 2 n batch"]:
    """The weight of each leaf's rows, in each seed's outputs and then in their negatives."""
    width, count, batch = steps.operations.shape[1], seeds[-1] + 1, tape.shape[-1]
    shape = (2 * count, 2, n, batch)
    start = np.zeros((steps.registers, *shape[:-1], 1), tape.dtype)
    for side in (0, 1):
        start[steps.outputs, side * count + seeds, side, -1] = 1

    def step(adjoints: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        line, theta = entry
        own, theta = barrier((jax.lax.dynamic_slice_in_dim(adjoints, line[1], width), theta))
        passed = rows.passed_down(theta.reshape(2, n, 2, n, width, batch), _by_row(own, shape))
        passed = passed if width == 1 else jnp.moveaxis(passed, -2, 1)
        passed = barrier(passed.reshape(2 * width, -1, batch))
        adjoints = adjoints.at[line[2:]].add(passed, mode="promise_in_bounds")
        return _write(adjoints, jnp.zeros_like(own), line[1]), None

    adjoints = jnp.broadcast_to(start, (len(start), *shape)).reshape(len(start), -1, batch)
    adjoints, _ = jax.lax.scan(step, adjoints, (table, tape), reverse=True)
    return adjoints.reshape(len(start), *shape)


def _in_tiles(kernel: Callable[[Leaves], Weights], leaves: Leaves, most: int) -> Weights:
    """A derivative computes each tile again, and so keeps one tile's values at a time."""
    batch = len(leaves.x)
    if batch <= most:
        return kernel(leaves)
    count = math.ceil(batch / most)
    size = math.ceil(batch / count)

    def split(x: Array) -> Array:
        return jnp.pad(x, [(0, count * size - batch), (0, 0)]).reshape(count, size, -1)

    tiles = {name: split(x) for name, x in leaves._asdict().items() if len(x) > 1}
    results = jax.lax.map(recomputed(lambda tile: kernel(leaves._replace(**tile))), tiles)
    return Weights(*(x.reshape(-1, *x.shape[2:])[:batch] for x in results))
