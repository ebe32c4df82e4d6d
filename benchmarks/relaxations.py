"""`relax` beside MC++ and discopt: mean gap, points a second, and the first call's time.

    pip install ".[peers]" && python benchmarks/relaxations.py

Every point has its own random box. All three compute both sides and both gradients, in float64.
The two in JAX run under `jit`.
"""

import argparse
import functools
import operator
import os
import statistics
import subprocess
import sys
import time
import types
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pymcpp
from discopt._relax import mcbox

import jaxcut

METHODS = ("mccormick", "composite", "transport")
DISCOPT = types.SimpleNamespace(exp=lambda v: v.exp(), tanh=lambda v: v.tanh())
# Gaps are means over this many points, and the slow methods are timed on as many.
FEW = 512
ROUNDS, CALLS_IN_A_TURN = 5, 9


def total(terms):
    return functools.reduce(operator.add, terms)


def camel(m, x, y):
    return 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4


def goldstein_price(m, x, y):
    first = 19 - 14 * x + 3 * x**2 - 14 * y + 6 * x * y + 3 * y**2
    second = 18 - 32 * x + 12 * x**2 + 48 * y - 36 * x * y + 27 * y**2
    return (1 + (x + y + 1) ** 2 * first) * (30 + (2 * x - 3 * y) ** 2 * second)


def rosenbrock(m, *x):
    return total(100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(len(x) - 1))


def himmelblau(m, x, y):
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


def beale(m, x, y):
    return (1.5 - x + x * y) ** 2 + (2.25 - x + x * y**2) ** 2 + (2.625 - x + x * y**3) ** 2


def peaks(m, x, y):
    first = 3 * (1 - x) ** 2 * m.exp(-(x**2) - (y + 1) ** 2)
    second = 10 * (x / 5 - x**3 - y**5) * m.exp(-(x**2) - y**2)
    return first - second - m.exp(-((x + 1) ** 2) - y**2) / 3


def bump(m, x, y):
    return x * m.exp(-(x**2) - y**2)


def signomial(m, x, y, z):
    return x**1.5 * y**-0.7 * z**2 - 2 * x**0.5 * y**2 + 3 * y**1.2 / z


def monomial(m, x, y, z):
    return x**2 * y**2 * z**2


def network(m, *x):
    rng = np.random.default_rng(0)
    for size in (8, 8, 1):
        weights = (rng.normal(size=(size, len(x) + 1)) / np.sqrt(len(x))).tolist()
        x = [total(map(operator.mul, x, row)) + row[-1] for row in weights]
        x = x if size == 1 else list(map(m.tanh, x))
    return x[0]


def chain(m, *x):
    y = x[0]
    for i in range(1, 31):
        y = y * (0.5 + 0.1 * x[i % 4] ** 2 if i % 2 else m.exp(0.1 * x[i % 4])) + 0.01 * i
    return y


class Problem(NamedTuple):
    f: Callable
    variables: int
    domain: tuple[float, float]
    has_products: bool  # Whether some product has a nonlinear factor.


PROBLEMS = {
    "six-hump camel": Problem(camel, 2, (-2, 2), False),
    "Rosenbrock, 4 variables": Problem(rosenbrock, 4, (-2, 2), False),
    "Himmelblau": Problem(himmelblau, 2, (-5, 5), False),
    "tanh network, 3-8-8-1": Problem(network, 3, (-2, 2), False),
    "Goldstein-Price": Problem(goldstein_price, 2, (-2, 2), True),
    "Beale": Problem(beale, 2, (-4.5, 4.5), True),
    "peaks": Problem(peaks, 2, (-3, 3), True),
    "x exp(−x² − y²)": Problem(bump, 2, (-2, 2), True),
    "signomial": Problem(signomial, 3, (0.5, 3), True),
    "x²y²z²": Problem(monomial, 3, (0, 2), True),
    "chain of 30 products": Problem(chain, 4, (-1, 1), True),
}


def points(problem, count):
    rng = np.random.default_rng(0)
    lower, upper = np.sort(rng.uniform(*problem.domain, (2, count, problem.variables)), axis=0)
    return [jnp.asarray(x) for x in (rng.uniform(lower, upper), lower, upper)]


def contender(name, f):
    """A function from points and boxes to both sides and both gradients."""

    def discopt(x, lower, upper):
        out = mcbox.relax_through(functools.partial(f, DISCOPT), x, lower, upper)
        return out.cv, out.cc, out.sub_cv, out.sub_cc

    def mcpp(*arrays):
        results = []
        for row in np.stack(arrays, -1).tolist():
            x = [pymcpp.McCormick(pymcpp.Interval(lower, upper), x) for x, lower, upper in row]
            out = f(pymcpp, *(each.sub(len(x), i) for i, each in enumerate(x)))
            results.append((out.cv, out.cc, out.cvsub, out.ccsub))
        return list(zip(*results, strict=True))

    if name in METHODS:
        return jax.jit(jaxcut.relax(lambda x: f(jnp, *x), name))
    return {"discopt": jax.jit(jax.vmap(discopt)), "pymcpp": mcpp}[name]


def seconds(function, arrays):
    start = time.perf_counter()
    result = function(*arrays)
    if isinstance(result[0], jax.Array):
        jax.block_until_ready(result)
    return time.perf_counter() - start


def measure(problem, batch):
    """Each contender's mean gap, and its median rate in rounds that take turns."""
    many, names = points(problem, batch), (*METHODS, "discopt", "pymcpp")
    few = [x[:FEW] for x in many]
    calls = {name: (contender(name, problem.f), few) for name in names}
    calls |= {name: (calls[name][0], many) for name in ("mccormick", "discopt")}
    gaps, rates = {}, {name: [] for name in names}
    for name, (function, arrays) in calls.items():
        under, over, *_ = function(*arrays)
        gaps[name] = np.subtract(over, under)[:FEW].mean()
    for _ in range(ROUNDS):
        for name, (function, arrays) in calls.items():
            for _ in range(CALLS_IN_A_TURN if arrays is many else 1):
                rates[name].append(len(arrays[0]) / seconds(function, arrays))
    return gaps, {name: statistics.median(own) for name, own in rates.items()}


def first_call(name, batch):
    """In a new process, so that nothing is cached."""
    command = [sys.executable, __file__, "--first-call", name, "--batch", str(batch)]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def table(title, rows, style):
    names = list(next(iter(rows.values())))
    print(f"\n| {title} | {' | '.join(names)} |\n|---{'|--:' * len(names)}|")
    for label, row in rows.items():
        print(f"| {label} | {' | '.join(style.format(row[name]) for name in names)} |")


def with_mean(rows, label="geometric mean", among=None):
    chosen = [row for name, row in rows.items() if among is None or name in among]
    mean = {name: statistics.geometric_mean(row[name] for row in chosen) for name in chosen[0]}
    return rows | {label: mean}


def main():
    os.environ.setdefault("JAXCUT_BACKEND", "jax")  # These figures are of compiled code.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=16384)
    parser.add_argument("--first-call", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if options.first_call:
        problem = PROBLEMS["chain of 30 products"]
        arrays = points(problem, options.batch)
        return print(seconds(contender(options.first_call, problem.f), arrays))

    results = {name: measure(problem, options.batch) for name, problem in PROBLEMS.items()}
    gaps = {
        f"{name} ({own['mccormick']:.3g})": {
            method: gap / own["mccormick"] for method, gap in own.items() if method != "mccormick"
        }
        for name, (own, _) in results.items()
    }
    products = [name for name, each in zip(gaps, PROBLEMS.values(), strict=True) if each[3]]
    gaps = with_mean(gaps, f"geometric mean of the last {len(products)}", products)
    table("mean gap, over that of mccormick", gaps, "{:.3f}")
    rates = {name: {k: v / 1e3 for k, v in own.items()} for name, (_, own) in results.items()}
    table("thousand points a second", with_mean(rates), "{:,.1f}")

    turns = [{x: first_call(x, options.batch) for x in ("mccormick", "discopt")} for _ in range(3)]
    times = {name: statistics.median(turn[name] for turn in turns) for name in turns[0]}
    times |= {name: first_call(name, FEW) for name in METHODS[1:]}
    first = {"chain of 30 products": times}
    return table("first call, in seconds", first, "{:.2f}")


if __name__ == "__main__":
    main()
