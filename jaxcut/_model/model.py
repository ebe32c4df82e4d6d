"""A model: a graph, bounds on its variables and rows, and an objective."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from jaxcut._backend.imports import jax, with_jax
from jaxcut._backend.types import Bool, Float, Int
from jaxcut._model.array_program import ArrayFunction
from jaxcut._model.graph import SUM, VARIABLE, Graph, Subexpr, ancestry
from jaxcut._model.variable_exponents import check_powers

Sense = Literal["min", "max"]
_UNROLLED = ("graph", "rows", "objective")
_MOVING = ("graph", "lower", "upper", "row_lower", "row_upper")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An optimisation model, from `jaxcut.read` or `ModelBuilder.build`.

    It is a pytree whose leaves are its bounds and coefficients.

    Attributes:
        names, lower, upper, integer: One entry for each variable, in the order they were stated.
        row_names, row_lower, row_upper: One entry for each constraint.
        sense: "min" or "max".
        start: The initial values of a file or of a Pyomo model, if it has any. NaN is none.
        graph, rows, objective: The expression graph, and the subexpressions of the constraints'
            bodies and of the objective. Their form is internal.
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
    start: Float[np.ndarray, " variables"] | None = None

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """A traced model gets its graph when that is first asked for."""
            if name not in _UNROLLED or "_unrolled" not in vars(self):
                raise AttributeError(f"'Model' object has no attribute {name!r}")
            whole = vars(self)["_unrolled"](self)
            vars(self).update({each: getattr(whole, each) for each in _UNROLLED})
            return vars(self)[name]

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


def with_arrays(outline: Model, arrays: ArrayFunction, unrolled: Callable[[Model], Model]) -> Model:
    """A model with the outline's bounds and names, and with the graph that `unrolled` will give it.

    The outputs of `arrays` are the objective to minimise and the rows. They are no field, so a copy
    with another graph or other coefficients does not keep them.
    """
    model = object.__new__(Model)
    kept = {name: value for name, value in vars(outline).items() if name not in _UNROLLED}
    vars(model).update(kept, _arrays=arrays, _unrolled=unrolled)
    return model


def with_start(model: Model, values: Mapping[int, float]) -> Model:
    """With the finite ones of these initial values, which are by position."""
    start = np.full(len(model.names), np.nan)
    start[[*values]] = [*values.values()]
    start[np.isinf(start)] = np.nan
    return model if np.isnan(start).all() else dataclasses.replace(model, start=start)


def arrays_of(model: object) -> ArrayFunction | None:
    return vars(model).get("_arrays") if isinstance(model, Model) else None


def linear(model: Model, index: int) -> tuple[dict[int, float], float]:
    """A subexpression's weight for each of its terms, and its constant."""
    subexpr = model.graph.subexprs[index]
    if subexpr.kind != SUM:
        return {index: 1.0}, 0.0
    return dict(zip(subexpr.operands, subexpr.weights, strict=True)), subexpr.parameter


def sign_of(sense: Sense) -> int:
    """The factor that turns an objective into one to minimise."""
    return 1 if sense == "min" else -1


def check_model(model: Any) -> None:
    check_type(model)
    check_powers(model.graph, model.names)


def check_type(model: object) -> None:
    """This alone leaves a traced model without its graph."""
    if not isinstance(model, Model):
        raise TypeError(f"expected a Model, as from jaxcut.read, not {type(model).__name__}")


def compacted(
    subexprs: Sequence[Subexpr], objective: int, rows: Sequence[int]
) -> tuple[Graph, int, Int[np.ndarray, " rows"]]:
    """The graph of the variables and of what these subexpressions need, and their places in it."""
    graph, needed = Graph.of(subexprs), np.array(ancestry(subexprs, [objective, *rows]))
    is_variable = graph.kind == VARIABLE
    graph, moved = graph.reordered(np.r_[np.flatnonzero(is_variable), needed[~is_variable[needed]]])
    return graph, int(moved[objective]), moved[np.array(rows, int)]
