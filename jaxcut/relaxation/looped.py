"""The relaxation of any graph as two loops over a table, so that compile time does not grow.

The forward loop finds each node's floors and rows, and records the slopes θ of each row in the
operands' rows. The backward loop multiplies those out into planes in the leaves. With n = 1 row to
a side that is McCormick's relaxation. `composite.py` says what further rows are.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcut.envelopes.arithmetic import larger, total
from jaxcut.envelopes.stages import on_cpu, together
from jaxcut.propagation.tables import take
from jaxcut.relaxation import composite, mccormick, tangents
from jaxcut.relaxation.mccormick import Known
from jaxcut.relaxation.plan import Plan, in_steps
from jaxcut.relaxation.tangents import Leaves, Tangents

# The points are taken in tiles whose rows, slopes and adjoints have about this many bytes: what a
# CPU's cache holds, or a small part of a GPU's memory.
CPU_TILE_BYTES, GPU_TILE_BYTES = 4 * 2**20, 2**29
SMALLEST_TILE = 32


def sweep(plan: Plan, n: int, parameters: Float[Array, " parameters"], leaves: Leaves) -> Tangents:
    """Relax with n rows to a side."""
    keys: list[Any] = list(map(mccormick.key_of, plan.operations))
    keys = keys if n == 1 else composite.keys(plan, keys)
    steps, rules = in_steps(plan, keys), list(dict.fromkeys(keys))
    scale, index = np.array([each.weights for each in plan.operations])[steps.operations].T
    weights = (scale.astype(parameters.dtype) * parameters[index.astype(int)]).transpose(2, 0, 1)
    count, width = steps.operations.shape
    table = (
        np.array([rules.index(keys[i]) for i in steps.operations[:, 0]], np.int32),
        np.arange(count, dtype=np.int32) * width + plan.first,
        steps.operands,
    )

    def kernel(leaves: Leaves) -> Tangents:
        rows, tape = _forward(rules, n, table, weights[..., None], leaves)
        rising, falling = _backward(table, tape, steps.outputs, rows.shape)[:, 1 : plan.first]
        value = rows[:, -1, steps.outputs].reshape(-1, rows.shape[-1])
        widths = (leaves.upper - leaves.lower)[:, None]
        value, slopes = tangents.settled(value, rising, falling, widths, plan.roundings(n))
        shape = (2, len(plan.outputs))
        slopes = jnp.swapaxes(slopes, 0, 1).reshape(*shape, *leaves.x.shape)  # type: ignore[arg-type]
        return Tangents(value.reshape(*shape, -1), slopes)

    floats = (plan.first + count * width) * 2 * n * (2 + 2 * n + 2 * len(plan.outputs))
    room = (CPU_TILE_BYTES if on_cpu() else GPU_TILE_BYTES) // (floats * leaves.x.dtype.itemsize)
    return _in_tiles(kernel, leaves, max(room, SMALLEST_TILE))


def _forward(
    rules: list[Any], n: int, table: tuple, weights: Array, leaves: Leaves
) -> tuple[Float[Array, "2 n slots batch"], Float[Array, "steps 2 n 2 n width batch"]]:
    """The rows, and θ by operand, the operand's step, the node's side and the node's row."""
    count, _, width = table[2].shape
    x, lower, upper = (jnp.pad(end, [(1, 0), (0, 0)], constant_values=1) for end in leaves)
    floors = jnp.stack([lower, -upper])
    rows = composite.between(floors, jnp.stack([x, -x]), n)
    floors, rows = (
        jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, count * width), (0, 0)]) for x in (floors, rows)
    )

    def step(state: tuple[Array, Array], entry: tuple) -> tuple[tuple[Array, Array], Array]:
        rule, start, operands, weights = entry
        p, q = ([_read(x, slots) for x in state] for slots in operands)
        apply = _mccormick if n == 1 else composite.relaxed
        floors, rows, theta = apply(rules, rule, weights, p, q)
        floors, rows = (
            jax.lax.dynamic_update_slice_in_dim(whole, new, start, whole.ndim - 2)
            for whole, new in zip(state, (floors, rows), strict=True)
        )
        return (floors, rows), theta

    (_, rows), tape = jax.lax.scan(step, (floors, rows), (*table, weights))
    return rows, tape


def _mccormick(rules: list[Any], rule: Array, weights: Array, p: list, q: list) -> tuple:
    def branch(key: Any, weights: Array, *operands: list[Array]) -> tuple:
        known = (Known(list(floors), list(rows[:, 0])) for floors, rows in operands)
        floors, planes = mccormick.relaxed(key, list(weights), *known)
        rows = [x for both in zip(*planes, strict=True) for x in both]
        if p[0].shape[-1] < p[1].shape[-1]:
            return together(floors), together(rows)
        first, second, *rows = together([*floors, *rows])
        return [first, second], rows

    floors, rows = jax.lax.switch(rule, [functools.partial(branch, x) for x in rules], weights, p, q)
    theta = jnp.stack(rows[:4]).reshape(2, 1, 2, 1, *rows[0].shape)
    return jnp.stack(floors), jnp.stack(rows[4:])[:, None], theta


def _backward(
    table: tuple, tape: Array, outputs: Int[np.ndarray, " outputs"], shape: tuple[int, ...]
) -> Float[Array, "2 slots 2*outputs batch"]:
    """The weights of each slot's two sides, in each side of each output."""
    _, n, slots, batch = shape
    width, seeds = tape.shape[-2], 2 * len(outputs)
    start = jnp.zeros((slots, 2, n, seeds, 1), tape.dtype)
    start = start.at[np.tile(outputs, 2), np.repeat([0, 1], len(outputs)), -1, np.arange(seeds)]

    def step(adjoints: Array, entry: tuple) -> tuple[Array, None]:
        first, operands, theta = entry
        own = jax.lax.dynamic_slice_in_dim(adjoints, first, width)
        # Axes: the operand and the lane, then the operand's side and row, and the node's.
        weights = composite.row_weights(theta).transpose(1, 5, 0, 2, 3, 4, 6)
        weights = weights.reshape(2, width, 2, n, 2 * n, 1, batch)
        own = own.reshape(width, 1, 1, 2 * n, seeds, batch)
        passed = total([weights[..., k, :, :] * own[..., k, :, :] for k in range(2 * n)])
        return adjoints.at[operands].add(passed, mode="promise_in_bounds"), None

    adjoints = jnp.broadcast_to(start.set(1), (slots, 2, n, seeds, batch))
    adjoints, _ = jax.lax.scan(step, adjoints, (*table[1:], tape), reverse=True)
    return total([(j + 1) / n * adjoints[:, :, j] for j in range(n)]).swapaxes(0, 1)


def _read(state: Array, slots: Int[Array, " width"]) -> Array:
    if len(slots) > 1:
        return take(state, slots[:, None])
    return jax.lax.dynamic_slice_in_dim(state, slots[0], 1, state.ndim - 2)


def _in_tiles(kernel: Any, leaves: Leaves, most: int) -> Tangents:
    """A derivative computes each tile again, and so keeps one tile's choices at a time."""
    batch = leaves.x.shape[-1]
    if batch <= most:
        return kernel(leaves)
    count = math.ceil(batch / most)
    size = 8 * math.ceil(batch / count / 8)

    def split(x: Array) -> Array | None:
        if x.shape[-1] == 1:
            return None
        whole = jnp.pad(x, [(0, 0), (0, count * size - batch)], mode="edge")
        return whole.reshape(len(x), count, size).swapaxes(0, 1)

    @jax.checkpoint
    def one(tiles: list[Array | None]) -> Tangents:
        return kernel(Leaves(*(y if x is None else x for x, y in zip(tiles, leaves, strict=True))))

    results = jax.lax.map(one, list(map(split, leaves)))
    joined = (jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :batch] for x in results)
    return Tangents(*joined)
