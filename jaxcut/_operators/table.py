"""The univariate operators, an entry for each. Every kernel, reader and writer reads this."""

import math
from collections.abc import Callable

from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array
from jaxcut._operators.entry import Formula, Operator, Shape, Sizes, entry

PI = math.pi


def _power_shape(p: float) -> Shape:
    pole, direction = int(p < 0), 1 if p > 0 else -1
    if not p.is_integer():
        bend = -1 if 0 < p < 1 else 1
        return Shape(lower=0, least=0, left=bend, right=bend, pole=pole, direction=direction)
    if p % 2:
        return Shape(left=-1, pole=pole, mirror=-1, direction=direction)
    return Shape(least=0, trough=math.nan if pole else 0, pole=pole, mirror=1, direction=direction)


def _power_third(x: Sizes, _: Sizes, p: float) -> Array:
    return abs(p * (p - 1) * (p - 2)) * (x.most if p > 3 else x.least) ** (p - 3)


def power_entry(power: Formula) -> Operator:
    formulas = power, lambda x, p: p * power(x, p - 1), lambda y, p: y ** (1 / p)
    return Operator("power", *formulas, _power_shape, third=_power_third)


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


def _tanh_third(_: Sizes, y: Sizes, __: float) -> Array:
    """It is 2 s |3 s - 2| for the slope s."""
    s = (1 - y.least) * (1 + y.least)
    return xp.maximum(2 * s * (3 * s - 2), xp.minimum(4 * s, 2 / 3))


def _asin_third(x: Sizes, *_: object) -> Array:
    return (1 + 2 * x.most**2) * _asin_slope(x.most) ** 5


def _erf_third(x: Sizes, *_: object) -> Array:
    """It is a multiple of |2 x² - 1| exp(-x²), which falls beyond 1.23."""
    square = xp.minimum(x.least, 30) ** 2
    return 4 / math.sqrt(PI) * xp.minimum(1, (2 * square + 1) * xp.exp(-square))


# In float64, XLA's log1p and atanh are off by up to 111 machine epsilons near 0.414, and so is
# what is made of them. No other function is off by 4.
_ATANH_ULPS = 256
_CONCAVE = {"left": -1, "right": -1}
_UNIT_DOMAIN = {"lower": -1, "upper": 1}
_UNIT_RANGE = {"least": -1, "greatest": 1}
_HALF_TURN = {"least": -PI / 2, "greatest": PI / 2}
_WAVE = {"right": -1, "period": 2 * PI, **_UNIT_RANGE, "third": lambda *_: 1.0}

# A subexpression stores its operator's place here, so a new entry goes last.
# fmt: off
OPERATORS: tuple[Operator, ...] = (
    power_entry(_call("power")),
    entry("exp", _call("exp"), _call("exp"), _call("log"), least=0, nl=44,
          third=lambda x, y, _: y.most),
    entry("log", _call("log"), lambda x: 1 / xp.abs(x), _call("exp"), lower=0, **_CONCAVE, nl=43,
          third=lambda x, y, _: 2 / x.least**3),
    entry("xlogx", lambda x: x * xp.log(xp.where(x == 0, 1, x)), lambda x: xp.log(x) + 1, None,
          lower=0, least=-1 / math.e, trough=1 / math.e, slack=16,
          definition=lambda m, x: x * m.log(x), exact=lambda m, x: x if x == 0 else x * m.log(x),
          third=lambda x, y, _: 1 / x.least**2),
    entry("abs", _call("abs"), _call("sign"), _call("abs"), least=0, trough=0, mirror=1, ulps=0,
          definition=lambda _, x: abs(x), numpy="absolute", nl=15),
    entry("sin", _call("sin"), _call("cos"), None, trough=-PI / 2, **_WAVE, nl=41),
    entry("cos", _call("cos"), lambda x: -xp.sin(x), None, centre=-PI / 2, trough=-PI, **_WAVE,
          nl=46),
    entry("tanh", _call("tanh"), _tanh_slope, _call("arctanh"),
          right=-1, ulps=_ATANH_ULPS, **_UNIT_RANGE, nl=37, third=_tanh_third),
    entry("log10", _call("log10"), lambda x: 1 / xp.abs(x) / math.log(10), lambda y: 10**y,
          lower=0, **_CONCAVE, nl=42, third=lambda x, y, _: 0.87 / x.least**3),
    entry("tan", _call("tan"), lambda x: 1 + xp.tan(x) ** 2, None, left=-1, period=PI, pole=1,
          nl=38, third=lambda x, y, _: 2 * (1 + y.most**2) * (1 + 3 * y.most**2)),
    entry("sinh", _call("sinh"), _call("cosh"), _call("arcsinh"), left=-1, nl=40,
          third=lambda x, y, _: 1 + y.most),
    entry("cosh", _call("cosh"), _call("sinh"), _call("arccosh"), least=1, trough=0, mirror=1,
          nl=45, third=lambda x, y, _: y.most),
    entry("asin", _call("arcsin"), _asin_slope, _call("sin"), left=-1,
          **_UNIT_DOMAIN, **_HALF_TURN, numpy="arcsin", nl=51, third=_asin_third),
    entry("acos", _call("arccos"), lambda x: -_asin_slope(x), _call("cos"), right=-1, direction=-1,
          least=0, greatest=PI, **_UNIT_DOMAIN, numpy="arccos", nl=53, third=_asin_third),
    entry("atan", _atan, lambda x: 1 / (1 + x * x), _call("tan"), right=-1, **_HALF_TURN,
          numpy="arctan", nl=49,
          third=lambda x, y, _: 2 * xp.minimum(1, 3 / (1 + x.least**2) ** 2)),
    entry("asinh", _call("arcsinh"), lambda x: 1 / xp.hypot(x, 1), _call("sinh"), right=-1,
          numpy="arcsinh", nl=50, third=lambda x, y, _: xp.minimum(1, 2 / (1 + x.least**2) ** 1.5)),
    entry("acosh", _call("arccosh"), lambda x: 1 / xp.sqrt(x - 1) / xp.sqrt(x + 1), _call("cosh"),
          lower=1, least=0, **_CONCAVE, numpy="arccosh", nl=52,
          third=lambda x, y, _: (2 + 1 / x.least**2) / (x.least - 1) ** 2.5 / x.least**0.5),
    entry("atanh", _call("arctanh"), lambda x: 1 / ((1 - x) * (1 + x)), _call("tanh"), left=-1,
          ulps=_ATANH_ULPS, **_UNIT_DOMAIN, numpy="arctanh", nl=47,
          third=lambda x, y, _: 8 / ((1 - x.most) * (1 + x.most)) ** 3),
    entry("softplus", _call("softplus"), _call("sigmoid"), None, least=0, ulps=_ATANH_ULPS,
          definition=lambda m, x: m.log(1 + m.exp(x)),
          exact=lambda m, x: x / 2 + abs(x) / 2 + m.log1p(m.exp(-abs(x))),
          third=lambda x, y, _: xp.minimum(xp.exp(-x.least), 0.0963)),
    entry("erf", _call("erf"), lambda x: 2 / math.sqrt(PI) * xp.exp(-x * x), None, right=-1,
          **_UNIT_RANGE, third=_erf_third),
)
# fmt: on
CODES = {operator.name: code for code, operator in enumerate(OPERATORS)}
