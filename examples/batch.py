"""Separate thousands of points in one call, first in the model's box and then each in its own."""

import collections

import numpy as np

import jaxcut

model = jaxcut.examples.load("polynomial")
separator, rng = jaxcut.Separator(model), np.random.default_rng(0)

# Stand-ins for LP optima: mixtures of true points, with each product's column set too low.
x = rng.uniform(model.lower, model.upper, (2, 4096, len(model.names)))
points = (separator.extend(x[0]) + separator.extend(x[1])) / 2
points[:, [name.startswith("product") for name in separator.names]] *= 0.8

for boxes in ((), (x.min(axis=0), x.max(axis=0))):
    cuts = separator(points, *boxes, max_cuts=8)
    A, b = cuts.to_scipy()
    families = dict(collections.Counter(cuts.family.tolist()))
    print(f"{A.shape[0]} cuts, {cuts.local.sum()} of them local: {families}")
