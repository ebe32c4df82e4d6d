"""How the time and memory to read a model and set it up grow with its size.

    python benchmarks/growth.py [--terms 1000 10000 100000] [--kinds rows ...]

Setting up is `Separator` with the default families, and its first LP. Each size runs in a new
process: once to warm up, and then measured, as the mean of up to ten runs. The best of several
short runs would catch a quiet moment that a long run cannot. Memory is the peak beyond what the
process held before. Reading it needs Linux and glibc.
"""

import argparse
import ctypes
import gc
import itertools
import math
import multiprocessing
import tempfile
from pathlib import Path

import numpy as np
import pyscipopt
from instances import print_row
from scaling import gigabytes, polynomial, reset_peak, timed

import jaxcut


def rows(terms, rng):
    """Covering rows of four products with an integer, and linear rows on the same variables."""
    builder, n = jaxcut.ModelBuilder(), terms // 2
    x = [builder.variable(None, 0, 5, integer=True) for _ in range(n)]
    y = [builder.variable(None, 0, 9) for _ in range(n)]
    for i, j in rng.integers(n, size=(terms // 4, 2, 4)):
        builder.constrain(sum(x[p] * y[q] for p, q in zip(i, j, strict=True)) >= 7)
        builder.constrain(sum(rng.uniform(1, 3) * x[p] for p in i) <= 12)
    builder.minimize(sum(y))
    return builder.build()


def quadratic(terms, rng):
    """One dense indefinite form."""
    builder = jaxcut.ModelBuilder()
    x = [builder.variable(None, -1, 1) for _ in range(round((2 * terms) ** 0.5))]
    builder.minimize(sum(rng.normal() * p * q for p, q in itertools.combinations(x, 2)))
    return builder.build()


def forms(terms, rng):
    """Many small rows, each a convex form and a monomial with all of its divisors."""
    builder = jaxcut.ModelBuilder()
    x = [builder.variable(None, 0, 2) for _ in range(terms // 3)]
    for p, q in itertools.pairwise(x):
        builder.constrain(p**2 + q**2 + rng.random() * p * q + p**2 * q <= 5)
    builder.maximize(sum(x))
    return builder.build()


def curves(terms, rng):
    """Least squares with exponentials of three variables."""
    builder = jaxcut.ModelBuilder()
    a, b, c = (builder.variable(None, 0, 2) for _ in range(3))
    data = rng.random((terms // 3, 2)).tolist()
    builder.minimize(sum((a * np.exp(-t * b) + c - y) ** 2 for t, y in data))
    return builder.build()


def chain(terms, rng):
    """A recurrence, in which each term needs the one before."""
    builder = jaxcut.ModelBuilder()
    state = builder.variable(None, 0, 1)
    for weight in rng.random(terms // 2).tolist():
        state = np.sin(weight * state * builder.variable(None, -1, 1) + 0.5)
    builder.minimize(state)
    return builder.build()


def product(terms, rng):
    """One product of many factors."""
    builder = jaxcut.ModelBuilder()
    builder.minimize(math.prod(builder.variable(None, 0.99, 1.01) for _ in range(terms)))
    return builder.build()


KINDS = {x.__name__: x for x in (polynomial, rows, quadratic, forms, curves, chain, product)}


def once(file):
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    before = reset_peak()
    model, reading = timed(lambda: jaxcut.read(file))
    _, setting_up = timed(lambda: jaxcut.Separator(model).relaxation())
    memory, scip = 1000 * (gigabytes("VmHWM") - before), pyscipopt.Model()
    scip.hideOutput()
    return reading + setting_up, reading, memory, timed(lambda: scip.readProblem(str(file)))[1]


def measure(kind, terms):
    with tempfile.TemporaryDirectory() as folder:
        jaxcut.write(KINDS[kind](terms, np.random.default_rng(0)), file := Path(folder, "m.nl"))
        once(file)
        return np.mean(
            [once(file) for _ in range(np.clip(50_000 // terms, 1, 10))], axis=0
        ).tolist()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--terms", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--kinds", choices=KINDS, nargs="+", default=[*KINDS])
    options = parser.parse_args()
    print_row(
        "model",
        "terms",
        "s",
        "of that, reading",
        "over SCIP's reading",
        "growth",
        "MB",
        "growth",
        is_header=True,
    )
    for kind in options.kinds:
        last = None
        for terms in options.terms:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                now = seconds, reading, memory, scip = pool.apply(measure, (kind, terms))
            growth = [f"{now[k] / last[k]:.1f}" if last else "" for k in (0, 2)]
            times, last = (f"{seconds:.2f}", f"{reading:.2f}", f"{seconds / scip:.0f}"), now
            print_row(kind, f"{terms:,}", *times, growth[0], f"{memory:.0f}", growth[1])


if __name__ == "__main__":
    main()
