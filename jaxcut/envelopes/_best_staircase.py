"""The best of all staircases through a grid, by dynamic programming."""

import itertools
from collections.abc import Callable
from typing import Any

from jaxcut._backend.arithmetic import larger, stacked
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import together
from jaxcut._backend.types import Array, Float

# Up to this many steps are written out, since a loop's turn costs more than their work.
UNROLLED_STEPS = 4


def best_descent(scores: Float[Array, "n m *batch"]) -> Float[Array, "n *batch"]:
    """The places k, never rising, that maximise the sum of `scores[j, k[j]]` over j."""
    steps, count = scores.shape[:2]

    def extend(later: list[Array], own: Array) -> tuple[list[Array], list[Array]]:
        """The best sum from this step on, for each place that it may take."""
        sums = list(map(xp.add, own, itertools.accumulate(later, larger)))
        return (sums if steps <= UNROLLED_STEPS else together(sums),) * 2

    def choose(limit: Array, sums: list[Array]) -> tuple[Array, Array]:
        best, chosen = sums[0], xp.zeros_like(limit)
        for k in range(1, count):
            is_higher = (sums[k] > best) & (k <= limit)
            best, chosen = xp.where(is_higher, sums[k], best), xp.where(is_higher, k, chosen)
        return chosen, chosen

    zero = xp.zeros_like(scores[0, 0])
    if steps > UNROLLED_STEPS:
        _, sums = xp.scan(extend, [zero] * count, scores, reverse=True)
        return xp.scan(choose, zero + count, sums)[1]
    sums = _written_out(extend, [zero] * count, list(scores)[::-1])[::-1]
    return stacked(together(_written_out(choose, zero + count, sums)))


def _written_out(step: Callable[[Any, Any], tuple], start: Any, entries: list) -> list:
    return list(itertools.accumulate(entries, lambda *x: step(*x)[0], initial=start))[1:]
