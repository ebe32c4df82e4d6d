"""Hypothesis strategies for extreme numbers, boxes and models, and the settings of a property.

A model is drawn around a *witness*, a point at which it is defined and its rows hold. All models
of one strategy have the same operators and about as many terms, so that they share kernels.
"""

import dataclasses
import math
from typing import NamedTuple

import hypothesis
import numpy as np
from hypothesis import strategies as st
from modes import IS_LONG, TIMES

import jaxcut
from jaxcut._backend.namespace import on_numpy
from jaxcut._operators.table import OPERATORS


def examples(count):
    """The same examples in each run. The long mode takes JAXCUT_SEEDS times as many, all new."""
    return hypothesis.settings(
        max_examples=count * TIMES,
        derandomize=not IS_LONG,
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate],  # Shrinking a model would take an hour.
        print_blob=True,
        report_multiple_bugs=False,
        suppress_health_check=list(hypothesis.HealthCheck),
    )


seeds = st.integers(0, 2**32 - 1)
signs = st.sampled_from([1, -1])
tame = st.floats(0.1, 3)
magnitudes = st.builds(lambda x, n: x * 10.0**n, st.floats(1, 10), st.integers(-12, 11))
# The ends of domains, poles, inflections, and where exp overflows in float32 and in float64.
edges = st.sampled_from([0.0, 1.0, math.pi / 2, math.pi, 88.7, 709.7, 1e-38, 2e-308, 5e-324])
numbers = st.builds(lambda sign, x: sign * x, signs, st.one_of(tame, tame, magnitudes, edges))


@st.composite
def intervals(draw, inside=numbers, is_finite=False, dtype=np.float64):
    """A lower end, a point and an upper end. Either end may be the point or next to it."""
    point = dtype(draw(inside))

    def end(sign):
        kinds = ["tame"] * 3 + ["any", "relative", "edge", "ulps", "none", "infinite"]
        match draw(st.sampled_from(kinds[: -1 if is_finite else None])):
            case "tame":
                return point + sign * draw(tame)
            case "any":
                return point + sign * draw(magnitudes)
            case "relative":
                return point + sign * abs(point) * 10.0 ** draw(st.integers(-12, 0))
            case "edge":
                return sign * max(sign * point, draw(signs) * draw(edges))
            case "ulps":
                return point + sign * draw(st.integers(1, 4)) * np.spacing(abs(point))
            case "none":
                return point
        return sign * math.inf

    return dtype(end(-1)), point, dtype(end(1))


class Drawn(NamedTuple):
    """A model with its witness, and a smaller box around that."""

    model: jaxcut.Model
    witness: np.ndarray
    box: np.ndarray


class Term(NamedTuple):
    expression: object
    value: float
    depth: int = 0


def _applied(operator):
    """To an expression, or to a float."""

    @on_numpy()
    def apply(e):
        is_number = isinstance(e, float)
        return float(operator.value(np.float64(e), 0)) if is_number else e.apply(operator.name)

    return apply


CURVES = [
    *(lambda e, p=p: e**p for p in (2, 3, 4, 5, 0.5, 0.3, 1.852, -1, -2, -1.5)),
    *(np.expm1, np.log1p, lambda e: e * np.log(e)),
    *map(_applied, OPERATORS[1:]),
]
JOINTS = [
    *[lambda p, q: p * q] * 10,
    *[lambda p, q: (p - 0.7) * (1.3 - 2 * q), lambda p, q: p / q] * 3,
    *[lambda p, q: 0.1 * p - 3 * q + 1 / 3, np.minimum, np.maximum] * 2,
    *[lambda p, q: np.exp(0.3 * p - q), lambda p, q: p - p * p + np.tanh(p) * q] * 2,
]


@st.composite
def curved_models(draw):
    """Every operator, nested at random, on boxes that reach over poles and past domains."""
    builder = jaxcut.ModelBuilder()
    # Each operator is defined at one of the first two points.
    points = [st.just(0.5), st.just(1.5), *[numbers] * 14]
    ends = [draw(intervals(point)) for point in points]
    terms = [Term(builder.variable(None, low, high), x) for low, x, high in ends]
    for operator in draw(st.permutations(CURVES + JOINTS)):
        pool = [term for term in terms if term.depth < 3]
        first, second = (draw(st.integers(0, len(pool) - 1)) for _ in range(2))
        for shift in range(len(pool)):
            operands = [pool[(k + shift) % len(pool)] for k in (first, second)]
            expressions, values, depths = zip(*operands[: 1 + (operator in JOINTS)], strict=True)
            with np.errstate(all="ignore"):
                is_defined = all(abs(operator(*np.array(values) * k)) < 1e30 for k in _NEAR)
            if is_defined and (term := _tried(operator, expressions)) is not None:
                terms.append(Term(term, operator(*values), 1 + max(depths)))
                break
    for term in terms[len(ends) :]:
        _constrain(draw, builder, term, (0,) * 12 + (1, 2))
    builder.minimize(sum(draw(numbers) * draw(st.sampled_from(terms)).expression for _ in range(4)))
    return _finished(draw, builder, ends)


_NEAR = 1, 1 - 1e-9, 1 + 1e-9


def _tried(operator, expressions):
    """None where constants cancel and leave an undefined one, as in 1 / (x - x)."""
    try:
        return operator(*expressions)
    except jaxcut.ModelError:
        return None


@st.composite
def polynomial_models(draw):
    """Rows and terms of the shapes that families look for, with integers and any scale."""
    builder, ends, is_finite = jaxcut.ModelBuilder(), [], draw(st.integers(0, 2)) < 2
    for most in (1, 1, 4, 6, 9):
        low = draw(st.integers(-3, 0)) if most == 9 else 0
        ends.append((low, draw(st.integers(low, most)), most))
    for is_nonnegative in (True,) * 4 + (False,) * 3:
        inside = st.one_of(tame, tame, magnitudes) if is_nonnegative else numbers
        low, x, high = draw(intervals(inside, is_finite))
        ends.append((max(low, 0) if is_nonnegative else low, x, high))
    x = [builder.variable(None, a, b, integer=k < 5) for k, (a, _, b) in enumerate(ends)]
    point = np.array(ends, float)[:, 1]
    weights = st.one_of(st.integers(1, 5), tame, tame, magnitudes)

    def term(shape, among, count=0):
        """`shape` takes some distinct variables, and then `count` positive weights."""
        chosen = draw(st.permutations(among))[: shape.__code__.co_argcount - count]
        own = [draw(weights) for _ in range(count)]
        return Term(shape(*(x[i] for i in chosen), *own), shape(*point[chosen], *own))

    whole, positive, every = range(5), range(5, 9), range(12)
    covers = [
        term(lambda p, q, r, s, a, b: a * p * q + b * r * s, positive, 2),
        term(lambda p, q, r, s, t, a, b: a * p * q + b * r * s + t, range(9), 2),
        term(lambda p, q, r, s: 2 * p * q + 3 * r * s, range(4)),
    ]
    for cover in covers:
        builder.constrain(cover.expression, cover.value * draw(st.sampled_from([0.5, 0.1, 0.99])))
    rows = [
        term(lambda p, q, r, a, b: a * p - b * q + r, whole, 2),
        term(lambda p, q, r, s, a, b: a * p + b * q - r + s, every, 2),
        term(lambda p, q: p * q, range(4, 12)),
        term(lambda p, q: p * q, positive),
    ]
    for row in rows:
        _constrain(draw, builder, row, (1, 1, 2))
    terms = [
        *(term(lambda p, q, r: (p * q) * r - p * (q * r) / 3 + p * r, every) for _ in range(3)),
        term(lambda p, q: p**2 * q**2 - p**2 * q + p * q**2 - p * q + p**2 - q**2, range(4, 12)),
        term(lambda p, q, r, a: (1 + a) * p * p + p * q + q * q - q * r + r * r, every, 1),
        term(lambda p, q, r, s: p**0.3 * q**0.5 - r**2 * s**-1, positive),
        term(lambda p, q, r: (p**3 - p) * (q**2 + r) + p**4 - 3 * p**2, every),
    ]
    goal = sum(draw(signs) * draw(tame) * each.expression for each in terms)
    (builder.minimize if draw(st.booleans()) else builder.maximize)(goal)
    return _finished(draw, builder, ends)


# With the ring, these examples get cuts of every family that needs an LP.
SMALL = "camel", "tank"


def part_of(name, start, stop):
    """An example between these shares of its box. The witness need not be feasible."""
    model = jaxcut.examples.load(name)
    box = np.array([model.lower + share * (model.upper - model.lower) for share in (start, stop)])
    box = np.where(model.integer, [np.floor(box[0]), np.ceil(box[1])], box)
    return Drawn(dataclasses.replace(model, lower=box[0], upper=box[1]), box[0], box)


def ring():
    """The largest cut of an odd cycle, whose first LP cuts every edge."""
    builder = jaxcut.ModelBuilder()
    x = [builder.variable(None, 0, 1) for _ in range(5)]
    builder.maximize(sum(x[i] + x[i - 1] - 2 * x[i] * x[i - 1] for i in range(5)))
    return Drawn(builder.build(), np.array([0.0, 1, 0, 1, 1]), np.outer([0, 1], np.ones(5)))


def parts_of_examples():
    names = st.sampled_from(SMALL)
    return st.builds(part_of, names, st.floats(0, 0.4), st.floats(0.6, 1))


def _constrain(draw, builder, term, sides):
    """Make a row with one of these numbers of finite sides, at which the witness has room."""
    ends, count = [-math.inf, math.inf], draw(st.sampled_from(sides))
    for side in draw(st.permutations([0, 1]))[:count]:
        room = abs(term.value) * draw(st.sampled_from([0.5, 3, 1e-3])) + draw(tame | magnitudes)
        ends[side] = term.value + (room if side else -room)
    builder.constrain(term.expression, *ends)


def _finished(draw, builder, ends):
    model, (lower, witness, upper) = builder.build(), np.array(ends, float).T
    inner = np.array([draw(intervals(st.just(x))) for x in witness]).T
    box = np.array([np.maximum(inner[0], lower), np.minimum(inner[2], upper)])
    return Drawn(model, witness, np.where(model.integer, [np.floor(box[0]), np.ceil(box[1])], box))
