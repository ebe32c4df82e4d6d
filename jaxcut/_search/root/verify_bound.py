"""`bound(verify=True)`: a search's LPs, put in the checker's terms, and its report."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Float, Int
from jaxcut._cuts.boxes import Box
from jaxcut._cuts.engine import Engine
from jaxcut._cuts.families import FAMILIES
from jaxcut._cuts.variables_engine import VariablesEngine
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.safe_bounds import exact_candidates
from jaxcut._model.model import Model, sign_of
from jaxcut._search.objective_steps import ObjectiveSteps
from jaxcut._search.results import BoundResult, Verification
from jaxcut._search.root.cut_loop import Evidence
from jaxcut._verify import exact_duality, true_values
from jaxcut._verify.row_tests import Failure, Findings, Space, tested

# What stands for the family of the rows that every relaxation starts with.
FIRST_ROWS = "first"
_LOCAL = {FIRST_ROWS, *(name for name, family in FAMILIES.items() if not family.uses_rows)}
# The most terms and variables that the words for a failure list.
SHOWN = 12
_FREE = np.array([[-np.inf], [np.inf]])


def verified(
    model: Model, result: BoundResult, evidence: Sequence[Evidence], steps: ObjectiveSteps
) -> Verification:
    """The last of the LPs is the one that gave the bound."""
    size, sign = len(model.names), sign_of(model.sense)
    bound = sign * (result.bound if result.proven_bound is None else result.proven_bound)
    points = [result.x, *(each.solution.point for each in evidence)]
    hints = np.reshape([point[:size] for point in points if point is not None], (-1, size))
    tests = [_test_of_bound(model, bound, hints), *(_test_of_lp(each, hints) for each in evidence)]
    counts = np.concatenate([findings.points for findings, _ in tests])
    failures = tuple(words for _, own in tests for words in own)
    exact = steps.above(_rederived(evidence[-1])) if evidence else -math.inf
    return Verification(
        outcome="refuted" if failures else "confirmed" if exact >= bound else "weaker",
        bound=sign * exact,
        tested=int(np.count_nonzero(counts)),
        untested=int(np.count_nonzero(counts == 0)),
        evaluations=int(counts.sum()),
        failures=failures,
    )


def space_of(
    engine: Engine,
    bounds: Box,
    box: Box | None = None,
    frame: Box | None = None,
    objectives: tuple[float, float] = (-math.inf, math.inf),
) -> Space:
    """For rows that hold at the feasible points in a `box` of the variables.

    `bounds` are those of the graph's columns, and the grid divides `frame`, or else these too.
    """
    model, graph, grid, size = engine.model, engine.graph, engine.grid, len(engine.model.names)
    subexprs, frame = list(graph.subexprs), bounds if frame is None else frame
    for base in grid.bases.tolist():
        subexprs += true_values.shares(base, frame[0][base], frame[1][base], grid.pieces)
    limits, sides = (
        np.tile(_FREE, len(subexprs)),
        _sides(model, len(subexprs), np.array(graph.rows, int)),
    )
    limits[:, : graph.columns] = bounds[:, : graph.columns]
    _narrow(sides, np.array([graph.objective]), np.array(objectives)[:, None])
    _narrow(sides, np.arange(size), _FREE if box is None else box)
    columns = np.r_[: graph.columns, len(graph.subexprs) : len(subexprs)][: len(engine.names)]
    return Space(subexprs, columns, model.integer, limits, sides)


def _sides(model: Model, subexprs: int, rows: Int[np.ndarray, " rows"]) -> Box:
    sides = np.tile(_FREE, subexprs)
    sides[:, : len(model.names)] = model.lower, model.upper
    _narrow(sides, rows, np.array([model.row_lower, model.row_upper]))
    return sides


def _narrow(sides: Box, places: Int[np.ndarray, " places"], ends: Box) -> None:
    np.maximum.at(sides[0], places, ends[0])
    np.minimum.at(sides[1], places, ends[1])


def is_local(engine: Engine, families: Sequence[str]) -> np.ndarray:
    """Whether the cuts of these families need none of the model's rows."""
    has_terms = not isinstance(engine, VariablesEngine)
    return np.array([has_terms and family in _LOCAL for family in families], bool)


def inequalities(
    program: LinearProgram, families: Sequence[str]
) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, " sides"], list[str]]:
    """Each finite side of a row or a column as `A @ y <= b`, given the families of the cuts."""
    rows, columns = program.A.shape
    kinds = [*["model"] * len(program.row_names), *[FIRST_ROWS] * rows][: rows - len(families)]
    kinds += [*families, *["bound"] * columns]
    A = scipy.sparse.vstack([program.A, scipy.sparse.eye_array(columns)])
    b = np.r_[program.row_upper, program.upper, -program.row_lower, -program.lower]
    A, is_finite = scipy.sparse.csr_array(scipy.sparse.vstack([A, -A])), np.isfinite(b)
    return A[np.flatnonzero(is_finite)], b[is_finite], [*itertools.compress(2 * kinds, is_finite)]


def _test_of_lp(evidence: Evidence, hints: np.ndarray) -> tuple[Findings, list[str]]:
    region, names = evidence.region, evidence.program.names
    A, b, kinds = inequalities(evidence.program, evidence.families)
    space = space_of(region.engine, region.box, objectives=region.objectives(region.cutoff))
    findings = tested(space, A, b, is_local(region.engine, kinds), hints)

    def row(k: int) -> str:
        own = slice(*A.indptr[k : k + 2])
        terms = zip(A.data[own].tolist(), A.indices[own].tolist(), strict=True)
        body = _listed([f"{weight!r} {names[i]}" for weight, i in terms], " + ")
        return f"the {kinds[k]} row {body} <= {float(b[k])!r}"

    return findings, [_words(row(each.row), each, names) for each in findings.failures]


def _test_of_bound(model: Model, bound: float, hints: np.ndarray) -> tuple[Findings, list[str]]:
    """No feasible point passes the bound. One that says there is none is the row 0 <= -1."""
    if bound == -math.inf:
        return Findings(np.zeros(0, int), []), []
    sides, sign = _sides(model, len(model.graph.subexprs), model.rows), sign_of(model.sense)
    space = Space(
        model.graph.subexprs, np.array([model.objective]), model.integer, sides.copy(), sides
    )
    weight, side = (0, -1) if bound == math.inf else (-sign, -bound)
    A = scipy.sparse.csr_array([[float(weight)]])
    findings = tested(space, A, np.array([float(side)]), np.zeros(1, bool), hints)
    claim = f"the bound {sign * bound!r}"
    return findings, [_words(claim, each, model.names) for each in findings.failures]


def _rederived(evidence: Evidence) -> float:
    """The best exact bound on the points below the cutoff, or the cutoff if that is weaker."""
    program, solution, best = evidence.program, evidence.solution, -math.inf
    if solution.bound == math.inf:
        feasibility = dataclasses.replace(program, cost=0 * program.cost)
        rays = _candidates(feasibility, evidence)
        return (
            evidence.bound if any(exact_duality.is_refuted(program, ray) for ray in rays) else best
        )
    for multipliers in _candidates(program, evidence):
        if (best := max(best, exact_duality.least(program, multipliers))) >= evidence.bound:
            break
    return min(best, evidence.region.cutoff)


def _candidates(program: LinearProgram, evidence: Evidence) -> Iterator[Any]:
    yield {}
    for multipliers in evidence.solution.proofs:
        yield from exact_candidates(program, multipliers, evidence.solution.point)


def _words(claim: str, failure: Failure, names: Sequence[str]) -> str:
    where = _listed([f"{names[i]} = {value!r}" for i, value in failure.x.items()], ", ")
    return f"{claim} fails by {failure.excess:.3g} at {where}"


def _listed(parts: list[str], joint: str) -> str:
    return joint.join(parts[:SHOWN] + ["..."] * (len(parts) > SHOWN))
