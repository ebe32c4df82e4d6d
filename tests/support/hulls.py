"""Hulls of finite sets of points by linear programming, and cutting planes run to their end."""

import numpy as np
from scipy.optimize import linprog


def distance(point, vertices, rays=()):
    """In the maximum norm, to the hull of the vertices and rays."""
    generators = np.vstack([vertices, np.reshape(rays, (-1, len(point)))]).T
    ones = np.ones((len(point), 1))
    return linprog(
        np.r_[np.zeros(generators.shape[1]), 1],
        np.block([[generators, -ones], [-generators, -ones]]),
        np.r_[point, -point],
        [np.r_[np.ones(len(vertices)), np.zeros(len(rays) + 1)]],
        [1],
    ).fun


def matrix(cut):
    """A batch of cuts as rows `A @ point >= b`, with the point's arrays flat and joined."""
    parts = cut.coefficients if isinstance(cut.coefficients, tuple) else [cut.coefficients]
    lower = np.atleast_1d(np.asarray(cut.lower, float))
    return np.vstack([np.asarray(x, float).reshape(-1, len(lower)) for x in parts]).T, lower


def assert_exact(cut, points, vertices, rays=(), sampling=1e-7):
    """No cut removes a vertex or a ray, and a point is cut off exactly if it is outside the hull.

    The vertices' hull may lie inside the true one by `sampling`.
    """
    A, b = matrix(cut)
    assert (A @ np.transpose(vertices) >= b[:, None]).all()
    assert (A @ np.reshape(rays, (-1, A.shape[1])).T >= 0).all()
    violation = np.asarray(cut.violation)
    np.testing.assert_allclose(violation, b - (A * points).sum(1), atol=1e-9)
    distances = np.array([distance(point, vertices, rays) for point in points])
    is_clear = (distances < 1e-9) | (distances > sampling)
    assert ((violation > 1e-9) == (distances > sampling))[is_clear].all()
    assert 0.1 < (violation > 1e-9).mean() < 0.9 and is_clear.mean() > 0.8


def minimised(cost, bounds, separate, rounds=400):
    """The least cost within the bounds that violates no cut, by Kelley's method."""
    A, b = np.zeros((1, len(cost))), np.zeros(1)
    for _ in range(rounds):
        tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        result = linprog(cost, -A, -b, bounds=bounds, options=tolerances)
        cut = separate(result.x)
        if cut.violation < 5e-10:
            return result
        rows, sides = matrix(cut)
        A, b = np.vstack([A, rows]), np.r_[b, sides]
    raise AssertionError("the cuts do not converge")
