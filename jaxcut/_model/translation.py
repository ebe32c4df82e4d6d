"""A graph's subexpressions as the expressions of a modelling language, ours or another."""

import dataclasses
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from jaxcut._model.expression import Expression
from jaxcut._model.graph import MAXIMUM, PRODUCT, SUM, Registry, Subexpr, ancestry, renumbered
from jaxcut._model.model import Model, compacted
from jaxcut._operators.table import CODES, OPERATORS


class Language(NamedTuple):
    """`linear` takes pairs of an operand and its weight, and a constant."""

    linear: Callable[[Iterable[tuple[Any, float]], float], Any]
    term: Callable[[Subexpr, list[Any]], Any]


def folded(
    subexprs: Sequence[Subexpr],
    variables: Sequence[Any],
    outputs: Sequence[int],
    language: Language,
) -> list[Any]:
    known = dict(enumerate(variables))
    for index in ancestry(subexprs, outputs):
        if index >= len(variables):
            subexpr, operands = subexprs[index], [known[i] for i in subexprs[index].operands]
            known[index] = (
                language.linear(zip(operands, subexpr.weights, strict=True), subexpr.parameter)
                if subexpr.kind == SUM
                else language.term(subexpr, operands)
            )
    return [known[index] for index in outputs]


def own_language(registry: Registry) -> Language:
    """Terms are copied as they are, and not simplified again."""

    def term(subexpr: Subexpr, operands: list[Expression]) -> Expression:
        moved = {i: x.subexpr() for i, x in zip(subexpr.operands, operands, strict=True)}
        return Expression(registry, [(registry.add(renumbered(subexpr, moved)), 1.0)])

    return Language(lambda parts, constant: Expression(registry, parts, constant), term)


def rewritten(model: Model, rule: Callable[[int, list[Expression]], Expression | None]) -> Model:
    """`rule` gets each term's place and its new operands, and may give something in its stead."""
    subexprs = model.graph.subexprs
    registry, places = (
        Registry(subexprs),
        {subexpr: index for index, subexpr in enumerate(subexprs)},
    )
    own = own_language(registry)

    def term(subexpr: Subexpr, operands: list[Expression]) -> Expression:
        if (new := rule(places[subexpr], operands)) is not None:
            return new
        are_apart = len({x.subexpr() for x in operands if x.flatten()[0]}) == 2
        if subexpr.kind in (PRODUCT, MAXIMUM) and not are_apart:
            return (operator.mul if subexpr.kind == PRODUCT else Expression.maximum)(*operands)
        return own.term(subexpr, operands)

    variables = [Expression(registry, [(i, 1.0)]) for i in range(len(model.names))]
    outputs = [model.objective, *model.rows.tolist()]
    goal, *bodies = (
        x.subexpr() for x in folded(subexprs, variables, outputs, own._replace(term=term))
    )
    graph, objective, rows = compacted(registry.subexprs, goal, bodies)
    return dataclasses.replace(model, graph=graph, objective=objective, rows=rows)


def python_language(module: Any) -> Language:
    """For expressions with Python's operators, whose module has `quicksum`, `exp` and so on."""

    def term(subexpr: Subexpr, operands: list[Any]) -> Any:
        if subexpr.kind == PRODUCT:
            return operands[0] * operands[1]
        if subexpr.kind == MAXIMUM:
            return (sum(operands) + abs(operands[0] - operands[1])) / 2
        if subexpr.kind == CODES["power"]:
            return operands[0] ** subexpr.parameter
        return OPERATORS[subexpr.kind].stated(module, operands[0])

    def linear(parts: Iterable[tuple[Any, float]], constant: float) -> Any:
        return module.quicksum(weight * x for x, weight in parts) + constant

    return Language(linear, term)
