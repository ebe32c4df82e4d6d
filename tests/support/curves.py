"""Every operator on many intervals, with points inside them and values to 40 digits."""

import functools
import math
from typing import NamedTuple

import mpmath
import numpy as np
from reference import apply

from jaxcut._operators.curves import Curves
from jaxcut._operators.table import CODES, OPERATORS

EXPONENTS = [2, 3, 4, 7, -1, -2, -3, 0.5, 1.852, 0.1, -3.5, -0.5]
KINDS = [("power", float(p)) for p in EXPONENTS] + [(op.name, 0.0) for op in OPERATORS[1:]]
INF = math.inf
# fmt: off
SPECIAL = [
    (0, 1), (-1, 0), (-1, 1), (1, 2), (0, 0), (2, 2), (-2, -1), (0, 800), (-800, 3), (0.001, 200),
    (2950, 2951), (-20, 30), (0, INF), (-INF, 0), (-INF, INF), (-1, INF), (-INF, 2), (1e-30, 1e-20),
    (1e6, 1e6 + 4), (1, 1 + 1e-6), (-1e12, 1e15), (0.999, 1), (1.5, 1.6), (-4, 9),
]
# fmt: on


class Cases(NamedTuple):
    """Arrays of shape (operators, intervals), and (points, operators, intervals) for x and f."""

    curves: Curves
    lower: np.ndarray
    upper: np.ndarray
    x: np.ndarray
    f: np.ndarray
    defined: np.ndarray


@functools.cache
def exact(name, parameter, x):
    """The value, or None outside the domain and beyond all floating point."""
    if abs(x) > 1e5 and name in ("exp", "sinh", "cosh"):
        return None
    try:
        value = apply(name, mpmath.mpf(x), parameter, mpmath)
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mpmath.mpf) and mpmath.isfinite(value) else None


@functools.cache
def cases(dtype):
    rng = np.random.default_rng(0)
    random = np.sort(rng.normal(size=(24, 2)) * rng.choice([0.5, 2, 6], (24, 1)))
    lower, upper = np.r_[SPECIAL, random].T.astype(dtype)
    share = np.r_[0, 1e-9, np.linspace(0.02, 0.98, 25), 1 - 1e-9, 1][:, None]
    start, stop = np.where(lower > -INF, lower, -40), np.where(upper < INF, upper, 50)
    x = np.clip(start + share * (stop - start.astype(float)), start, stop).astype(dtype)
    x = np.r_[x, [np.maximum(lower, -1e30), np.minimum(upper, 1e30), np.clip(0, lower, upper)]]
    x = np.where(np.abs(x) < np.finfo(dtype).tiny, 0, x).astype(dtype)
    with mpmath.workdps(40):
        f = [[[exact(*kind, float(v)) for v in row] for kind in KINDS] for row in x]
    f = np.array(f, object)
    defined = np.not_equal(f, None)
    code, parameter = np.array([(CODES[name], p) for name, p in KINDS]).T[..., None]
    table = Curves.of(code.astype(int), parameter)
    curves = Curves(table.code, parameter.astype(dtype), table.facts.astype(dtype), table.compiled)
    lower, upper = (np.broadcast_to(end, f.shape[1:]) for end in (lower, upper))
    x = np.broadcast_to(x[:, None], f.shape)
    return Cases(curves, lower, upper, x, np.where(defined, f, mpmath.mpf(0)), defined)


def failures(wrong, case):
    """The operators and intervals at which a mask of shape (..., operators, intervals) is set."""
    places = np.argwhere(np.asarray(wrong, bool).reshape(-1, *case.lower.shape).any(0))
    return [(*KINDS[i], float(case.lower[i, j]), float(case.upper[i, j])) for i, j in places]
