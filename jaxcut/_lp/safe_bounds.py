"""Bounds and infeasibility proven from any multipliers, however inexact."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction

import numpy as np

from jaxcut._backend.types import Float
from jaxcut._lp.derived_programs import near_origin, without_far_sides
from jaxcut._lp.dual_repair import BUDGET, repair_exactly, repaired_multipliers
from jaxcut._lp.duality import TINY, Enclosed, dual_value, reduced_costs, unbounded
from jaxcut._lp.free_columns import repair_by_enclosure
from jaxcut._lp.program import LinearProgram

# A checker cannot fall back on an enclosure, so its repairs may take this much longer.
PATIENT_BUDGET = 30 * BUDGET


def lower_bound(
    program: LinearProgram,
    multipliers: Float[np.ndarray, " rows"],
    point: Float[np.ndarray, " columns"] | None = None,
    enough: float = np.inf,
) -> float:
    """A number that `cost @ y + offset` is at least for every feasible y, whatever the sense.

    A positive multiplier uses its row's lower side. The result is never below `box_bound`.
    `point`, a near optimum, shows which finite bounds are so far away that they are better
    ignored. The costlier proofs are skipped once the bound reaches `enough`.
    """
    best = box_bound(program)
    for bound in _bounds(program, multipliers, near_origin(program) if point is None else point):
        best = max(best, bound)
        if best >= enough:
            break
    return best


def box_bound(program: LinearProgram) -> float:
    """The lower bound that the column bounds alone prove."""
    zero = np.zeros(len(program.row_lower))
    return dual_value(program, Enclosed(zero, zero), Enclosed(program.cost, program.cost))


def proves_infeasible(program: LinearProgram, ray: Float[np.ndarray, " rows"]) -> bool:
    """Whether `ray` proves that zero is positive at every feasible point (Farkas's lemma)."""
    feasibility = replace(program, cost=np.zeros_like(program.cost), offset=0.0)
    return lower_bound(feasibility, ray, enough=TINY) > 0


def exact_candidates(
    program: LinearProgram, multipliers: np.ndarray, point: np.ndarray | None
) -> Iterator[Mapping[int, float | Fraction]]:
    """For a checker: the nonzero multipliers, and then the repairs that `lower_bound` may make."""
    start = usable(program, multipliers)
    yield {i: start[i] for i in np.flatnonzero(start).tolist()}
    relaxed = without_far_sides(program, near_origin(program) if point is None else point)
    for each in (relaxed, program):
        if repaired := repaired_multipliers(each, usable(each, start), PATIENT_BUDGET):
            yield repaired


def has_crossed_sides(program: LinearProgram) -> bool:
    """Whether some column or row can take no value between its sides. An empty row is zero."""
    empty = np.diff(program.A.indptr) == 0
    if np.any(program.row_lower[empty] > 0) or np.any(program.row_upper[empty] < 0):
        return True
    lower, upper = np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]
    return bool(np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)))


def _bounds(program: LinearProgram, multipliers: np.ndarray, point: np.ndarray) -> Iterator[float]:
    """Valid bounds, the cheapest first."""
    start = usable(program, np.asarray(multipliers, dtype=float))
    given = Enclosed(start, start)
    plain = dual_value(program, given, reduced_costs(program, given))
    yield plain
    relaxed = without_far_sides(program, point)
    yield from _repaired(relaxed, usable(relaxed, start))
    sides = ("lower", "upper", "row_lower", "row_upper")
    if plain == -np.inf and any(np.any(getattr(relaxed, s) != getattr(program, s)) for s in sides):
        yield from _repaired(program, start)


def _repaired(program: LinearProgram, start: np.ndarray) -> Iterator[float]:
    for repair in (repair_exactly, repair_by_enclosure):
        if repaired := repair(program, start):
            yield dual_value(program, *repaired)


def usable(program: LinearProgram, multipliers: np.ndarray) -> np.ndarray:
    """Zero the multipliers that are not finite or that point at an infinite row side."""
    wrong = unbounded(Enclosed(multipliers, multipliers), program.row_lower, program.row_upper)
    return np.where(wrong | ~np.isfinite(multipliers), 0.0, multipliers)
