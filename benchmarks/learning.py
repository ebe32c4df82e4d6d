"""Train policies on a family of models, and compare them with the fixed rules on unseen ones.

    python benchmarks/learning.py FAMILY SIZE [LARGER...] [--count N] [--seeds N] [--rules A,B]

Policies are trained at the first size, and the others get a third as many models. All trees are
bounded on the device, after their kernels are compiled. The ablations train without any derivative,
or keep only a policy's scores.
"""

import argparse
import os
import statistics
import time

import families
import instances

import jaxcut

FIXED = ("widest", "violated", "pseudocost", "strong", "gradient")
OTHERS = ("pseudocost at midpoints", "learned", "scores alone", "no gradients")
# The models to train on have the first seeds, and the unseen ones have seeds from `UNSEEN` on.
TRAINING, UNSEEN = 16, 5000
# The shifts of the geometric means.
NODES, SECONDS = 10, 1
LIMIT = 60


def at_midpoints(nodes):
    return jaxcut.branching.pseudocost(nodes)[0], (nodes.lower + nodes.upper) / 2


def trained(models, seeds, gradients):
    for seed in range(seeds):
        start = time.perf_counter()
        yield jaxcut.learning.train(models, seed=seed, gradients=gradients)
        print(f"seed {seed}, {gradients=}: {time.perf_counter() - start:.0f} s", flush=True)


def measured(models, rules):
    """For each rule, the means of nodes and seconds, and the models left unsolved."""
    results = [[] for _ in rules]
    for model in models:
        for own, rule in zip(results, rules, strict=True):
            instances.warm_up(model, "device", branching=rule)
            own.append(jaxcut.solve(model, branching=rule, bounding="device", time_limit=LIMIT))
    return [
        (
            instances.shifted_mean([x.nodes for x in own], NODES),
            instances.shifted_mean([x.seconds for x in own], SECONDS),
            sum(x.status != "optimal" for x in own),
        )
        for own in results
    ]


def main():
    os.environ.setdefault("JAXCUT_BACKEND", "jax")  # These figures are of compiled code.
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("family", choices=families.FAMILIES)
    parser.add_argument("sizes", type=int, nargs="+")
    parser.add_argument("--count", type=int, default=30)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rules", type=lambda text: text.split(","), default=FIXED + OTHERS)
    options = parser.parse_args()
    family, seeds = options.family, options.seeds

    models = [families.model(family, options.sizes[0], k) for k in range(TRAINING)]
    rules = {name: [name] for name in FIXED} | {"learned": [*trained(models, seeds, True)]}
    rules["scores alone"] = [lambda x, own=own: (own(x)[0], x.points) for own in rules["learned"]]
    rules["pseudocost at midpoints"] = [at_midpoints]
    rules["no gradients"] = trained(models, seeds, False)
    rules = {name: [*rules[name]] for name in options.rules}
    for size in options.sizes:
        count = options.count if size == options.sizes[0] else max(options.count // 3, 1)
        models = [families.model(family, size, UNSEEN + k) for k in range(count)]
        found = iter(measured(models, [rule for own in rules.values() for rule in own]))
        instances.print_row(f"{family} {size}", "nodes", "seconds", "unsolved", is_header=True)
        for name, own in rules.items():
            nodes, seconds, unsolved = zip(*(next(found) for _ in own), strict=True)
            counts = ", ".join(f"{x:,.0f}" for x in nodes)
            instances.print_row(name, counts, f"{statistics.mean(seconds):.2f}", sum(unsolved))


if __name__ == "__main__":
    main()
