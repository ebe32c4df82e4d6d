"""What JAX's primitives by element, and its library's functions, do to symbols."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcut._formats.tracing.choices import (
    at_least,
    both,
    either,
    equal,
    greater,
    is_undefined,
    negated,
    select,
)
from jaxcut._formats.tracing.symbols import Symbol, by_element, together
from jaxcut._model.errors import ModelError
from jaxcut._operators.array_table import ARRAY_OPERATORS

Rule = Callable[..., Any]

# Up to this many different constant exponents in one array are each an operator.
MAX_EXPONENTS = 16


def power(base: Any, exponent: Any) -> Symbol:
    x, y = together(base, exponent)
    tape = x.tape
    if tape.purpose == "parameters" and y.is_constant and y.known is None:
        return by_element("signed_power", x, y, Symbol.of(tape, tape.data[y.slot] % 2 == 1))
    if tape.purpose != "arrays":
        return by_element("power", x, y)
    if y.known is not None and len(distinct := np.unique(y.known)) <= MAX_EXPONENTS:
        if not np.isfinite(distinct).all():
            raise ModelError("an exponent is NaN or infinite")
        powers = ((y.known == p, x**p) for p in distinct.tolist())
        return functools.reduce(lambda rest, own: select(*own, rest), powers, x)
    # As 0 ** y is not exp(y log 0) at y = 0, zeros are kept out of the logarithm.
    is_zero = equal(x, 0.0) if x.is_constant else equal(y, 0.0) if y.is_constant else 0.0
    size = (y * abs(select(is_zero, 1.0, x)).apply("log").bare).apply("exp")
    if x.is_constant:
        size = select(is_zero, at_least(0.0, y).failing(greater(0.0, y)), size)
    signed = (size * (math.pi * y).apply("cos")).failing(
        greater(abs((math.pi * y).apply("sin")), 1e-12)
    )
    return select(greater(0.0, x), signed, size).failing(x.undefined, y.undefined)


def _sign(x: Symbol) -> Symbol:
    return (greater(x, 0.0) - greater(0.0, x)).failing(x.undefined)


def _atan2(y: Symbol, x: Symbol) -> Symbol:
    """By the smaller quotient, so that only the negative x axis is a jump."""
    side = select(at_least(y, 0.0), 1.0, -1.0)
    flat = (y / select(equal(x, 0.0), 1.0, x)).apply("atan") + greater(0.0, x) * side * math.pi
    steep = side * (math.pi / 2) - (x / select(equal(y, 0.0), 1.0, y)).apply("atan")
    return select(greater(abs(y), abs(x)), steep, flat).maximum(-math.pi).minimum(math.pi)


def _lgamma(x: Symbol) -> Symbol:
    """Left of zero, by Euler's reflection."""
    wave = abs((math.pi * x).apply("sin")).apply("log")
    left = math.log(math.pi) - wave.bare - (1 - x).apply("lgamma").bare
    return select(at_least(x, 0.0), x.apply("lgamma").bare, left).failing(x.undefined)


def _times_log(p: Symbol, q: Symbol) -> Symbol:
    if p.is_same(q):
        return p.apply("xlogx")
    if not p.is_constant or (p.tape.purpose == "parameters" and p.known is None):
        return p * q.apply("log")
    return p * select(equal(p, 0.0), 1.0, q).apply("log")


def _normal_cdf(x: Symbol) -> Symbol:
    return (x * -math.sqrt(0.5)).apply("erfc") * 0.5


def interpolated(x: Symbol, knots: np.ndarray, values: Symbol, left: Any, right: Any) -> Symbol:
    """`interp` as a sum of hinges. An end is a value, "extrapolate" or None for level."""
    if not (np.diff(knots) > 0).all():
        raise ModelError("its knots must rise strictly: write a jump with where")
    slopes = (values[1:] - values[:-1]) / np.diff(knots)
    count = len(knots)
    ahead, behind = (np.arange(count) - k for k in (0, 1))
    goes_on = [isinstance(end, str) for end in (left, right)]

    def slope(pieces: np.ndarray) -> Symbol:
        is_used = ((pieces >= 0) | goes_on[0]) & ((pieces < count - 1) | goes_on[1])
        return slopes[pieces.clip(0, count - 2)] * is_used

    hinges = (x.broadcast((*x.shape, count), range(x.ndim)) - knots).maximum(0.0)
    result = values[0] + (hinges * (slope(ahead) - slope(behind))).reduced("sum", [x.ndim])
    if goes_on[0]:
        result = result + slopes[0] * (x - knots[0])
    for end, is_beyond in ((left, greater(knots[0], x)), (right, greater(x, knots[-1]))):
        result = result if isinstance(end, str | None) else select(is_beyond, end, result)
    return result


# All operands arrive as symbols of one shape.
BY_ELEMENT: dict[str, Rule] = {
    **{x.jax: operator.methodcaller("apply", x.name) for x in ARRAY_OPERATORS.values() if x.jax},
    "sqrt": lambda x: x**0.5,
    "rsqrt": lambda x: x**-0.5,
    "square": lambda x: x**2,
    "log1p": lambda x: (1 + x).apply("log"),
    "expm1": lambda x: x.apply("exp") - 1,
    "exp2": lambda x: (x * math.log(2)).apply("exp"),
    "log2": lambda x: x.apply("log") / math.log(2),
    "polynomial": lambda x, *rising: functools.reduce(lambda p, c: p * x + c, rising[::-1]),
    "lgamma": _lgamma,
    "sign": _sign,
    "atan2": _atan2,
    "neg": operator.neg,
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": power,
    "max": Symbol.maximum,
    "min": Symbol.minimum,
    "clamp": lambda lower, x, upper: x.maximum(lower).minimum(upper),
    "gt": greater,
    "ge": at_least,
    "lt": lambda p, q: greater(q, p),
    "le": lambda p, q: at_least(q, p),
    "eq": equal,
    "ne": lambda p, q: negated(equal(p, q)),
    "is_finite": lambda x: negated(is_undefined(x)),
}
ON_TRUTHS: dict[str, Rule] = {
    "and": both,
    "or": either,
    "not": negated,
    "xor": lambda p, q: select(p, negated(q), q),
}
# JAX's own functions, whose code guards against overflow or gains digits with branches.
LIBRARY: dict[str, Rule] = {
    "logaddexp": lambda p, q: q + (p - q).apply("softplus"),
    "hypot": lambda p, q: (p**2 + q**2) ** 0.5,
    "xlogy": _times_log,
    "xlog1py": lambda p, q: _times_log(p, 1 + q),
    "elu": lambda x, alpha=1.0: x.maximum(0.0) + alpha * (x.minimum(0.0).apply("exp") - 1),
    "logit": lambda x: (x / (1 - x)).apply("log"),
    "soft_sign": lambda x: x / (abs(x) + 1),
    "squareplus": lambda x, b=4.0: (x + (x**2 + b) ** 0.5) / 2,
    "hard_tanh": lambda x: x.maximum(-1.0).minimum(1.0),
    "sinc": lambda x: x.apply("sinc"),
    "ndtr": _normal_cdf,
    "log_ndtr": lambda x, *_: _normal_cdf(x).apply("log").bare.failing(x.undefined),
}
