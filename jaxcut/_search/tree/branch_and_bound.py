"""The steps of a tree: take a batch, bound it, look for points in it, and split what is left."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcut._backend.namespace import on_numpy
from jaxcut._cuts.batches import LANES
from jaxcut._search.budget import Budget
from jaxcut._search.nodes.bounding import BoundedNodes, Bounding
from jaxcut._search.nodes.deciders import Decider, check_points
from jaxcut._search.nodes.node_batch import Nodes, Rule, gaps
from jaxcut._search.nodes.node_selection import NodeQueue, OpenNodes, in_order, joined, only
from jaxcut._search.nodes.splits import Branch
from jaxcut._search.points.incumbents import ONE_SEARCH, Incumbents

# This share of a batch goes on with the best of the newest nodes, to reach points sooner.
PLUNGE = 0.25
# Local searches get this share of the work, less after each so many that found nothing.
POLISHING, PATIENCE = 0.25, 10
# Every so many local searches, one is thorough.
THOROUGH = 4


class Tree:
    """`bound` is valid whenever a step is interrupted.

    Attributes:
        stuck: The least bound of the nodes that can be neither closed nor split.
    """

    _incumbents: Incumbents

    def __init__(
        self,
        bounding: Bounding,
        bound: float,
        rule: Rule | Decider,
        cutoff_of: Callable[[float], float],
        budget: Budget,
    ) -> None:
        self._bounding, self._rule, self.name = bounding, rule, bounding.name
        self._cutoff_of, self._budget = cutoff_of, budget
        self._queue, self._next = (
            NodeQueue(),
            OpenNodes.of(bounding.box[:1], bounding.box[1:], bound),
        )
        self.bound, self.stuck, self.nodes, self.steps = bound, math.inf, 0, 0
        # For each branch of each column, the gains so far and what was expected of them.
        self._history = np.zeros((2, 2 * bounding.box.shape[1]))
        self._polishing, self._failures, self._start = 0.0, 0, budget.spent

    def __len__(self) -> int:
        return len(self._queue) + len(self._next.bound)

    @property
    def _cutoff(self) -> float:
        return min(self._bounding.region.cutoff, self._cutoff_of(self._incumbents.objective))

    def step(self, count: int, incumbents: Incumbents) -> None:
        """Bound up to so many nodes."""
        self._incumbents = incumbents
        self._queue.push(only(self._next, slice(count, None)))
        nodes = only(self._next, slice(count))
        if room := count - len(nodes.bound):
            nodes = joined([nodes, *self._queue.pop(room, self._cutoff)])
        children = nodes = only(nodes, nodes.bound <= self._cutoff)
        if len(nodes.bound):
            solved = self._bounding(nodes, self._cutoff)
            self.nodes, self.steps = self.nodes + len(nodes.bound), self.steps + 1
            self._learn(nodes, solved)
            solved = solved._replace(bound=np.maximum(solved.bound, nodes.bound))
            self._look(only(solved, _is_live(solved, self._cutoff)))
            is_live = _is_live(solved, self._cutoff)
            children = in_order(self._children(only(nodes, is_live), only(solved, is_live)))
        deepest = np.argsort(-children.depth, kind="stable")
        plunging = int(PLUNGE * count)
        self._next = only(children, deepest[:plunging])
        self._queue.push(only(children, deepest[plunging:]))
        least = min(self._queue.bound, children.bound.min(initial=np.inf), self.stuck, self._cutoff)
        self.bound = max(self.bound, float(least))

    @on_numpy()
    def _learn(self, nodes: OpenNodes, solved: BoundedNodes) -> None:
        gains = np.clip(
            np.nan_to_num((solved.bound - nodes.bound) / gaps(nodes.bound, self._cutoff)), 0, 1
        )
        is_child = nodes.branch >= 0
        for own, values in zip(self._history, (gains, nodes.expected), strict=True):
            own += np.bincount(nodes.branch[is_child], values[is_child], len(own))

    @property
    def _pseudocosts(self) -> np.ndarray:
        """Each starts from the mean of all, which counts as a small part of one branch."""
        gains, expected = self._history
        mean = (gains.sum() + 1e-6) / (expected.sum() + 1e-6)
        return ((gains + 0.1 * mean) / (expected + 0.1)).reshape(2, -1)

    def _look(self, solved: BoundedNodes) -> None:
        """Try the best nodes' optima, and search near one while that is within its share."""
        incumbents, budget = self._incumbents, self._budget
        if not len(best := np.argsort(solved.bound, kind="stable")[:LANES]):
            return
        x = solved.point[best, : len(self._bounding.region.model.names)]
        is_better, before, spent = incumbents.screen(x), incumbents.objective, budget.spent
        share = POLISHING / (1 + self._failures / PATIENCE)
        if is_better or self._polishing <= share * (spent - self._start):
            fractions = self._bounding.fractions(solved.point[best]).sum(1)
            place = fractions.argmin() if fractions.any() else self._failures % len(x)
            start = incumbents.x if is_better and incumbents.x is not None else x[place]
            incumbents.polish(start, spent + ONE_SEARCH, self._failures % THOROUGH == THOROUGH - 1)
            self._polishing += budget.spent - spent
            self._failures = (
                0 if incumbents.objective < self._cutoff_of(before) else self._failures + 1
            )

    def _children(self, parents: OpenNodes, solved: BoundedNodes) -> OpenNodes:
        known = self._cutoff, self._incumbents.x, self._pseudocosts
        nodes = Nodes.of(self._bounding, parents, solved, *known)
        is_repeated, is_divisible = nodes.is_repeated, nodes.candidates.any(1)
        self.stuck = float(solved.bound[~is_divisible & ~is_repeated].min(initial=self.stuck))
        again = nodes[is_repeated].opened(None)[0]
        if not len(nodes := nodes[is_divisible & ~is_repeated]):
            return again
        branch = _checked(self._rule(nodes), nodes)
        children = nodes.opened(branch)[0]
        # A rule that does not read the violation does not pay for it.
        if "violation" in vars(nodes) and (branch.children == 2).all():
            children = children._replace(
                branch=np.r_[branch.column, branch.column + nodes.lower.shape[1]],
                expected=nodes.expected[:, np.arange(len(nodes)), branch.column].ravel(),
            )
        return joined([children, again])


def _is_live(solved: BoundedNodes, cutoff: float) -> np.ndarray:
    return (solved.bound <= cutoff) & (solved.bound < np.inf)


def _checked(answer: Any, nodes: Nodes) -> Branch:
    """A rule's branches. Its scores and points may be NaN only where they are not read."""
    shape, rows = nodes.point.shape, np.arange(len(nodes))
    try:
        if isinstance(answer, Branch):
            branch = Branch._make(np.broadcast_to(x, shape[:1]) for x in answer)
            is_cut = nodes.candidates[rows, branch.column] & (branch.column >= 0)
        else:
            scores, points = (np.broadcast_to(np.asarray(x, float), shape) for x in answer)
    except (TypeError, ValueError, IndexError):
        raise ValueError(
            f"a branching rule must return scores and points of shape {shape}, "
            f"or a Branch of shape {shape[:1]}"
        ) from None
    if isinstance(answer, Branch):
        check_points(branch.point)
        if not is_cut.all():
            raise ValueError(f"the branch's column {branch.column[~is_cut][0]} is no candidate")
        return branch
    if (wrong := np.argwhere(np.isnan([scores, points]).any(0) & nodes.candidates)).size:
        raise ValueError(f"the branching rule gave NaN for column {wrong[0, 1]}")
    return nodes.branch(scores, np.nan_to_num(points))
