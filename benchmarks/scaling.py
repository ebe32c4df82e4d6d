"""Compile time, round time and memory of `Separator`, as the model grows.

    python benchmarks/scaling.py [--terms 100 10000] [--points 1024]

The model is a sum of terms x[i] ** p * x[j] ** q, with a variable for every four terms. Each size
runs in a new process, without a disk cache, with one box and then with a box for each point.
Memory is the process's peak beyond what it held, the points included, before the first call.
Reading it needs Linux.
"""

import argparse
import itertools
import multiprocessing
import os
import time
from pathlib import Path

import jax
import numpy as np

import jaxcut


def polynomial(terms, rng):
    builder = jaxcut.ModelBuilder()
    x = [builder.variable(None, 1, 2) for _ in range(terms // 4)]
    chosen = set()
    while len(chosen) < terms:
        chosen.add((*sorted(rng.choice(len(x), 2, replace=False)), *rng.integers(2, 5, 2)))
    builder.minimize(sum(rng.normal() * x[i] ** p * x[j] ** q for i, j, p, q in sorted(chosen)))
    return builder.build()


def gigabytes(field):
    lines = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(lines[field].split()[0]) * 1024 / 1e9


def reset_peak():
    """Returns the memory in use."""
    Path("/proc/self/clear_refs").write_text("5")
    return gigabytes("VmRSS")


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def measure(terms, batch, own_boxes):
    jax.config.update("jax_enable_compilation_cache", False)
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * event.endswith("compile_duration"))
    )
    rng = np.random.default_rng(0)
    model = polynomial(terms, rng)
    separator, set_up = timed(lambda: jaxcut.Separator(model, ["factorable", "composite", "grid"]))
    x = rng.uniform(1, 2, (2, batch, len(model.names)))
    points = (separator.extend(x[0]) + separator.extend(x[1])) / 2
    points[:, [name.startswith("product") for name in separator.names]] *= 0.8
    lower, upper = (x.min(0), x.max(0)) if own_boxes else (model.lower, model.upper)

    before = reset_peak()
    _, first = timed(lambda: separator(points, lower, upper).to_scipy())
    compile_seconds, events = sum(compiling), len(compiling)
    _, second = timed(lambda: separator(points, lower, upper - 1e-3).to_scipy())
    memory = gigabytes("VmHWM") - before
    print(
        f"| {terms} | {'each point' if own_boxes else 'one'} | {compile_seconds:.1f} "
        f"| {set_up + first - second:.1f} | {second:.2f} | {len(compiling) - events} "
        f"| {memory:.2f} |",
        flush=True,
    )


def main():
    os.environ.setdefault("JAXCUT_BACKEND", "jax")  # These figures are of compiled code.
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--terms", type=int, nargs="+", default=[100, 10_000])
    parser.add_argument("--points", type=int, default=1024)
    options = parser.parse_args()
    print("| terms | boxes | XLA compiles, s | whole start-up, s | round, s ", end="")
    print("| compilations for new boxes | memory, GB |\n" + "|---" * 7 + "|", flush=True)
    for own_boxes, terms in itertools.product((False, True), options.terms):
        arguments = terms, options.points, own_boxes
        process = multiprocessing.get_context("spawn").Process(target=measure, args=arguments)
        process.start()
        process.join()


if __name__ == "__main__":
    main()
