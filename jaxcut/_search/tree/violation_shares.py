"""Which columns to branch on, for an LP's optimum at which some terms miss their definitions."""

import collections

import numpy as np

from jaxcut._model.graph import SUM
from jaxcut._search.nodes.bounding import PerColumn, blame_of
from jaxcut._search.region import Region

# A term that misses by less than this share of its value, or of 1, is not to blame.
EXACT = 1e-10


class ViolationShares:
    """Passes each term's error down to the variables, in proportion to the operands' widths."""

    def __init__(self, region: Region) -> None:
        subexprs, self._root = region.graph.subexprs[: region.lasting], region.widths
        depth, levels = list[int](), collections.defaultdict[int, list](list)
        for index, subexpr in enumerate(subexprs):
            depth.append(1 + max((depth[i] for i in subexpr.operands), default=-1))
            weights = subexpr.weights or (0.0,) * len(subexpr.operands)
            levels[depth[-1]] += [
                (index, *edge) for edge in zip(subexpr.operands, weights, strict=True)
            ]
        self._levels = [np.array(levels[k]).T for k in sorted(levels, reverse=True) if levels[k]]
        self._is_term = np.array(
            [bool(subexpr.operands) and subexpr.kind != SUM for subexpr in subexprs]
        )
        self._is_variable = np.arange(len(subexprs)) < len(region.model.names)

    @np.errstate(all="ignore")
    def __call__(
        self,
        point: PerColumn,
        errors: PerColumn,
        prices: PerColumn,
        lower: PerColumn,
        upper: PerColumn,
    ) -> PerColumn:
        size = np.maximum(np.abs(point), 1)
        blame = blame_of(point, np.where(self._is_term, errors, 0), prices, EXACT).T.copy()
        widths = np.minimum(upper - lower, 1e50)
        relative = np.where(
            self._root < np.inf, widths / self._root, np.minimum(widths / size, 1e3)
        )
        widths, relative = widths.T, np.nan_to_num(relative).T
        for *places, weight in self._levels:
            subexpr, operand = np.array(places, int)
            reach = np.where(
                weight[:, None] != 0, np.abs(weight[:, None]) * widths[operand], relative[operand]
            )
            totals = np.zeros_like(blame)
            np.add.at(totals, subexpr, reach)
            np.add.at(blame, operand, blame[subexpr] * np.nan_to_num(reach / totals[subexpr]))
        return blame.T * self._is_variable
