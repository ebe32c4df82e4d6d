"""An objective that is a sum of whole numbers with commensurate weights moves in equal steps."""

import math
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from jaxcut.model.graph import SUM
from jaxcut.separation.region import Region

# A weight is read as the nearest fraction with at most this denominator, as 0.1 is 1/10.
MAX_DENOMINATOR = 1000
# That must move the objective by less than this share of a step.
MAX_ERROR = Fraction(1, 10**6)


class Steps(NamedTuple):
    """Each feasible point's objective is within `error` of `offset` plus a multiple of `size`.

    A size of zero says nothing.
    """

    size: Fraction = Fraction(0)
    offset: Fraction = Fraction(0)
    error: Fraction = Fraction(0)

    @classmethod
    def of(cls, region: Region) -> Self:
        graph = region.graph
        node, whole = graph.nodes[graph.objective], region.whole
        is_sum = node.kind == SUM
        columns, weights = (node.operands, node.weights) if is_sum else ((graph.objective,), (1,))
        if not all(whole[i] for i in columns):
            return cls()
        near = [Fraction(weight).limit_denominator(MAX_DENOMINATOR) for weight in weights]
        common = math.lcm(*(x.denominator for x in near))
        size, error = Fraction(math.gcd(*(int(x * common) for x in near)), common), Fraction(0)
        for i, weight, fraction in zip(columns, weights, near, strict=True):
            if difference := abs(Fraction(weight) - fraction):
                if not math.isfinite(reach := np.abs([region.lower[i], region.upper[i]]).max()):
                    return cls()
                error += difference * Fraction(reach)
        offset = region.sign * Fraction(node.parameter if is_sum else 0)
        return cls(size, offset, error) if error < MAX_ERROR * size else cls()

    def above(self, bound: float) -> float:
        """A lower bound on the objectives that are at least `bound`."""
        if not self.size or not math.isfinite(bound):
            return bound
        count = math.ceil((Fraction(bound) - self.offset - self.error) / self.size)
        exact = self.offset + count * self.size - self.error
        return max(
            bound, float(exact) if float(exact) <= exact else math.nextafter(exact, -math.inf)
        )

    def cutoff(self, objective: float) -> float:
        """A value that only better points stay below: just above the step before `objective`."""
        return objective - 0.999 * float(self.size)
