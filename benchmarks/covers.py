"""Table 1 of Tawarmalani, Richard and Chung: the gap that covering cuts close on random boxes.

    python benchmarks/covers.py [--draws 400]

Each instance minimises Σ (x + y) under one row Σ (a x y + b x + c y) >= r. SCIP finds the optimum,
which needs the `scip` extra. All instances of one size make one batch and one LP.
"""

import argparse

import numpy as np
import pyscipopt
from kelley import Program

from jaxcut.envelopes import covering_cut

# The paper's per cent closed, and its counts of instances with a gap under (36) and under (39).
CLOSED = 100.0, 91.5, 91.0, 83.5, 78.0, 73.0, 70.9, 63.6, 58.0, 60.6
WITH_CUTS = 0, 35, 43, 77, 90, 106, 127, 148, 151, 158
WITH_MCCORMICK = 272, 301, 311, 334, 317, 331, 345, 343, 336, 344
PAPER_DRAWS, GAP = 400, 1e-5


def draw(rng, n, count):
    """The weights a, b, c, the boxes and the sides of the feasible instances."""
    weights = rng.uniform([[[1]], [[0]], [[0]]], 10, (3, n, count))
    lower = rng.uniform(0, 10, (2, n, count))
    upper = lower + rng.uniform(1, 10, lower.shape)
    r = activity(weights, *lower) + rng.uniform(1, 200 * n, count)
    return [x[..., activity(weights, *upper) >= r] for x in (weights, lower, upper, r)]


def activity(weights, x, y):
    a, b, c = weights
    return (a * x * y + b * x + c * y).sum(0)


def optimum(weights, lower, upper, r):
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"numerics/feastol": 1e-7, "limits/gap": GAP / 10})
    v = np.vectorize(lambda low, high: model.addVar(lb=low, ub=high), otypes=[object])(lower, upper)
    model.addCons(activity(weights, *v) >= r)
    model.setObjective(v.sum())
    model.optimize()
    return model.getObjVal()


def least(separate, lower, upper):
    """Each instance's bound, once `separate` finds no cut."""
    places = np.arange(lower.size).reshape(-1, lower.shape[-1])
    program = Program(np.ones(lower.size), lower.ravel(), upper.ravel())
    while True:
        point = program.solve().reshape(lower.shape)
        coefficients, side, violation = separate(*point)
        if not (is_cut := violation > 2e-7).any():
            return point.sum((0, 1))
        program.add(places.T[is_cut], np.vstack(coefficients).T[is_cut], side[is_cut])


def compare(weights, lower, upper, r):
    """The optima, and the bounds of covering cuts and of McCormick's planes."""
    a, b, c = weights

    def cuts(x, y):
        box = {"x_bounds": (lower[0], upper[0]), "y_bounds": (lower[1], upper[1])}
        return covering_cut(x, y, r, a=a, b=b, c=c, **box)

    def mccormick(x, y):
        is_first = (x - lower[0]) * (upper[1] - y) < (upper[0] - x) * (y - lower[1])
        p, q = np.where(is_first, [lower[0], upper[1]], [upper[0], lower[1]])
        alpha, beta, side = (a * q + b) / r, (a * p + c) / r, 1 + (a * p * q).sum(0) / r
        return (alpha, beta), side, side - (alpha * x + beta * y).sum(0)

    best = [optimum(*(x[..., k] for x in (weights, lower, upper, r))) for k in range(len(r))]
    return np.array(best), least(cuts, lower, upper), least(mccormick, lower, upper)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=PAPER_DRAWS)
    draws, rng = parser.parse_args().draws, np.random.default_rng(0)
    print(
        "| n | % closed | paper's | difference, in standard errors | gaps left | paper's ", end=""
    )
    print("| McCormick's gaps | paper's |\n" + "|--:" * 8 + "|")
    for n, printed in enumerate(CLOSED, 1):
        best, own, plain = compare(*draw(rng, n, draws))
        if (own > best * (1 + GAP)).any():
            raise SystemExit(f"n = {n}: a bound passes the optimum")
        is_left, has_gap = best - own > GAP * best, best - plain > GAP * best
        closed = 100 * (own - plain)[has_gap] / (best - plain)[has_gap]
        error = closed.std() * np.sqrt(1 / len(closed) + 1 / WITH_MCCORMICK[n - 1])
        apart = f"{(closed.mean() - printed) / error:+.1f}" if is_left.any() else ""
        counts = [round(x.sum() * PAPER_DRAWS / draws) for x in (is_left, has_gap)]
        cells = n, f"{closed.mean():.1f}", printed, apart, counts[0], WITH_CUTS[n - 1], counts[1]
        print("| " + " | ".join(map(str, [*cells, WITH_MCCORMICK[n - 1]])) + " |", flush=True)


if __name__ == "__main__":
    main()
