"""The builder through which Python code and file readers state a model."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxcut._model.errors import ModelError
from jaxcut._model.expression import Constraint, Expression, Operand, as_expression
from jaxcut._model.graph import VARIABLE, Registry, Subexpr
from jaxcut._model.model import Model, Sense, compacted
from jaxcut._sweeps.exponent_ranges import resolved


class ModelBuilder:
    """States a model in Python.

    >>> builder = ModelBuilder()
    >>> x, y = builder.variable("x", 0, 2), builder.variable("y", 1, 4, integer=True)
    >>> builder.constrain(x * y >= 1)
    >>> builder.minimize(x**2 * np.log(y) - x)
    >>> builder.build()
    Model(min, 2 variables, 1 rows)
    """

    def __init__(self) -> None:
        self._registry = Registry()
        self._variables: list[tuple[str, float, float, bool]] = []
        self._rows: list[tuple[str, float, float, int]] = []
        self._objective = self._registry.add_sum({})
        self._sense: Sense = "min"

    def variable(
        self,
        name: str | None = None,
        lower: float = -math.inf,
        upper: float = math.inf,
        *,
        integer: bool = False,
    ) -> Expression:
        """Add a variable. Without a name it is called x0, x1 and so on, by its position."""
        position = len(self._variables)
        name = f"x{position}" if name is None else str(name)
        self._variables.append((name, *_bounds(f"variable {name!r}", lower, upper), bool(integer)))
        subexpr = self._registry.add(Subexpr(VARIABLE, parameter=position))
        return Expression(self._registry, [(subexpr, 1.0)])

    def constrain(
        self,
        body: "Constraint | Operand",
        lower: float = -math.inf,
        upper: float = math.inf,
        *,
        name: str | None = None,
    ) -> None:
        """Add a comparison such as `x * y >= 1`, or the range `lower <= body <= upper`."""
        name = f"c{len(self._rows)}" if name is None else str(name)
        place = f"constraint {name!r}"
        lower, upper = _bounds(place, lower, upper)
        if isinstance(body, bool | np.bool_):
            raise ModelError(f"{place} is {body}: compare an expression with a number or another")
        if isinstance(body, Constraint):
            own = _bounds(place, body.lower, body.upper)
            body, lower, upper = body.body, max(lower, own[0]), min(upper, own[1])
        self._rows.append((name, lower, upper, self._subexpr(place, body)))

    def minimize(self, objective: Operand) -> None:
        """Set the objective. A model without one minimises zero."""
        self._objective, self._sense = self._subexpr("the objective", objective), "min"

    def maximize(self, objective: Operand) -> None:
        """Set the objective, to be maximised."""
        self._objective, self._sense = self._subexpr("the objective", objective), "max"

    def build(self) -> Model:
        """The model as stated so far."""
        if not self._variables:
            raise ModelError("the model has no variables")
        row_names, row_lower, row_upper, rows = _columns(self._rows)
        names, lower, upper, integer = _columns(self._variables)
        graph, objective, bodies = compacted(self._registry.subexprs, self._objective, rows)
        model = Model(
            graph=graph,
            lower=np.array(lower, float),
            upper=np.array(upper, float),
            integer=np.array(integer, bool),
            rows=bodies,
            row_lower=np.array(row_lower, float),
            row_upper=np.array(row_upper, float),
            objective=objective,
            sense=self._sense,
            names=names,
            row_names=row_names,
        )
        return resolved(model)

    def _restate(self, *columns: Iterable[Any]) -> None:
        """Give all variables other lower bounds, upper bounds and integrality."""
        names = [variable[0] for variable in self._variables]
        self._variables = [*zip(names, *columns, strict=True)]

    def _subexpr(self, place: str, operand: Operand) -> int:
        try:
            return as_expression(self._registry, operand).subexpr()
        except ModelError as error:
            raise ModelError(f"{place}: {error}") from None


def _columns(records: list) -> list[tuple]:
    return [tuple(record[field] for record in records) for field in range(4)]


def _bounds(place: str, lower: float, upper: float) -> tuple[float, float]:
    """Bounds as floats. Crossed ones are allowed: they make the model infeasible."""
    try:
        lower, upper = float(lower), float(upper)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{place} needs numbers as bounds, not {lower!r} and {upper!r}") from None
    if not (lower < math.inf and upper > -math.inf):
        raise ModelError(f"{place} has the bounds [{lower}, {upper}]")
    return lower, upper
