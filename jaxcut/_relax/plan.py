"""The graph as operations on two operands.

Slot 0 is the constant 1, the leaves follow, and then come the operations. A sum is a balanced tree
of linear operations, whose weights may be the function's parameters.
"""

import collections
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxcut._model.graph import PRODUCT, SUM, VARIABLE, Subexpr, ancestry

ONE = 0
# The kind of an operation that strengthens its first operand with a user's estimator, its second.
ESTIMATED = -5
# The kind of a product whose weights are bounds on it.
BOUNDED = -6


class Weight(NamedTuple):
    """A number times the parameter with this index. Index 0 stands for no parameter."""

    scale: float
    parameter: int = 0


class Operation(NamedTuple):
    """An operator's only operand is given twice, and its exponent as both weights."""

    kind: int
    operands: tuple[int, int]
    weights: tuple[Weight, Weight] = (Weight(0.0), Weight(0.0))


@dataclasses.dataclass(frozen=True)
class Plan:
    """Operation i fills slot `1 + leaves + i`."""

    leaves: int
    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]

    @property
    def first(self) -> int:
        return 1 + self.leaves

    def roundings(self, rows: int) -> int:
        """The most roundings on a way from an output to a leaf, with so many rows to a side."""
        uses = collections.Counter(i for each in self.operations for i in {*each.operands} - {ONE})
        path = [uses[slot] for slot in range(self.first)]
        for _, (p, q), _ in self.operations:
            path.append(max(path[p], path[q]) + 2 * rows + 1 + uses[len(path)])
        return max(path)


def build(
    subexprs: Sequence[Subexpr],
    outputs: Sequence[int],
    leaves: Sequence[int],
    parameters: Sequence[int] = (),
    estimated: Mapping[int, Sequence[tuple[int, float]]] | None = None,
    bounded: Mapping[int, Sequence[Weight]] | None = None,
) -> Plan:
    """The plan that computes `outputs` from the subexpressions `leaves` and `parameters`.

    `estimated` gives some subexpressions further leaves, each an estimator of the subexpression
    times a sign. `bounded` gives some products a lower and an upper bound.
    """
    estimated, bounded = estimated or {}, bounded or {}
    operations: list[Operation] = []
    first = 1 + len(leaves) + sum(map(len, estimated.values()))
    slots = {subexpr: slot for slot, subexpr in enumerate(leaves, 1)}
    index = {subexpr: place for place, subexpr in enumerate(parameters, 1)}

    def add(kind: int, operands: Sequence[int], *weights: Weight) -> int:
        both = (weights[0], weights[-1]) if weights else (Weight(0.0), Weight(0.0))
        operations.append(Operation(kind, (operands[0], operands[-1]), both))
        return first + len(operations) - 1

    def term(subexpr: int, scale: float) -> tuple[int, Weight]:
        """A parameter, or its product with a subexpression, is a weight and not an operation."""
        if subexpr in index:
            return ONE, Weight(scale, index[subexpr])
        if subexprs[subexpr].kind == PRODUCT and subexpr not in estimated:
            for p, q in itertools.permutations(subexprs[subexpr].operands):
                if p in index:
                    return slot_of(q), Weight(scale, index[p])
        return slots[subexpr], Weight(scale)

    def add_sum(terms: list[tuple[int, Weight]]) -> int:
        terms += [(ONE, Weight(0.0))] * (2 - len(terms))
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            sums = [(add(SUM, (p, q), v, w), Weight(1.0)) for (p, v), (q, w) in pairs]
            terms = sums + terms[2 * len(sums) :]
        return terms[0][0]

    def slot_of(subexpr: int) -> int:
        if subexpr not in slots:
            slots[subexpr] = add_sum([term(subexpr, 1.0)])
        return slots[subexpr]

    for subexpr in ancestry(subexprs, outputs):
        kind, operands, weights, parameter = subexprs[subexpr]
        if kind == SUM:
            constant = [(ONE, Weight(parameter))] if parameter else []
            slots[subexpr] = add_sum([*map(term, operands, weights), *constant])
        elif kind == PRODUCT and index.keys() & operands:
            if subexpr in estimated:
                p, q = sorted(operands, key=index.__contains__)
                slots[subexpr] = add_sum([(slot_of(p), Weight(1.0, index[q]))])
        elif subexpr in bounded:
            slots[subexpr] = add(BOUNDED, [*map(slot_of, operands)], *bounded[subexpr])
        elif kind != VARIABLE:
            slots[subexpr] = add(kind, [*map(slot_of, operands)], Weight(parameter))
        for leaf, sign in estimated.get(subexpr, ()):
            slots[subexpr] = add(ESTIMATED, (slot_of(subexpr), 1 + leaf), Weight(sign))
    ends = tuple(map(slot_of, outputs))
    if not operations:
        add_sum([])
    return Plan(first - 1, tuple(operations), ends)
