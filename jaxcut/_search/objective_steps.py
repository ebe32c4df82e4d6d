"""An objective that is a sum of whole numbers with commensurate weights moves in equal steps."""

import math
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from jaxcut._backend.outward import rounded_down
from jaxcut._cuts.columns.inequalities import multiplied_out
from jaxcut._model.integers import common_step
from jaxcut._search.region import Region

# A weight is read as the nearest fraction with at most this denominator, as 0.1 is 1/10.
MAX_DENOMINATOR = 1000
# That must move the objective by less than this share of a step.
MAX_ERROR = Fraction(1, 10**6)
# A bound this share past a step is not rounded up, since rounded data may be all that put it there.
LENIENCE = Fraction(1, 10**4)


class ObjectiveSteps(NamedTuple):
    """Each feasible point's objective is within `error` of `offset` plus a multiple of `size`.

    A size of zero says nothing.
    """

    size: Fraction = Fraction(0)
    offset: Fraction = Fraction(0)
    error: Fraction = Fraction(0)

    @classmethod
    def of(cls, region: Region) -> Self:
        if not region.whole.any():
            return cls()
        terms, constant = multiplied_out(region.graph, region.graph.objective)
        if not region.whole[list(terms)].all():
            return cls()
        near = [weight.limit_denominator(MAX_DENOMINATOR) for weight in terms.values()]
        size, error = common_step(near), Fraction(0)
        for (i, weight), fraction in zip(terms.items(), near, strict=True):
            if difference := abs(weight - fraction):
                if not math.isfinite(reach := np.abs([region.lower[i], region.upper[i]]).max()):
                    return cls()
                error += difference * Fraction(reach)
        return cls(size, region.sign * constant, error) if error < MAX_ERROR * size else cls()

    def above(self, bound: float) -> float:
        """A lower bound on the objectives that are at least `bound`."""
        if not self.size or not math.isfinite(bound):
            return bound
        count = math.ceil((Fraction(bound) - self.offset - self.error) / self.size - LENIENCE)
        return max(bound, rounded_down(self.offset + count * self.size - self.error))

    def cutoff(self, objective: float) -> float:
        """A value that only better points stay below: just above the step before `objective`."""
        return objective - 0.999 * float(self.size)
