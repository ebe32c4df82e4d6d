"""The proven least and greatest values of one column after another, over one set of rows."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Float
from jaxcut._lp import scaling
from jaxcut._lp.derived_programs import with_cuts
from jaxcut._lp.highs import Highs, Options, Outcome
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.safe_bounds import lower_bound

# A new cost leaves the basis feasible, so HiGHS, when it may choose, takes the primal simplex.
WARM: Options = {"presolve": "off", "simplex_strategy": 0}
# A proof is good enough if it gives all but this share of what HiGHS claims to gain.
LOSS = 0.01


class Extreme(NamedTuple):
    """A proven lower bound on `sign * y[column]`, and HiGHS's point and multipliers."""

    bound: float
    point: Float[np.ndarray, " columns"] | None
    duals: Float[np.ndarray, " rows"]


class Extremes:
    """Keeps one basis for all solves, and the bounds that it has proven.

    Attributes:
        program: The rows, with the columns' bounds as tight as they are known.
    """

    def __init__(self, program: LinearProgram) -> None:
        lower, upper = program.lower.copy(), program.upper.copy()
        self.program = dataclasses.replace(program, offset=0.0, lower=lower, upper=upper)
        self._highs = Highs(self.program, scaling.nearby, WARM)

    @property
    def work(self) -> int:
        return self._highs.work

    def add_cuts(self, A: scipy.sparse.csr_array, b: Float[np.ndarray, " new"]) -> None:
        self.program = with_cuts(self.program, A, b)
        self._highs.add_rows(A, np.full(len(b), -np.inf), b)

    def least(self, column: int, sign: int, worthwhile: float, deadline: float) -> Extreme:
        """Minimise `sign * y[column]`. A value below `worthwhile` gets no proof."""
        program, cost = self.program, np.zeros(len(self.program.cost))
        ends, cost[column] = program.lower if sign > 0 else program.upper, sign
        known = sign * ends[column]
        self._highs.set_cost(cost)
        status, point, duals = self._highs.run(deadline)
        if status is not Outcome.OPTIMAL or point is None:
            return Extreme(known, None, 0 * duals)
        if (value := sign * point[column]) > worthwhile:
            enough = value - LOSS * min(value - known, 1 + abs(value))
            known = max(
                known, lower_bound(dataclasses.replace(program, cost=cost), duals, point, enough)
            )
            ends[column] = sign * known
        return Extreme(known, np.clip(point, program.lower, program.upper), duals)
