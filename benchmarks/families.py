"""Random families of models, for learning to branch.

    python benchmarks/families.py FAMILY SIZE COUNT FOLDER

writes .nl files for `jaxcut train`.
"""

import argparse
import itertools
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


FAMILIES = {family.__name__: family for family in (quadratic, polynomial, signomial)}


def model(family, size, seed):
    builder = jaxcut.ModelBuilder()
    x = [builder.variable(None, 1, 2) for _ in range(size)]
    objective, rows = FAMILIES[family](x, np.random.default_rng([size, seed]))
    for row in rows:
        builder.constrain(row)
    builder.minimize(objective)
    return builder.build()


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
