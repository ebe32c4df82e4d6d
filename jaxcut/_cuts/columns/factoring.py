"""A model's factorable form: which subexpressions get columns, and which depend on only one."""

import collections
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxcut._model.graph import SUM, Registry, Subexpr, bases, renumbered
from jaxcut._model.model import Model


class Identity(NamedTuple):
    """`|constant + Σ weight * y|` over `terms` is at most `margin` plus that sum over `slack`.

    The subexpressions of `slack` are squares, and among the terms.
    """

    terms: dict[int, float]
    slack: dict[int, float]
    constant: float = 0.0
    margin: float = 0.0

    def renumbered(self, moved: Mapping[int, int]) -> "Identity":
        terms, slack = ({moved[i]: w for i, w in part.items()} for part in (self.terms, self.slack))
        return self._replace(terms=terms, slack=slack)


class Factoring:
    """The model's graph, ordered so that subexpression j is column j for j below `columns`.

    The subexpressions after those are sums that appear only as rows or as the objective.

    Attributes:
        rows, objective: The subexpressions of the model's rows and objective.
        place: Where each subexpression of the model's graph is here.
        base: For each subexpression, the deepest one that it is a function of alone.
        bends: For each, its nonlinear operations on the way up from its base, at most two.
        functions: The nonlinear functions of a base that something else than such a function uses.
        dependent: The subexpressions in which the base appears twice, so that plain intervals are
            too wide.
        identities: Rows that hold by the columns' definitions, but that no one term's cuts imply.
    """

    def __init__(
        self,
        model: Model,
        lifted: tuple[Sequence[Subexpr], Sequence[int]] | None = None,
        identities: Sequence[Identity] = (),
    ) -> None:
        """`lifted` has another factoring's subexpressions with more after them, and its `place`."""
        subexprs, places = lifted or _grouped(model.graph.subexprs)
        used, bends = (
            {i for subexpr in subexprs for i in subexpr.operands},
            _bends(subexprs, bases(subexprs)),
        )
        inline = [n.kind == SUM and i not in used and bends[i] < 2 for i, n in enumerate(subexprs)]
        order = sorted(range(len(subexprs)), key=inline.__getitem__)
        moved = {old: new for new, old in enumerate(order)}
        self.subexprs = [renumbered(subexprs[index], moved) for index in order]
        self.columns = len(subexprs) - sum(inline)
        self.place = [moved[index] for index in places]
        self.objective, *self.rows = (
            self.place[i] for i in (model.objective, *model.rows.tolist())
        )
        self.identities = [identity.renumbered(moved) for identity in identities]
        self.base = bases(self.subexprs)
        self.bends = _bends(self.subexprs, self.base)

        outside = {self.objective, *self.rows}
        paths: list[int] = []
        for index, subexpr in enumerate(self.subexprs):
            is_base = self.base[index] == index
            paths.append(1 if is_base else min(2, sum(paths[i] for i in subexpr.operands)))
            if is_base or index >= self.columns:
                outside.update(subexpr.operands)
        self.functions = [i for i in range(self.columns) if self.bends[i] and i in outside]
        self.dependent = [i for i in range(self.columns) if self.bends[i] and paths[i] > 1]

    @property
    def subtrees(self) -> list[int]:
        """The functions that are more than one operator."""
        return [t for t in self.functions if self.bends[t] > 1]

    def of_kind(self, kind: int) -> list[int]:
        return [index for index in range(self.columns) if self.subexprs[index].kind == kind]


def _bends(subexprs: Sequence[Subexpr], base: Sequence[int]) -> list[int]:
    bends: list[int] = []
    for index, subexpr in enumerate(subexprs):
        own = 0 if subexpr.kind == SUM else len(subexpr.operands)
        bends.append(
            0 if base[index] == index else min(2, own + sum(bends[i] for i in subexpr.operands))
        )
    return bends


def _grouped(subexprs: Sequence[Subexpr]) -> tuple[list[Subexpr], list[int]]:
    """Gather a sum's terms in one base into one function, as x⁴ - x² in x⁴ + y - x²."""
    base, registry = bases(subexprs), Registry()
    moved: dict[int, int] = {}
    for index, subexpr in enumerate(subexprs):
        if subexpr.kind != SUM or base[index] != index:
            moved[index] = registry.add(renumbered(subexpr, moved))
            continue
        by_base: dict[int, dict[int, float]] = collections.defaultdict(dict)
        for operand, weight in zip(subexpr.operands, subexpr.weights, strict=True):
            by_base[base[operand]][moved[operand]] = weight
        terms: dict[int, float] = {}
        for shared, own in by_base.items():
            is_group = len(own.keys() - {moved[shared]}) > 1
            terms |= {registry.add_sum(own): 1.0} if is_group else own
        moved[index] = registry.add_sum(terms, subexpr.parameter)
    return registry.subexprs, list(moved.values())
