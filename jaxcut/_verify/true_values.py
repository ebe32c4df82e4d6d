"""The true values of an LP's columns: exactly at one point, and in floats at many, to search."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.types import Float
from jaxcut._model.graph import MAXIMUM, PRODUCT, SUM, VARIABLE, Subexpr
from jaxcut._operators.table import OPERATORS
from jaxcut._verify import exact_numbers
from jaxcut._verify.exact_numbers import ONE, ZERO, Number, exact

# One more kind of subexpression: the filled share of a piece of a grid. Its weights are the grid's
# start and the width of a piece, and its parameter is the piece's place.
SHARE = -5


def shares(base: int, lower: float, upper: float, pieces: int) -> list[Subexpr]:
    """The pieces are a shade wider than equal parts, so that they cover the interval."""
    width = (upper - lower) * ((1 + 4 * np.finfo(float).eps) / pieces)
    return [Subexpr(SHARE, (base,), (float(lower), float(width)), k) for k in range(pieces)]


class Evaluator:
    """Subexpressions with their operands first, and the variables before all others.

    A *scope* lists subexpressions in order, with all that they are computed from.
    """

    def __init__(self, subexprs: Sequence[Subexpr]) -> None:
        self.subexprs = subexprs
        self._constants = functools.cache(
            lambda i: (exact(float(subexprs[i].parameter)), [*map(exact, subexprs[i].weights)])
        )

    def functions_of(self, variables: Iterable[int]) -> list[int]:
        """The scope of all subexpressions that need no other variable."""
        known = set(variables)
        for index, subexpr in enumerate(self.subexprs):
            if subexpr.kind != VARIABLE and known.issuperset(subexpr.operands):
                known.add(index)
        return sorted(known)

    @on_numpy()
    def roughly(
        self, scope: Sequence[int], x: Float[np.ndarray, "variables *batch"]
    ) -> Float[np.ndarray, "scope *batch"]:
        """`x` has the scope's variables. A value outside a domain is not finite."""
        y = np.empty((len(scope), *x.shape[1:]))
        y[: len(x)], rows = x, dict(zip(scope, y, strict=True))
        for index in scope[len(x) :]:
            subexpr = self.subexprs[index]
            rows[index][...] = _roughly(subexpr, [rows[i] for i in subexpr.operands])
        return y

    def exactly(self, scope: Sequence[int], x: Sequence[float]) -> dict[int, Number] | None:
        """None if some subexpression is undefined. The caller sets the `precision`."""
        values = dict(zip(scope, map(exact, x), strict=False))
        for index in scope[len(x) :]:
            subexpr = self.subexprs[index]
            value = _exactly(
                subexpr, *self._constants(index), [values[i] for i in subexpr.operands]
            )
            if (value := exact_numbers.usable(value)) is None:
                return None
            values[index] = value
        return values


def _roughly(subexpr: Subexpr, operands: list[Any]) -> Any:
    if subexpr.kind == SUM:
        return sum(
            (w * y for w, y in zip(subexpr.weights, operands, strict=True)), subexpr.parameter
        )
    if subexpr.kind in (PRODUCT, MAXIMUM):
        return (np.multiply if subexpr.kind == PRODUCT else np.maximum)(*operands)
    if subexpr.kind == SHARE:
        start, width = subexpr.weights
        return ((operands[0] - start) / width - subexpr.parameter).clip(0, 1) if width else 0
    return OPERATORS[subexpr.kind].value(operands[0], xp.asarray(subexpr.parameter))


def _exactly(subexpr: Subexpr, parameter: Number, weights: list, operands: list[Number]) -> Number:
    if subexpr.kind == SUM:
        return sum((w * y for w, y in zip(weights, operands, strict=True)), parameter)
    if subexpr.kind == PRODUCT:
        return operands[0] * operands[1]
    if subexpr.kind == MAXIMUM:
        return exact_numbers.larger(*operands)
    if subexpr.kind == SHARE:
        start, width = weights
        share = (operands[0] - start) / width - parameter if width else ZERO
        return -exact_numbers.larger(-exact_numbers.larger(share, ZERO), -ONE)
    if (name := OPERATORS[subexpr.kind].name) == "power":
        return exact_numbers.power(operands[0], float(subexpr.parameter))
    return exact_numbers.function(name, operands[0])
