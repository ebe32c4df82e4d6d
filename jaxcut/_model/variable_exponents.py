"""Three ways to write x ** y with a variable exponent, by what is known of x and y."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from jaxcut._model.domains import CLOSED_LOG, PARTIAL_LOG
from jaxcut._model.errors import ModelError
from jaxcut._model.expression import Expression
from jaxcut._model.graph import PRODUCT, Graph, Subexpr, ancestry
from jaxcut._operators.table import CODES

# The most values of a whole exponent that are written out, one case for each.
MAX_CASES = 64


def of_nonnegative(x: Expression, y: Expression, mark: float = 0.0) -> Expression:
    """exp(y log x). With a mark on the logarithm, at x = 0 that is 0 for y > 0, and 1 for y = 0."""
    if not mark or (mark == CLOSED_LOG and _is_multiple(y, x)):
        return (y * x.apply("log")).apply("exp")
    log = x.registry.add(Subexpr(CODES["log"], (x.subexpr(),), parameter=mark))
    product = x.registry.add(Subexpr(PRODUCT, tuple(sorted((y.subexpr(), log)))))
    return Expression(x.registry, [(product, 1.0)]).apply("exp")


def by_cases(x: Expression, y: Expression, values: Iterable[int], may_vanish: bool) -> Expression:
    """For a y that takes only these whole values. A case that is off has no pole or overflow."""
    cases = []
    for k in values:
        is_on = (1 - abs(y - k)).maximum(0)
        base = is_on * x + abs(y - k).minimum(1) if may_vanish else x
        cases.append((is_on * x) ** k if k > 0 else is_on * base**k)
    return Expression(x.registry, [(case, 1.0) for case in cases])


def of_any_sign(x: Expression, y: Expression, dtype: np.dtype) -> Expression:
    """|x| ** y, times cos(π y) where x < 0. It equals x ** y wherever that is defined."""
    if x.registry.subexprs[x.subexpr()].kind in (CODES["abs"], CODES["exp"]):
        return of_nonnegative(x, y)
    below = (-x).maximum(0)
    is_negative = below.minimum(1)
    for _ in range(3):  # Three such factors take every positive float past 1.
        is_negative = (2.0 ** (np.finfo(dtype).maxexp // 2 - 8) * is_negative).minimum(1)
    if y.subexpr() == x.subexpr():
        exponent = x.maximum(0).apply("xlogx") - below.apply("xlogx")
    else:
        exponent = y * abs(x).apply("log")
    return exponent.apply("exp") * (1 + is_negative * ((math.pi * y).apply("cos") - 1))


def check_powers(graph: Graph, names: Sequence[str]) -> None:
    """A model with a `PARTIAL_LOG` can be read and written, but no bound or cut would hold."""
    is_partial = np.frombuffer(graph.structure.parameter) == PARTIAL_LOG
    if not len(logs := np.flatnonzero(is_partial & (graph.kind == CODES["log"]))):
        return
    log, subexprs = int(logs[0]), graph.structure.graph().subexprs
    exponent = sum(next(x.operands for x in subexprs if log in x.operands)) - log

    def words(index: int) -> str:
        own = [i for i in ancestry(subexprs, [index]) if i < len(names)]
        listed = ", ".join(repr(names[i]) for i in own[:3]) + ", ..." * (len(own) > 3)
        return listed if own == [index] else f"a function of {listed}"

    raise ModelError(
        f"the power of {words(subexprs[log].operands[0])} to the variable exponent "
        f"{words(exponent)} is defined for only some exponents where its base is negative or "
        "zero: keep the base above 0, or make the exponent an integer of at most "
        f"{MAX_CASES} values"
    )


def _is_multiple(y: Expression, x: Expression) -> bool:
    """Then y log x is one function, which is defined at zero."""
    terms, constant = y.flatten()
    return terms.keys() == {x.subexpr()} and not constant
