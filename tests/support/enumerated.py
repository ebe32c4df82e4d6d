"""Random small models of the kinds that get wrong answers, each with its optimum on a grid.

    python tests/support/enumerated.py COUNT [FIRST]

A model has integers at poles, variable exponents, fixed variables, sides that are rounded, and rows
scaled from 1e-9 to 1e9. Its formulas also run on plain floats, which is all that the oracle uses.
"""

import collections
import itertools
import math
import random
import sys
from typing import Any, NamedTuple

import numpy as np

import jaxcut

# A grid point meets a row within this share of its terms: what rounding the data accounts for.
ROUNDING = 1e-13
# A point that jaxcut returns may miss a row by this share of its terms, or of the row's scale.
MISS = 2e-5


def log(x):
    return math.log(x) if isinstance(x, float) else np.log(x)


def power(x, y):
    return math.pow(x, y) if isinstance(x, float) and isinstance(y, float | int) else x**y


# n and m are integers, u is fixed, p is positive, z may be zero, and x has either sign.
TERMS = (
    lambda v: v.n,
    lambda v: v.m,
    lambda v: v.u,
    lambda v: v.p,
    lambda v: v.x,
    lambda v: v.z,
    lambda v: v.n * v.m,
    lambda v: v.u * v.n,
    lambda v: v.x * v.p,
    lambda v: v.x * v.n,
    lambda v: v.z * v.z,
    lambda v: abs(v.x - v.u),
    lambda v: 1 / v.n,
    lambda v: v.p / v.m,
    lambda v: v.x / (v.n - v.m),
    lambda v: 1 / (v.n * v.p),
    lambda v: 1 / (0.5 * v.n - 1),
    lambda v: 1 / (2 * v.m - 1),
    lambda v: 1 / (v.n * v.n * v.p + v.m * v.m),
    lambda v: power(v.m + 1, -2),
    lambda v: power(v.n, -0.5),
    lambda v: 1 / (1 + power(v.n, -2)),
    lambda v: log(v.n),
    lambda v: v.p * log(v.m + 1),
    lambda v: log(v.n + v.m),
    lambda v: log(abs(v.n) * v.p),
    lambda v: power(v.n - 0.5, 0.5),
    lambda v: power(v.x, v.n),
    lambda v: power(v.x - v.u, abs(v.m)),
    lambda v: power(v.n, v.m),
    lambda v: power(v.p, v.x),
    lambda v: power(v.z, v.p),
    lambda v: power(abs(v.n), v.p),
    lambda v: power(abs(v.m), v.z),
    lambda v: power(v.x, v.u),
    lambda v: 1 / (v.n / v.m - 1),
    lambda v: v.p / (power(abs(v.n), 0.5) - 1),
)
Values = collections.namedtuple("Values", "n m u p x z")


class Row(NamedTuple):
    terms: list
    scale: float
    lower: float
    upper: float


class Problem(NamedTuple):
    boxes: Values
    objective: list
    rows: list
    sense: str

    def model(self):
        builder = jaxcut.ModelBuilder()
        pairs = self.boxes._asdict().items()
        v = Values(*(builder.variable(k, *box, integer=k in "nm") for k, box in pairs))
        for row in self.rows:
            body = sum(row.scale * w * f(v) for w, f in row.terms)
            builder.constrain(body, row.scale * row.lower, row.scale * row.upper)
        goal = sum(w * f(v) for w, f in self.objective)
        (builder.minimize if self.sense == "min" else builder.maximize)(goal)
        return builder.build()

    def grid(self):
        axes = [np.arange(low, high + 1) for low, high in self.boxes[:2]]
        axes += [np.unique(np.linspace(*box, 5)) for box in self.boxes[2:]]
        return [Values(*map(float, point)) for point in itertools.product(*axes)]

    def value(self, v, share, floor=0):
        """The objective to minimise, or None where the point is not feasible."""
        try:
            for row in self.rows:
                terms = [w * f(v) for w, f in row.terms]
                allowed = share * (sum(map(abs, terms)) + floor)
                if not row.lower - allowed <= math.fsum(terms) <= row.upper + allowed:
                    return None
            return (1 if self.sense == "min" else -1) * sum(w * f(v) for w, f in self.objective)
        except (ValueError, ArithmeticError):
            return None


def drawn(seed):
    rng = random.Random(seed)

    def whole():
        return (low := rng.randint(-2, 1)), low + rng.randint(0, 4)

    def interval(*choices):
        low, high = rng.choice(choices)
        return (rng.choice([low, high]),) * 2 if rng.random() < 0.3 else (low, high)

    def terms(most):
        weights = [-3, -1, -0.7, -0.1, 0.1, 0.2, 0.3, 1, 2]
        pool = rng.choice([TERMS, TERMS, TERMS[:12]])
        return [(rng.choice(weights), f) for f in rng.sample(pool, rng.randint(1, most))]

    boxes = Values(
        whole(),
        whole(),
        (rng.choice([0.1, 0.1 + 0.2, 0.7, 2.0, 3.0]),) * 2,
        interval((1, 2), (0.1, 0.3), (0.5, 2.5)),
        interval((-2, 2), (-3, -1), (-1, 0), (0.3, 1.1)),
        interval((0, 1), (0, 0.3)),
    )
    problem = Problem(boxes, terms(3), [], rng.choice(["min", "max"]))
    point = rng.choice(problem.grid())
    for _ in range(rng.randint(0, 3)):
        own = terms(3)
        side = Problem(boxes, own, [], "min").value(point, 0)
        side = rng.uniform(-2, 2) if side is None or rng.random() < 0.15 else float(f"{side:.15g}")
        sides = rng.choice([(side, side), (side, math.inf), (-math.inf, side)])
        problem.rows.append(Row(own, 10.0 ** rng.choice([0, 0, *range(-9, 10)]), *sides))
    return problem


def _has_real_pole(problem):
    """Only a negative power of x can come near a pole without being at it."""
    used = [f for terms in (problem.objective, *(r.terms for r in problem.rows)) for _, f in terms]
    low, high = problem.boxes.x
    return TERMS[27] in used and problem.boxes.n[0] < 0 and low <= 0 <= high and low < high


def checked(seed):
    """The status of `solve`, after every claim of `solve` and `bound` has been checked."""
    problem = drawn(seed)
    model, sign = problem.model(), 1 if problem.sense == "min" else -1
    values = [x for v in problem.grid() if (x := problem.value(v, ROUNDING)) is not None]
    best = min(values, default=math.inf)
    bounding: Any = ("auto", "highs", "device")[seed % 3]
    solved = jaxcut.solve(model, bounding=bounding, node_limit=3000)
    for result in (solved, jaxcut.bound(model, effort=seed % 2 / 10)):
        assert result.status != "infeasible" or not values, "a feasible model is called infeasible"
        assert sign * result.bound <= best + 1e-9 * max(abs(best), 1), (
            "the bound passes the optimum"
        )
        if result.x is not None:
            found = problem.value(Values(*result.x.tolist()), MISS, floor=1)
            assert found is not None, "the point is not feasible"
            assert math.isclose(found, sign * result.objective, rel_tol=1e-9, abs_tol=1e-9)
    assert solved.status != "unbounded" or _has_real_pole(problem), "it is called unbounded"
    if all(low == high for low, high in problem.boxes[2:]):
        assert solved.status == ("optimal" if values else "infeasible"), "it is not solved"
        assert not values or math.isclose(sign * solved.objective, best, rel_tol=2e-4, abs_tol=2e-6)
    return solved.status


if __name__ == "__main__":
    count, first = map(int, [*sys.argv[1:], 0][:2])
    statuses = collections.Counter()
    for seed in range(first, first + count):
        try:
            statuses[status := str(checked(seed))] += 1
        except AssertionError as error:
            statuses["wrong"] += 1
            status = f"WRONG: {error}"
        if status not in ("optimal", "infeasible"):
            print(seed, status, flush=True)
    print(dict(statuses))
    sys.exit(statuses["wrong"] > 0)
