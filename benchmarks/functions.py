"""`minimize` on array functions beside MAiNGO, each run in a new process with no cache.

    python benchmarks/functions.py FAMILY [--solvers minimize,solve,maingo] [--seed N] [--growth]

FAMILY is a Python file. Its `problems(seed)` maps names to `(f, lower, upper)`, where `f(x, xp)`
computes with the library xp, and its `maingo(f, lower, upper, seconds)` returns the best value, the
bound and the time. `--growth` times one batch of boxes as the data grow, and needs no family.
"""

import argparse
import os
import runpy
import statistics
import subprocess
import sys
import time

import instances
import numpy as np

LIMITS = {"minimize": 40, "solve": 40, "maingo": 300}


def run_one(options):
    """Prints the best value, the bound and the nodes."""
    family, (solver, name) = runpy.run_path(options.family), options.one
    f, lower, upper = family["problems"](options.seed)[name]
    if solver == "maingo":
        return print(*family["maingo"](f, lower, upper, LIMITS[solver])[:2], 0)
    import jax.numpy as jnp

    import jaxcut

    if solver == "minimize":
        bounds = list(zip(lower, upper, strict=True))
        found = jaxcut.minimize(f, bounds, (jnp,), time_limit=LIMITS[solver])
        return print(found.fun, found.bound, found.nodes)
    found = jaxcut.solve(jaxcut.trace(lambda x: f(x, jnp), lower, upper), time_limit=LIMITS[solver])
    return print(found.objective, found.bound, found.nodes)


def timed(options, solver, name):
    """The seconds, or None if the gap stayed open, and the nodes."""
    command = [sys.executable, __file__, options.family, f"--seed={options.seed}", "--one"]
    environment, start = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}, time.perf_counter()
    printed = subprocess.check_output([*command, solver, name], env=environment, text=True)
    seconds, (best, bound, nodes) = time.perf_counter() - start, map(float, printed.split()[-3:])
    # MAiNGO's absolute gap of 1e-6 may be met to within rounding.
    is_closed = best - bound <= 1.001e-4 * max(abs(best), 0.01)
    return seconds if is_closed and seconds <= LIMITS[solver] else None, int(nodes)


def compare(options):
    instances.print_row("problem", *options.solvers, "nodes", is_header=True)
    ratios = []
    for name in runpy.run_path(options.family)["problems"](options.seed):
        runs = {solver: timed(options, solver, name) for solver in options.solvers}
        cells = (f"{x:.1f}" if x else f"over {LIMITS[key]}" for key, (x, _) in runs.items())
        instances.print_row(name, *cells, max(nodes for _, nodes in runs.values()))
        if "minimize" in runs and (theirs := runs.get("maingo", [None])[0]):
            ratios.append(theirs / (runs["minimize"][0] or LIMITS["minimize"]))
    if ratios:
        print(f"MAiNGO over minimize, geometric mean: {statistics.geometric_mean(ratios):.1f}")


def growth():
    """A fit of two decays, in batches of 64 small boxes."""
    import jax.numpy as jnp

    import jaxcut

    instances.print_row("data", "NumPy, ms a box", "JAX, ms a box", "compiling, s", is_header=True)
    rng = np.random.default_rng(0)
    lower = rng.uniform(0.5, 3, (64, 4))
    for count in (100, 1000, 10_000, 100_000):
        t, y = np.linspace(0, 5, count), rng.normal(size=count)

        def f(x, t=t, y=y):
            return jnp.mean((x[0] * jnp.exp(-t * x[1]) + x[2] * jnp.exp(-t * x[3]) - y) ** 2)

        model, times = jaxcut.trace(f, np.zeros(4), 5), {"numpy": [], "jax": []}
        for backend, own in times.items():
            with jaxcut.use_backend(backend):
                for _ in range(4):
                    start = time.perf_counter()
                    jaxcut.node_bound(model, lower, lower + 0.1, method="arrays")
                    own.append(time.perf_counter() - start)
        each = (f"{1e3 * min(own) / len(lower):.3g}" for own in times.values())
        instances.print_row(count, *each, f"{times['jax'][0] - min(times['jax']):.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("family", nargs="?")
    parser.add_argument("--solvers", type=lambda text: text.split(","), default=list(LIMITS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--growth", action="store_true")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.growth:
        growth()
    else:
        (run_one if options.one else compare)(options)
