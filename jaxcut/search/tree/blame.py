"""Which columns to branch on, for an LP's optimum at which some terms miss their definitions."""

import collections

import numpy as np

from jaxcut.model.graph import SUM
from jaxcut.search.tree.bounding import Rows
from jaxcut.separation.region import Region

# A term that misses by less than this share of its value, or of 1, is not to blame.
EXACT = 1e-10
# The terms' plain errors count this much, beside those that are priced by the multipliers.
UNPRICED = 0.1


class Blame:
    """Passes each term's error down to the variables, in proportion to the operands' widths."""

    def __init__(self, region: Region) -> None:
        nodes, self._root = region.graph.nodes[: region.lasting], region.widths
        depth, levels = list[int](), collections.defaultdict[int, list](list)
        for index, node in enumerate(nodes):
            depth.append(1 + max((depth[i] for i in node.operands), default=-1))
            weights = node.weights or (0.0,) * len(node.operands)
            levels[depth[-1]] += [
                (index, *edge) for edge in zip(node.operands, weights, strict=True)
            ]
        self._levels = [np.array(levels[k]).T for k in sorted(levels, reverse=True) if levels[k]]
        self._is_term = np.array([bool(node.operands) and node.kind != SUM for node in nodes])
        self._is_variable = np.arange(len(nodes)) < len(region.model.names)

    @np.errstate(all="ignore")
    def __call__(self, point: Rows, errors: Rows, prices: Rows, lower: Rows, upper: Rows) -> Rows:
        size = np.maximum(np.abs(point), 1)
        errors = np.where(self._is_term & (errors > EXACT * size), np.minimum(errors, 1e100), 0)
        blame = (shares(errors * prices) + UNPRICED * shares(errors / size)).T.copy()
        widths = np.minimum(upper - lower, 1e50)
        relative = np.where(
            self._root < np.inf, widths / self._root, np.minimum(widths / size, 1e3)
        )
        widths, relative = widths.T, np.nan_to_num(relative).T
        for *places, weight in self._levels:
            node, operand = np.array(places, int)
            reach = np.where(
                weight[:, None] != 0, np.abs(weight[:, None]) * widths[operand], relative[operand]
            )
            totals = np.zeros_like(blame)
            np.add.at(totals, node, reach)
            np.add.at(blame, operand, blame[node] * np.nan_to_num(reach / totals[node]))
        return blame.T * self._is_variable


def shares(values: Rows) -> Rows:
    """Each row over its sum, or zeros."""
    total = values.sum(-1, keepdims=True)
    return values / np.where(total > 0, total, 1)
