"""The least output of a neural network on a box, written with a variable for each neuron.

With ReLU, each neuron has a binary and big-M rows, and HiGHS searches those. With tanh, presolve
replaces every neuron by its definition, which leaves a function of the inputs.
"""

import numpy as np

import jaxcut


def layers(widths, seed=0):
    """Random weights and biases."""
    random = np.random.default_rng(seed)
    pairs = zip(widths, [*widths[1:], 1], strict=True)
    return [(random.normal(size=(n, m)) / m**0.5, random.normal(size=n) / 4) for m, n in pairs]


def build(activation, widths):
    builder, (*hidden, last) = jaxcut.ModelBuilder(), layers(widths)
    x = [builder.variable(f"x{i}", -2, 2) for i in range(widths[0])]
    lower, upper = np.full((2, widths[0]), [[-2], [2]])
    for k, (W, b) in enumerate(hidden):
        middle, radius = W @ (lower + upper) / 2 + b, abs(W) @ (upper - lower) / 2
        inputs, x = zip(W @ x + b, middle - radius, middle + radius, strict=True), []
        for i, (z, least, most) in enumerate(inputs):
            if activation == "tanh":
                x.append(builder.variable(f"y{k}_{i}"))
                builder.constrain(x[i] == np.tanh(z))
            else:
                x.append(builder.variable(f"y{k}_{i}", 0))
                is_on = builder.variable(f"on{k}_{i}", 0, 1, integer=True)
                builder.constrain(x[i] >= z)
                builder.constrain(x[i] <= z - least * (1 - is_on))
                builder.constrain(x[i] <= most * is_on)
        lower, upper = np.maximum([middle - radius, middle + radius], 0)
    builder.minimize((last[0] @ x + last[1])[0])
    return builder.build()


if __name__ == "__main__":
    for activation in ("relu", "tanh"):
        print(activation, jaxcut.solve(build(activation, [3, 20, 20]), time_limit=60))
