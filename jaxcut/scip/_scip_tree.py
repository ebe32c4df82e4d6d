"""What jaxcut reads from SCIP's solve and hands to it, in the terms of the original problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pyscipopt import SCIP_STAGE

if TYPE_CHECKING:
    from jaxcut._backend.types import Float

# A share of the feasibility tolerance.
SHADE = 1e-3


class ScipTree:
    """One solve.

    Attributes:
        is_closed: Whether no node can hold a better point.
    """

    def __init__(self, scip: Any) -> None:
        self.scip, self.is_closed = scip, False
        self._sign = 1 if scip.getObjectiveSense() == "minimize" else -1
        # The best bound from jaxcut, of the minimisation, and whether the nodes lack it.
        self._least, self._is_pending = -math.inf, False

    def _number(self, value: float) -> float:
        return math.copysign(math.inf, value) if self.scip.isInfinity(abs(value)) else value

    def bracket(self) -> tuple[float, float]:
        """The dual and the primal bound."""
        primal = self._number(self.scip.getPrimalbound())
        least = max(self._least, self._sign * self._number(self.scip.getDualbound()))
        return self._sign * min(least, self._sign * primal), primal

    @property
    def gap(self) -> float:
        dual, primal = self.bracket()
        return 0 if dual == primal else abs(primal - dual)

    def is_improved_by(self, objective: float) -> bool:
        """By more than a shade, which would only send SCIP down another path."""
        gain = self._sign * (self.bracket()[1] - objective)
        return gain > SHADE * self.scip.feastol() * abs(objective)

    def box(self, variables: Sequence[Any]) -> Float[np.ndarray, "2 variables"]:
        """It holds an optimum, unless the incumbent is one. What is fixed at infinity is free."""
        own = map(self.scip.getTransformedVar, variables)
        ends = np.array([(x.getLbGlobal(), x.getUbGlobal()) for x in own]).T
        return np.where(np.abs(ends) < self.scip.infinity(), ends, [[-np.inf], [np.inf]])

    def incumbent(self, variables: Sequence[Any]) -> Float[np.ndarray, " variables"] | None:
        if not self.scip.getNSols():
            return None
        x = np.array([*map(self.scip.getBestSol().__getitem__, variables)])
        return np.where(np.abs(x) < self.scip.infinity(), x, np.nan)

    def offer(self, variables: Sequence[Any], x: Sequence[float]) -> None:
        """SCIP checks the point against all constraints, also those that jaxcut passed over."""
        solution = self.scip.createOrigSol()
        for variable, value in zip(variables, x, strict=True):
            self.scip.setSolVal(solution, variable, value)
        self.scip.trySol(solution, printreason=False)

    def take_bound(self, bound: float) -> None:
        """One that is within the feasibility tolerance of the incumbent closes the tree."""
        self._least, self._is_pending = max(self._least, self._sign * bound), True
        dual, primal = self.bracket()
        is_near = self.gap < math.inf and self.scip.isFeasEQ(dual, primal)
        self.is_closed = dual == primal or is_near

    def restart(self) -> None:
        """A new root lacks the bound."""
        self._is_pending = self._least > -math.inf

    def raise_nodes(self) -> int:
        """Give the bound to the open nodes that lack it, once SCIP has nodes, and count those.

        A row on the objective would do the same, but make each LP degenerate.
        """
        scip = self.scip
        if not self._is_pending or scip.getStage() != SCIP_STAGE.SOLVING or scip.inRepropagation():
            return 0
        least = math.inf if self.is_closed else self._transformed(self._sign * self._least)
        if scip.inProbing() and scip.isGE(least, scip.getCutoffbound()):
            return 0  # The node at which SCIP probes must stay until it is done.
        self._is_pending, focus = False, scip.getFocusNode()
        nodes = [node for kind in scip.getOpenNodes() for node in kind]
        nodes = [node for node in (*nodes, focus) if node.getLowerbound() < least]
        for node in nodes:
            if not self.is_closed:
                scip.updateNodeLowerbound(node, least)
            elif node != focus:
                scip.cutoffNode(node)
        return len(nodes)

    def _transformed(self, value: float) -> float:
        """PySCIPOpt does not show the scale of the objective, so two points measure it."""
        scip = self.scip
        variable = max(scip.getVars(True), key=lambda x: abs(x.getObj()), default=None)
        if variable is None or not variable.getObj() or not math.isfinite(value):
            return -math.inf
        solution = scip.createSol()
        offset = scip.getSolObjVal(solution)
        scip.setSolVal(solution, variable, (1 + abs(offset)) / abs(variable.getObj()))
        scale = (scip.getSolObjVal(solution) - offset) / scip.getSolObjVal(solution, False)
        scip.freeSol(solution)
        return (value - offset) / scale
