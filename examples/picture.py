"""Draw the README's picture: `python examples/picture.py docs/relaxations.png`."""

import sys

import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxcut


def bump(x):
    return x[0] * jnp.exp(-x @ x)


if __name__ == "__main__":
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[1, 2])
    jaxcut.plot.relaxations(bump, [-1, 0], [2, 0], figure=left)
    jaxcut.plot.gap(bump, [-1, -1], [2, 1.5], figure=right)
    left.axes[0].set_title("f(x) = x[0] exp(−x·x), at x[1] = 0")
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "relaxations.png", dpi=90)
