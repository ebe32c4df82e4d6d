"""Random models over all operators, and an exact check of rows against their feasible points."""

import math

import mpmath
import numpy as np
from reference import evaluate

import jaxcut

# Each is defined on the whole line, and some only just.
UNARY = [
    lambda e: e**2,
    lambda e: e**3,
    lambda e: abs(e) ** 1.5,
    lambda e: np.sqrt(e**2 + 0.1),
    lambda e: 1 / (0.5 + e**2),
    lambda e: np.exp(np.sin(e)),
    lambda e: np.log(np.cosh(np.arctan(e))),
    lambda e: np.arcsin(np.tanh(e) * 0.9),
    lambda e: np.maximum(e, 0.2),
    np.sin,
    np.cos,
    np.tanh,
    np.arctan,
    np.arcsinh,
    abs,
]
BINARY = [
    lambda p, q: p * q,
    lambda p, q: p * q,
    lambda p, q: (p - 0.7) * (1.3 - 2 * q),
    lambda p, q: 0.1 * p - 3 * q + 1 / 3,
    lambda p, q: p / (1 + q**2),
    np.minimum,
]


def random_model(seed, terms=24, variables=5, scale=1.0, unary=UNARY):
    """An objective that sums random expressions, on a box in which every point is feasible."""
    rng, builder = np.random.default_rng(seed), jaxcut.ModelBuilder()
    ends = np.sort(rng.uniform(-2, 2.5, (variables, 2))) * scale
    x = [builder.variable(None, *pair) for pair in ends]

    def expression(depth):
        if depth == 0:
            return x[rng.integers(variables)]
        if rng.random() < 0.4:
            return unary[rng.integers(len(unary))](expression(depth - 1))
        return BINARY[rng.integers(len(BINARY))](*map(expression, (depth - 1, rng.integers(depth))))

    # The constraint never binds. It gives every model the same operators, and so the same kernels.
    builder.constrain(sum(np.tanh(operator(x[0])) for operator in unary) <= len(unary))
    builder.minimize(sum(rng.normal() * expression(rng.integers(1, 4)) for _ in range(terms)))
    return builder.build()


def wild_model(seed, terms=30):
    """A model with poles, domains and missing or extreme bounds, and some of its feasible points.

    Its rows are ranges, some one-sided, that hold at those points with little to spare.
    """
    rng, builder = np.random.default_rng(seed), jaxcut.ModelBuilder()
    centre = rng.normal(size=8) * 10.0 ** rng.choice([-6, 0, 0, 0, 1, 5], 8)
    spread = np.abs(centre) * rng.choice([0, 1e-9, 0.1, 1, 3], 8)
    points = sample(rng, centre - spread, centre + spread, 12)
    room = rng.choice([0, 0, 0, 0, 1, 1e8, np.inf], (2, 8))
    x = list(map(builder.variable, "abcdefgh", points.min(0) - room[0], points.max(0) + room[1]))
    risky = [np.log, np.sqrt, np.exp, np.tan, np.arccos, np.arctanh, lambda e: e * np.log(e)]
    risky += [lambda e, p=p: e**p for p in (-1, -2, -1.5, 5)]

    def expression(depth):
        """An expression and its values, drawn until they are defined."""
        if depth == 0:
            return x[i := rng.integers(8)], points[:, i]
        while True:
            operator = rng.choice([UNARY, risky, BINARY, BINARY][rng.integers(4)])
            parts = [expression(depth - 1), expression(rng.integers(depth))]
            terms, values = zip(*parts[: 1 + (operator in BINARY)], strict=True)
            with np.errstate(all="ignore"):
                values = operator(*values)
            if (np.abs(values) < 1e12).all():
                return operator(*terms), values

    for _ in range(terms):
        body, values = expression(rng.integers(1, 4))
        slack = (1e-3 + np.abs(values).max() * 1e-3) * rng.choice([1, 1e3, np.inf, np.inf], 2)
        builder.constrain(body, values.min() - slack[0], values.max() + slack[1])
    builder.minimize(body + sum(np.tanh(operator(x[0])) for operator in UNARY))
    model = builder.build()
    with mpmath.workdps(50):
        rows = np.array([evaluate(model.graph.subexprs, p, mpmath) for p in points])[:, model.rows]
    return model, points[((model.row_lower <= rows) & (rows <= model.row_upper)).all(1)]


def lattice_model(seed, integer=True, sense="min"):
    """A polynomial model with linear and nonlinear rows, and its feasible points on the lattice.

    With `integer` those are all of them. Its data are dyadic, so the points are exactly feasible.
    """
    rng, builder = np.random.default_rng(seed), jaxcut.ModelBuilder()
    lower = np.r_[0, 0, rng.integers(-3, 2, 4)]
    upper = lower + np.r_[1, 1, rng.integers(2, 7, 4)]
    points = lower + np.array(list(np.ndindex(*(upper - lower + 1))), float)
    x = [builder.variable(None, *ends, integer=integer) for ends in zip(lower, upper, strict=True)]
    inside = points[rng.integers(len(points))]

    def drawn(degrees):
        terms = [(rng.integers(-20, 21) / 4, rng.integers(6, size=d)) for d in degrees]
        return lambda v: sum(w * math.prod(v[i] for i in factors) for w, factors in terms)

    for body in map(drawn, ([1] * 4, [1] * 5, [1, 2, 2, 2], [1, 1, 2, 3])):
        builder.constrain(body(x), upper=(side := body(inside) + rng.integers(8) / 2))
        points = points[body(points.T) <= side]
    objective = drawn([1] * 3 + [2] * 9 + [3] * 3 + [4])
    (builder.minimize if sense == "min" else builder.maximize)(objective(x))
    return builder.build(), points, objective(points.T)


def polynomial(variables, terms, seed=0):
    """A sum of terms x[i] ** p * x[j] ** q on [1, 2]."""
    rng, builder = np.random.default_rng(seed), jaxcut.ModelBuilder()
    x = [builder.variable(None, 1, 2) for _ in range(variables)]
    powers = [[v**p for p in (2, 3, 4)] for v in x]
    pairs = (rng.choice(variables, 2, replace=False) for _ in range(terms))
    builder.minimize(
        sum(
            rng.normal() * powers[i][rng.integers(3)] * powers[j][rng.integers(3)] for i, j in pairs
        )
    )
    return builder.build()


def sample(rng, lower, upper, count):
    """Points of a box, many of them on its faces or on a grid's breakpoints."""
    shape = count, len(lower)
    share = np.where(rng.random(shape) < 0.5, rng.random(shape), rng.integers(-2, 11, shape) / 8)
    return np.clip(lower + share * (upper - lower), lower, upper)


def sub_boxes(rng, model, count):
    """Boxes inside the model's, in which some variables are fixed and some keep their bounds."""
    ends = sample(rng, model.lower, model.upper, 2 * count).reshape(2, count, -1)
    return np.sort(ends, axis=0)


def lp_points(rng, separator, lower, upper, count):
    """Points near the hull, and mostly outside it."""
    y = separator.extend(sample(rng, lower, upper, 2 * count), lower, upper).reshape(2, count, -1)
    share = rng.uniform(-0.3, 1.3, (count, 1)) + rng.normal(size=y.shape[1:]) * 0.2
    return y[0] + share * (y[1] - y[0])


def exact_columns(separator, x, frame):
    """The columns at one point to 50 digits. `frame` has the bounds that the grid divides."""
    graph, names = separator._engine.graph, separator.names
    values = evaluate(graph.subexprs[: graph.columns], x, mpmath)
    bases = separator._engine.grid.bases
    pieces = (len(names) - graph.columns) // max(len(bases), 1)
    for base in bases:
        lower, upper = frame[0][base], frame[1][base]
        width = (upper - lower) * ((1 + 4 * np.finfo(float).eps) / pieces)
        run = (values[base] - lower) / width if width else 0
        values += [min(max(run - k, 0), 1) for k in range(pieces)]
    return values


def assert_valid(separator, A, b, points, frame=None):
    """No row `A @ y <= b` removes a point, in arithmetic of 50 digits and with no tolerance."""
    frame = separator.propagate()[:2] if frame is None else frame
    with mpmath.workdps(50):
        for x in points:
            exact = exact_columns(separator, x, frame)
            y = np.array(exact, float)
            size = abs(A) @ np.abs(y) + np.abs(b)
            for i in np.flatnonzero(A @ y - b > -1e-13 * size):
                row = slice(*A.indptr[i : i + 2])
                activity = mpmath.fdot(A.data[row].tolist(), [exact[j] for j in A.indices[row]])
                names = [separator.names[j] for j in A.indices[row]]
                assert activity <= b[i] + mpmath.mpf(10) ** -45 * size[i], (
                    names,
                    A.data[row],
                    b[i],
                    x,
                )


def quartic(seed, size=3):
    """The models of one size have one structure, and a row, so they are bounded by planes."""
    builder, rng = jaxcut.ModelBuilder(), np.random.default_rng(seed)
    x = np.array([builder.variable(None, -1, 2) for _ in range(size)])
    builder.minimize(x @ rng.normal(size=(size, size)) @ x + rng.uniform(0.1, 2, size) @ x**4 - 1)
    builder.constrain(x.sum() <= rng.uniform(1, 2))
    return builder.build()
