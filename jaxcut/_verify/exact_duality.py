"""Weak duality in rationals."""

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from jaxcut._lp.program import LinearProgram
from jaxcut._verify.exact_numbers import ZERO, Number, exact, rounded_down

# A multiplier for some of the rows. A positive one uses its row's lower side.
Multipliers = Mapping[int, float | Fraction]


def least(program: LinearProgram, multipliers: Multipliers) -> float:
    """What these prove of `cost @ y + offset` at every point of the program, rounded down."""
    total = _dual_value(program, program.cost, multipliers)
    return -math.inf if total is None else rounded_down(total + exact(program.offset))


def is_refuted(program: LinearProgram, multipliers: Multipliers) -> bool:
    """Whether these prove that the program has no point (Farkas's lemma), or its sides cross."""
    if (program.lower > program.upper).any() or (program.row_lower > program.row_upper).any():
        return True
    total = _dual_value(program, np.zeros(len(program.cost)), multipliers)
    return total is not None and total > 0


def _dual_value(
    program: LinearProgram, cost: np.ndarray, multipliers: Multipliers
) -> Number | None:
    """None if a multiplier or a reduced cost points at an infinite side."""
    A, reduced, terms = program.A, [*map(exact, cost.tolist())], []
    for row, multiplier in multipliers.items():
        factor, span = exact(multiplier), slice(*A.indptr[row : row + 2])
        terms.append((factor, program.row_lower[row], program.row_upper[row]))
        for column, entry in zip(A.indices[span].tolist(), A.data[span].tolist(), strict=True):
            reduced[column] -= factor * exact(entry)
    terms += zip(reduced, program.lower, program.upper, strict=True)
    used = [(factor, lower if factor > 0 else upper) for factor, lower, upper in terms if factor]
    if any(math.isinf(side) for _, side in used):
        return None
    return sum((factor * exact(side) for factor, side in used), ZERO)
