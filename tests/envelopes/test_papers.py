"""The examples of the papers on covering sets and bounded products, less their misprints."""

import itertools

import numpy as np
import pytest
from hulls import matrix, minimised
from scipy.optimize import brentq, linprog, minimize
from scipy.spatial import ConvexHull, HalfspaceIntersection

from jaxcut import envelopes
from jaxcut.envelopes import covering_cut, covering_minimum, polynomial_covering_cut, product_cones
from jaxcut.envelopes._integer_covering import facets

pytestmark = pytest.mark.usefixtures("unoptimised")
FREE = (0, None)


def close(value, tolerance=1e-8):
    return pytest.approx(value, abs=tolerance)


def algorithm(x, y, upper=np.inf):
    """Rahman and Mahajan's separation for r = 20."""
    return covering_cut(np.array(x, float), y, 20, x_bounds=(0, upper), integer=True)


def facet(k, upper):
    return np.array(
        [0, upper / 20] if k > upper else [1 / (2 * k - 1), k * (k - 1) / (40 * k - 20)]
    )


def test_example_e():
    cost, bounds = np.array([-1.0, -2, 10, 12]), [(0, 5), (0, 6), FREE, FREE]
    assert covering_minimum(cost[:2], cost[2:], 20, upper=[5, 6]).value == close(23)
    without = minimised(cost, bounds, lambda v: algorithm(v[:2], v[2:]))
    assert without.fun == close(3) and without.x == close([5, 6, 1, 0.833333333])
    assert minimised(cost, bounds, lambda v: algorithm(v[:2], v[2:], [5, 6])).fun == close(23)
    A, b = envelopes.covering_formulation(20, [5, 6])
    assert linprog(np.r_[cost, 0, 0], -A, -b, bounds=[*bounds, FREE, FREE]).fun == close(23)


def test_example_e_has_22_vertices_and_42_facets():
    rng = np.random.default_rng(0)
    p, q = 10 ** rng.uniform(-2, 2, (2, 2, 20_000))
    _, *vertices = covering_minimum(p * rng.choice([-1, 1], p.shape), q, 20, upper=[5, 6])
    assert len(np.unique(np.vstack(vertices), axis=1).T) == 22
    assert len(np.unique(matrix(algorithm(p, q, [5, 6]))[0].round(9), axis=0)) == 42


@pytest.mark.parametrize(
    ("upper", "x", "y", "least", "k"),
    [
        ([5, 6], [5, 6], [1, 5 / 6], 0.5, [6, 7]),
        ([5, 6], [5, 6], [4, 0], 1, [5, 7]),
        ([6], [2], [9], 0.94, [3]),
        ([10], [4], [4], 0.888888889, [5]),
        ([10, 10], [1, 0], [0, 0], 0, [11, 11]),
    ],
)
def test_algorithm_2(upper, x, y, least, k):
    """Other choices of k may tie, so each block's term is compared by its value."""
    cut = algorithm(x, y, upper)
    assert 1 - cut.violation == close(least)
    terms = (np.array(cut.coefficients) * [x, y]).sum(0)
    assert terms == close([facet(*own[:2]) @ own[2:] for own in zip(k, upper, x, y, strict=True)])


def test_algorithm_1():
    """Where y = 0 the paper takes any k = 2 + γ. Here γ is 3, which cuts deeper than γ = 1."""
    first, second = np.transpose(algorithm([3, 2], [1, 0]).coefficients)
    assert first == close(facet(8, np.inf)) and second == close(facet(5, np.inf))
    xi = first @ [3, 1]
    assert xi == close(0.386666667)
    assert xi + second @ [2, 0] < xi + facet(3, np.inf) @ [2, 0] == close(0.786666667)


def test_the_weighted_set():
    a, upper, cost = [2, 0.5, 3], [4, 3, 2], np.array([1.0, 2, -1, 3, 1, 4])
    assert covering_minimum(cost[:3], cost[3:], 12, a=a, upper=upper).value == close(6)
    A, b = envelopes.covering_formulation(12, upper, a=a)
    bounds = [*((0, u) for u in upper), *[FREE] * 6]
    assert linprog(np.r_[cost, 0, 0, 0], -A, -b, bounds=bounds).fun == close(6)


@pytest.mark.parametrize(("y", "bound", "distance"), [(0, 3, 1.414213562), (3, 5, 2.709141846)])
def test_the_most_violated_cut_is_not_the_deepest(y, bound, distance):
    assert covering_minimum(np.ones(2), [1, 1], 20, upper=10).value == close(9)
    (row,), (side,) = matrix(algorithm([1, 1], [y, y], 10))
    A, bounds = -np.array([[1, 1, 0, 0], row]), [(0, 10), (0, 10), FREE, FREE]
    assert linprog(np.ones(4), A, [-1, -side], bounds=bounds).fun == close(bound)
    assert (side - row[0]) / np.linalg.norm(row) == close(distance)


# The lower bounds of x and y, the bounds of z, and points (x, y, least z, greatest z). The last
# number of a line is how many of its points lie under a cone and not under a plane.
ENVELOPES = [
    (0, 0, 0, 0.4, [(0.5, 0.5, 0, 0.316227766), (0.9, 0.2, 0.1, 0.2), (0.6, 0.75, 0.35, 0.4)], 1),
    (0, 0, 0.2, 1, [(0.5, 0.5, 0.2, 0.276393202), (0.9, 0.4, 0.3, 0.377053119)], 2),
    (0, 0, 0.2, 0.7, [(0.6, 0.6, 0.2, 0.396158435), (0.9, 0.4, 0.3, 0.376345754),
                      (0.4, 0.9, 0.3, 0.376345754)], 3),
    (0.5, 0.3, 0.3, 1, [(0.7, 0.7, 0.41, 0.535683233), (0.55, 0.9, 0.465, 0.5)], 1),
    (0.4, 0.5, 0, 0.7, [(0.6, 0.7, 0.38, 0.457630546), (0.9, 0.55, 0.47, 0.5)], 1),
    (0.3, 0.3, 0.1, 0.7, [(0.6, 0.6, 0.27, 0.427157544), (0.6, 0.5, 0.24, 0.366666667),
                          (0.5, 0.6, 0.24, 0.366666667), (0.9, 0.35, 0.285, 0.32)], 3),
    (0.15, 0.2, 0.1, 0.7, [(0.5, 0.5, 0.145, 0.311868765), (0.45, 0.3, 0.105, 0.158986533),
                           (0.3, 0.45, 0.1, 0.158986533)], 3),
    (0.15, 0.3, 0.1, 0.7, [(0.5, 0.55, 0.1875, 0.340004328), (0.6, 0.5, 0.21, 0.366666667),
                           (0.3, 0.45, 0.1125, 0.158986533)], 3),
    (0.15, 0.5, 0.1, 0.7, [(0.6, 0.65, 0.3225, 0.436867077), (0.2, 0.56, 0.109, 0.119319497),
                           (0.2, 0.7, 0.13, 0.155)], 2),
    (0.3, 0.15, 0.1, 0.7, [(0.5, 0.6, 0.21, 0.366666667), (0.45, 0.3, 0.1125, 0.158986533)], 2),
    (0.5, 0.15, 0.1, 0.7, [(0.65, 0.6, 0.3225, 0.436867077), (0.56, 0.2, 0.109, 0.119319497)], 2),
]  # fmt: skip


def envelopes_at(x, y, bounds):
    below, above = envelopes.product_cut(np.full(2, x), [y, y], [-9, 9], *bounds).violation
    return below - 9, 9 - above


@pytest.mark.parametrize(("lx", "ly", "lz", "uz", "points", "curved"), ENVELOPES)
def test_the_envelopes_of_a_bounded_product(lx, ly, lz, uz, points, curved):
    bounds = (lx, 1), (ly, 1), (lz, uz)
    for x, y, *expected in points:
        assert envelopes_at(x, y, bounds) == close(expected)
    above = np.array([(x, y, top + 1e-6, 1) for x, y, _, top in points])
    assert (above @ product_cones(*bounds).planes.T > 0).all(1).sum() == curved


@pytest.mark.parametrize(
    ("bounds", "x", "y", "top", "by_cone"),
    [
        (((0, 1), (0, 1), (0.2, 0.7)), 0.4, 0.9, 0.376345754, 0.321485568),
        (((0.15, 1), (0.5, 1), (0.1, 0.7)), 0.2, 0.7, 0.155, 0.14),
    ],
)
def test_a_cone_is_wrong_outside_its_region(bounds, x, y, top, by_cone):
    A, c, region = product_cones(*bounds).cones[0]
    z = brentq(lambda z: np.linalg.norm(A @ [x, y, z, 1]) - c @ [x, y, z, 1], 0.12, 1)
    assert z == close(by_cone) and (region @ [x, y, z, 1] < 0).all()
    assert envelopes_at(x, y, bounds)[1] == close(top)


@pytest.mark.parametrize(
    ("b", "hulls", "polytopes"),
    [
        (0.2, (0.070540828, 0.042163311), (0.081333333, 0.085333333)),
        (0.4, (0.113797828, 0.010696741), (0.130666667, 0.036)),
        (0.7, (0.152909759, 0.000532754), (0.162166667, 0.0045)),
    ],
)
def test_volumes(b, hulls, polytopes):
    assert [envelopes.product_volume(b, side) for side in ("under", "over")] == close(hulls)
    planes = product_cones((0, 1), (0, 1), (0, 1)).planes
    for sign, z, expected in zip((-1, 1), (b / 2, (1 + b) / 2), polytopes, strict=True):
        halves = -np.r_[planes, [[0, 0, sign, -sign * b]]]
        corners = HalfspaceIntersection(halves, np.array([z**0.5, z**0.5, z])).intersections
        assert ConvexHull(corners).volume == close(expected)


def test_branching_on_the_product():
    def volume(b):
        return envelopes.product_volume(b, "under") + envelopes.product_volume(b, "over")

    b = envelopes.product_branching_point()
    assert (b, volume(b), 1 - 6 * volume(b)) == close((0.20318787, 0.112699147, 0.323805119))
    assert 1 - 6 * volume(0.3) == close(0.302383683)


def test_example_2_4():
    A, b = np.array([[1.0, 1], [-1, 2]]), np.array([3.0, 1])
    (row,), (side,) = matrix(envelopes.split_cut(np.array([5 / 3, 4 / 3]), A, b, [1, 0], (1, 2)))
    assert (*-row, -side) == close((0, 3, 3)) and -row @ np.linalg.inv(A) == close([1, 1])
    assert -linprog([0, -1], np.r_[A, [-row]], np.r_[b, -side], bounds=(None, None)).fun == close(1)


@pytest.mark.parametrize(("cost", "expected"), [([1, 1, 1, 1], 7), ([1, 10, 10, 1], 20)])
def test_example_2_12(cost, expected):
    terms = [[1, 0], [1 / 3, 1 / 15], [1 / 7, 1 / 7], [1 / 15, 1 / 3], [0, 1]]
    assert facets(10) == close(np.array(terms))
    result = minimised(cost, FREE, lambda v: envelopes.integer_covering_cut(v[:2], v[2:], 10))
    assert result.fun == close(expected)


def test_two_monomials_in_a_block():
    """The point is feasible. The paper's (28) has 1.68 on its left, and (30) would cut it off."""
    both = polynomial_covering_cut(np.ones((1, 2)), [[[1, 1], [2, 2]]], 2)
    assert (
        1 <= 1 - both.violation == close(0.5**0.5 + 0.5**0.25) and both.violation > 1 - 1.681792831
    )
    assert 1 - polynomial_covering_cut(np.ones((1, 2)), [[1, 1]], 2).violation == close(0.707106781)


def test_example_3_4():
    def separate(v):
        return polynomial_covering_cut(v.reshape(3, 2), [[1, 1], [2, 1], [1, 0]], 8)

    assert minimised(np.ones(6), FREE, separate).fun == close(3.77976315)


def test_propositions_3_5_and_3_6():
    assert 10 * (1 - covering_cut(np.ones(1), [2], 10, b=1, c=2).violation) == close(7.623475383)
    weights = {"a": [1, 2], "b": [1, 0], "c": [2, 1]}
    result = minimised(np.ones(4), FREE, lambda v: covering_cut(v[:2], v[2:], 10, **weights))
    assert result.fun == close(3.92820323)


@pytest.mark.parametrize(
    ("weights", "box", "r", "expected"),
    [
        ([[1, 1], [0, 0], [0, 0]], [[0] * 4, [10] * 4], 25, (10, 10, 5)),
        ([[2, 3], [1, 2], [3, 1]], [[1, 0, 2, 1], [5, 4, 6, 5]], 60, (10, 10, 9.333333)),
        ([[2, 3], [1, 2], [3, 1]], [[1, 0, 2, 1], [5, 4, 6, 5]], 120, (16.848858, 16, 16)),
    ],
)
def test_theorem_3_7(weights, box, r, expected):
    """The optimum, and the bounds of the paper's (36) and of McCormick's planes."""
    (a, b, c), box, cost = np.array(weights), np.array(box, float), np.ones(4)
    row = {"type": "ineq", "fun": lambda v: a @ (v[:2] * v[2:]) + b @ v[:2] + c @ v[2:] - r}
    starts = np.random.default_rng(0).uniform(*box, (20, 4))
    local = [minimize(np.sum, v, bounds=box.T, constraints=row, tol=1e-10) for v in starts]
    options = {"a": a, "b": b, "c": c, "x_bounds": box[:, :2], "y_bounds": box[:, 2:]}
    own = minimised(cost, box.T, lambda v: covering_cut(v[:2], v[2:], r, **options))
    corners = [
        (box[k, [0, 1]], box[1 - np.array(k), [2, 3]]) for k in itertools.product((0, 1), repeat=2)
    ]
    A, sides = zip(
        *((np.r_[a * q + b, a * p + c], r + a @ (p * q)) for p, q in corners), strict=True
    )
    plain = linprog(cost, -np.array(A), -np.array(sides), bounds=box.T)
    assert (min(x.fun for x in local if x.success), own.fun, plain.fun) == close(expected, 1e-5)
