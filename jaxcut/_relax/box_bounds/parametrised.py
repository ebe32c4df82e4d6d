"""A model's functions as loops of McCormick's rules, in which its coefficients are data."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, Float
from jaxcut._model.graph import PRODUCT, SUM, VARIABLE, Graph, Structure, Subexpr, ancestry
from jaxcut._relax import plan, tangents
from jaxcut._relax.looped import Loop, step_overhead
from jaxcut._relax.tangents import Leaves


def coefficients(graph: Graph, dtype: Any) -> Float[Array, "1+subexprs+edges *batch"]:
    """The number 1, each subexpression's constant, and each edge's weight.

    If a model's leaves have one more axis, last, each box of a batch has its own numbers.
    """
    parts = (np.ones((1, *graph.weights.shape[1:])), graph.parameter, graph.weights)
    arrays = np if all(isinstance(x, np.ndarray) for x in parts) else xp
    return arrays.concatenate([arrays.asarray(x, dtype) for x in parts])


def rounded_up(count: int) -> int:
    """One of three sizes to an octave, so that the models of a family share kernels."""
    grain = max(8, 2 ** (count.bit_length() - 2))
    return -(-count // grain) * grain


class Lanes(NamedTuple):
    """All that a sweep's tables depend on, of the batch and the back end."""

    overhead: float
    is_padded: bool


def lanes_of(batch: int) -> Lanes:
    return Lanes(step_overhead(1, batch), not xp.is_numpy)


class Parametrised:
    """A copy of a graph in which each of a sum's numbers is a parameter.

    Attributes:
        variables: The variable that each leaf stands for.
    """

    def __init__(self, structure: Structure) -> None:
        self._graph = structure.graph()
        self._count = len(self._graph.kind) + len(self._graph.operands)
        self._subexprs = [Subexpr(VARIABLE)] * self._count
        self._leaves: list[int] = []
        self.variables: list[int] = []

    def copy(self, outputs: Sequence[int]) -> list[int]:
        """New subexpressions for these, and for all that they are computed from."""
        source, moved = self._graph.subexprs, dict[int, int]()
        for index in ancestry(source, outputs):
            subexpr = source[index]
            operands = tuple(moved[i] for i in subexpr.operands)
            if subexpr.kind == SUM:
                first = len(source) + int(self._graph.start[index])
                terms = [
                    self._add(Subexpr(PRODUCT, (first + k, i))) for k, i in enumerate(operands)
                ]
                moved[index] = self._add(Subexpr(SUM, (*terms, index), (1.0,) * (1 + len(terms))))
            else:
                moved[index] = self._add(subexpr._replace(operands=operands))
            if subexpr.kind == VARIABLE:
                self._leaves.append(moved[index])
                self.variables.append(index)
        return [moved[index] for index in outputs]

    def negated(self, subexpr: int) -> int:
        return self._add(Subexpr(SUM, (subexpr,), (-1.0,)))

    def sweep(self, outputs: Sequence[int], lanes: Lanes, apart: bool) -> "Sweep":
        """Outputs that are `apart` come from separate copies."""
        built = plan.build(self._subexprs, outputs, self._leaves, range(self._count))
        loop = Loop.of(built, 1, lanes.overhead, apart)
        registers = 2 ** max(loop.registers - 1, 31).bit_length()
        roundings: Any = np.float32(built.roundings(1))
        if lanes.is_padded:
            loop = loop.lengthened(rounded_up(len(loop.table)), registers)
        return Sweep(loop, roundings)

    def _add(self, subexpr: Subexpr) -> int:
        self._subexprs.append(subexpr)
        return len(self._subexprs) - 1


class Sweep(NamedTuple):
    """A loop, and the most roundings in one of its slopes."""

    loop: Loop
    roundings: Float[Array, ""]

    def filled(self, coefficients: Array) -> Self:
        return self._replace(loop=self.loop.with_parameters(coefficients))

    def sides(self, leaves: Leaves) -> Float[Array, "2 outputs batch"]:
        """The values of the planes alone, not proven."""
        return self.loop.sides(leaves)

    def planes(
        self, leaves: Leaves
    ) -> tuple[Float[Array, "2 outputs batch"], Float[Array, "leaves 2 #outputs batch"]]:
        """The values at the point, and the slopes, of planes under each output and its negative.

        If the outputs are apart, output k must be a function of leaf k alone.
        """
        value, rising, falling = self.loop.run(leaves)
        widths = tangents.widths(*leaves)[:, None, None]
        if self.loop.apart:
            rising, falling, widths = (x.swapaxes(0, 2) for x in (rising, falling, widths))
        return tangents.settled(value, rising, falling, widths, self.roundings)
