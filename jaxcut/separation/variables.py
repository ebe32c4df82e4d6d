"""Cuts in the model's own variables, from the tangents of each nonlinear row's relaxation.

Each row gets its own copy of its part of the graph, variables included. One reverse sweep then gives
the slopes of all rows, at a cost that grows with the nonzeros and not with rows times variables.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcut.envelopes.arithmetic import epsilon, magnitude, times, total
from jaxcut.envelopes.stages import barrier
from jaxcut.lp.program import LinearProgram
from jaxcut.model.errors import ModelError
from jaxcut.model.graph import SUM, VARIABLE, Node, renumbered
from jaxcut.model.model import Model
from jaxcut.propagation.intervals import Interval
from jaxcut.propagation.tables import Resident, bucket, take
from jaxcut.relaxation import looped, plan, tangents
from jaxcut.relaxation.tangents import Leaves
from jaxcut.separation import selection
from jaxcut.separation.boxes import Boxes
from jaxcut.separation.cleaning import Rows, cleaned, to_matrix
from jaxcut.separation.engine import Columns, Engine
from jaxcut.separation.relaxation import affine, assembled, model_rows
from jaxcut.separation.selection import Candidates

# The relaxation's rows hold in the box by cuts at its centre, and this far towards two corners.
SEEDS = (0.5, 0.2, 0.8)


class _Group(NamedTuple):
    """Rows of about one width, each `linear @ x + constant` plus one output of the plan.

    Attributes:
        columns, leaves: Each entry's variable and the row's own copy of it, or -1.
        sides: The upper side, and then the negative of the lower one.
    """

    output: Int[Array, "rows 1"]
    columns: Int[Array, "width rows 1"]
    leaves: Int[Array, "width rows 1"]
    linear: Float[Array, "width rows 1"]
    constant: Float[Array, "rows 1"]
    sides: Float[Array, "2 rows 1"]


class VariablesEngine(Engine):
    """An engine whose only columns are the variables. The others serve to propagate boxes."""

    def __init__(self, model: Model, n: int, separates: bool) -> None:
        """n is the number of estimators on each side of a node."""
        super().__init__(model, None, 1, 1, regrid=False)
        self.names, self._n, self._separates = self.names[: len(model.names)], n, separates
        bodies = [model.objective, *model.rows.tolist()]
        sides = np.c_[[np.inf, np.inf], [model.row_upper, -model.row_lower]]
        copies = _Copies(model.graph.nodes)
        rows = {i: row for i, body in enumerate(bodies) if (row := copies.add(body))}
        self._is_linear = np.array([i not in rows for i in range(len(bodies))])
        self._plan = plan.build(copies.nodes, copies.outputs, copies.leaves)
        self._variables = np.array(copies.variables or [0], np.int32)[:, None]

        def width(i: int) -> int:
            return bucket(len(rows[i].entries), 4) if i else 0

        groups = (list(own) for _, own in itertools.groupby(sorted(rows, key=width), width))
        tables = [_group([rows[i] for i in own], sides[:, own]) for own in groups]
        self._tables = Resident(tables)
        self._first_row = int(0 in rows)
        self._planes = jax.jit(self._planes_at)

    def floats(self, max_cuts: int, own_box: bool = False) -> int:
        entries = sum(group.columns.size for group in self._tables.host)
        widest = max((len(group.columns) for group in self._tables.host), default=0)
        kept = min(max_cuts, 2 * len(self._plan.outputs))
        return super().floats(max_cuts, own_box) + 24 * entries + 8 * widest * kept

    def candidates(
        self, own: Boxes, prepared: Sequence[Any], y: Columns, max_cuts: int
    ) -> list[tuple[Candidates, int]]:
        groups = self._tables()[self._first_row :] if self._separates else []
        planes = self._planes(self._tables(), own.bounds, y)[self._first_row :] if groups else []
        pairs = zip(groups, planes, strict=True)
        return [(_cuts(*pair, own.bounds, y, bucket(max_cuts)), 0) for pair in pairs]

    def linear_program(self, boxes: Boxes, prepared: Sequence[Any]) -> LinearProgram:
        """A nonlinear row is left free, and a nonlinear objective gives way to its tangent."""
        model, size, (lower, upper) = self.model, len(self.names), boxes.bounds
        shares, is_linear = np.array(SEEDS), self._is_linear
        y = jnp.nan_to_num((1 - shares) * lower + shares * upper, posinf=0, neginf=0)
        nodes = [*model.graph.nodes, Node(SUM)]
        bodies = np.where(is_linear, [model.objective, *model.rows], len(nodes) - 1).tolist()
        A, least, most = model_rows(model, *affine(nodes, size, bodies[1:], size))
        free = ~is_linear[1:]
        every = [Rows(A, np.where(free, -np.inf, least), np.where(free, np.inf, most))]
        cost, offset = affine(nodes, size, bodies[:1], size)

        groups = self._tables()
        planes = self._planes(groups, boxes.bounds, y) if groups else []
        for index, (group, (slopes, constants)) in enumerate(zip(groups, planes, strict=True)):
            if index < self._first_row:
                side, sign = (0, 1) if model.sense == "min" else (1, -1)
                row = sign * np.asarray(slopes)[None, :, side, 0, 0]
                cost = to_matrix(np.asarray(group.columns)[..., 0].T, row, size)
                offset = sign * np.asarray(constants)[side, :1, 0]
                continue
            columns, *rows = _rows(group, slopes, constants)
            slopes, side = map(np.asarray, cleaned(*rows, take(boxes.bounds, columns)))
            row, seed = np.nonzero(np.isfinite(side) & slopes.any(0))
            A = to_matrix(np.asarray(columns)[:, row, 0].T, slopes[:, row, seed].T, size)
            every.append(Rows(A, np.full(len(row), -np.inf), side[row, seed]))
        if not np.isfinite(offset[0]) and not np.asarray(boxes.empty)[0]:
            raise ModelError(
                "the objective has no affine bound in this box: give its variables finite bounds, "
                "or state it as a row with a variable of its own"
            )
        return assembled(self, boxes, every, cost, np.nan_to_num(offset[0], posinf=0, neginf=0))

    def _planes_at(
        self, groups: list[_Group], box: Interval, y: Columns
    ) -> list[tuple[Array, Array]]:
        """For each group, the slopes and constants of planes under its rows and their negatives."""
        leaves = Leaves(*(x.T for x in take((jnp.clip(y, *box), *box), self._variables)))
        found = looped.weights(self._plan, self._n, jnp.ones(1, y.dtype), leaves, apart=True)
        value, rising, falling = (jnp.moveaxis(x, 0, -1) for x in found)
        roundings, planes = self._plan.roundings(self._n), []
        for group in groups:
            x, lower, upper = (x[:, None] for x in take((jnp.clip(y, *box), *box), group.columns))
            is_leaf = (group.leaves >= 0)[:, None]
            weights = (take(x[:, 0], group.leaves).swapaxes(0, 1) for x in (rising, falling))
            own, slopes = tangents.settled(
                take(value, group.output),
                *(jnp.where(is_leaf, x, 0) for x in weights),
                jnp.where(is_leaf, upper - lower, 0),
                roundings,
            )
            sign = np.array([1, -1], y.dtype)[:, None, None]
            linear, moved = sign * group.linear[:, None], times(slopes, x)
            # A sum of two slopes is rounded, and so is any weight in a narrower dtype.
            is_exact = (slopes == 0) & (
                (y.dtype == np.float64) | (linear == jnp.round(linear)) & (abs(linear) < 2**24)
            )
            size = times(jnp.where(is_exact, 0, abs(linear)) + abs(slopes), magnitude(lower, upper))
            size = abs(own) + abs(group.constant) + total(size)
            constant = own + sign * group.constant - total(moved) - (len(x) + 3) * epsilon(y) * size
            planes.append((linear + slopes, constant))
        return planes


def _rows(group: _Group, slopes: Array, constants: Array) -> tuple[Array, Array, Array]:
    """The columns, coefficients and sides of both cuts of each row."""
    sides = group.sides - constants
    sides += 2 * epsilon(sides) * (abs(group.sides) + abs(constants))
    columns = jnp.concatenate([group.columns] * 2, 1)
    return columns, slopes.reshape(*columns.shape[:2], -1), sides.reshape(-1, sides.shape[-1])


@functools.partial(jax.jit, static_argnums=4)
def _cuts(group: _Group, plane: tuple, box: Interval, y: Columns, keep: int) -> Candidates:
    columns, coefficients, side = barrier(_rows(group, *plane))
    found = selection.measured(coefficients, side, *take((y, box), columns), len(side))
    return selection.best_of(Candidates(columns, *found), keep)


class _Row(NamedTuple):
    """`entries` gives each variable's leaf, or -1, and its weight in the linear part."""

    output: int
    entries: dict[int, tuple[int, float]]
    constant: float


class _Copies:
    """A graph in which no two rows share a node."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._source = nodes
        self.nodes: list[Node] = []
        self.outputs: list[int] = []
        self.leaves: list[int] = []
        self.variables: list[int] = []

    def add(self, body: int) -> _Row | None:
        """Copy the nonlinear part of a row, if it has one."""
        source, node = self._source, self._source[body]
        terms = (
            dict(zip(node.operands, node.weights, strict=True)) if node.kind == SUM else {body: 1.0}
        )
        linear = {i: terms.pop(i) for i in list(terms) if source[i].kind == VARIABLE}
        if not terms:
            return None
        needed, pending = set(terms), list(terms)
        while pending:
            new = set(source[pending.pop()].operands) - needed
            needed |= new
            pending += new
        moved = {old: len(self.nodes) + k for k, old in enumerate(sorted(needed))}
        entries = {i: (-1, weight) for i, weight in linear.items()}
        for old, place in moved.items():
            self.nodes.append(renumbered(source[old], moved))
            if source[old].kind == VARIABLE:
                entries[old] = len(self.leaves), linear.get(old, 0.0)
                self.leaves.append(place)
                self.variables.append(old)
        self.outputs.append(len(self.nodes))
        self.nodes.append(renumbered(Node(SUM, tuple(terms), tuple(terms.values())), moved))
        return _Row(len(self.outputs) - 1, entries, node.parameter if node.kind == SUM else 0.0)


def _group(rows: list[_Row], sides: Float[np.ndarray, "2 rows"]) -> _Group:
    width = max(len(row.entries) for row in rows)
    entries = [[(i, *own) for i, own in row.entries.items()] for row in rows]
    columns, leaves, linear = np.array(
        [own + [(-1, -1, 0)] * (width - len(own)) for own in entries]
    ).T
    integers = (np.array(x, np.int32) for x in ([row.output for row in rows], columns, leaves))
    fields: Any = (*integers, linear.astype(float), np.array([row.constant for row in rows]), sides)
    return _Group(*(x[..., None] for x in fields))
