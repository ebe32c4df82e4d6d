"""The table of univariate operators. Intervals, envelopes and front ends all read it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.trees import STATIC, pytree
from jaxcut._backend.types import Array, Float, Int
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
    bits, result = xp.abs(p).astype(xp.int32), xp.ones_like(x)
    for bit in (1, 2, 4, 8):
        result, x = xp.where(bits & bit > 0, result * x, result), x * x
    return xp.where(p < 0, 1 / result, result)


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


def _call(name: str) -> Callable[..., Array]:
    """The function of this name, on the back end that is in force when it is called."""
    return lambda *arrays: getattr(xp, name)(*arrays)


def _atan(x: Array) -> Array:
    """In jaxlib 0.10.2, `arctan` and `arctan2(x, 1)` return wrong numbers once vectorised."""
    return xp.arctan2(2 * x, 2)


def _tanh_slope(x: Array) -> Array:
    tail = xp.exp(math.log(4) - 2 * xp.abs(x))
    return tail / (1 + tail / 4) ** 2


def _asin_slope(x: Array) -> Array:
    return 1 / xp.sqrt((1 - x) * (1 + x))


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
    _power(_call("power")),
    _entry("exp", _call("exp"), _call("exp"), _call("log"), least=0),
    _entry("log", _call("log"), lambda x: 1 / xp.abs(x), _call("exp"), lower=0, **_CONCAVE),
    _entry("xlogx", lambda x: x * xp.log(xp.where(x == 0, 1, x)), lambda x: xp.log(x) + 1, None,
           lower=0, least=-1 / math.e, trough=1 / math.e, slack=16),
    _entry("abs", _call("abs"), _call("sign"), _call("abs"), least=0, trough=0, mirror=1, ulps=0),
    _entry("sin", _call("sin"), _call("cos"), None, trough=-PI / 2, **_WAVE),
    _entry("cos", _call("cos"), lambda x: -xp.sin(x), None, centre=-PI / 2, trough=-PI, **_WAVE),
    _entry("tanh", _call("tanh"), _tanh_slope, _call("arctanh"),
           right=-1, ulps=_ATANH_ULPS, **_UNIT_RANGE),
    _entry("log10", _call("log10"), lambda x: 1 / xp.abs(x) / math.log(10), lambda y: 10**y,
           lower=0, **_CONCAVE),
    _entry("tan", _call("tan"), lambda x: 1 + xp.tan(x) ** 2, None, left=-1,
           period=PI, pole=1),
    _entry("sinh", _call("sinh"), _call("cosh"), _call("arcsinh"), left=-1),
    _entry("cosh", _call("cosh"), _call("sinh"), _call("arccosh"), least=1, trough=0, mirror=1),
    _entry("asin", _call("arcsin"), _asin_slope, _call("sin"), left=-1,
           **_UNIT_DOMAIN, **_HALF_TURN),
    _entry("acos", _call("arccos"), lambda x: -_asin_slope(x), _call("cos"), right=-1, direction=-1,
           least=0, greatest=PI, **_UNIT_DOMAIN),
    _entry("atan", _atan, lambda x: 1 / (1 + x * x), _call("tan"), right=-1, **_HALF_TURN),
    _entry("asinh", _call("arcsinh"), lambda x: 1 / xp.hypot(x, 1), _call("sinh"), right=-1),
    _entry("acosh", _call("arccosh"), lambda x: 1 / xp.sqrt(x - 1) / xp.sqrt(x + 1), _call("cosh"),
           lower=1, least=0, **_CONCAVE),
    _entry("atanh", _call("arctanh"), lambda x: 1 / ((1 - x) * (1 + x)), _call("tanh"), left=-1,
           ulps=_ATANH_ULPS, **_UNIT_DOMAIN),
    _entry("softplus", _call("softplus"), _call("sigmoid"), None, least=0, ulps=_ATANH_ULPS),
    _entry("erf", _call("erf"), lambda x: 2 / math.sqrt(PI) * xp.exp(-x * x), None, right=-1,
           **_UNIT_RANGE),
)
# fmt: on
CODES = {operator.name: code for code, operator in enumerate(OPERATORS)}
# The parameters of the logarithm in x ** y = exp(y log x). With either, x may be zero, where it is
# not undefined but below every number. With the second, that form still lacks points of x ** y.
CLOSED_LOG, PARTIAL_LOG = 1.0, 2.0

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


def is_closed_log(node: Node) -> bool:
    return node.kind == CODES["log"] and node.parameter >= CLOSED_LOG


@functools.lru_cache(maxsize=1024)
@np.errstate(all="ignore")
def poles(kind: int, parameter: float) -> tuple[float, ...]:
    """Where an operator is infinite, and so undefined, among zero and the ends of its domain."""
    if kind < 0 or is_closed_log(Node(kind, parameter=parameter)):
        return ()
    shape = OPERATORS[kind].shape(parameter)
    x = np.array([x for x in {0.0, shape.lower, shape.upper} if math.isfinite(x)], float)
    with on_numpy():
        values = OPERATORS[kind].value(xp.asarray(x), xp.asarray(parameter))
    return tuple(x[np.isinf(values)].tolist())


@pytree
@dataclasses.dataclass(frozen=True)
class Curves:
    """An array of univariate operators held as data, so that one kernel serves any mix of them.

    The terms' axes broadcast against the trailing axes of an operand.
    """

    code: Int[Array, "*terms"]
    parameter: Float[Array, "*terms"]
    facts: Float[Array, "fields *terms"]
    compiled: tuple[str, ...] = dataclasses.field(metadata=STATIC)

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
        size = xp.abs(xp.stop_gradient(result))
        size = xp.where(xp.isfinite(size), size, 0)
        info = xp.finfo(result.dtype)
        bits = xp.bitcast(size, np.dtype(f"int{info.bits}"))
        log2 = xp.abs((bits >> info.nmant) - (info.maxexp - 1)).astype(result.dtype)
        return size * (self.shape.ulps * (1 + log2 / 10) * float(info.eps))

    def slope_error(self, slope: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The same for a derivative, underflow included, which a power's exponent magnifies."""
        info = xp.finfo(slope.dtype)
        underflow = (1 + xp.abs(self.parameter)) * info.tiny
        return self.error(slope) + self.shape.slack * info.eps + underflow

    def _apply(self, formula: Callable[[Operator, Array], Any]) -> Any:
        """Each element's own operator's result."""
        power, *others = (_FORMULAS[name] for name in self.compiled)
        if xp.is_numpy:
            # What is not compiled need not be shared, so only the operators at hand are evaluated.
            codes = sorted({*self.code.ravel().tolist()})
            power, *others = (OPERATORS[code] if code else power for code in codes)
        result = formula(power, self.parameter)
        for operator in others:
            choose = functools.partial(xp.where, self.code == CODES[operator.name])
            result = xp.tree_map(choose, formula(operator, self.parameter), result)
        return result
