"""A graph's nodes as the expressions of a modelling language, ours or another."""

import dataclasses
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from jaxcut.model.expression import Expression
from jaxcut.model.graph import MAXIMUM, PRODUCT, SUM, Node, Registry, ancestry, renumbered
from jaxcut.model.model import Model, compacted
from jaxcut.model.operators import OPERATORS


class Language(NamedTuple):
    """`linear` takes pairs of an operand and its weight, and a constant."""

    linear: Callable[[Iterable[tuple[Any, float]], float], Any]
    term: Callable[[Node, list[Any]], Any]


def folded(
    nodes: Sequence[Node], variables: Sequence[Any], outputs: Sequence[int], language: Language
) -> list[Any]:
    known = dict(enumerate(variables))
    for index in ancestry(nodes, outputs):
        if index >= len(variables):
            node, operands = nodes[index], [known[i] for i in nodes[index].operands]
            known[index] = (
                language.linear(zip(operands, node.weights, strict=True), node.parameter)
                if node.kind == SUM
                else language.term(node, operands)
            )
    return [known[index] for index in outputs]


def own_language(registry: Registry) -> Language:
    """Terms are copied as they are, and not simplified again."""

    def term(node: Node, operands: list[Expression]) -> Expression:
        moved = {i: x.node() for i, x in zip(node.operands, operands, strict=True)}
        return Expression(registry, [(registry.add(renumbered(node, moved)), 1.0)])

    return Language(lambda parts, constant: Expression(registry, parts, constant), term)


def rewritten(model: Model, rule: Callable[[int, list[Expression]], Expression | None]) -> Model:
    """`rule` gets each term's place and its new operands, and may give something in its stead."""
    nodes = model.graph.nodes
    registry, places = Registry(nodes), {node: index for index, node in enumerate(nodes)}
    own = own_language(registry)

    def term(node: Node, operands: list[Expression]) -> Expression:
        if (new := rule(places[node], operands)) is not None:
            return new
        are_apart = len({x.node() for x in operands if x.flatten()[0]}) == 2
        if node.kind in (PRODUCT, MAXIMUM) and not are_apart:
            return (operator.mul if node.kind == PRODUCT else Expression.maximum)(*operands)
        return own.term(node, operands)

    variables = [Expression(registry, [(i, 1.0)]) for i in range(len(model.names))]
    outputs = [model.objective, *model.rows.tolist()]
    goal, *bodies = (x.node() for x in folded(nodes, variables, outputs, own._replace(term=term)))
    graph, objective, rows = compacted(registry.nodes, goal, bodies)
    return dataclasses.replace(model, graph=graph, objective=objective, rows=rows)


def python_language(module: Any) -> Language:
    """For expressions with Python's operators, whose module has `quicksum`, `exp` and so on."""

    def term(node: Node, operands: list[Any]) -> Any:
        if node.kind == PRODUCT:
            return operands[0] * operands[1]
        if node.kind == MAXIMUM:
            return (sum(operands) + abs(operands[0] - operands[1])) / 2
        match OPERATORS[node.kind].name, operands[0]:
            case "power", x:
                return x**node.parameter
            case "abs", x:
                return abs(x)
            case "xlogx", x:
                return x * module.log(x)
            case "softplus", x:
                return module.log(1 + module.exp(x))
        return getattr(module, OPERATORS[node.kind].name)(operands[0])

    def linear(parts: Iterable[tuple[Any, float]], constant: float) -> Any:
        return module.quicksum(weight * x for x, weight in parts) + constant

    return Language(linear, term)
