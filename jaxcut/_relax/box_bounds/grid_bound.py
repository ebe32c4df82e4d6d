"""The bound of a sum of products f(x) g(y), from the shared grid, by passing messages.

On each cell of the grid, each term lies above the interpolant of a table at the breakpoints. The
interpolants add up to a multilinear function, which is least at some choice of one breakpoint for
each variable. Messages move cost between a pair's table and its two variables, and leave every
choice's total as it is. So the least entries add up to a bound, whatever the messages are. The best
messages give the grid family's bound, with all terms of a pair taken together.
"""

import functools
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import epsilon, greatest, larger, least, smaller, tiny, total
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Float, Int
from jaxcut._model.graph import PRODUCT, SUM, Structure, bases
from jaxcut._model.model import Model, sign_of
from jaxcut._relax.box_bounds import unit_box
from jaxcut._relax.box_bounds.parametrised import (
    Lanes,
    Parametrised,
    Sweep,
    coefficients,
    lanes_of,
    rounded_up,
)
from jaxcut._relax.box_bounds.unit_box import Bounded, Ends
from jaxcut._relax.tangents import Leaves

# With half as many, tables are a third the size, and trees in 40 variables have 50 times the nodes.
PIECES = 12
# The passes of messages in one round.
PASSES = 10
# Minima are smoothed, since exact ones stall. This is by how much at first and at last, as a share
# of how strongly the mean pair interacts.
HOT, COLD = 0.1, 0.001
# All messages move at once, by this share of their own best step, and keep some of their last.
DAMPING, MOMENTUM = 0.6, 0.7

Tables = Float[Array, "pairs points points batch"]
Costs = Float[Array, "variables points batch"]
Messages = Float[Array, "pairs 2 points batch"]


class _PairTerms(NamedTuple):
    """Each is a weight times one or two functions, and is added to a variable or to a pair."""

    weight: Float[Array, "terms *batch"]
    functions: Int[Array, "terms factors"]
    owner: Int[Array, " terms"]


class GridBound(NamedTuple):
    """The sweep's outputs are functions of one of `variables` each.

    Attributes:
        ends: Each pair's variables. Those of a spare pair are a spare variable.
    """

    sweep: Sweep
    variables: Int[Array, " functions"]
    ends: Int[Array, "pairs 2"]
    singles: _PairTerms
    products: _PairTerms
    constant: Float[Array, " *batch"]

    @staticmethod
    def suits(model: Model) -> bool:
        terms = _split(model.graph.structure, model.objective, len(model.names))
        return not len(model.rows) and terms is not None

    @classmethod
    def of(cls, model: Model, batch: int, dtype: Any) -> Self:
        own: Any = _tabulated(
            model.graph.structure, model.objective, len(model.names), lanes_of(batch * PIECES)
        )
        values = coefficients(model.graph, dtype)
        signed = xp.concatenate([values * sign_of(model.sense), xp.zeros_like(values[:1])])
        singles, products = (x._replace(weight=signed[x.weight]) for x in own[3:5])
        sweep = own.sweep.filled(values if values.ndim == 1 else xp.tile(values, PIECES))
        return cls(sweep, own.variables, own.ends, singles, products, signed[own.constant])

    def bounded(self, lower: Ends, upper: Ends, cutoff: Array, rounds: int) -> Bounded:
        n = len(lower)
        costs, tables = self._tables(lower, upper)
        is_sound = xp.isfinite(costs).all((0, 1)) & xp.isfinite(tables).all((0, 1, 2))
        costs, tables = barrier((xp.where(is_sound, costs, 0), xp.where(is_sound, tables, 0)))
        twists = tables[:, 0, 0] + tables[:, -1, -1] - tables[:, 0, -1] - tables[:, -1, 0]
        pairs = xp.maximum((self.ends[:, 0] < n).sum(dtype=lower.dtype), 1)
        weakest = epsilon(lower) * xp.abs(costs).sum((0, 1)) + tiny(lower) ** 0.25
        strength = xp.abs(twists).sum(0) / pairs + weakest
        messages = barrier(
            strength * _messages(costs / strength, tables / strength, self.ends, rounds * PASSES)
        )

        size = xp.abs(self.constant) + greatest(xp.abs(costs).swapaxes(0, 1)).sum(0)
        size = size + 2 * xp.abs(messages).max(2).sum((0, 1)) + xp.abs(tables).max((1, 2)).sum(0)
        margin = xp.stop_gradient((len(tables) + n + 8) * epsilon(size) * size)
        rest = tables - messages[:, 0, :, None] - messages[:, 1, None]
        minima = barrier(_minima(rest))
        floors, costs = _lowest(minima[:, 0]), barrier(xp.add_at(costs, self.ends, messages))
        bound = self.constant + _lowest(costs).sum(0) + floors.sum(0) - margin
        bound = xp.where(is_sound & xp.isfinite(bound), bound, -xp.inf)

        # What the bound gains if a variable must take a breakpoint.
        gains = costs - _lowest(costs)[:, None]
        gains = xp.add_at(gains, self.ends, minima - floors[:, None, None])
        weights = xp.softmax(-gains / (COLD * strength * self._degrees(n)), axis=1)
        z = (weights * _shares(lower.dtype)).sum(1)[:n]
        expected = (rest * weights[self.ends[:, 0], :, None] * weights[self.ends[:, 1], None]).sum(
            (1, 2)
        )
        excess = xp.add_at(xp.zeros_like(costs[:, 0]), self.ends, (expected - floors)[:, None])
        room = cutoff - bound + margin + 2 * epsilon(bound) * xp.abs(cutoff)
        first, last = (_first_within(x[:n], room) for x in (gains, gains[:, ::-1]))
        narrowed = unit_box.part(first, 1 - last, lower, upper)
        point = unit_box.point_at(nan_safe.unit(z), lower, upper)
        blame, rise = larger(excess[:n], 0), gains[:n, -1] - gains[:n, 0]
        return Bounded(bound, point, lower[:0], *narrowed, blame, blame, rise)

    def violation(self, lower: Ends, upper: Ends, point: Ends, evidence: Array) -> Ends:
        """What each variable's pairs would lose if all chose their breakpoints independently."""
        return evidence

    def _degrees(self, n: int) -> Float[Array, "variables 1 1"]:
        return xp.add_at(xp.ones((n + 1, 1, 1), self.constant.dtype), self.ends, 1)

    def _tables(self, lower: Ends, upper: Ends) -> tuple[Costs, Tables]:
        """Rounded down. The costs have a spare variable."""
        ends, eps = self._enclosed(lower, upper), epsilon(lower)

        def summed(terms: _PairTerms, count: int, values: list[Array]) -> Array:
            shape = len(terms.owner), *(1,) * (values[0].ndim - 2)
            weight = terms.weight.reshape(*shape, self.constant.size)
            low = least([nan_safe.product(weight, x) for x in values])
            low = xp.where(weight == 0, 0, low)
            uses = xp.add_at(xp.zeros(count, low.dtype), terms.owner, 1)[terms.owner]
            low = low - xp.stop_gradient((uses.reshape(*shape, 1) + 3) * eps * xp.abs(low))
            return xp.add_at(
                xp.zeros((count, *low.shape[1:]), low.dtype), terms.owner, barrier(low)
            )

        single, (f, g) = ends[:, self.singles.functions[:, 0]], self.products.functions.T
        corners = [
            nan_safe.product(p[:, :, None], q[:, None]) for p in ends[:, f] for q in ends[:, g]
        ]
        costs = summed(self.singles, len(lower) + 1, list(single))
        return costs, summed(self.products, len(self.ends), corners)

    def _enclosed(self, lower: Ends, upper: Ends) -> Float[Array, "2 functions points batch"]:
        """Values at the breakpoints, between whose interpolants each function lies."""
        lower, upper = lower[self.variables, None], upper[self.variables, None]
        eps, shape = epsilon(lower), (len(lower), PIECES, lower.shape[-1])
        points = lower + _shares(lower.dtype) * unit_box.width_of(lower, upper)
        error = xp.stop_gradient(4 * eps * (xp.abs(lower) + xp.abs(upper)))
        starts, stops = larger(points[:, :-1] - error, lower), smaller(points[:, 1:] + error, upper)
        starts = smaller(starts, stops)
        piece = barrier([x.reshape(len(x), -1) for x in (starts / 2 + stops / 2, starts, stops)])
        value, slope = (x.reshape(2, *shape) for x in self.sweep.planes(Leaves(*piece)))
        middle = piece[0].reshape(shape)
        margin = xp.stop_gradient(2 * eps * xp.abs(value) + 2 * xp.abs(slope) * error)
        left, right = (
            value + nan_safe.product(slope, x - middle) - margin
            for x in (points[:, :-1], points[:, 1:])
        )
        inner = smaller(left[:, :, 1:], right[:, :, :-1])
        low = xp.concatenate([left[:, :, :1], inner, right[:, :, -1:]], 2)
        return barrier(xp.stack([low[0], -low[1]]))


def _shares(dtype: Any) -> Float[np.ndarray, "points 1"]:
    return np.linspace(0, 1, PIECES + 1, dtype=dtype)[:, None]


def _lowest(x: Float[Array, "entries points *rest"]) -> Float[Array, "entries *rest"]:
    return functools.reduce(smaller, xp.unstack(x, axis=1))


def _minima(tables: Tables) -> Messages:
    """For each breakpoint of each end, the least entry."""
    return xp.stack([_lowest(tables.swapaxes(1, 2)), _lowest(tables)], 1)


def _messages(costs: Costs, tables: Tables, ends: Array, passes: int) -> Messages:
    """Ascend the smoothed bound. Each variable spreads its total over itself and its pairs."""
    sharers = xp.add_at(xp.ones((len(costs), 1, 1), costs.dtype), ends, 1)
    both = xp.stack([tables.swapaxes(1, 2), tables], 1).reshape(-1, *tables.shape[1:])
    both = barrier(list(xp.unstack(both, axis=1)))

    def one_pass(state: tuple[Messages, Messages], share: Array) -> tuple[tuple, None]:
        old, older = state
        start = barrier(old + MOMENTUM * (old - older))
        other = barrier(start[:, ::-1].reshape(len(both[0]), -1, old.shape[-1]))
        entries = [own - other[:, k, None] for k, own in enumerate(both)]
        low = barrier(xp.stop_gradient(functools.reduce(smaller, entries)))
        weight = barrier(total([xp.exp((low - x) * (1 / share)) for x in entries]))
        offers = barrier(low - share * xp.log(weight)).reshape(old.shape)
        offers = barrier(offers - offers[:, :, :1])
        totals = barrier(xp.add_at(xp.copy(costs), ends, offers))
        best = offers - barrier(barrier((totals - totals[:, :1]) / sharers)[ends])
        return (start + DAMPING * (best - start), old), None

    first = barrier(_minima(tables) / 2)
    shares = xp.asarray(np.geomspace(HOT, COLD, passes), costs.dtype)
    return xp.scan(xp.recomputed(one_pass), (first, first), shares)[0][0]


def _first_within(gains: Costs, room: Float[Array, " batch"]) -> Ends:
    """The least z at which the interpolant of the gains is at most `room`."""
    here, there = gains[:, :-1], gains[:, 1:]
    inside = xp.where(here <= room, 0, (here - room) / (here - there))
    z = _shares(gains.dtype)[:-1] + inside / PIECES
    return _lowest(xp.where((here > room) & (there > room), 1, z))


_Split = list[tuple[int, tuple[int, ...]]]


@functools.lru_cache(maxsize=256)
def _split(structure: Structure, objective: int, n: int) -> _Split | None:
    """Each term's place among the coefficients, and its factors, if all terms have that form."""
    graph = structure.graph()
    subexprs, base, terms = graph.subexprs, bases(graph.subexprs), [(0, objective)]
    if subexprs[objective].kind == SUM:
        first = 1 + len(subexprs) + int(graph.start[objective])
        terms = list(enumerate(subexprs[objective].operands, first))
    found = []
    for place, t in terms:
        factors = subexprs[t].operands if base[t] >= n and subexprs[t].kind == PRODUCT else (t,)
        if any(base[i] >= n for i in factors):
            return None
        found.append((place, tuple(sorted(factors, key=base.__getitem__))))
    return found or None


@functools.lru_cache(maxsize=256)
def _tabulated(structure: Structure, objective: int, n: int, lanes: Lanes) -> GridBound:
    """With places among the coefficients for the numbers. The place -1 stands for zero."""
    terms, graph = _split(structure, objective, n) or [], Parametrised(structure)
    functions = {f: k for k, f in enumerate(sorted({f for _, own in terms for f in own}))}
    spare = [0] * (rounded_up(len(functions)) - len(functions))
    outputs = [graph.copy([f])[0] for f in [*functions, *spare]]
    variables, pairs = graph.variables, dict[tuple[int, ...], int]()
    listed: tuple[list, list] = [], []
    for place, factors in terms:
        own = [functions[f] for f in factors]
        ends = tuple(variables[k] for k in own)
        owner = ends[0] if len(own) == 1 else pairs.setdefault(ends, len(pairs))
        listed[len(own) - 1].append((place, owner, *own))

    def table(entries: Any, filler: Any) -> Any:
        spare = rounded_up(max(len(entries), 1)) - len(entries)
        return np.array([*entries, *[filler] * spare], np.int32)

    def as_terms(entries: list, factors: int) -> _PairTerms:
        rows = table(entries, (-1, 0, *[0] * factors))
        return _PairTerms(rows[:, 0], rows[:, 2:], rows[:, 1])

    constant: Any = np.int32(1 + objective if structure.graph().kind[objective] == SUM else -1)
    return GridBound(
        graph.sweep(outputs, lanes, apart=True),
        table(variables, 0),
        table(pairs, (n, n)),
        as_terms(listed[0], 1),
        as_terms(listed[1], 2),
        constant,
    )
