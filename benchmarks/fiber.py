"""The Fiber rows of Table 1 in Rahman and Mahajan's paper, with a batch of points in each round.

    python benchmarks/fiber.py FOLDER [--points 32]

FOLDER holds files such as fiber10_5180.txt. Each run starts from their LP-I, adds only facets of
one demand row's hull, and ends when the LP's optimum violates none by more than 1e-6. A round is
one LP. Its batch is the segment from the optimum to the point that gives every pattern the mean of
all. That point is as good and as feasible, since the patterns are interchangeable.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from kelley import Program

import jaxcut
from jaxcut.examples._cutting_stock import read_orders

# The paper's bound and rounds, first with the integers' bounds and then without.
PAPER = {
    "10_5180": ((27.00, 156), (6.88, 226)),
    "10_9080": ((15.00, 215), (3.85, 223)),
    "11_5180": ((26.00, 118), (6.10, 288)),
    "11_9080": ((14.44, 463), (3.40, 335)),
    "14_5180": ((22.00, 147), (3.34, 473)),
    "14_9080": ((11.00, 136), (1.90, 476)),
    "15_5180": ((28.80, 335), (3.74, 560)),
    "15_9080": ((16.00, 623), (2.09, 800)),
    "16_5180": ((27.20, 800), (5.17, 756)),
    "16_9080": ((15.11, 223), (2.93, 723)),
}
TOLERANCE, MAX_ROUNDS = 1e-6, 800


def run(file, is_bounded, points):
    """The bound, the rounds and the cuts."""
    roll, lengths, demands = map(np.array, read_orders(file))
    n, most = len(lengths), roll // lengths
    places = np.arange(n * (n + 1)).reshape(n, n + 1)  # Each pattern's x, and then its y.
    cost, upper = np.tile(np.arange(n + 1) == n, n), np.tile(np.r_[most, np.inf], n)
    program = Program(cost.astype(float), np.zeros(len(cost)), upper)
    program.add(places[:, :n].T, np.ones((n, n)), 1.0)
    program.add(places[:, :n], -np.tile(lengths, (n, 1)), -roll)
    bounds, count = (0, most[None] if is_bounded else np.inf), 0
    for rounds in range(1, MAX_ROUNDS + 1):  # noqa: B007
        optimum = program.solve().reshape(n, n + 1, 1)
        batch = optimum + np.linspace(0, 1, points) * (optimum.mean(0) - optimum)
        x, y = np.broadcast_arrays(batch[:, :n], batch[:, n:])
        cut = jaxcut.envelopes.covering_cut(x, y, demands, x_bounds=bounds, integer=True)
        if cut.violation[:, 0].max() <= TOLERANCE:
            break
        row, point = np.nonzero(cut.violation > TOLERANCE)
        slopes = (each[:, row, point] for each in cut.coefficients)
        new = np.unique(np.vstack([row, *slopes]).T, axis=0)
        columns = np.c_[places.T[new[:, 0].astype(int)], np.tile(places[:, n], (len(new), 1))]
        program.add(columns, new[:, 1:], 1.0)
        count += len(new)
    return optimum[:, n].sum(), rounds, count


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--points", type=int, default=32)
    options = parser.parse_args()
    print("| instance |" + " bound | paper's | rounds | paper's | cuts | s |" * 2 + " `bound` |")
    print("|---" + "|--:" * 13 + "|")
    for name, printed in PAPER.items():
        file, cells = options.folder / f"fiber{name}.txt", []
        for is_bounded, (their_bound, their_rounds) in zip((True, False), printed, strict=True):
            start = time.perf_counter()
            bound, rounds, count = run(file, is_bounded, options.points)
            cells += [f"{bound:.2f}", f"{their_bound:.2f}", rounds, their_rounds, count]
            cells.append(f"{time.perf_counter() - start:.1f}")
        cells.append(f"{jaxcut.bound(jaxcut.examples.cutting_stock(file), effort=0).bound:.2f}")
        print("| " + " | ".join(map(str, [name, *cells])) + " |", flush=True)


if __name__ == "__main__":
    main()
