"""`export`: the relaxation that a search ends with, as a file for any LP or MIP solver."""

import dataclasses
import math
import os
from collections.abc import Iterable

import numpy as np

from jaxcut.formats import writing
from jaxcut.lp.program import LinearProgram
from jaxcut.lp.variants import in_sense
from jaxcut.model.model import Model, sign_of
from jaxcut.search import keeping
from jaxcut.search.mip import Relaxed, mip_bound
from jaxcut.search.rounds import Evidence
from jaxcut.search.watch import Watch
from jaxcut.separation.cleaning import LARGEST_COEFFICIENT, SMALLEST_COEFFICIENT
from jaxcut.separation.relaxation import uncut_program
from jaxcut.separation.separator import Separator


def export(
    model: Model,
    path: str | os.PathLike[str],
    *,
    mip: bool = False,
    keep: keeping.Keep = "feasible",
    cuts: Iterable[str] | None = None,
    pieces: int = 8,
    effort: float = 1,
    time_limit: float | None = None,
) -> float:
    """Write a model's relaxation as .lp or .mps, and return a bound on that file's optimum.

    Args:
        mip: Whether it has the model's integers and binaries of its own, or is an LP.
        keep: "feasible" relaxes the whole model. "optimal" is tighter, and holds only for the
            points that are about as good as the best one found.
        cuts, pieces, effort, time_limit: As for `bound`. If time runs out before the first LP, the
            file has the model's rows, and nothing that ties a term to its operands.
    """
    writing.checked_suffix(path, writing.PROGRAM_TEXTS)
    budget = keeping.budget_for(keep, effort, time_limit)
    watch = Watch[Relaxed | None](budget.deadline, None)

    def search() -> Relaxed:
        separator = Separator(model, cuts, pieces=pieces)
        rounds, objective = keeping.searched(
            separator, keep, effort, budget, lambda lp: watch.publish(_relaxed(lp))
        )
        if mip and not rounds.region.is_empty:
            return mip_bound(rounds, pieces, effort, objective, budget)
        return _relaxed(rounds.last)

    program, bound = watch.run(search) or Relaxed(uncut_program(model), -math.inf)
    program = dataclasses.replace(program, integer=program.integer & mip)
    writing.write(in_sense(_without_tiny_entries(program), model.sense), path)
    return sign_of(model.sense) * bound


def _relaxed(lp: Evidence) -> Relaxed:
    return Relaxed(lp.program, lp.solution.bound)


def _without_tiny_entries(program: LinearProgram) -> LinearProgram:
    """A solver would drop those in the model's own rows, so powers of two scale such rows up."""
    A, least = program.A.copy(), np.full(program.A.shape[0], SMALLEST_COEFFICIENT)
    rows, sizes = np.repeat(np.arange(len(least)), np.diff(A.indptr)), np.abs(A.data)
    np.minimum.at(least, rows[sizes > 0], sizes[sizes > 0])
    room = LARGEST_COEFFICIENT / np.maximum(abs(A).sum(1), 1)
    factors = np.exp2(np.ceil(np.log2(np.minimum(SMALLEST_COEFFICIENT / least, room).clip(1))))
    A.data *= factors[rows]
    sides = {end: getattr(program, end) * factors for end in ("row_lower", "row_upper")}
    return dataclasses.replace(program, A=A, **sides)
