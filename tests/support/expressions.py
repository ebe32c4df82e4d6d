"""Seeded random expressions, written once for `jax.numpy`, Arb and MC++."""

import types

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from flint import arb

from jaxcut._verify import exact_numbers

NAMES = ["exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "sinh", "cosh", "asin", "acos", "atan"]


def _library(module, **others):
    return types.SimpleNamespace(**{name: getattr(module, name) for name in NAMES}, **others)


JAX = _library(
    jnp,
    abs=abs,
    max=jnp.maximum,
    min=jnp.minimum,
    erf=jax.lax.erf,
    xlogx=lambda e: jax.scipy.special.xlogy(e, e),
)
# Arb's intervals. Outside a domain they are NaN, which passes every test.
EXACT = _library(
    arb,
    abs=abs,
    max=exact_numbers.larger,
    min=lambda p, q: -exact_numbers.larger(-p, -q),
    erf=arb.erf,
    xlogx=lambda e: e if e == 0 else e * e.log(),
)


def mcpp_library(pymcpp):
    return _library(
        pymcpp, abs=pymcpp.fabs, max=pymcpp.max, min=pymcpp.min, erf=pymcpp.erf, xlogx=pymcpp.xlog
    )


# Each is defined wherever interval arithmetic may place its operand. Constants are dyadic, so that
# every precision has the same function.
UNARY = [
    lambda m, e: e**2,
    lambda m, e: e**3,
    lambda m, e: m.exp(0.25 * e),
    lambda m, e: m.log(e**2 + 0.5),
    lambda m, e: (e**2 + 0.25) ** 0.75,
    lambda m, e: m.sin(e),
    lambda m, e: m.tanh(e),
    lambda m, e: m.abs(e - 0.25),
]
BINARY = [
    lambda m, p, q: p * q,
    lambda m, p, q: p * q,
    lambda m, p, q: (p - 0.75) * (1.25 - 2 * q),
    lambda m, p, q: 0.5 * p - 1.5 * q + 0.125,
    lambda m, p, q: p / (1 + q**2),
    lambda m, p, q: m.max(p, q),
    lambda m, p, q: m.min(p, q + 0.5),
]
# These have poles, domains or vertical tangents.
RISKY = [
    lambda m, e: m.log(e),
    lambda m, e: m.sqrt(e),
    lambda m, e: 1 / e,
    lambda m, e: e**-2,
    lambda m, e: m.tan(e),
    lambda m, e: m.asin(e),
    lambda m, e: m.xlogx(e),
]
VARIABLES = 3


def expression(rng, depth):
    """A function of a library and a list of variables."""
    if depth == 0:
        i = rng.integers(VARIABLES)
        return lambda m, x: x[i]
    if rng.random() < 0.4:
        unary, inner = UNARY[rng.integers(len(UNARY))], expression(rng, depth - 1)
        return lambda m, x: unary(m, inner(m, x))
    binary = BINARY[rng.integers(len(BINARY))]
    p, q = expression(rng, depth - 1), expression(rng, rng.integers(depth))
    return lambda m, x: binary(m, p(m, x), q(m, x))


def expressions(seed, count):
    rng = np.random.default_rng(seed)
    return [expression(rng, rng.integers(2, 5)) for _ in range(count)]


def risky_expressions(seed):
    """Each risky operator on a variable or an expression, and joined with another."""
    rng = np.random.default_rng(seed)

    def around(unary):
        binary = BINARY[rng.integers(len(BINARY))]
        p, q = (expression(rng, depth) for depth in rng.integers(2, size=2))
        return lambda m, x: binary(m, unary(m, p(m, x)), q(m, x))

    return list(map(around, RISKY * 2))


def as_vector(functions):
    return lambda x: jnp.stack([f(JAX, x) for f in functions])


def boxes(seed, count, points, dtype=float, reach=2.0, variables=VARIABLES):
    """Points of shape (boxes, points, variables), and their boxes with an axis of one for points.

    Many bounds and points are round numbers, ends or ties, and some boxes are thin or flat.
    """
    rng = np.random.default_rng(seed)
    ends = rng.uniform(-reach, reach, (2, count, 1, variables))
    ends = np.where(rng.random((count, 1, 1)) < 0.3, np.round(ends), ends)
    lower, upper = np.sort(ends, axis=0)
    upper = lower + (upper - lower) * rng.choice([1] * 9 + [1e-3, 1e-9, 0], lower.shape)
    lower, upper = lower.astype(dtype), upper.astype(dtype)
    share = rng.random((count, points, variables))
    share = np.where(rng.random(share.shape) < 0.4, np.round(2 * share) / 2, share)
    return np.clip((lower + share * (upper - lower)).astype(dtype), lower, upper), lower, upper


exact = np.frompyfunc(lambda x: mpmath.mpf(float(x)), 1, 1)


_ball = np.frompyfunc(lambda x: arb(float(x)), 1, 1)


@np.errstate(invalid="ignore")
def crossings(functions, x, out):
    """Where a tangent certainly crosses a function at some point of the same box."""
    with exact_numbers.precision():
        y = _ball(x)
        truth = np.array([[[f(EXACT, p) for f in functions] for p in box] for box in y])
        steps, wrong = y[:, None] - y[:, :, None], []
        for sign, value, slopes in ((1, *out[::2]), (-1, *out[1::2])):
            value, slopes = _ball(np.asarray(value)), _ball(np.asarray(slopes))
            planes = value[:, :, None] + (slopes[:, :, None] * steps[:, :, :, None]).sum(-1)
            wrong += np.argwhere(sign * (truth[:, None] - planes) < 0).tolist()
    return wrong
