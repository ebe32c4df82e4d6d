"""The families that need a solved LP, against hulls and enumeration."""

import math

import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
from backends import on_both
from modes import seed_range
from reference import hull_value
from regions import model_of, solved
from zoo import lattice_model

import jaxcut
from jaxcut._cuts.families import FAMILIES, estimator
from jaxcut._lp.solver import LpSolver
from jaxcut._search.presolve.probing import Probing

pytestmark = pytest.mark.usefixtures("unoptimised")

SEEDS = seed_range(3)


def cuts_of(family, region, solver, point, work, implications=None, memory=None):
    memories = implications or {}, {} if memory is None else memory
    return FAMILIES[family].from_lp(region.solved(solver, point, work, *memories))


def test_a_gomory_cut_sums_rows_that_give_none_alone():
    """The three edges of a triangle allow one corner, and not one and a half."""

    def edges(x, y, z):
        return [x + y <= 1, y + z <= 1, x + z <= 1]

    A, b = cuts_of(
        "gomory", *solved(model_of(lambda *x: -sum(x), *[(0, 1)] * 3, rows=edges, integer=True))
    )
    assert (
        len(b) and A.toarray() / b[:, None] == pytest.approx(1) and (A.max(1).toarray() <= b).all()
    )


def test_probing_gives_the_secants_between_whole_values():
    region, solver, _, own = solved(model_of(lambda x: (x - 2.5) ** 2, (0, 5), integer=True))
    probing = Probing(np.array([0]))
    assert probing.run(region, own, math.inf)[:, 2] == pytest.approx([0.25, 6.25])
    # At x = 3.5 the square is 1, and its secant from 3 to 4 is 1.25.
    A, b = cuts_of("implied", region, solver, np.array([3.5, 1, 1.2]), own, probing.lines)
    assert np.r_[A.toarray()[0], b] / -A[0, 2] == pytest.approx([2, 0, -1, 5.75])


def polygon(vertices):
    """The LP of a polygon whose vertices are in anticlockwise order."""
    normals = (np.roll(vertices, -1, 0) - vertices) @ [[0, -1], [1, 0]]
    sides, free = (normals * vertices).sum(1), np.full(2, np.inf)
    A = scipy.sparse.csr_array(normals)
    return jaxcut.LinearProgram(
        np.zeros(2),
        0.0,
        "min",
        A,
        sides - np.inf,
        sides,
        vertices.min(0),
        vertices.max(0),
        free < 0,
        (),
    )


def test_proposition_4_4_1():
    """The optimum is the convex envelope of min(f, a) over the polygon."""
    vertices = np.array([[0, 0], [0.5, 0], [1.5, 2], [2, 4]])
    heights, inner = np.minimum(vertices[:, 1], 3), np.random.default_rng(0).dirichlet([1] * 4, 8)
    values = []
    for point in np.r_[[[1.5, 2.25], [1.8, 3.3]], inner @ vertices]:
        slopes, constant = estimator.optimal_estimator(polygon(vertices), 1, 3, point)
        values.append(slopes @ point + constant)
        assert (vertices @ slopes + constant <= heights).all()
        assert values[-1] == pytest.approx(hull_value(vertices, heights, point, "under"), abs=1e-7)
    assert values[:2] == pytest.approx([2, 2.6])


def test_cuts_from_optimal_estimators_are_valid():
    count = 0
    for model, points, _ in (lattice_model(seed, integer=False) for seed in SEEDS):
        region, solver, point, own = solved(model)
        A, b = cuts_of("estimator", region, solver, point, own)
        y = jaxcut.Separator(model, "factorable").extend(points)
        assert (A @ point > b).all() and (b[:, None] >= A @ y.T).all()
        count += len(b)
    assert count > 0


def test_estimators_take_a_point_that_is_a_tolerance_outside_its_bounds():
    region, solver, _, own = solved(model_of(lambda x, y: x * y, (0, 1), (0, 1)))
    point = np.array([-1e-9, 0.5, 0.4])
    A, b = cuts_of("estimator", region, solver, point, own)
    corners = np.array([[x, y, x * y] for x, y in np.ndindex(2, 2)])
    assert len(b) == 1 and A @ point > b and (b >= A @ corners.T).all()


@pytest.mark.parametrize("seed", SEEDS)
@on_both
def test_subtrees_get_their_true_envelopes(seed):
    """A point that is 0.001 outside is cut off, where 32 equal pieces leave about 0.5."""
    rng = np.random.default_rng(seed)
    weights, at, x = rng.normal(size=6), rng.uniform(-1.5, 1.5), np.linspace(-2, 2, 20001)

    def f(x):
        return sum(w * x ** (k + 1) for k, w in enumerate(weights))

    region, _, _, own = solved(model_of(f, (-2, 2)))
    t, lp, memory = region.graph.objective, region.program, {}
    faces = scipy.spatial.ConvexHull(np.c_[x, f(x)]).equations
    for sign in (1, -1):
        a, b, c = faces[sign * faces[:, 1] < -1e-9].T
        envelope, point = sign * max(-sign * (a * at + c) / b), np.zeros(len(lp.cost))
        point[[0, t]] = at, envelope - sign * 1e-3
        for _ in range(4):
            A, b = cuts_of("envelope", region, LpSolver(lp), point, own, memory=memory)
        assert len(b) == 1 and (A[:, [0, t]] @ np.array([x, f(x)]) <= b + 1e-13).all()
