"""Time the steps of many environments under one `jit(vmap(...))`, beside one at a time.

    python benchmarks/environments.py FAMILY SIZE [--count N]

Each environment has a model of its own, and takes the same steps of the rule `blamed` both ways.
Compiling is not counted.
"""

import argparse
import time

import families
import instances
import jax
import numpy as np

import jaxcut
from jaxcut.learning import Environment

STEPS = 10


def seconds(step, states):
    """Those of one step on all states."""
    jax.block_until_ready(step(states[0]))
    start = time.perf_counter()
    for _ in range(STEPS):
        states = [jax.block_until_ready(step(state))[0] for state in states]
    return (time.perf_counter() - start) / STEPS


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("family", choices=("quadratic", "design", "pooling"))
    parser.add_argument("size", type=int)
    parser.add_argument("--count", type=int, default=1000)
    options = parser.parse_args()
    models = [families.model(options.family, options.size, k) for k in range(options.count)]
    environment = Environment()

    def step(state):
        return environment.step(state, jaxcut.branching.blamed(state.node))

    states = [environment.reset(model)[0] for model in models]
    stacked = jax.tree.map(lambda *x: jax.numpy.asarray(np.stack(x)), *states)
    alone, together = seconds(jax.jit(step), states), seconds(jax.jit(jax.vmap(step)), [stacked])
    instances.print_row("µs a step", "one at a time", "together", "speed-up", is_header=True)
    times = (f"{1e6 * x / options.count:.1f}" for x in (alone, together))
    instances.print_row(f"{options.family} {options.size}", *times, f"{alone / together:.1f}")


if __name__ == "__main__":
    main()
