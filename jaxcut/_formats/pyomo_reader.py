"""From a Pyomo model to a model. Pyomo is imported only when it is used."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxcut._formats.builder import ModelBuilder
from jaxcut._model.errors import ModelError
from jaxcut._model.expression import Expression
from jaxcut._model.feasibility import bound_tolerance
from jaxcut._model.integers import INTEGER_TOLERANCE
from jaxcut._model.model import Model, with_start

MISSING = 'this needs Pyomo: pip install "jaxcut[pyomo]"'
# Components that are read, and those that do not by themselves change which points are feasible.
_READ = {"Block", "Constraint", "Objective", "Var", "Expression", "Param", "Set", "RangeSet"}
_IDLE = {"BooleanVar", "SetOf", "Port", "Suffix", "BuildAction", "BuildCheck", "ExternalFunction"}
_IDLE |= {"ContinuousSet"}
# A discretisation turns these into variables and expressions.
_CONTINUOUS = {"DerivativeVar", "Integral"}
_STEPS = ("floor", "ceil")


class PyomoTranslation(NamedTuple):
    """A model, and Pyomo's object for each of its variables."""

    model: Model
    variables: list[Any]


def from_pyomo(model: Any) -> Model:
    """A concrete Pyomo model as it is now, with the values of parameters and fixed variables.

    The variables are the unfixed ones that an active constraint or the objective uses, in the
    order of their declaration. They and the rows keep their full names.

    Raises:
        ModelError: It has no such variable, several active objectives, a missing value, a
            variable that is fixed outside its bounds or domain, or a component or operator that is
            not supported. The message names the component.
    """
    return translated(model).model


def translated(block: Any, without: Any = None) -> PyomoTranslation:
    """`without` is a block whose constraints are left out."""
    try:
        import pyomo.environ as pyo
        from pyomo.core.base.block import BlockData
        from pyomo.core.expr.visitor import identify_variables
    except ImportError as error:
        raise ImportError(MISSING) from error

    if not isinstance(block, BlockData):
        raise TypeError(f"expected a Pyomo model, not {type(block).__name__}")
    if not block.is_constructed():
        raise ModelError("the model is abstract: call its create_instance first")

    def active(kind: Any) -> Iterator[Any]:
        return block.component_data_objects(kind, active=True, descend_into=True)

    for kind in block.collect_ctypes(active=True):
        other = None if kind.__name__ in _READ | _IDLE else next(active(kind), None)
        if other is not None:
            advice = ": discretise the model first" * (kind.__name__ in _CONTINUOUS)
            raise ModelError(f"{other.name} is a {kind.__name__}, which is not supported{advice}")
    rows = [row for row in active(pyo.Constraint) if row.parent_block() is not without]
    goals = [*active(pyo.Objective)]
    if len(goals) > 1:
        raise ModelError(f"both {goals[0].name} and {goals[1].name} are active objectives")
    used = {id(v): v for x in (*goals, *rows) for v in identify_variables(x.expr)}
    for fixed in [v for v in used.values() if v.fixed]:
        _check_fixed(used.pop(id(fixed)))
    order = {id(v): k for k, v in enumerate(block.component_data_objects(pyo.Var))}
    variables = sorted(used.values(), key=lambda v: order.get(id(v), len(order)))

    if not variables:
        raise ModelError("the model uses no variable that is not fixed")
    builder = ModelBuilder()
    walk = _walker({id(v): _variable(builder, v) for v in variables})
    for component in (*rows, *goals):
        try:
            if component.ctype is pyo.Objective:
                body = walk(component.expr)
                (builder.minimize if component.is_minimizing() else builder.maximize)(body)
            else:
                builder.constrain(walk(component.body), *_ends(component), name=component.name)
        except (ValueError, ArithmeticError) as error:
            raise ModelError(f"{component.name}: {error}") from None
    start = {i: v.value for i, v in enumerate(variables) if v.value is not None}
    return PyomoTranslation(with_start(builder.build(), start), variables)


def _ends(component: Any) -> tuple[float, float]:
    lower, upper = component.lb, component.ub
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _check_fixed(variable: Any) -> None:
    """A missing value is reported where it is used."""
    if (value := variable.value) is None:
        return
    lower, upper = _ends(variable)
    if not lower - bound_tolerance(value) <= value <= upper + bound_tolerance(value):
        raise ModelError(f"{variable.name} is fixed at {value}, outside [{lower}, {upper}]")
    is_whole = variable.is_integer() and abs(value - round(value)) <= INTEGER_TOLERANCE
    if not (variable.is_continuous() or is_whole or value in variable.domain):
        raise ModelError(
            f"{variable.name} is fixed at {value}, outside its domain {variable.domain}"
        )


def _variable(builder: ModelBuilder, variable: Any) -> Expression:
    if not (variable.is_continuous() or variable.is_integer()):
        raise ModelError(f"the domain of {variable.name} is neither an interval nor its integers")
    return builder.variable(variable.name, *_ends(variable), integer=variable.is_integer())


def _walker(variables: dict[int, Expression]) -> Callable[[Any], Expression]:
    """Pyomo's visitor does not recurse deeply. A named expression is translated once."""
    import pyomo.core.expr as kinds
    from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

    known, registry = dict(variables), next(iter(variables.values())).registry
    folds: dict[type, Callable[..., Expression]] = {
        kinds.SumExpression: operator.add,
        kinds.ProductExpression: operator.mul,
        kinds.DivisionExpression: operator.truediv,
        kinds.PowExpression: operator.pow,
        kinds.numeric_expr.MaxExpression: Expression.maximum,
        kinds.numeric_expr.MinExpression: Expression.minimum,
    }

    def leaf(subexpr: Any) -> tuple[bool, Expression | None]:
        if id(subexpr) in known:
            return False, known[id(subexpr)]
        is_operator = type(subexpr) not in kinds.native_types and subexpr.is_expression_type()
        if is_operator and subexpr.is_potentially_variable() and not is_settled(subexpr):
            return True, None
        return False, constant(subexpr)

    def is_settled(subexpr: Any) -> bool:
        """Pyomo evaluates an operator that jaxcut may lack, if its variables are fixed."""
        is_own = isinstance(subexpr, tuple(folds)) or subexpr.is_named_expression_type()
        is_own |= (
            isinstance(subexpr, kinds.UnaryFunctionExpression) and subexpr.getname() not in _STEPS
        )
        return (
            not is_own and not isinstance(subexpr, kinds.NegationExpression) and subexpr.is_fixed()
        )

    def constant(subexpr: Any) -> Expression:
        value = kinds.value(subexpr, exception=False)
        if value is None or isinstance(value, str | complex):
            raise ModelError(f"{subexpr} has no real value")
        return Expression(registry, constant=float(value))

    def combined(subexpr: Any, operands: list[Expression]) -> Expression:
        if subexpr.is_named_expression_type():
            return known.setdefault(id(subexpr), operands[0])
        if isinstance(subexpr, kinds.NegationExpression):
            return -operands[0]
        if isinstance(subexpr, kinds.UnaryFunctionExpression):
            name = subexpr.getname()
            return operands[0] ** 0.5 if name == "sqrt" else operands[0].apply(name)
        for kind, fold in folds.items():
            if isinstance(subexpr, kind):
                return functools.reduce(fold, operands or [constant(0)])
        name = subexpr.getname() if subexpr.is_numeric_type() else type(subexpr).__name__
        raise ModelError(f"the operator {name} is not supported")

    return StreamBasedExpressionVisitor(
        initializeWalker=leaf, beforeChild=lambda _, child, __: leaf(child), exitNode=combined
    ).walk_expression
