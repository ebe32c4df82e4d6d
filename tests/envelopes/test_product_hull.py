"""The hull of a bounded product, against the hull of many of its points."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from backends import everywhere, on_both
from hulls import matrix
from scipy.spatial import ConvexHull

from jaxcut.envelopes import product_branching_point, product_cones, product_cut, product_volume


def extreme_points(x_bounds, y_bounds, z_bounds, count=400):
    """The feasible corners, and the two hyperbolas with their ends."""
    points = list(itertools.product(x_bounds, y_bounds))
    with np.errstate(divide="ignore", invalid="ignore"):
        for level in z_bounds:
            points += [(x, level / x) for x in np.linspace(*x_bounds, count)]
            points += [(level / y, y) for y in np.linspace(*y_bounds, count)]
        points = np.c_[points, np.prod(points, 1)]
    lower, upper = np.transpose([x_bounds, y_bounds, z_bounds])
    return points[((lower - 1e-12 <= points) & (points <= upper + 1e-12)).all(1)]


def random_bounds(rng, signs):
    """Each bound on z cuts the box more often than not, and some boxes touch an axis."""
    upper = rng.uniform(0.5, 4, 2)
    lower = upper * rng.uniform(0, 0.7, 2) * (rng.random(2) < 0.75)
    z = lower.prod() + np.sort(rng.random(2) ** 2) * (upper.prod() - lower.prod())
    z = np.where(rng.random(2) < 0.75, z * [1, 1.02], [-np.inf, np.inf])
    return np.sort(np.array([*np.c_[lower, upper], z]) * np.c_[[*signs, np.prod(signs)]])


def is_in_cones(hull, points):
    v = np.c_[points, np.ones(len(points))].T
    inside = (hull.planes @ v >= 0).all(0)
    for A, c, region in hull.cones:
        inside &= (np.linalg.norm(A @ v, axis=0) <= c @ v) | (region @ v < 0).any(0)
    return inside


@pytest.mark.parametrize("signs", list(itertools.product((1, -1), repeat=2)), ids=str)
@pytest.mark.usefixtures("unoptimised")
@on_both
def test_cuts_and_cones_give_the_hull(signs):
    rng, kinds = np.random.default_rng([s + 1 for s in signs]), set()
    for _ in range(40):
        bounds = random_bounds(rng, signs)
        vertices = extreme_points(*bounds)
        spread = np.ptp(vertices, axis=0)
        facets = ConvexHull(vertices / spread).equations
        weights = rng.dirichlet([1, 1], 400)[..., None]
        points = (weights * vertices[rng.integers(len(vertices), size=(400, 2))]).sum(1)
        points += rng.normal(size=points.shape) * spread * rng.choice([0.003, 0.02, 0.3], (400, 1))
        outside = (facets[:, :3] @ (points / spread).T + facets[:, 3:]).max(0)
        cut = product_cut(*points.T, *bounds)
        A, b = matrix(cut)
        assert (b[:, None] - 1e-11 <= A @ vertices.T).all()
        is_clear, hull = (outside < 0) | (outside > 2e-4), product_cones(*bounds)
        assert ((cut.violation > 0) == (outside > 0))[is_clear].all()
        assert (is_in_cones(hull, points) == (outside < 0))[is_clear].all()
        kinds.add(len(hull.cones))
    assert kinds == {0, 1, 2, 3}


@everywhere
def test_cuts_hold_in_any_box_in_exact_arithmetic(dtype):
    """Boxes span orthants, lack bounds or have no width, and a feasible point is on their edges."""
    rng, count = np.random.default_rng(0), 4000
    x, y = (rng.normal(size=(2, count)) * 10.0 ** rng.choice([-6, 0, 0, 4], (2, count))).astype(
        dtype
    )
    exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])
    point = np.array([x, y, x * y])
    room = rng.choice([0, 0, 1e-6, 0.3, 1, 3, np.inf], (2, 3, count)) * np.abs(point)
    lower, upper = (point - room[0]).astype(dtype), (point + room[1]).astype(dtype)
    lower[2], upper[2] = np.nextafter(lower[2], -np.inf), np.nextafter(upper[2], np.inf)
    feasible = exact(x), exact(y), exact(x) * exact(y)
    for noise in (1e-6, 0.1, 2):
        near = point * (1 + noise * rng.normal(size=point.shape)).astype(dtype)
        cut = product_cut(*near, *zip(lower, upper, strict=True))
        has_cut = np.isfinite(cut.lower)
        left = (exact(cut.coefficients) * feasible).sum(0)
        assert has_cut.mean() > 0.95 and (left[has_cut] >= exact(cut.lower[has_cut])).all()


def test_the_roof_also_cuts_beyond_one_orthant_and_without_a_box():
    assert product_cut(0.5, 0.5, 0.39, (-0.1, 1), (-0.1, 1), (-np.inf, 0.4)).violation > 0.05
    cut = product_cut(*np.array([1.5, 1.5, 3]), (0, np.inf), (0, np.inf), (1, 4))
    assert cut.violation == pytest.approx(3 - (3 * 1.5 - 2))


def test_volumes_and_the_branching_point():
    sizes = {"x_upper": 2, "y_upper": 1.5}
    for side, z in (("under", (0, 0.9)), ("over", (0.9, 3))):
        sampled = ConvexHull(extreme_points((0, 2), (0, 1.5), z, 3000)).volume
        assert product_volume(0.9, side, **sizes) == pytest.approx(sampled, abs=1e-6)
    b = np.linspace(0, 3, 3001)
    both = product_volume(b, "under", **sizes) + product_volume(b, "over", **sizes)
    assert product_branching_point(2, 1.5) == pytest.approx(b[both.argmin()], abs=1e-3)
    assert both[0] == both[-1] == pytest.approx(9 / 6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: product_cut(1.0, 1.0, 1.0, (0, 1), (2, 1)), "y_bounds are crossed"),
        (lambda: product_cut(1.0, 1.0, np.inf, (0, 1), (0, 1)), "z is not finite"),
        (lambda: product_cones((-1, 1), (0, 1), (0, 1)), "finite and of one sign"),
        (lambda: product_cones((0, 1), (0, 1), (2, 3)), "no point of the box"),
        (lambda: product_volume(0.5, "under", x_upper=0), "x_upper is not positive"),
    ],
)
def test_bad_input_is_named(call, message, unoptimised):
    with pytest.raises(ValueError, match=message):
        call()
