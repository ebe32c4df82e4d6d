"""A model, and the builder through which Python code and file readers state one."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np

from jaxcut._backend.imports import jax, with_jax
from jaxcut._backend.types import Bool, Float, Int
from jaxcut.model.errors import ModelError
from jaxcut.model.expression import Constraint, Expression, Operand, as_expression
from jaxcut.model.graph import VARIABLE, Graph, Node, Registry, ancestry, renumbered

Sense = Literal["min", "max"]
_MOVING = ("graph", "lower", "upper", "row_lower", "row_upper")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An optimisation model, from `jaxcut.read` or `ModelBuilder.build`.

    It is a pytree whose leaves are its bounds and coefficients.

    Attributes:
        names, lower, upper, integer: One entry for each variable, in the order they were stated.
        row_names, row_lower, row_upper: One entry for each constraint.
        sense: "min" or "max".
        graph, rows, objective: The expression graph, and the nodes of the constraints' bodies
            and of the objective. Their form is internal.
    """

    graph: Graph
    lower: Float[np.ndarray, " variables"]
    upper: Float[np.ndarray, " variables"]
    integer: Bool[np.ndarray, " variables"]
    rows: Int[np.ndarray, " rows"]
    row_lower: Float[np.ndarray, " rows"]
    row_upper: Float[np.ndarray, " rows"]
    objective: int
    sense: Sense
    names: tuple[str, ...]
    row_names: tuple[str, ...]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _MOVING]
        masks = np.asarray(self.integer, bool).tobytes(), np.asarray(self.rows, np.int32).tobytes()
        return children, (*masks, self.objective, self.sense, self.names, self.row_names)

    @classmethod
    def tree_unflatten(cls, static: tuple, children: Sequence[Any]) -> Self:
        (graph, lower, upper, *sides), (integer, rows, *rest) = children, static
        masks = np.frombuffer(integer, bool).copy(), np.frombuffer(rows, np.int32).copy()
        return cls(graph, lower, upper, *masks, *sides, *rest)

    def __repr__(self) -> str:
        return f"Model({self.sense}, {len(self.names)} variables, {len(self.row_names)} rows)"


with_jax(lambda _: jax.tree_util.register_pytree_with_keys_class(Model))


def sign_of(sense: Sense) -> int:
    """The factor that turns an objective into one to minimise."""
    return 1 if sense == "min" else -1


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"expected a Model, as from jaxcut.read, not {type(model).__name__}")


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
        node = self._registry.add(Node(VARIABLE, parameter=position))
        return Expression(self._registry, [(node, 1.0)])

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
        self._rows.append((name, lower, upper, self._node(place, body)))

    def minimize(self, objective: Operand) -> None:
        """Set the objective. A model without one minimises zero."""
        self._objective, self._sense = self._node("the objective", objective), "min"

    def maximize(self, objective: Operand) -> None:
        """Set the objective, to be maximised."""
        self._objective, self._sense = self._node("the objective", objective), "max"

    def build(self) -> Model:
        """The model as stated so far."""
        if not self._variables:
            raise ModelError("the model has no variables")
        nodes = self._registry.nodes
        row_names, row_lower, row_upper, rows = _columns(self._rows)
        names, lower, upper, integer = _columns(self._variables)
        order = [index for index, node in enumerate(nodes) if node.kind == VARIABLE]
        order += [i for i in ancestry(nodes, [self._objective, *rows]) if nodes[i].kind != VARIABLE]
        moved = {old: new for new, old in enumerate(order)}
        return Model(
            graph=Graph.of([renumbered(nodes[index], moved) for index in order]),
            lower=np.array(lower, float),
            upper=np.array(upper, float),
            integer=np.array(integer, bool),
            rows=np.array([moved[row] for row in rows], np.int32),
            row_lower=np.array(row_lower, float),
            row_upper=np.array(row_upper, float),
            objective=moved[self._objective],
            sense=self._sense,
            names=names,
            row_names=row_names,
        )

    def _node(self, place: str, operand: Operand) -> int:
        try:
            return as_expression(self._registry, operand).node()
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
