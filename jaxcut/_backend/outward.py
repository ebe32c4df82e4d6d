"""Intervals as pairs of arrays, and their rounding outward to a dtype."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxcut._backend.types import Array, Float


class Interval(NamedTuple):
    """It is empty if its ends are crossed."""

    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]


def rounded(bounds: Interval, dtype: np.dtype) -> Interval:
    """Bounds on the host in a dtype, rounded outward, with no number that XLA would flush."""
    smallest = np.finfo(dtype).tiny

    @np.errstate(over="ignore", under="ignore")
    def down(exact: np.ndarray) -> np.ndarray:
        near = exact.astype(dtype)
        near = np.where(near > exact, np.nextafter(near, np.array(-np.inf, dtype)), near)
        return np.where(np.abs(near) < smallest, (exact < 0) * -smallest, near).astype(dtype)

    return Interval(down(np.asarray(bounds.lower)), -down(-np.asarray(bounds.upper)))  # type: ignore[arg-type]


def rounded_down(value: Fraction) -> float:
    return float(value) if float(value) <= value else math.nextafter(value, -math.inf)
