"""Train policies on a family of models, and compare them with the fixed rules on unseen ones.

    python benchmarks/learning.py train FAMILY SIZE FOLDER [--seeds N] [--no-gradients]
    python benchmarks/learning.py compare FAMILY SIZE FOLDER [--count N] [--rules A,B] [--least S]

`compare` takes the family's policies from the folder, at whatever size they were trained. Each
model is solved with `solve`'s defaults, as by a user who solves many: the kernels are compiled.
Models that some fixed rule solves in less than `--least` seconds are left out.
"""

import argparse
import itertools
import logging.handlers
import time
from pathlib import Path

import families
import instances
import jax
import numpy as np

import jaxcut
from jaxcut import branching
from jaxcut._search.nodes.deciders import Decider

# The models to train on have the first seeds, and the unseen ones have seeds from `UNSEEN` on.
TRAINING, UNSEEN = 16, 5000
# The seconds of training, which may overrun by one, and those of one solve.
TRAINING_LIMIT, LIMIT = 149, 20
# Each kind of rule first solves other models, until nothing compiles for this many seconds.
WARM_UP = 15


def at_midpoints(nodes):
    return branching.pseudocost(nodes)[0], nodes.at(0.5)


class Multiway:
    """`blamed` with more children. Like a policy, it runs inside the jitted step."""

    def __init__(self, children):
        self.decider = Decider(children, lambda k, x: x.branch(*branching.blamed(x), k), 4)

    def __call__(self, nodes):
        return self.decider(nodes)


FIXED = {x: x for x in ("widest", "violated", "blamed", "pseudocost", "strong", "gradient")}
FIXED |= {"midpoints": at_midpoints, "three": Multiway(3), "four": Multiway(4)}


def train(options):
    models = [families.model(options.family, options.size, k) for k in range(TRAINING)]
    options.folder.mkdir(parents=True, exist_ok=True)
    for seed in range(options.seeds):
        jax.clear_caches()  # Each run pays for its own compiling.
        start, lessons = time.perf_counter(), []
        policy = jaxcut.learning.train(
            models,
            seed=seed,
            time_limit=TRAINING_LIMIT,
            gradients=not options.no_gradients,
            on_step=lessons.append,
        )
        name = f"{options.family}_{'plain' if options.no_gradients else 'learned'}_{seed}"
        policy.save(options.folder / f"{name}.npz")
        print(f"{name}: {len(lessons)} steps in {time.perf_counter() - start:.0f} s", flush=True)


def warm_up(options, rule):
    """The defaults compile a kernel once it has had enough work, but not under a short limit."""
    log, seeds = logging.getLogger("jaxcut.compiling"), itertools.count()
    log.setLevel("INFO")
    log.addHandler(records := logging.handlers.BufferingHandler(10**6))
    quiet = 0
    while quiet < WARM_UP:
        records.flush()
        model = families.model(options.family, options.size, next(seeds))
        seconds = jaxcut.solve(model, branching=rule, time_limit=5 * LIMIT).seconds
        quiet = 0 if records.buffer else quiet + seconds


def compare(options):
    files = sorted(options.folder.glob(f"{options.family}_*.npz"))
    policies = {x.stem.split("_", 1)[1]: jaxcut.learning.Policy.load(x) for x in files}
    every = FIXED | policies
    rules = {k: x for k, x in every.items() if k.split("_")[0] in options.rules}
    models = (families.model(options.family, options.size, UNSEEN + k) for k in itertools.count())

    def solved(model):
        """The fixed rules go first."""
        for name, rule in rules.items():
            result = jaxcut.solve(model, branching=rule, time_limit=LIMIT)
            if name in FIXED and result.seconds < options.least:
                return
            yield result

    for rule in {k.split("_")[0]: x for k, x in rules.items()}.values():
        warm_up(options, rule)
    rows, skipped = [], 0
    while len(rows) < options.count:
        if len(row := [*solved(next(models))]) == len(rules):
            rows.append(row)
            print(*(f"{x.nodes} {x.seconds:.2f} |" for x in row), flush=True)
        else:
            skipped += 1
    print(f"\n{len(rows)} models, and {skipped} that were left out\n")
    instances.print_row("rule", "nodes", "seconds", "unsolved", is_header=True)
    for name, own in zip(rules, zip(*rows, strict=True), strict=True):
        nodes, seconds = np.exp(np.log([(x.nodes, x.seconds) for x in own]).mean(0))
        unsolved = sum(x.status != "optimal" for x in own)
        instances.print_row(name, f"{nodes:,.0f}", f"{seconds:.2f}", unsolved)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=("train", "compare"))
    parser.add_argument("family", choices=families.FAMILIES)
    parser.add_argument("size", type=int)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-gradients", action="store_true")
    parser.add_argument("--count", type=int, default=30)
    parser.add_argument("--least", type=float, default=1)
    parser.add_argument(
        "--rules", type=lambda text: text.split(","), default=[*FIXED, "learned", "plain"]
    )
    options = parser.parse_args()
    {"train": train, "compare": compare}[options.task](options)


if __name__ == "__main__":
    main()
