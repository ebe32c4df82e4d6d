"""A search on another solver's behalf, which goes on only while it gains on that solver."""

import dataclasses
import math
import time
from typing import NamedTuple

import numpy as np

from jaxcut._backend import stopping
from jaxcut._backend.types import Float
from jaxcut._cuts.boxes import Box
from jaxcut._model.model import Model, sign_of
from jaxcut._search.budget import Budget
from jaxcut._search.points.local_search import LocalSolver
from jaxcut._search.presolve import definitions_by_rows
from jaxcut._search.results import SMALL_BOUND, SolveResult, cutoff_of
from jaxcut._search.root.cut_loop import gap_of
from jaxcut._search.tree.solve import solve
from jaxcut._search.tree.tree_search import MAX_DEVICE_VARIABLES

# A step pays if it takes this share off the gap. The search may then run this many times as long.
PAYS, EXTENSION = 0.1, 2.0
# A lead counts up to this factor.
MAX_LEAD = 30
# The other solver's bounds on continuous variables hold to about this share of their size, or of 1.
SLACK = 1e-6


class Bracket(NamedTuple):
    """A bound and the best objective, of the minimisation."""

    bound: float
    objective: float

    def joined(self, found: SolveResult) -> "Bracket":
        sign = sign_of(found.sense)
        best = min(self.objective, math.inf if found.objective is None else sign * found.objective)
        return Bracket(min(max(self.bound, sign * found.bound), best), best)

    @property
    def gap(self) -> float:
        """Over the larger size, and at most 1."""
        size = max(abs(self.bound), abs(self.objective), SMALL_BOUND)
        return min((self.objective - self.bound) / size, 1) if size < math.inf else 1

    def pays_over(self, before: "Bracket") -> bool:
        raised = self.bound - before.bound if self.bound > before.bound else 0
        lowered = before.objective - self.objective if self.objective < before.objective else 0
        if math.inf in (raised, lowered):
            return True
        size = before.bound if before.bound > -math.inf else before.objective
        gap = min(before.objective - before.bound, gap_of(size, math.inf))
        return raised + lowered > PAYS * gap


def within(model: Model, box: Box) -> Model:
    """The model in another solver's box. Variables that presolve replaces would make rows of it."""
    slack = np.where(model.integer, 0, SLACK * np.maximum(np.abs(box), 1))
    lower, upper = box[0] - slack[0], box[1] + slack[1]
    replaced = [*definitions_by_rows.chosen(model, MAX_DEVICE_VARIABLES)]
    lower[replaced], upper[replaced] = -np.inf, np.inf
    return dataclasses.replace(
        model, lower=np.maximum(model.lower, lower), upper=np.minimum(model.upper, upper)
    )


class WhileItPays(stopping.Patience):
    """The `allowance` of seconds grows by the factor by which a new bound shrinks the gap."""

    def __init__(self, known: Bracket, allowance: float) -> None:
        self._began, self._allowance = time.monotonic(), allowance
        self._known = self._mark = known
        self.until = self._began + allowance

    def see(self, latest: object) -> None:
        if isinstance(latest, SolveResult):
            now = self._known.joined(latest)
            lead = Bracket(self._known.bound, now.objective).gap / max(now.gap, 1e-12)
            seconds = self._allowance * min(lead, MAX_LEAD)
            if now.pays_over(self._mark):
                self._mark = now
                seconds = max(seconds, EXTENSION * (time.monotonic() - self._began))
            self.until = max(self.until, self._began + seconds)


def solved_while_it_pays(
    model: Model,
    known: Bracket,
    start: Float[np.ndarray, " variables"] | None,
    gap: float,
    allowance: float,
    time_limit: float,
) -> SolveResult:
    least = float(cutoff_of(known.objective, gap))
    cutoff = sign_of(model.sense) * least if least < math.inf else None
    token = stopping.patience.set(WhileItPays(known, allowance))
    try:
        return solve(model, gap=gap, time_limit=time_limit, start=start, cutoff=cutoff)
    finally:
        stopping.patience.reset(token)


def polished(
    model: Model, x: Float[np.ndarray, " variables"], time_limit: float
) -> Float[np.ndarray, " variables"]:
    """A local optimum with the same integers, which meets the rows far within our tolerance."""
    box = np.where(model.integer, x, [model.lower, model.upper])
    return LocalSolver(model, Budget(time_limit)).descend(x, box, math.inf)
