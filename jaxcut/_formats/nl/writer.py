"""From a model to the text of an .nl file, and of its .col and .row files."""

import collections
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcut._formats.nl.definitions import PrefixLines
from jaxcut._formats.spelling import distinct, escaped, number
from jaxcut._model.domains import is_closed_log
from jaxcut._model.graph import MAXIMUM, PRODUCT, SUM, Subexpr, ancestry
from jaxcut._model.model import Model
from jaxcut._operators.table import OPERATORS

# A subexpression that is used twice becomes a defined variable if it has more parts than this.
LARGEST_COPY = 16
# A name is a line, and a blank one would be skipped.
_NOT_IN_A_NAME = re.compile(r"[\x00-\x1f\ufeff\ud800-\udfff]|^ +$")


class _Body(NamedTuple):
    """`terms` sums nonlinear subexpressions, and `linear` has a zero for each variable in those."""

    linear: dict[int, float]
    terms: Subexpr

    @property
    def is_linear(self) -> bool:
        return not (self.terms.operands or self.terms.parameter)


def texts(model: Model) -> dict[str, str]:
    """By suffix. The format fixes the order of variables and of rows, so only their names stay."""
    subexprs, n = model.graph.subexprs, len(model.names)
    *rows, goal = (_function(subexprs, i, n) for i in (*model.rows.tolist(), model.objective))
    ranges = np.c_[model.row_lower, model.row_upper].tolist()
    for k in range(len(rows)):
        rows[k], ranges[k] = _without_constant(rows[k], ranges[k])
    uses = np.zeros((2, len(subexprs)), bool)
    for used, functions in zip(uses, (rows, [goal]), strict=True):
        used[ancestry(subexprs, (i for f in functions for i in f.terms.operands))] = True
    # Nonlinear in both rows and objective, in rows only, in the objective only, and nowhere.
    block = 3 - 2 * uses[0] - uses[1]
    is_binary = model.integer & (model.lower == 0) & (model.upper == 1) & (block[:n] == 3)
    kind = 2 * model.integer - is_binary
    order = np.lexsort((kind, block[:n])).tolist()
    defined = sorted(_shared(subexprs, [f.terms for f in (*rows, goal)]), key=block.__getitem__)
    place = {subexpr: k for k, subexpr in enumerate(order + defined)}
    row_order = sorted(range(len(rows)), key=lambda k: rows[k].is_linear)
    names, row_names = (
        distinct(escaped(name, _NOT_IN_A_NAME) for name in own)
        for own in (model.names, (*model.row_names, "objective"))
    )

    sides = [_sides(*ranges[k]) for k in row_order]
    kinds = collections.Counter(side[0] for side in sides)
    both, in_rows, in_goal, _ = np.bincount(block[:n], minlength=4)
    *nonlinear_integers, integers = np.bincount(block[:n][kind == 2], minlength=4)
    header = [
        (n, len(rows), 1, kinds["0"], kinds["4"]),
        (sum(not f.is_linear for f in rows), int(bool(goal.terms.operands))),
        (0, 0),
        (both + in_rows, both + (in_rows + in_goal if in_goal else 0), both),
        (0, 0, 0, 1),
        (is_binary.sum(), integers, *nonlinear_integers),
        (sum(len(f.linear) for f in rows), len(goal.linear)),
        tuple(max(len(name.encode()) for name in own) for own in (row_names, names)),
        tuple(np.bincount(block[defined], minlength=5)),
    ]
    lines = ["g3 1 1 0", *(" " + " ".join(map(str, counts)) for counts in header)]
    for subexpr in defined:
        lines += [f"V{place[subexpr]} 0 0", *_prefix(subexprs[subexpr], subexprs, place)]
    for k, row in enumerate(row_order):
        lines += [f"C{k}", *_prefix(rows[row].terms, subexprs, place)]
    lines += [f"O0 {int(model.sense == 'max')}", *_prefix(goal.terms, subexprs, place)]
    lines += ["r", *sides] if rows else []
    lines += ["b", *(_sides(model.lower[i], model.upper[i]) for i in order)]
    entries = np.bincount([place[i] for f in rows for i in f.linear], minlength=n)
    lines += [f"k{n - 1}", *map(str, entries.cumsum()[:-1].tolist())]
    for label, f in (*((f"J{k}", rows[row]) for k, row in enumerate(row_order)), ("G0", goal)):
        if terms := sorted((place[i], weight) for i, weight in f.linear.items()):
            lines += [f"{label} {len(terms)}", *(f"{i} {number(weight)}" for i, weight in terms)]
    every = lines, [names[i] for i in order], [row_names[k] for k in (*row_order, -1)]
    return {k: "\n".join(x) + "\n" for k, x in zip((".nl", ".col", ".row"), every, strict=True)}


def _function(subexprs: tuple[Subexpr, ...], index: int, n: int) -> _Body:
    subexpr = subexprs[index] if subexprs[index].kind == SUM else Subexpr(SUM, (index,), (1.0,))
    terms = dict(zip(subexpr.operands, subexpr.weights, strict=True))
    linear = {i: terms.pop(i) for i in subexpr.operands if i < n}
    inside = {i: 0.0 for i in ancestry(subexprs, terms) if i < n}
    return _Body(inside | linear, Subexpr(SUM, (*terms,), (*terms.values(),), subexpr.parameter))


def _without_constant(row: _Body, sides: list[float]) -> tuple[_Body, list[float]]:
    """A linear row may have none. If it cannot move to the sides exactly, the row is nonlinear."""
    constant, finite = row.terms.parameter, filter(math.isfinite, sides)
    is_exact = all(
        math.isfinite(y := x - constant) and not math.fsum([x, -constant, -y]) for x in finite
    )
    if row.terms.operands or not is_exact:
        return row, sides
    return row._replace(terms=Subexpr(SUM)), [x - constant for x in sides]


def _shared(subexprs: tuple[Subexpr, ...], outputs: list[Subexpr]) -> list[int]:
    """Those to write once. Copies of all subexpressions could make the file exponentially long."""
    uses = collections.Counter(i for subexpr in outputs for i in subexpr.operands)
    sizes, shared, needed = dict[int, int](), [], ancestry(subexprs, uses)
    uses.update(
        x
        for i in needed
        if subexprs[i].operands
        for x in _parts(subexprs[i], subexprs)
        if isinstance(x, int)
    )
    for i in needed:
        sizes[i] = 1 + sum(sizes[k] for k in subexprs[i].operands)
        if uses[i] > 1 and sizes[i] > LARGEST_COPY:
            sizes[i] = 1
            shared.append(i)
    return shared


def _prefix(root: Subexpr, subexprs: tuple[Subexpr, ...], place: dict[int, int]) -> Iterator[str]:
    pending = _parts(root, subexprs)[::-1]
    while pending:
        if isinstance(part := pending.pop(), str):
            yield part
        elif part in place:
            yield f"v{place[part]}"
        else:
            pending += _parts(subexprs[part], subexprs)[::-1]


def _parts(subexpr: Subexpr, subexprs: tuple[Subexpr, ...]) -> list[str | int]:
    """The subexpression's own lines, with its operands in their places."""
    if subexpr.kind == SUM:
        terms: list[list[str | int]] = [
            [i] if weight == 1 else ["o2", f"n{number(weight)}", i]
            for i, weight in zip(subexpr.operands, subexpr.weights, strict=True)
        ]
        terms += [[f"n{number(subexpr.parameter)}"]] if subexpr.parameter or not terms else []
        head = {1: [], 2: ["o0"]}.get(len(terms), ["o54", str(len(terms))])
        return [*head, *(part for term in terms for part in term)]
    if subexpr.kind in (PRODUCT, MAXIMUM):
        return [*(["o2"] if subexpr.kind == PRODUCT else ["o12", "2"]), *subexpr.operands]
    match OPERATORS[subexpr.kind].name, subexpr.operands[0]:
        case "power", x:
            return ["o5", x, f"n{number(subexpr.parameter)}"]
        case "exp", x if subexprs[x].kind == PRODUCT and _is_power(subexprs[x], subexprs):
            exponent, log = sorted(subexprs[x].operands, key=lambda i: is_closed_log(subexprs[i]))
            return ["o5", subexprs[log].operands[0], exponent]
    return PrefixLines.of(OPERATORS[subexpr.kind].name, PrefixLines(subexpr.operands[0])).parts


def _is_power(product: Subexpr, subexprs: tuple[Subexpr, ...]) -> bool:
    """Whether it is the y log x of an x ** y that is defined at x = 0."""
    return any(is_closed_log(subexprs[i]) for i in product.operands)


def _sides(lower: float, upper: float) -> str:
    if lower == upper:
        return f"4 {number(lower)}"
    code = (lower == -math.inf) + 2 * (upper == math.inf)
    return " ".join([str(code), *(number(x) for x in (lower, upper) if math.isfinite(x))])
