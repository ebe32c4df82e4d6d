"""Comparisons, and choices on them. As in JAX, no comparison with an undefined value holds."""

import dataclasses
from typing import Any

import numpy as np

from jaxcut._formats.tracing.symbols import Symbol, by_element, together

_BY_ELEMENT = {"negative", "add", "multiply", "maximum", "curve", "greater", "select"}


def is_undefined(x: Symbol) -> Symbol:
    if x.undefined is None:
        return Symbol.of(x.tape, 0.0).broadcast(x.shape)
    return by_element("greater", x.undefined, 0.5)


def negated(test: Symbol) -> Symbol:
    if (slot := test.tape.opposites.get(test.slot)) is not None:
        return dataclasses.replace(test, slot=slot)
    result = 1 - test
    test.tape.opposites[result.slot] = test.slot
    return result


def both(p: Any, q: Any) -> Symbol:
    return select(p, q, 0.0)


def either(p: Any, q: Any) -> Symbol:
    return select(p, 1.0, q)


def greater(first: Any, second: Any) -> Symbol:
    p, q = together(first, second)
    return _if_defined(_exceeds(p, q), p, q)


def at_least(first: Any, second: Any) -> Symbol:
    p, q = together(first, second)
    return _if_defined(negated(_exceeds(q, p)), p, q)


def equal(first: Any, second: Any) -> Symbol:
    p, q = together(first, second)
    if p.is_same(q) or _is_infinite(p) or _is_infinite(q):
        differs = Symbol.of(p.tape, not p.is_same(q)).broadcast(p.shape)
    else:
        differs = by_element("greater", abs(p.bare - q.bare), 0.0)
    return _if_defined(negated(differs), p, q)


def select(*values: Any) -> Symbol:
    """`where(test, yes, no)`. A branch need only be defined where it is taken."""
    test, yes, no = together(*values)
    if (slot := test.tape.opposites.get(test.slot)) is not None:
        return select(dataclasses.replace(test, slot=slot), no, yes)
    if test.known is not None and (test.known.all() or not test.known.any()):
        return yes if test.known.all() else no
    result = by_element("select", test, _given(yes, test, 1), _given(no, test, 2))
    if yes.undefined is None and no.undefined is None:
        return result
    return result.failing(select(test, yes.undefined or 0.0, no.undefined or 0.0))


def _is_infinite(x: Symbol) -> bool:
    """Library code asks whether a value is infinite, and one that is defined is not."""
    return x.known is not None and bool(np.isinf(x.known).all())


def _exceeds(p: Symbol, q: Symbol) -> Symbol:
    if p.is_same(q):
        return Symbol.of(p.tape, 0.0).broadcast(p.shape)
    if _is_infinite(p) or _is_infinite(q):
        first, second = (x.known if _is_infinite(x) else 0 for x in (p, q))
        return Symbol.of(p.tape, np.greater(first, second))  # type: ignore[arg-type]
    return by_element("greater", p.bare, q.bare)


def _if_defined(truth: Symbol, p: Symbol, q: Symbol) -> Symbol:
    return select(is_undefined(truth.failing(p.undefined, q.undefined)), 0.0, truth)


def _given(branch: Symbol, test: Symbol, side: int) -> Symbol:
    """A branch in which each inner choice on the same test is made.

    In `where(x > 0, sqrt(where(x > 0, x, 1)), 0)` the 1 would else count in each box that holds 0.
    """
    tape, reached = branch.tape, {branch.slot}
    if test.is_constant or tape.purpose != "arrays":
        return branch.bare
    later = range(test.slot + 1, branch.slot + 1)
    for slot in reversed(later):
        if slot in reached and tape.steps[slot].name in _BY_ELEMENT:
            reached.update(tape.steps[slot].operands)
    moved: dict[int, int] = {}
    for slot in sorted(reached & {*later}):
        step = tape.steps[slot]
        operands = [moved.get(i, i) for i in step.operands]
        if step.name == "select" and operands[0] == test.slot:
            moved[slot] = operands[side]
        elif step.name in _BY_ELEMENT and (*operands,) != step.operands:
            shape = np.broadcast_shapes(*(tape.steps[i].shape for i in operands))
            moved[slot] = tape.step(step.name, operands, shape, step.detail)
    return Symbol(tape, moved.get(branch.slot, branch.slot), branch.shape)
