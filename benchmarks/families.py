"""Random families of models, for learning to branch.

    python benchmarks/families.py FAMILY SIZE COUNT FOLDER

writes .nl files for `jaxcut train`.
"""

import argparse
import itertools
import math
from pathlib import Path

import numpy as np

import jaxcut


def quadratic(x, rng):
    """An indefinite quadratic objective and two such rows, on [1, 2]. A random point is inside."""
    inside, pairs = (
        rng.uniform(1, 2, len(x)),
        [*itertools.combinations_with_replacement(range(len(x)), 2)],
    )

    def drawn():
        weights, centre = rng.normal(size=len(pairs)), rng.uniform(1, 2, len(x))
        linear = np.zeros(len(x))
        for w, (i, j) in zip(weights, pairs, strict=True):
            linear[i] -= w * centre[j]
            linear[j] -= w * centre[i]
        return lambda v: (
            sum(w * v[i] * v[j] for w, (i, j) in zip(weights.tolist(), pairs, strict=True))
            + sum(c * v[i] for i, c in enumerate(linear.tolist()))
        )

    objective, *rows = (drawn() for _ in range(3))
    return objective(x), [row(x) <= float(row(inside)) for row in rows]


def polynomial(x, rng):
    """Terms w xᵖ yᑫ with exponents from 2 to 4, about three pairs to a variable, on [1, 2].

    The linear part makes a random point stationary, so that the optimum is not simply a corner.
    """
    n, objective = len(x), 0
    pairs = [*itertools.combinations(range(n), 2)]
    centre, linear = rng.uniform(1, 2, n), np.zeros(n)
    for k in np.repeat(rng.permutation(len(pairs))[: 3 * n // 2], 2):
        (i, j), (p, q), w = pairs[k], rng.integers(2, 5, 2).tolist(), float(rng.uniform(1, 2))
        objective += w * x[i] ** p * x[j] ** q
        linear[[i, j]] -= w * centre[i] ** p * centre[j] ** q * np.array([p, q]) / centre[[i, j]]
    return objective + sum(c * x[i] for i, c in enumerate(linear.tolist())), []


def signomial(x, rng):
    """The polynomial, with a row of ratios and a row of products that a random point just meets."""
    inside, n = rng.uniform(1, 2, len(x)), len(x)
    weights, order = rng.uniform(1, 2, (2, n)).tolist(), rng.permutation(n).tolist()
    ring = [*zip(order, order[1:] + order[:1], strict=True)]

    def rows(v):
        ratios = sum(w * v[i] * v[j] ** -1 for w, (i, j) in zip(weights[0], ring, strict=True))
        return ratios, -sum(w * v[i] * v[j] for w, (i, j) in zip(weights[1], ring, strict=True))

    return polynomial(x, rng)[0], [
        row <= float(side) for row, side in zip(rows(x), rows(inside), strict=True)
    ]


def _in_a_box(family):
    """A model from a function of variables in [1, 2] that gives the objective and the rows."""

    def made(size, rng):
        builder = jaxcut.ModelBuilder()
        objective, rows = family([builder.variable(None, 1, 2) for _ in range(size)], rng)
        for row in rows:
            builder.constrain(row)
        builder.minimize(objective)
        return builder.build()

    return made


def design(size, rng):
    """A signomial cost and three signomial limits on [0.2, 10]. Only the coefficients are new."""
    fixed, builder = np.random.default_rng(size), jaxcut.ModelBuilder()
    x, inside = [builder.variable(None, 0.2, 10) for _ in range(size)], fixed.uniform(1, 4, size)

    def drawn(count):
        body, value = 0, 0
        for k in range(count):
            own = np.r_[k, k + 1 + fixed.permutation(size - 1)[: fixed.integers(1, 3)]] % size
            powers = fixed.choice([-1, -0.5, 0.5, 1, 2], len(own))
            weight = fixed.choice([1, 1, 1, -0.5]) * fixed.uniform(0.5, 2) * rng.uniform(0.8, 1.25)
            factors = (x[i] ** p for i, p in zip(own, powers.tolist(), strict=True))
            body += float(weight / np.prod(inside[own] ** powers)) * math.prod(factors)
            value += float(weight)
        return body, value

    builder.minimize(drawn(2 * size)[0])
    for body, value in (drawn(size // 2) for _ in range(3)):
        builder.constrain(body <= value)
    return builder.build()


def pooling(size, rng):
    """Two pools of three inputs each feed `size` products with two qualities. The prices are new.

    The variables are each pool's proportions, and its flows to the products.
    """
    fixed, builder = np.random.default_rng(size), jaxcut.ModelBuilder()
    quality, most = fixed.uniform(0.5, 4, (2, 3, 2)), fixed.uniform(1.8, 2.6, (size, 2))
    cost = (16 - 2 * quality.sum(2)) * rng.uniform(0.8, 1.2, (2, 3))
    price, demand = (
        (18 - 2 * most.sum(1)) * rng.uniform(0.9, 1.1, size),
        fixed.uniform(50, 200, size),
    )
    shares = np.array([[builder.variable(None, 0, 1) for _ in range(3)] for _ in range(2)])
    flows = np.array([[builder.variable(None, 0, x) for x in demand.tolist()] for _ in range(2)])
    for pool in range(2):
        builder.constrain(shares[pool].sum() == 1)
        builder.constrain(flows[pool].sum() <= 0.6 * demand.sum())
    blends = (shares[..., None] * quality).sum(1)
    for product, own in enumerate(flows.T):
        builder.constrain(own.sum() <= demand[product])
        for excess in own @ (blends - most[product]):
            builder.constrain(excess <= 0)
    builder.maximize(flows.sum(0) @ price - (shares * cost).sum(1) @ flows.sum(1))
    return builder.build()


def fit(size, rng):
    """Least squares of a damped wave and a decay, on `size` new noisy measurements."""
    import jax.numpy as jnp

    def curve(p, arrays):
        wave = p[0] * arrays.exp(-p[1] * t) * arrays.sin(p[2] * t + p[3])
        return wave + p[4] * arrays.exp(-p[5] * t)

    t, (lower, upper) = (
        np.linspace(0, 6, size),
        np.array([[0, 0, 1, -3, 0, 0], [4, 2, 12, 3, 4, 3]]),
    )
    y = curve(lower + rng.uniform(0.2, 0.8, 6) * (upper - lower), np) + rng.normal(0, 0.1, size)
    return jaxcut.trace(lambda p: jnp.sum((curve(p, jnp) - y) ** 2), lower, upper)


def network(size, rng):
    """The least output of a tanh network with `size` inputs and two layers of 48, on a new box."""
    import jax.numpy as jnp

    fixed, shapes = np.random.default_rng(size), [(48, size), (48, 48), (48,)]
    first, second, last = (fixed.normal(0, 1.5 * x[-1] ** -0.5, x) for x in shapes)
    biases, centre = fixed.normal(0, 0.3, (2, 48)), rng.uniform(-1, 1, size)
    radius = rng.uniform(0.9, 1.4, size)

    def output(x):
        return last @ jnp.tanh(second @ jnp.tanh(first @ x + biases[0]) + biases[1])

    return jaxcut.trace(output, centre - radius, centre + radius)


FAMILIES = {x.__name__: _in_a_box(x) for x in (quadratic, polynomial, signomial)}
FAMILIES |= {x.__name__: x for x in (design, pooling, fit, network)}


def model(family, size, seed):
    return FAMILIES[family](size, np.random.default_rng([size, seed]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("family", choices=FAMILIES)
    parser.add_argument("size", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for seed in range(options.count):
        file = options.folder / f"{options.family}_{options.size}_{seed}.nl"
        jaxcut.write(model(options.family, options.size, seed), file)


if __name__ == "__main__":
    main()
