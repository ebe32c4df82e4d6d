"""The families `cone` and `cycle`: exact validity at feasible points, and known bounds."""

import dataclasses
import itertools
import math
import runpy
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from modes import seed_range
from regions import model_of, solved

import jaxcut
from jaxcut._cuts.families import FAMILIES
from jaxcut._model.graph import PRODUCT, SUM

FREE, PLUS = (-math.inf, math.inf), (0, math.inf)


def cuts_at_random_points(name, model, seed, reach=0):
    region, solver, _, budget = solved(model)
    random, found = np.random.default_rng(seed), []
    lp = region.solved(solver, None, budget, {}, {})
    for _ in range(30):
        point = random.uniform(*np.clip(region.box, -5, 5))
        A, b = FAMILIES[name].from_lp(dataclasses.replace(lp, point=point, reach=reach))
        assert reach or (A @ point > b).all()
        found += zip(A.toarray().tolist(), b.tolist(), strict=True)
    return region, found


def columns_at(region, x):
    """In rationals. The points are chosen so that each root is one."""
    y = [*map(Fraction, x)]
    for kind, operands, weights, p in region.graph.subexprs[len(x) : region.lasting]:
        own = [y[i] for i in operands]
        if kind == SUM:
            y.append(sum((Fraction(w) * v for w, v in zip(weights, own, strict=True)), Fraction(p)))
        elif kind == PRODUCT:
            y.append(own[0] * own[1])
        else:
            y.append(
                own[0] ** 2 if p == 2 else Fraction(*map(math.isqrt, own[0].as_integer_ratio()))
            )
    return y


def assert_valid(region, cuts, points):
    assert cuts
    for y in (columns_at(region, x) for x in points):
        for a, b in cuts:
            assert sum(Fraction(w) * v for w, v in zip(a, y, strict=True) if w) <= b


TRIPLES = [(3 * i, 4 * j, 5) for i in (-1, 1) for j in (-1, 1)] + [(0, 0, 0), (0, 2, 2), (-1, 0, 1)]
GRID = [*itertools.product([-2, -0.5, 0, 1, 3], repeat=4)][::7]
# The objective, the box, the rows, the integers, and feasible points on the cone's boundary.
CONES = {
    "stated": (
        lambda x, y, z: z,
        [FREE, FREE, PLUS],
        lambda x, y, z: [x**2 + y**2 <= z**2],
        (),
        TRIPLES,
    ),
    "negative": (
        lambda x, y, z: -z,
        [FREE, FREE, (-9, 0)],
        lambda x, y, z: [3 * z**2 - 3 * x**2 - 3 * y**2 == 0],
        (),
        [(x, y, -z) for x, y, z in TRIPLES],
    ),
    "rotated": (
        lambda x, p, q: p + q,
        [FREE, PLUS, PLUS],
        lambda x, p, q: [2 * x**2 + 4 <= 3 * p * q],
        (),
        [(1, 1, 2), (-1, 4, 0.5), (2, 2, 2), (-2, 16, 0.25)],
    ),
    "norm": (
        lambda x, y: (x**2 + y**2) ** 0.5,
        [FREE] * 2,
        lambda *_: [],
        (),
        [x[:2] for x in TRIPLES],
    ),
    "perspective": (
        lambda x, b: x**2 + b,
        [(-3, 4), (0, 1)],
        lambda x, b: [x <= 4 * b, x >= -3 * b],
        [1],
        [(0, 0), (-3, 1), (0.5, 1), (4, 1)],
    ),
    "minors": (
        lambda a, b, c, d: a * a + b * b + c * c + d * d + a * c + a * d + b * c - b * d,
        [(-3, 3)] * 4,
        lambda *_: [],
        (),
        GRID,
    ),
}


@pytest.mark.parametrize("reach", [0, 1])
@pytest.mark.parametrize("name", CONES)
def test_no_tangent_removes_a_point_of_its_cone(name, reach):
    objective, box, rows, integer, points = CONES[name]
    model = model_of(objective, *box, rows=rows, integer=integer)
    assert_valid(*cuts_at_random_points("cone", model, 0, reach), points)


@pytest.mark.parametrize(
    ("box", "rows", "integer"),
    [
        ([FREE, FREE, (-1, 1)], lambda x, y, z: [x**2 + y**2 <= z**2], ()),  # Two cones.
        ([FREE, FREE, PLUS], lambda x, y, z: [x**2 + y**2 <= z**2 + 1], ()),
        ([FREE, FREE, PLUS], lambda x, y, z: [x**2 + y**2 >= z**2], ()),
        ([(-1, 1), (0, 1), FREE], lambda x, b, z: [x <= b, x**2 <= z], [1]),  # x may be negative.
        ([(0, 1), (0, 1), FREE], lambda x, b, z: [x <= b, x**2 <= z], ()),
    ],
)
def test_what_is_no_cone_gets_no_cut(box, rows, integer):
    model = model_of(lambda x, y, z: z, *box, rows=rows, integer=integer)
    assert not cuts_at_random_points("cone", model, 0)[1]


def test_a_cone_bounds_variables_that_have_no_bounds():
    def rows(x, y, z):
        return [x**2 + y**2 <= z**2, 3 * x + 4 * y == 25]

    result = jaxcut.bound(model_of(lambda x, y, z: z, FREE, FREE, PLUS, rows=rows))
    assert 5 - 1e-4 < result.bound <= 5 and result.contributions["cone"].added


def test_a_power_flow_is_closed_at_the_root():
    example = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "power_flow.py"))
    result = jaxcut.solve(model := example["build"]())
    assert (result.status, result.nodes) == ("optimal", 1)
    assert result.bound <= jaxcut.local_search(model, np.ones(len(model.names))).objective


@pytest.mark.parametrize("seed", seed_range(3))
def test_no_odd_cycle_removes_a_point_of_the_cube(seed):
    random = np.random.default_rng(seed)
    edges = random.permutation([*itertools.combinations(range(7), 2)])[:12]
    model = model_of(lambda *x: sum(x[i] * x[j] for i, j in edges), *[(0, 1)] * 7)
    region, cuts = cuts_at_random_points("cycle", model, seed)
    assert_valid(region, cuts[:60], [*itertools.product([0, 1], repeat=7), random.random(7)])


def test_an_odd_ring_cannot_be_cut_at_every_edge():
    def cut(*x):
        return sum(x[i] + x[i - 1] - 2 * x[i] * x[i - 1] for i in range(7))

    model = model_of(cut, *[(0, 1)] * 7, sense="max")
    assert jaxcut.bound(model, ["factorable"]).bound == pytest.approx(7)
    assert 6 <= jaxcut.bound(model, ["factorable"], effort=1e-9).bound < 6.001
