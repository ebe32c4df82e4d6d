"""Which variables a presolve may replace by what one of their rows says."""

import collections
from typing import NamedTuple

import numpy as np

from jaxcut._model.graph import ancestry
from jaxcut._model.model import Model, linear, sign_of
from jaxcut._search.presolve.exact_sums import is_power_of_two

# A function has at least this many variables for each input, and its inputs are smaller than this.
SHRINKING, LARGEST = 4, 1e20


class Definition(NamedTuple):
    """A variable takes the value at which a row is at this side."""

    row: int
    side: float


def chosen(model: Model, few: int) -> dict[int, Definition]:
    """No definition needs itself, even through others.

    Most defined variables are kept, since a tree does well to branch on them, and RLT needs their
    rows. All go if that leaves a function of a `few` bounded inputs, as of a network.
    """
    if every := of_function(model, few):
        return every
    found = _of_objective(model)
    return found | _aliases(model, {each.row for each in found.values()})


def of_function(model: Model, few: int) -> dict[int, Definition]:
    """Those of all variables but the inputs, or none if the model is no such function."""
    size = len(model.names)
    few = min(few, size // SHRINKING)
    if not few or len(every := _peeled(model, few)) < size - few:
        return {}
    is_left = ~np.isin(np.arange(size), [*every])
    is_function = len(every) == np.count_nonzero(model.row_lower == model.row_upper)
    is_function &= len(model.rows) - len(every) <= size - len(every)
    is_boxed = (np.abs([model.lower[is_left], model.upper[is_left]]) < LARGEST).all()
    return every if is_function and is_boxed else {}


def _can_go(model: Model, i: int, weight: float) -> bool:
    is_free = i < len(model.names) and not model.integer[i] and model.lower[i] < model.upper[i]
    return is_free and is_power_of_two(weight)


def _of_objective(model: Model) -> dict[int, Definition]:
    """Variables that one row and the objective have as plain terms, and that nothing else uses.

    Nothing but that row may stop the objective from pushing them.
    """
    graph, costs = model.graph, linear(model, model.objective)[0]
    outputs = np.r_[model.objective, model.rows]
    uses = np.bincount(np.r_[graph.operands, outputs], minlength=len(graph.kind))
    found: dict[int, Definition] = {}
    for row, body in enumerate(model.rows.tolist() if uses[model.objective] <= 2 else ()):
        terms = linear(model, body)[0] if uses[body] == 1 else {}
        for i in (i for i in terms if i in costs and uses[i] == 2 and _can_go(model, i, terms[i])):
            falls = sign_of(model.sense) * costs[i] > 0
            side = (model.row_lower if falls == (terms[i] > 0) else model.row_upper)[row]
            is_open = np.isinf((model.lower if falls else model.upper)[i])
            if is_open and np.isfinite(side):
                found[i] = Definition(row, float(side))
                break
    is_plain = uses[model.objective] == 1 or model.objective < len(model.names)
    return found if is_plain else {}


def _aliases(model: Model, used: set[int]) -> dict[int, Definition]:
    """Equations x = ±y + c. No variable is both replaced and what replaces another."""
    found, kept = dict[int, Definition](), set(linear(model, model.objective)[0])
    for row in sorted({*np.flatnonzero(model.row_lower == model.row_upper).tolist()} - used):
        terms = linear(model, model.rows[row])[0]
        if len(terms) != 2 or max(terms) >= len(model.names) or not found.keys().isdisjoint(terms):
            continue
        for i, other in (sorted(terms, reverse=True), sorted(terms)):
            if abs(terms[i]) == abs(terms[other]) and i not in kept and _can_go(model, i, terms[i]):
                found[i] = Definition(row, float(model.row_lower[row]))
                kept.add(other)
                break
    return found


def _peeled(model: Model, few: int) -> dict[int, Definition]:
    """Take a variable that is in only one of the equations, drop that equation, and repeat."""
    subexprs, size = model.graph.subexprs, len(model.names)
    equations = np.flatnonzero(model.row_lower == model.row_upper).tolist()
    members, plain, rows_of = {}, {}, collections.defaultdict[int, set](set)
    for row in equations if len(equations) >= size - few else ():
        terms = linear(model, model.rows[row])[0]
        inside = {i for i in ancestry(subexprs, (i for i in terms if i >= size)) if i < size}
        plain[row] = {i for i in terms.keys() - inside if _can_go(model, i, terms[i])}
        members[row] = inside | {i for i in terms if i < size}
        for i in members[row]:
            rows_of[i].add(row)
    found, pending, widths = {}, [*members], model.upper - model.lower
    while pending:
        row = pending.pop()
        if own := [i for i in sorted(plain[row]) if rows_of[i] == {row}]:
            found[max(own, key=widths.__getitem__)] = Definition(row, float(model.row_lower[row]))
            for i in members[row]:
                rows_of[i].remove(row)
                pending += rows_of[i] if len(rows_of[i]) == 1 else ()
    return found
