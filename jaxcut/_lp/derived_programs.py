"""Linear programs derived from a given one."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Float
from jaxcut._lp.program import LinearProgram

# A side this many times larger than a point's own values turns the rounding noise in a reduced
# cost, about 1e-15, into a visible loss of bound.
FAR = 1e5


def near_origin(program: LinearProgram) -> Float[np.ndarray, " columns"]:
    """The point of the columns' box that is closest to zero."""
    return np.clip(0.0, program.lower, program.upper)


def without_far_sides(
    program: LinearProgram, point: Float[np.ndarray, " columns"]
) -> LinearProgram:
    """The relaxation that drops the bounds and row sides that are far from `point`."""
    with np.errstate(over="ignore"):
        columns = FAR * (1 + np.abs(point))
        rows = abs(program.A) @ columns
    return replace(
        program,
        lower=np.where(program.lower < -columns, -np.inf, program.lower),
        upper=np.where(program.upper > columns, np.inf, program.upper),
        row_lower=np.where(program.row_lower < -rows, -np.inf, program.row_lower),
        row_upper=np.where(program.row_upper > rows, np.inf, program.row_upper),
    )


def minimisation(program: LinearProgram) -> LinearProgram:
    """The same program, with its objective negated if it is to be maximised."""
    return in_sense(program, "min")


def in_sense(program: LinearProgram, sense: Literal["min", "max"]) -> LinearProgram:
    sign = 1 if program.sense == sense else -1
    return replace(program, sense=sense, cost=sign * program.cost, offset=sign * program.offset)


def with_width(A: scipy.sparse.csr_array, columns: int) -> scipy.sparse.csr_array:
    """With this many columns. Any that it gains or loses are empty, and at its end."""
    A = scipy.sparse.csr_array(A)
    return scipy.sparse.csr_array((A.data, A.indices, A.indptr), (A.shape[0], columns))


def first_columns(program: LinearProgram, count: int) -> LinearProgram:
    """The relaxation that drops the other columns, which must cost nothing, and their rows."""
    program = only_rows(program, np.flatnonzero(np.diff(program.A[:, count:].indptr) == 0))
    fields = {
        k: getattr(program, k)[:count] for k in ("cost", "lower", "upper", "integer", "names")
    }
    return replace(program, A=program.A[:, :count], **fields)


def only_rows(program: LinearProgram, rows: np.ndarray) -> LinearProgram:
    """The relaxation that drops the other rows."""
    sides = {k: getattr(program, k)[rows] for k in ("row_lower", "row_upper")}
    return replace(program, A=program.A[rows], **sides)


def with_cuts(
    program: LinearProgram, A: scipy.sparse.csr_array, b: Float[np.ndarray, " new"]
) -> LinearProgram:
    """The program with the rows `A @ y <= b` after its own."""
    return replace(
        program,
        A=scipy.sparse.vstack([program.A, A], format="csr"),
        row_lower=np.r_[program.row_lower, np.full(len(b), -np.inf)],
        row_upper=np.r_[program.row_upper, b],
    )


def with_cutoff(program: LinearProgram, cutoff: float) -> LinearProgram:
    """A minimisation with a row that keeps its objective at most the cutoff, if that is finite."""
    if not math.isfinite(side := math.nextafter(cutoff - program.offset, math.inf)):
        return program
    return with_cuts(program, scipy.sparse.csr_array(program.cost[None]), np.r_[side])


def boxed(program: LinearProgram, radius: float) -> LinearProgram:
    """The restriction to `radius` around `near_origin`. Its bounds say nothing of `program`."""
    centre = near_origin(program)
    return replace(
        program,
        lower=np.maximum(program.lower, centre - radius),
        upper=np.minimum(program.upper, centre + radius),
    )


def elastic(program: LinearProgram) -> LinearProgram:
    """Minimise the rows' total violation. A positive bound proves `program` infeasible."""
    rows, columns = program.A.shape
    identity = scipy.sparse.eye_array(rows, format="csr")
    return replace(
        program,
        cost=np.r_[np.zeros(columns), np.ones(2 * rows)],
        offset=0.0,
        sense="min",
        A=scipy.sparse.hstack([program.A, identity, -identity], format="csr"),
        lower=np.r_[program.lower, np.zeros(2 * rows)],
        upper=np.r_[program.upper, np.full(2 * rows, np.inf)],
        integer=np.r_[program.integer, np.zeros(2 * rows, bool)],
        names=(*program.names, *["violation"] * (2 * rows)),
    )
