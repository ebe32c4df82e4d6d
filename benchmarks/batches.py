"""Nodes a second on the device, in batches of 1 and of 1,024.

    python benchmarks/batches.py

"Bounding" is the tree's call that bounds and narrows boxes, with its copies to and from the host.
"Tree" is all of `solve` after its first node, with a gap of zero.
"""

import math
import os
import statistics
import time

import families
import instances
import numpy as np

import jaxcut
from jaxcut._search.budget import Budget
from jaxcut._search.nodes.node_selection import OpenNodes
from jaxcut._search.region import plain_root
from jaxcut._search.tree.batched_bounding import BatchedBounding

BATCHES, SECONDS = (1, 1024), 4
MODELS = (("signomial", 3), ("signomial", 6), ("quadratic", 12), ("polynomial", 10))


def bounding(model, batch):
    """Both batches take the same boxes, whose sides are a quarter of the model's."""
    method = BatchedBounding(plain_root(model), Budget(math.inf), batch)
    lower = np.random.default_rng(0).uniform(1, 1.75, (max(BATCHES), len(model.names)))
    calls = [OpenNodes.of(x, x + 0.25) for x in lower.reshape(-1, batch, lower.shape[1])]
    times = []
    while sum(times[1:]) < SECONDS:
        start = time.perf_counter()
        for nodes in calls:
            method(nodes, math.inf)
        times.append(time.perf_counter() - start)
    return len(lower) / statistics.median(times[1:])


def tree(model, batch):
    instances.warm_up(model, "device", batch=batch)
    seen, options = [], {"bounding": "device", "batch": batch, "gap": 0, "time_limit": SECONDS}
    jaxcut.solve(model, on_progress=seen.append, **options)
    return (seen[-1].nodes - seen[0].nodes) / (seen[-1].seconds - seen[0].seconds)


def main():
    os.environ.setdefault("JAXCUT_BACKEND", "jax")  # These figures are of compiled code.
    titles = (f"{way}, {x}" for way in ("bounding", "tree") for x in (*BATCHES, "ratio"))
    instances.print_row("nodes a second", *titles, is_header=True)
    for family, size in MODELS:
        model, cells = families.model(family, size, 0), []
        for measure in (bounding, tree):
            one, many = (measure(model, batch) for batch in BATCHES)
            cells += [f"{one:,.0f}", f"{many:,.0f}", f"{many / one:.1f}"]
        instances.print_row(f"{family}, {size} variables", *cells)


if __name__ == "__main__":
    main()
