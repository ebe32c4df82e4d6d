"""Where the subexpressions of a model are undefined, beyond what their operators say."""

import functools
import math

import numpy as np

from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._model.graph import Subexpr
from jaxcut._operators.table import CODES, OPERATORS

# The parameters of the logarithm in x ** y = exp(y log x). With either, x may be zero, where it is
# not undefined but below every number. With the second, that form still lacks points of x ** y.
CLOSED_LOG, PARTIAL_LOG = 1.0, 2.0


def is_closed_log(subexpr: Subexpr) -> bool:
    return subexpr.kind == CODES["log"] and subexpr.parameter >= CLOSED_LOG


@functools.lru_cache(maxsize=1024)
@np.errstate(all="ignore")
def poles(kind: int, parameter: float) -> tuple[float, ...]:
    """Where an operator is infinite, and so undefined, among zero and the ends of its domain."""
    if kind < 0 or is_closed_log(Subexpr(kind, parameter=parameter)):
        return ()
    shape = OPERATORS[kind].shape(parameter)
    x = np.array([x for x in {0.0, shape.lower, shape.upper} if math.isfinite(x)], float)
    with on_numpy():
        values = OPERATORS[kind].value(xp.asarray(x), xp.asarray(parameter))
    return tuple(x[np.isinf(values)].tolist())
