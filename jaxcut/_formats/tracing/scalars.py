"""An array program, run on expressions: the graph of scalars that it stands for."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcut._backend.namespace import on_numpy
from jaxcut._model.array_program import ArrayFunction, ArrayStep
from jaxcut._model.array_values import ObjectValues
from jaxcut._model.errors import ModelError
from jaxcut._model.expression import Expression, Operand, as_expression
from jaxcut._model.graph import Registry
from jaxcut._operators.table import CODES

ONLY_ARRAYS = "minimize, solve, node_bound and relax take it, since they can keep whole arrays"
# A sort takes a number of maxima that grows with the square of its length.
MAX_SORTED = 32

_STATED: dict[str, Callable[[Expression], Expression]] = {
    "sigmoid": lambda x: 0.5 + 0.5 * (0.5 * x).apply("tanh"),
    "erfc": lambda x: 1 - x.apply("erf"),
    "xlogx": lambda x: x * x.apply("log"),
}


class NoGraph(ModelError):
    """A step cannot be written in the operators of a graph."""


def expressions(
    function: ArrayFunction,
    x: np.ndarray,
    label: str,
    as_leaves: Callable[[Any], np.ndarray] | None = None,
) -> list[np.ndarray]:
    """The outputs for these variables. `as_leaves` makes expressions of data that are traced."""

    def objects(array: Any) -> np.ndarray:
        if isinstance(array, np.ndarray):
            return array if array.dtype == np.int32 else array.astype(object)
        if as_leaves is None:
            raise ModelError("a model's constants must be concrete, and this one is being traced")
        return as_leaves(array)

    algebra = _Expressions(x[0].registry, label)
    inputs = [y[..., None] for y in (x, *map(objects, function.data))]
    with on_numpy():
        return [algebra.typed(y[:, 0]) for y in function.program(algebra, inputs)[:-1]]


@dataclasses.dataclass(frozen=True)
class _Comparison:
    """The truth of `difference > 0`. A `where` must be continuous, so ties do not matter."""

    difference: Expression

    def _refuse(self, *_: object) -> None:
        raise ModelError("a comparison of the variables must be the test of a plain where")

    __neg__ = __add__ = __radd__ = __mul__ = __rmul__ = _refuse


class _Expressions(ObjectValues):
    """Numbers stay as they are where an infinite one has a meaning."""

    def __init__(self, registry: Registry, label: str) -> None:
        self._registry, self._label = registry, label

    def __call__(self, step: ArrayStep, *operands: Any) -> Any:
        try:
            return super().__call__(step, *operands)
        except NoGraph:
            raise
        except ModelError as error:
            name = step.detail[0] if step.name == "curve" else step.name
            raise NoGraph(
                f"{self._label} has no graph of scalars, because of {name} at {step.place}: "
                f"{error}. {ONLY_ARRAYS}"
            ) from None

    def typed(self, x: np.ndarray) -> np.ndarray:
        try:
            return self.each(functools.partial(as_expression, self._registry), x)
        except ModelError as error:
            raise NoGraph(
                f"{self._label} has no graph of scalars: {error}. {ONLY_ARRAYS}"
            ) from None

    def _on_expressions(self, rule: Callable[..., Operand], *arrays: Any) -> Any:
        return self.each(lambda *x: rule(*(as_expression(self._registry, y) for y in x)), *arrays)

    def divide(self, step: ArrayStep, p: Any, q: Any) -> Any:
        return self._on_expressions(lambda p, q: 1.0 if p is q else p / q, p, q)

    def power(self, step: ArrayStep, x: Any, y: Any) -> Any:
        return self._on_expressions(operator.pow, x, y)

    def signed_power(self, step: ArrayStep, x: Any, y: Any, is_odd: Any) -> Any:
        """The exponent is a parameter, which may turn out whole and so allow a negative x."""

        def rule(x: Expression, y: Expression, is_odd: Expression) -> Expression:
            return (is_odd * x + (1 - is_odd)) * abs(x) ** (y - is_odd)

        return self._on_expressions(rule, x, y, is_odd)

    def curve(self, step: ArrayStep, x: Any) -> Any:
        name, exponent = step.detail
        if name == "power":
            return self._on_expressions(lambda x: x**exponent, x)
        if name not in CODES and name not in _STATED:
            raise ModelError("a graph has no such operator")
        return self._on_expressions(_STATED.get(name) or operator.methodcaller("apply", name), x)

    def maximum(self, step: ArrayStep, p: Any, q: Any) -> Any:
        def rule(p: Operand, q: Operand) -> Operand:
            if _is_infinite(p) or _is_infinite(q):
                return q if _is_infinite(p, -1) or _is_infinite(q, 1) else p
            return as_expression(self._registry, p).maximum(q)

        return self.each(rule, p, q)

    def sort(self, step: ArrayStep, x: Any) -> Any:
        if step.shape[step.detail] > MAX_SORTED:
            raise ModelError(f"it sorts more than {MAX_SORTED} numbers")
        return super().sort(step, x)

    def greater(self, step: ArrayStep, p: Any, q: Any) -> Any:
        def rule(p: Operand, q: Operand) -> "_Comparison | float":
            if _is_infinite(p) or _is_infinite(q):
                return float(p is not q and (_is_infinite(p, 1) or _is_infinite(q, -1)))
            terms, constant = (difference := as_expression(self._registry, p - q)).flatten()
            return _Comparison(difference) if terms else float(constant > 0)

        return self.each(rule, p, q)

    def select(self, step: ArrayStep, test: Any, yes: Any, no: Any) -> Any:
        return self.each(_where, test, yes, no)


def _is_infinite(p: Operand, sign: int = 0) -> bool:
    return isinstance(p, float) and math.isinf(p) and not p * sign < 0


def _where(test: "_Comparison | Operand", yes: Operand, no: Operand) -> Operand:
    """A choice on a constant, or between two branches that differ by a multiple of the test."""
    if isinstance(test, Expression):
        return test * yes + (1 - test) * no
    if not isinstance(test, _Comparison):
        return yes if test else no
    (terms, constant), (base, offset) = (
        (0 * test.difference + x).flatten() for x in (yes - no, test.difference)
    )
    first = next(iter(base))
    ratio = terms.get(first, 0) / base[first]
    pairs = [(constant, offset), *((terms.get(i, 0), base.get(i, 0)) for i in terms | base)]
    if not all(math.isclose(a, ratio * b, rel_tol=1e-15) for a, b in pairs):
        raise ModelError("a choice on the variables must be a maximum or minimum of its branches")
    return no + ratio * test.difference.maximum(0)
