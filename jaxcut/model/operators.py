"""The table of univariate operators. Intervals, envelopes and front ends all read it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcut.model.graph import Node

INF, PI = math.inf, math.pi
Formula = Callable[[Array, Array], Array]


class Shape(NamedTuple):
    """What is known about the graph of an operator: floats in the table, arrays in a kernel.

    Attributes:
        lower, upper: The closure of the domain.
        least, greatest: The closure of the range.
        left, right: The curvature on each side of `centre`: 1 is convex and -1 concave.
        centre: Where the curvature may change. It does so again every half `period`.
        period: Zero if the operator is not periodic.
        trough: Where `least` is reached inside the domain, or NaN.
        pole: 1 if there is a pole: at zero, or half a period from `centre`.
        mirror: 1 if f(-x) = f(x) and -1 if f(-x) = -f(x), where that makes a second branch.
        direction: 1 if the branch that `inverse` covers rises, -1 if it falls, 0 with no inverse.
        ulps: A bound on the relative error of each formula, in machine epsilons.
        slack: A bound on the further, absolute error of the derivative, in machine epsilons.
    """

    lower: Any = -INF
    upper: Any = INF
    least: Any = -INF
    greatest: Any = INF
    left: Any = 1
    right: Any = 1
    centre: Any = 0
    period: Any = 0
    trough: Any = math.nan
    pole: Any = 0
    mirror: Any = 0
    direction: Any = 1
    ulps: Any = 16
    slack: Any = 0


class Operator(NamedTuple):
    """One operator. Each formula takes the operand and a parameter, such as the exponent."""

    name: str
    value: Formula
    derivative: Formula
    inverse: Formula | None
    shape: Callable[[float], Shape]


def _power_shape(p: float) -> Shape:
    pole, direction = int(p < 0), 1 if p > 0 else -1
    if not p.is_integer():
        bend = -1 if 0 < p < 1 else 1
        return Shape(lower=0, least=0, left=bend, right=bend, pole=pole, direction=direction)
    if p % 2:
        return Shape(left=-1, pole=pole, mirror=-1, direction=direction)
    return Shape(least=0, trough=math.nan if pole else 0, pole=pole, mirror=1, direction=direction)


def _small_power(x: Array, p: Array) -> Array:
    """x ** p by repeated squaring, for a whole p below 16 in size. It errs by under 8 epsilons."""
    bits, result = jnp.abs(p).astype(jnp.int32), jnp.ones_like(x)
    for bit in (1, 2, 4, 8):
        result, x = jnp.where(bits & bit > 0, result * x, result), x * x
    return jnp.where(p < 0, 1 / result, result)


def _power(power: Formula) -> Operator:
    return Operator(
        "power", power, lambda x, p: p * power(x, p - 1), lambda y, p: y ** (1 / p), _power_shape
    )


def _entry(
    name: str,
    value: Callable[[Array], Array],
    derivative: Callable[[Array], Array],
    inverse: Callable[[Array], Array] | None,
    **facts: float,
) -> Operator:
    """An operator that has no parameter."""
    shape = Shape(**{"direction": int(inverse is not None), **facts})
    undo = None if inverse is None else lambda y, _: inverse(y)
    return Operator(name, lambda x, _: value(x), lambda x, _: derivative(x), undo, lambda _: shape)


def _atan(x: Array) -> Array:
    """In jaxlib 0.10.2, `arctan` and `arctan2(x, 1)` return wrong numbers once vectorised."""
    return jnp.arctan2(2 * x, 2)


def _tanh_slope(x: Array) -> Array:
    tail = jnp.exp(math.log(4) - 2 * jnp.abs(x))
    return tail / (1 + tail / 4) ** 2


def _asin_slope(x: Array) -> Array:
    return 1 / jnp.sqrt((1 - x) * (1 + x))


# In float64, XLA's log1p and atanh are off by up to 111 machine epsilons near 0.414, and so is
# what is made of them. No other function is off by 4.
_ATANH_ULPS = 256
_CONCAVE = {"left": -1, "right": -1}
_UNIT_DOMAIN = {"lower": -1, "upper": 1}
_UNIT_RANGE = {"least": -1, "greatest": 1}
_HALF_TURN = {"least": -PI / 2, "greatest": PI / 2}
_WAVE = {"right": -1, "period": 2 * PI, **_UNIT_RANGE}

# fmt: off
OPERATORS: tuple[Operator, ...] = (
    _power(jnp.power),
    _entry("exp", jnp.exp, jnp.exp, jnp.log, least=0),
    _entry("log", jnp.log, lambda x: 1 / jnp.abs(x), jnp.exp, lower=0, **_CONCAVE),
    _entry("xlogx", lambda x: x * jnp.log(jnp.where(x == 0, 1, x)), lambda x: jnp.log(x) + 1, None,
           lower=0, least=-1 / math.e, trough=1 / math.e, slack=16),
    _entry("abs", jnp.abs, jnp.sign, jnp.abs, least=0, trough=0, mirror=1, ulps=0),
    _entry("sin", jnp.sin, jnp.cos, None, trough=-PI / 2, **_WAVE),
    _entry("cos", jnp.cos, lambda x: -jnp.sin(x), None, centre=-PI / 2, trough=-PI, **_WAVE),
    _entry("tanh", jnp.tanh, _tanh_slope, jnp.arctanh, right=-1,
           ulps=_ATANH_ULPS, **_UNIT_RANGE),
    _entry("log10", jnp.log10, lambda x: 1 / jnp.abs(x) / math.log(10), lambda y: 10**y, lower=0,
           **_CONCAVE),
    _entry("tan", jnp.tan, lambda x: 1 + jnp.tan(x) ** 2, None, left=-1, period=PI, pole=1),
    _entry("sinh", jnp.sinh, jnp.cosh, jnp.arcsinh, left=-1),
    _entry("cosh", jnp.cosh, jnp.sinh, jnp.arccosh, least=1, trough=0, mirror=1),
    _entry("asin", jnp.arcsin, _asin_slope, jnp.sin, left=-1, **_UNIT_DOMAIN, **_HALF_TURN),
    _entry("acos", jnp.arccos, lambda x: -_asin_slope(x), jnp.cos, right=-1, direction=-1,
           least=0, greatest=PI, **_UNIT_DOMAIN),
    _entry("atan", _atan, lambda x: 1 / (1 + x * x), jnp.tan, right=-1, **_HALF_TURN),
    _entry("asinh", jnp.arcsinh, lambda x: 1 / jnp.hypot(x, 1), jnp.sinh, right=-1),
    _entry("acosh", jnp.arccosh, lambda x: 1 / jnp.sqrt(x - 1) / jnp.sqrt(x + 1), jnp.cosh,
           lower=1, least=0, **_CONCAVE),
    _entry("atanh", jnp.arctanh, lambda x: 1 / ((1 - x) * (1 + x)), jnp.tanh, left=-1,
           ulps=_ATANH_ULPS, **_UNIT_DOMAIN),
    _entry("softplus", jax.nn.softplus, jax.nn.sigmoid, None, least=0, ulps=_ATANH_ULPS),
    _entry("erf", jax.lax.erf, lambda x: 2 / math.sqrt(PI) * jnp.exp(-x * x), None, right=-1,
           **_UNIT_RANGE),
)
# fmt: on
CODES = {operator.name: code for code, operator in enumerate(OPERATORS)}

# The power of a graph whose exponents are all among these. It vectorises, and `pow` does not.
SMALL_EXPONENTS, SMALL_POWER = range(-14, 16), "small power"
_FORMULAS = {operator.name: operator for operator in OPERATORS} | {
    SMALL_POWER: _power(_small_power)
}

# A kernel evaluates the power and all of each set that it needs. So models share kernels, and a
# polynomial does not pay for the trigonometric functions. An operator in no set is its own.
COMPILED_TOGETHER = (
    ("exp", "log", "xlogx", "abs"),
    ("sin", "cos"),
    ("sinh", "cosh", "asinh", "acosh", "atanh"),
    ("tan", "asin", "acos", "atan"),
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curves:
    """An array of univariate operators held as data, so that one kernel serves any mix of them.

    The terms' axes broadcast against the trailing axes of an operand.
    """

    code: Int[Array, "*terms"]
    parameter: Float[Array, "*terms"]
    facts: Float[Array, "fields *terms"]
    compiled: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        kind: Int[np.ndarray, "*terms"],
        parameter: Float[np.ndarray, "*terms"],
        graph: Sequence[Node] = (),
    ) -> Self:
        """Look nodes up in the table, on the host. A square stands in for any other kind.

        The operators of the whole `graph` are compiled too, so that its tables share kernels.
        """
        code, parameter = np.maximum(kind, 0), np.where(kind >= 0, parameter, 2.0)
        pairs, which = np.unique(code.ravel() + 1j * parameter.ravel(), return_inverse=True)
        distinct = [(int(pair.real), pair.imag) for pair in pairs.tolist()]
        facts = np.array([OPERATORS[c].shape(p) for c, p in distinct], float)
        facts = facts[which].T.reshape(len(Shape._fields), *code.shape)
        used = {*distinct}
        used |= {(node.kind, node.parameter) for node in graph if node.kind >= 0}
        names = {OPERATORS[c].name for c, _ in used}
        names = names.union(*(together for together in COMPILED_TOGETHER if names & {*together}))
        is_small = all(p in SMALL_EXPONENTS for c, p in used if c == CODES["power"])
        others = (operator.name for operator in OPERATORS[1:] if operator.name in names)
        leaves: Any = code.astype(np.int32), parameter, facts
        power = SMALL_POWER if is_small else "power"
        return cls(leaves[0], leaves[1], leaves[2], (power, *others))

    @property
    def shape(self) -> Shape:
        return Shape(*self.facts)

    def value(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self._apply(lambda operator, p: operator.value(x, p))

    def tangent(
        self, x: Float[Array, "*shape"]
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The value and the derivative."""
        return self._apply(lambda op, p: (op.value(x, p), op.derivative(x, p)))

    def inverse(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The inverse, of the right-hand branch if there are two, or y where there is none."""
        return self._apply(lambda op, p: y if op.inverse is None else op.inverse(y, p))

    def error(self, result: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """A bound on the rounding error in the result of a formula, underflow apart.

        The logarithm covers a rounded exponent, and formulas that XLA routes through `exp`.
        """
        size = jnp.abs(jax.lax.stop_gradient(result))
        size = jnp.where(jnp.isfinite(size), size, 0)
        info = jnp.finfo(result.dtype)
        bits = jax.lax.bitcast_convert_type(size, np.dtype(f"int{info.bits}"))
        log2 = jnp.abs((bits >> info.nmant) - (info.maxexp - 1)).astype(result.dtype)
        return size * (self.shape.ulps * (1 + log2 / 10) * info.eps)

    def slope_error(self, slope: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The same for a derivative, underflow included, which a power's exponent magnifies."""
        info = jnp.finfo(slope.dtype)
        underflow = (1 + jnp.abs(self.parameter)) * info.tiny
        return self.error(slope) + self.shape.slack * info.eps + underflow

    def _apply(self, formula: Callable[[Operator, Array], Any]) -> Any:
        """Each element's own operator's result."""
        power, *others = (_FORMULAS[name] for name in self.compiled)
        result = formula(power, self.parameter)
        for operator in others:
            choose = functools.partial(jnp.where, self.code == CODES[operator.name])
            result = jax.tree.map(choose, formula(operator, self.parameter), result)
        return result
