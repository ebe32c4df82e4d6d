"""The one meaning of "feasible": how far a point may miss a row, or the edge of a domain."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from jaxcut._backend.types import Bool, Float, Int
from jaxcut._model.domains import poles
from jaxcut._model.expression import Expression
from jaxcut._model.graph import SUM, Subexpr
from jaxcut._model.integers import INTEGER_TOLERANCE
from jaxcut._model.model import Model
from jaxcut._model.translation import rewritten
from jaxcut._operators.table import OPERATORS

# A row may miss a side by this share of the side or of the row's unit, whichever is larger.
TOLERANCE = 1e-6
# The unit is this multiple of the row's smallest number, and at most 1.
UNIT = 10
# The share of a row's terms that rounded data may add. Nor is any tolerance below this share of the
# largest coefficient or of 1, since a side may be all that rounding left of a zero.
ROUNDING = 1e-12
# The share of the tolerance by which a search moves the sides out when it narrows a box. Data
# printed to 15 digits often leave a model feasible only so, and probing would prove that it is not.
SLACK = 0.01
# The shares by which a model is widened in turn, for as long as it is proven to have no point.
WIDENINGS = (0.0, SLACK, 1.0)

Sides = Float[np.ndarray, "2 rows"]
Result = TypeVar("Result")


class Conditions(NamedTuple):
    """The model's rows, and then one for each operand that has to stay in a closed domain."""

    bodies: Int[np.ndarray, " rows"]
    sides: Sides
    tolerance: Sides

    @classmethod
    def of(cls, model: Model) -> Self:
        domains = dict.fromkeys(_domains(model).values())
        operands, *ends = np.reshape([*domains], (-1, 3)).T
        bodies = np.r_[model.rows, operands].astype(np.int32)
        sides = np.c_[[model.row_lower, model.row_upper], ends]
        return cls(bodies, sides, _tolerance(model, bodies, sides))

    @np.errstate(invalid="ignore", over="ignore")
    def misses(
        self, values: Float[np.ndarray, "batch rows"], terms: Float[np.ndarray, "batch rows"]
    ) -> Float[np.ndarray, "batch rows"]:
        """In tolerances, from the bodies' values and the sums of their terms' sizes."""
        (lower, upper), rounding = self.sides, ROUNDING * terms
        below, above = (x + rounding for x in self.tolerance)
        return np.maximum(np.maximum((lower - values) / below, (values - upper) / above), 0)


def is_inside(model: Model, x: Float[np.ndarray, "batch variables"]) -> Bool[np.ndarray, " batch"]:
    margin = INTEGER_TOLERANCE * model.integer
    return ((model.lower - margin <= x) & (x <= model.upper + margin)).all(1)


def bound_tolerance(bound: Any) -> Any:
    """How far a variable's two bounds may cross, or a fixed value pass one."""
    return np.maximum(TOLERANCE * np.abs(bound), ROUNDING)


def slack(model: Model) -> Sides:
    """How far a search moves each side out."""
    return SLACK * _tolerance(model, model.rows, np.array([model.row_lower, model.row_upper]))


def widened(model: Model, share: float) -> Model:
    """The model whose points are those within this share of the tolerance. Its rows are the
    `Conditions`, and an operand outside a domain counts as the edge.
    """
    if not share:
        return model
    (bodies, sides, tolerance), domains = Conditions.of(model), _domains(model)
    ends = np.array([model.lower, model.upper])
    nearest = np.zeros(len(model.graph.kind))
    nearest[: len(model.names)] = np.abs(np.clip(0, *ends))
    rounding = [_size(model.graph.subexprs, body, nearest) for body in bodies.tolist()]
    sides = sides + [[-share], [share]] * (tolerance + ROUNDING * np.array(rounding))
    allowed = share * bound_tolerance(np.abs(ends).min(0))
    ends = np.where(model.lower - allowed <= model.upper, np.sort(ends, 0), ends)
    names = (*model.row_names, *(f"domain_{k}" for k in range(len(bodies) - len(model.rows))))
    wide = dataclasses.replace(
        model,
        lower=ends[0],
        upper=ends[1],
        rows=bodies,
        row_lower=sides[0],
        row_upper=sides[1],
        row_names=names,
    )

    def clipped(index: int, operands: list[Expression]) -> Expression | None:
        if index not in domains:
            return None
        (x,), (_, least, most), subexpr = operands, domains[index], model.graph.subexprs[index]
        x = x.maximum(least) if least > -math.inf else x
        x = x.minimum(most) if most < math.inf else x
        return Expression(
            x.registry, [(x.registry.add(subexpr._replace(operands=(x.subexpr(),))), 1.0)]
        )

    return rewritten(wide, clipped) if domains else wide


def widening(search: Callable[[float], Result], has_no_point: Callable[[Result], bool]) -> Result:
    """Search the model as widened by each share in turn, until one is not proven infeasible."""
    for share in WIDENINGS:
        if not has_no_point(result := search(share)):
            break
    return result


def _domains(model: Model) -> dict[int, tuple[int, float, float]]:
    """For each operator with a closed domain, its operand and that domain.

    A variable needs no tolerance, unless its bounds leave it none of the domain.
    """
    found, subexprs = {}, model.graph.subexprs
    for index in np.flatnonzero(model.graph.kind >= 0).tolist():
        kind, (operand,), _, parameter = subexprs[index]
        least, most = OPERATORS[kind].shape(parameter)[:2]
        if (least, most) == (-math.inf, math.inf) or poles(kind, parameter):
            continue
        is_term = operand >= len(model.names)
        if is_term or model.upper[operand] < least or model.lower[operand] > most:
            found[index] = operand, float(least), float(most)
    return found


def _size(
    subexprs: tuple[Subexpr, ...], index: int, sizes: Float[np.ndarray, " subexprs"]
) -> float:
    subexpr = subexprs[index]
    if subexpr.kind != SUM:
        return sizes[index]
    return abs(subexpr.parameter) + np.abs(subexpr.weights) @ sizes[list(subexpr.operands)]


def _tolerance(model: Model, bodies: Int[np.ndarray, " rows"], sides: Sides) -> Sides:
    graph, sides = model.graph, np.abs(np.nan_to_num(sides, posinf=0, neginf=0))
    owner = np.repeat(np.arange(len(graph.kind)), np.diff(graph.start))
    is_weight = (graph.kind[owner] == SUM) & (graph.weights != 0)
    owner, weights = owner[is_weight], np.abs(graph.weights[is_weight])
    smallest, largest = np.ones((2, len(graph.kind)))
    largest[owner] = 0
    np.minimum.at(smallest, owner, weights)
    np.maximum.at(largest, owner, weights)
    constant = np.abs(np.where(graph.kind == SUM, graph.parameter, 0))[bodies]
    numbers = np.array(np.broadcast_arrays(smallest[bodies], constant, sides))
    unit = np.minimum(UNIT * np.where(numbers > 0, numbers, 1).min(0), 1)
    least = ROUNDING * np.minimum(largest[bodies], 1)
    return np.maximum(TOLERANCE * np.maximum(sides, unit), least)
