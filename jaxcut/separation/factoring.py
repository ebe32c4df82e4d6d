"""The factorable form of a model: which nodes get columns, and which are functions of one."""

import collections
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxcut.model.graph import SUM, Node, Registry, bases, renumbered
from jaxcut.model.model import Model


class Identity(NamedTuple):
    """`|constant + Σ weight * node|` over `terms` is at most `margin` plus that sum over `slack`.

    The nodes of `slack` are squares, and among the terms.
    """

    terms: dict[int, float]
    slack: dict[int, float]
    constant: float = 0.0
    margin: float = 0.0

    def renumbered(self, moved: Mapping[int, int]) -> "Identity":
        terms, slack = ({moved[i]: w for i, w in part.items()} for part in (self.terms, self.slack))
        return self._replace(terms=terms, slack=slack)


class Factoring:
    """The model's graph, ordered so that node j is column j for the first `columns` nodes.

    The nodes after those are sums that appear only as rows or as the objective.

    Attributes:
        rows, objective: The nodes of the model's rows and objective.
        place: For each node of the model's graph, its node here.
        base: For each node, the deepest node that it is a function of alone.
        bends: For each node, its nonlinear operations on the way up from its base, at most two.
        functions: The nonlinear functions of a base that something else than such a function uses.
        dependent: The nodes in which the base appears twice, so that plain intervals are too wide.
        identities: Rows that hold by the nodes' definitions, but that no single node's cuts imply.
    """

    def __init__(
        self,
        model: Model,
        lifted: tuple[Sequence[Node], Sequence[int]] | None = None,
        identities: Sequence[Identity] = (),
    ) -> None:
        """`lifted` has another factoring's nodes with more after them, and its `place`."""
        nodes, places = lifted or _grouped(model.graph.nodes)
        used, bends = {i for node in nodes for i in node.operands}, _bends(nodes, bases(nodes))
        inline = [n.kind == SUM and i not in used and bends[i] < 2 for i, n in enumerate(nodes)]
        order = sorted(range(len(nodes)), key=inline.__getitem__)
        moved = {old: new for new, old in enumerate(order)}
        self.nodes = [renumbered(nodes[index], moved) for index in order]
        self.columns = len(nodes) - sum(inline)
        self.place = [moved[index] for index in places]
        self.objective, *self.rows = (
            self.place[i] for i in (model.objective, *model.rows.tolist())
        )
        self.identities = [identity.renumbered(moved) for identity in identities]
        self.base = bases(self.nodes)
        self.bends = _bends(self.nodes, self.base)

        outside = {self.objective, *self.rows}
        paths: list[int] = []
        for index, node in enumerate(self.nodes):
            is_base = self.base[index] == index
            paths.append(1 if is_base else min(2, sum(paths[i] for i in node.operands)))
            if is_base or index >= self.columns:
                outside.update(node.operands)
        self.functions = [i for i in range(self.columns) if self.bends[i] and i in outside]
        self.dependent = [i for i in range(self.columns) if self.bends[i] and paths[i] > 1]

    @property
    def subtrees(self) -> list[int]:
        """The functions that are more than one operator."""
        return [t for t in self.functions if self.bends[t] > 1]

    def of_kind(self, kind: int) -> list[int]:
        return [index for index in range(self.columns) if self.nodes[index].kind == kind]


def _bends(nodes: Sequence[Node], base: Sequence[int]) -> list[int]:
    bends: list[int] = []
    for index, node in enumerate(nodes):
        own = 0 if node.kind == SUM else len(node.operands)
        bends.append(
            0 if base[index] == index else min(2, own + sum(bends[i] for i in node.operands))
        )
    return bends


def _grouped(nodes: Sequence[Node]) -> tuple[list[Node], list[int]]:
    """Gather a sum's terms in one base into one function, as x⁴ - x² in x⁴ + y - x²."""
    base, registry = bases(nodes), Registry()
    moved: dict[int, int] = {}
    for index, node in enumerate(nodes):
        if node.kind != SUM or base[index] != index:
            moved[index] = registry.add(renumbered(node, moved))
            continue
        by_base: dict[int, dict[int, float]] = collections.defaultdict(dict)
        for operand, weight in zip(node.operands, node.weights, strict=True):
            by_base[base[operand]][moved[operand]] = weight
        terms: dict[int, float] = {}
        for shared, own in by_base.items():
            is_group = len(own.keys() - {moved[shared]}) > 1
            terms |= {registry.add_sum(own): 1.0} if is_group else own
        moved[index] = registry.add_sum(terms, node.parameter)
    return registry.nodes, list(moved.values())
