"""The relaxation of any graph as two loops over a table, so that compile time does not grow.

The forward loop finds each subexpression's floors and rows, and records the slopes θ of each row in
the operands' rows. The backward loop multiplies those out into planes in the leaves. With n = 1 row
to a side that is McCormick's relaxation. `level_rows.py` says what further rows are.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcut._backend import chunks
from jaxcut._backend.arithmetic import stacked
from jaxcut._backend.namespace import xp
from jaxcut._backend.pytrees import STATIC, pytree
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Float, Int
from jaxcut._relax import composite_rules, level_rows, tangents
from jaxcut._relax.plan import Plan
from jaxcut._relax.registers import in_steps
from jaxcut._relax.tangents import Leaves, Relaxation

# On a CPU and on a GPU: the operations times points that cost as much as starting a step, the most
# rows times points in a tile, and the most bytes. The GPU's are estimates.
STEP_COST, TILE_ROWS, TILE_BYTES = (256, 2**16), (2048, 2**20), (2**26, 2**29)
NUMPY_STEP_COST = 1024
# With several rows to a side, a CPU keeps the slopes of about this many points in its cache.
CACHED_POINTS = 128


class Weights(NamedTuple):
    """The outputs and their negatives, and in each the weights of the leaves and of theirs.

    The weights are for `tangents.settled`, and on its scale.
    """

    value: Float[Array, "batch 2 outputs"]
    rising: Float[Array, "batch 2 seeds leaves"]
    falling: Float[Array, "batch 2 seeds leaves"]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    """A plan as tables. Plans with the same rules and sizes share a kernel.

    Attributes:
        table: Each step's rule, first register and operands.
        factors, parameters: The operations' weights, and the parameter that each still lacks.
        outputs: Registers.
    """

    table: Int[Array, "steps 2+2*width"]
    factors: Float[Array, "steps 2 width *batch"]
    parameters: Int[Array, "steps 2 width"]
    outputs: Int[Array, " outputs"]
    rules: tuple[composite_rules.Rule, ...] = dataclasses.field(metadata=STATIC)
    n: int = dataclasses.field(metadata=STATIC)
    registers: int = dataclasses.field(metadata=STATIC)
    apart: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, plan: Plan, n: int, overhead: float, apart: bool) -> Self:
        """On the host, for steps that each cost as much as so many operations more."""
        keys = composite_rules.rules_of(plan, n)
        rules = tuple(sorted(set(keys), key=repr))
        steps = in_steps(plan, keys, overhead)
        weights = np.array([each.weights for each in plan.operations])[steps.operations]
        scale, index = weights.transpose(3, 0, 2, 1)
        rule = [rules.index(keys[i]) for i in steps.operations[:, 0]]
        table = np.c_[rule, steps.start, steps.operands.reshape(len(rule), -1)].astype(np.uint32)
        fields: Any = table, scale, index.astype(np.int32), steps.outputs.astype(np.int32)
        return cls(fields[0], fields[1], fields[2], fields[3], rules, n, steps.registers, apart)

    def lengthened(self, steps: int, registers: int) -> Self:
        """The last step is repeated, which changes nothing."""
        places = np.minimum(np.arange(steps), len(self.table) - 1)
        fields = {name: getattr(self, name)[places] for name in ("table", "factors", "parameters")}
        return dataclasses.replace(self, registers=registers, **fields)

    def with_parameters(self, values: Float[Array, "parameters *batch"]) -> Self:
        """The first must be 1."""
        factors = self.factors.astype(values.dtype)[(..., *[None] * (values.ndim - 1))]
        factors = factors * values[self.parameters] if len(values) > 1 else factors
        return dataclasses.replace(self, factors=factors, parameters=0 * self.parameters)

    def sides(self, leaves: Leaves) -> Float[Array, "2 outputs batch"]:
        """The first result of `run` alone."""
        return _forward(self, leaves)[0][self.outputs].swapaxes(0, 1)

    def run(
        self, leaves: Leaves
    ) -> tuple[Float[Array, "2 outputs batch"], Array, Float[Array, "leaves 2 seeds batch"]]:
        """The fields of `Weights` with the batch last, from leaves that have it last too."""
        sides, tape = _forward(self, leaves)
        count, batch = leaves.x.shape
        adjoints = level_rows.on_sides(_backward(self, tape)[1 : 1 + count])
        adjoints = adjoints.reshape(count, 2, -1, 2, batch)
        return sides[self.outputs].swapaxes(0, 1), adjoints[:, :, :, 0], adjoints[:, :, :, 1]


def step_overhead(n: int, batch: int) -> float:
    return (NUMPY_STEP_COST if xp.is_numpy else STEP_COST[0 if xp.on_cpu() else 1]) / (n * batch)


def sweep(
    plan: Plan, n: int, parameters: Float[Array, " parameters"], leaves: Leaves
) -> Relaxation:
    """Relax with n rows to a side."""
    value, *both = weights(plan, n, parameters, leaves)
    rising, falling, widths = (
        xp.moveaxis(x, -1, 0) for x in (*both, tangents.widths(*leaves)[:, None, None])
    )
    value, slopes = tangents.settled(value, rising, falling, widths, plan.roundings(n))
    slopes = xp.moveaxis(slopes, 0, -1)
    return Relaxation(value[:, 0], -value[:, 1], slopes[:, 0], -slopes[:, 1])


def weights(plan: Plan, n: int, parameters: Array, leaves: Leaves, apart: bool = False) -> Weights:
    """Each output has a seed. If they are `apart`, and so share no leaf, one seed serves all."""
    seeds = 1 if apart else len(plan.outputs)
    n = n if any(rule.effort for rule in composite_rules.rules_of(plan, n)) else 1
    device = 0 if xp.on_cpu() else 1
    floats = 4 * n * (n * len(plan.operations) + plan.first * (1 + seeds))
    room = TILE_BYTES[device] // (floats * leaves.x.dtype.itemsize)
    most = max(min(room, TILE_ROWS[device] // n), 8)
    if n > 1 and device == 0 and not xp.is_numpy:
        most = min(most, CACHED_POINTS)
    if not len(leaves.x):
        empty = xp.zeros((0, 2, seeds, plan.leaves), leaves.x.dtype)
        return Weights(xp.zeros((0, 2, len(plan.outputs)), empty.dtype), empty, empty)
    overhead = step_overhead(n, min(most, len(leaves.x)))
    loop = Loop.of(plan, n, overhead, apart).with_parameters(parameters)

    is_shared = len(leaves.lower) == len(leaves.upper) == 1

    def kernel(*own: Array) -> Weights:
        value, *both = loop.run(Leaves(*(x.T for x in (*own, *leaves[len(own) :]))))
        return Weights(value.transpose(2, 0, 1), *(x.transpose(3, 1, 2, 0) for x in both))

    if len(leaves.x) <= most:
        return kernel(*leaves)
    size, moving = chunks.evened(len(leaves.x), most), leaves[:1] if is_shared else leaves
    return chunks.in_chunks(kernel, moving, size, is_traced=not xp.is_numpy)


def _forward(
    loop: Loop, leaves: Leaves
) -> tuple[Float[Array, "registers 2 batch"], Float[Array, "steps theta batch"]]:
    """The sides, less what the backward loop may lose to underflow, and each step's θ.

    Whatever is moved has its rows on one axis, and a stage of its own. Else XLA changes its layout,
    or does not vectorise the work around it.
    """
    n, spare = loop.n, loop.registers - len(leaves.x) - 1
    x, lower, upper = (xp.extended(each, 1, 0, 1, spare) for each in leaves)
    floors, sides = stacked([lower, -upper], 1), stacked([x, -x], 1)
    start = floors, level_rows.between(floors[:, :, None], sides[:, :, None], n)[:, :, :, 0]
    shapes = [each.shape[1:] for each in start]

    @xp.recomputed
    def computed(rule: Array, weights: Array, read: list[list[Array]]) -> list[Array]:
        p, q = ([*map(_by_row, own, shapes)] for own in read)
        weights = weights.reshape(*weights.shape[:2], -1)
        *new, theta = composite_rules.step(loop.rules, rule, weights, p, q)
        return barrier([*map(_by_lane, new), theta.reshape(-1, theta.shape[-1])])

    def step(carry: list[Array], entry: tuple[Array, Array]) -> tuple[list[Array], Array]:
        (*state, stranded), (line, weights) = carry, entry
        read = barrier([[_read(x, places) for x in state] for places in line[2:].reshape(2, -1)])
        *new, theta = computed(line[0], weights, read)
        stranded = stranded + sum(tangents.stranded(own[0].swapaxes(0, 1), n) for own in read)
        state = [_write(whole, part, line[1]) for whole, part in zip(state, new, strict=True)]
        return [*state, stranded], theta

    state = [x.reshape(len(x), -1, x.shape[-1]) for x in start]
    state.append(xp.zeros((loop.factors.shape[2], floors.shape[-1]), x.dtype))
    (_, every, stranded), tape = xp.scan(step, state, (loop.table, loop.factors))
    margin = stranded.sum(0) / tangents.seed(x)
    return every.reshape(start[1].shape)[:, :, -1] - margin, tape


def _read(state: Array, places: Array) -> Array:
    """One long row is gathered several times as slowly as it is sliced."""
    if len(places) == 1:
        return xp.window(state, places[0], 1)
    return xp.rows(state, places)


def _write(state: Array, block: Array, start: Array) -> Array:
    return xp.set_window(state, block, start, 0)


def _by_row(block: Array, shape: tuple[int, ...]) -> Float[Array, "*rows width batch"]:
    if len(block) == 1:
        return block.reshape(*shape[:-1], 1, shape[-1])
    return xp.moveaxis(block.reshape(len(block), *shape), 0, -2)


def _by_lane(x: Float[Array, "*rows width batch"]) -> Float[Array, "width rows batch"]:
    width = x.shape[-2]
    return (x if width == 1 else xp.moveaxis(x, -2, 0)).reshape(width, -1, x.shape[-1])


def _backward(loop: Loop, tape: Array) -> Float[Array, "registers 2*seeds 2 n batch"]:
    """The weight of each leaf's rows, in each seed's outputs and then in their negatives."""
    seeds = np.arange(len(loop.outputs), dtype=np.int32) * int(not loop.apart)
    n, width, count, batch = loop.n, loop.factors.shape[2], seeds[-1] + 1, tape.shape[-1]
    shape = (2 * count, 2, n, batch)
    start, side = (
        xp.zeros((loop.registers, *shape[:-1], 1), tape.dtype),
        np.array([[0], [1]], "i4"),
    )
    start = xp.set_at(start, (loop.outputs, side * count + seeds, side, n - 1), tangents.seed(tape))

    def step(adjoints: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        line, theta = entry
        own, theta = barrier((xp.window(adjoints, line[1], width), theta))
        passed = level_rows.passed_down(
            theta.reshape(2, n, 2, n, width, batch), _by_row(own, shape)
        )
        passed = passed if width == 1 else xp.moveaxis(passed, -2, 1)
        passed = barrier(passed.reshape(2 * width, -1, batch))
        adjoints = xp.add_at(adjoints, line[2:], passed)
        return _write(adjoints, xp.zeros_like(own), line[1]), None

    adjoints = xp.broadcast_to(start, (len(start), *shape)).reshape(len(start), -1, batch)
    adjoints, _ = xp.scan(step, xp.copy(adjoints), (loop.table, tape), reverse=True)
    return adjoints.reshape(len(start), *shape)
