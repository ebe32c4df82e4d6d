"""How a tree's search is run: in its own thread, and again on a wider model if it has no point."""

import dataclasses
from collections.abc import Callable

from jaxcut._model.feasibility import widening
from jaxcut._search.budget import Budget
from jaxcut._search.results import SolveResult, Status
from jaxcut._search.time_limit import SearchThread


def searched(
    thread: SearchThread[SolveResult],
    budget: Budget,
    attempt: Callable[[float], Status],
    result_of: Callable[[Status], SolveResult],
) -> SolveResult:
    """`attempt` takes the share of the tolerance by which the rows are moved out."""
    try:
        result = thread.run(lambda: result_of(widening(attempt, lambda x: x is Status.INFEASIBLE)))
    except KeyboardInterrupt:
        result = dataclasses.replace(thread.latest, status=Status.INTERRUPTED)
    return dataclasses.replace(result, seconds=budget.seconds)
