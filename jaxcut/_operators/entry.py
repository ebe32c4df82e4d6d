"""What an entry of the operator table holds."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcut._backend.types import Array

INF = math.inf
Formula = Callable[[Array, Array], Array]
# A function of a library, such as `math` or `pyomo.environ`, and of one of its numbers.
Definition = Callable[[Any, Any], Any]


class Sizes(NamedTuple):
    """The least and the greatest absolute value in each of some intervals."""

    least: Array
    most: Array


class Shape(NamedTuple):
    """What is known about the graph of an operator: floats in the table, arrays in a kernel.

    Attributes:
        lower, upper: The closure of the domain.
        least, greatest: The closure of the range.
        left, right: The curvature on each side of `centre`: 1 is convex and -1 concave.
        centre: Where the curvature may change. It does so again every half `period`. The graph
            must be symmetric about that point.
        period: Zero if the operator is not periodic.
        trough: Where `least` is reached inside the domain, or NaN.
        pole: 1 if there is a pole: at zero, or half a period from `centre`.
        mirror: 1 if f(-x) = f(x) and -1 if f(-x) = -f(x), where that makes a second branch.
        direction: 1 if the branch that `inverse` covers rises, -1 if it falls, 0 with no inverse.
        ulps: A bound on the relative error of each formula, in machine epsilons.
        slack: A bound on the further, absolute error of the derivative, in machine epsilons.
    """

    lower: Any = -INF
    upper: Any = INF
    least: Any = -INF
    greatest: Any = INF
    left: Any = 1
    right: Any = 1
    centre: Any = 0
    period: Any = 0
    trough: Any = math.nan
    pole: Any = 0
    mirror: Any = 0
    direction: Any = 1
    ulps: Any = 16
    slack: Any = 0


class Operator(NamedTuple):
    """All that is known of one operator.

    Attributes:
        value, derivative, inverse: Formulas in `xp`, of the operand and of a parameter such as the
            exponent. Without an inverse, propagation does not narrow the operand.
        shape: Its `Shape` for each parameter.
        definition: The operator in terms of others, for the modelling languages that lack it.
        exact: The same for Python's `math`, which folds constants, and for the checker's Arb.
        numpy, jax, nl: The name of its ufunc, the name of its primitive, and its .nl opcode.
        third: A bound on the size of the third derivative in an interval without a pole, from the
            `Sizes` of the operand and of the value, and the parameter.
    """

    name: str
    value: Formula
    derivative: Formula
    inverse: Formula | None
    shape: Callable[[float], Shape]
    definition: Definition | None = None
    exact: Definition | None = None
    numpy: str | None = None
    jax: str | None = None
    nl: int | None = None
    third: Callable[[Sizes, Sizes, float], Any] | None = None

    def stated(self, library: Any, x: Any) -> Any:
        """Its value in a library of functions, which needs one of this name or a `definition`."""
        return self.definition(library, x) if self.definition else getattr(library, self.name)(x)

    def exactly(self, library: Any, x: Any) -> Any:
        return (self.exact or self.stated)(library, x)


def entry(
    name: str,
    value: Callable[[Array], Array],
    derivative: Callable[[Array], Array],
    inverse: Callable[[Array], Array] | None,
    **facts: Any,
) -> Operator:
    """An operator without a parameter. `facts` are fields of `Shape` or of `Operator`."""
    names = {key: facts.pop(key) for key in Operator._field_defaults if key in facts}
    shape = Shape(**{"direction": int(inverse is not None), **facts})
    return Operator(
        name,
        lambda x, _: value(x),
        lambda x, _: derivative(x),
        None if inverse is None else lambda y, _: inverse(y),
        lambda _: shape,
        **{"numpy": name, "jax": name, **names},
    )
