"""Small problems of the kinds that break relaxations, with their answers."""

import math
import types

import jax
import jax.numpy as jnp
import numpy as np

import jaxcut


def _either(name):
    return lambda *x: getattr(jnp if isinstance(x[0], jax.Array) else np, name)(*x)


# Functions that take the variables of a model, and those of a function that `relax` traces.
m = types.SimpleNamespace(
    **{name: _either(name) for name in ("exp", "log", "sqrt", "tan", "arcsin", "maximum")}
)
INF, FREE = math.inf, (-math.inf, math.inf)


def model_of(objective, *box, rows=lambda *_: (), sense="min", integer=""):
    """The variables are x, y and z, and `integer` names those that are whole."""
    builder, pairs = jaxcut.ModelBuilder(), zip("xyz", box, strict=False)
    x = [builder.variable(name, *pair, integer=name in integer) for name, pair in pairs]
    for row in rows(*x):
        builder.constrain(row)
    (builder.minimize if sense == "min" else builder.maximize)(objective(*x))
    return builder.build()


# The least of x ** p + c * x is where the slope vanishes.
def least_of_power(p, c):
    x = (-c / p) ** (1 / (p - 1))
    return x**p + c * x


# A problem, its box, its optimum, and how close the bound must come.
HARD = {
    "concave side of 1/x": (lambda x: 1 / x, [(-2, -1)], -1, 1e-9),
    "a point as the box": (m.exp, [(2, 2)], math.e**2, 1e-9),
    "a bound from the domain": (
        lambda x: x**1.852 - x,
        [(-INF, 4)],
        least_of_power(1.852, -1),
        1e-5,
    ),
    "cancellation": (lambda x: x**3 - 26116350.75 * x, [(2950, 2951)], -51370861925.25, 50),
    "steep and flat": (lambda x: x**-3.5 + x, [(0.001, 200)], least_of_power(-3.5, 1), 1e-4),
    "even powers across zero": (lambda x: x**4 - 2 * x**2, [(-2, 2)], -1, 0.1),
    "a square": (lambda x: x * x, [(-2, 6)], 0, 0),
    "a quotient of a product": (lambda x, y: 1 / (x * y), [(1, 2), (1, 2)], 0.25, 1e-9),
    "zero times infinity": (lambda x, y: x * y, [(0, 0), FREE], 0, 0),
    "a box beyond the domain": (lambda x: -m.log(x), [(-1, 1)], 0, 1e-9),
    "overflow": (lambda x: m.exp(x) - 2 * x, [(0, 800)], 2 - 2 * math.log(2), 1e-5),
    "an infinite factor": (lambda x: x * m.log(x), [(0, 1)], -1 / math.e, 1e-9),
    "infinite slopes": (lambda x: x - m.arcsin(x), [(-1, 1)], 1 - math.pi / 2, 1e-5),
    "an infinite slope at zero": (lambda x: m.sqrt(x) - x, [(0, 4)], -2, 1e-9),
    "a root near zero": (lambda x: 50 * x - m.sqrt(x), [(0, 4)], -0.005, 1e-5),
    "no bounds": (lambda x, y: x**2 - 100 * x + m.exp(y) - y, [FREE, FREE], -2499, 1e-3),
    "a cube across zero": (lambda x: x**3 - 3 * x, [(-1.5, 3)], -2, 1e-5),
    "a subtree among others": (lambda x, y: x**4 + y - 2 * x**2, [(-2, 2), (0, 1)], -1, 0.1),
    "a subtree's own bounds": (lambda x, y: -(x - x**2) * y, [(0, 1), (1, 2)], -0.5, 0.01),
    "a quotient by a negative": (lambda x, y: x / y, [(1, 2), (-4, -0.5)], -4, 1e-9),
    "an even pole at an end": (lambda x: x**-2 + 2 * x, [(0, 3)], 3, 1e-4),
    "a box of one ulp": (m.log, [(3, math.nextafter(3, 4))], math.log(3), 1e-9),
    "one point of the domain": (lambda x: x - m.sqrt(x), [(-3, 0)], 0, 1e-6),
    "underflow": (lambda x: m.exp(x) + 1e-3 * x, [(-800, 0)], -0.8, 1e-6),
    "just short of a pole": (lambda x: -m.tan(x), [(1, 1.57)], -math.tan(1.57), 1e-6),
    "zero times a pole": (lambda x, y: x * y**-1, [(0, 0), (-1, 1)], 0, 0),
    "a maximum from below": (lambda x, y: m.maximum(x, y) - (x + y) / 2, [FREE, (0, 1)], 0, 1e-9),
    "a maximum from above": (lambda x, y: x + y - m.maximum(x, y), [(0, 2), (1, 3)], 0, 1e-9),
}
# The same, where it takes a sense or a row.
STATED = {
    "max log": (model_of(np.log, (-1, 1), sense="max"), 0),
    "max asin": (model_of(lambda x: np.arcsin(x) - x, (-1, 1), sense="max"), math.pi / 2 - 1),
    "free in a hyperbola": (
        model_of(lambda x, y: x**2 + y**2, FREE, FREE, rows=lambda x, y: [x * y >= 1]),
        2,
    ),
}
UNBOUNDED = [
    model_of(np.log, (0, 1)),
    model_of(lambda x, y: 1 / (x * y), (-1, 1), (1, 2)),
    model_of(np.tan, (1, 2)),
    model_of(lambda x: x**2, FREE, sense="max"),
    model_of(lambda x: x, FREE),
]
INFEASIBLE = [
    model_of(lambda x, *_: x, *box, rows=rows)
    for box, rows in (
        ([(-1, 1)], lambda x: [x**2 <= -1]),
        ([(1, 0)], lambda x: []),
        ([(-2, -1)], lambda x: [np.log(x) <= 5]),
        ([(-9, 9)] * 3, lambda x, y, z: [x**2 + y**2 + z**2 <= 3, x + y + z >= 3.001]),
    )
]
