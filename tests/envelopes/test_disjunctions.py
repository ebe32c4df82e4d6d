"""Orthogonal pieces and split cuts, against LPs over the pieces' points."""

import jax.numpy as jnp
import numpy as np
import pytest
from backends import on_both
from hulls import assert_exact, matrix
from scipy.optimize import linprog

from jaxcut.envelopes import orthogonal_cut, split_cut
from jaxcut.envelopes._split_cut import rounded_row


def test_polygons_give_the_hull_of_their_union():
    """Each piece is a quadrilateral between two rays, and needs all three kinds of function."""
    rng = np.random.default_rng(0)
    rays = np.array([[1, 0.2], [0.1, 1]]) + rng.uniform(0, 0.2, (3, 2, 2))
    near, far = rng.uniform(0.5, 1, (3, 2)), rng.uniform(2, 4, (3, 2))
    corners = np.concatenate([rays * near[..., None], rays * far[..., None]], 1)
    vertices = np.vstack([np.kron(np.eye(3)[i], own) for i, own in enumerate(corners)])
    inverse = np.linalg.inv(rays)

    def w(z):
        return jnp.einsum("nd,ndk->nk", z, inverse)

    points = rng.dirichlet(np.ones(12) / 2, 80) @ vertices * rng.uniform(0.3, 2, (80, 1))
    points[::3] += rng.normal(size=points[::3].shape) * 0.1
    z = points.T.reshape(3, 2, -1)
    cut = orthogonal_cut(z, lambda z: (w(z) / near).sum(1), lambda z: -(w(z) / far).sum(1), w)
    assert_exact(cut, points, vertices)


def test_curved_pieces_give_the_hull_even_where_slopes_are_infinite():
    """Tawarmalani, Richard and Chung's Example 2.5, and a second row for the first piece."""
    rng, t = np.random.default_rng(0), np.geomspace(1e-3, 1e4, 900)
    curve = np.c_[t, 4 / t]
    vertices = np.vstack([np.kron([1, 0], np.r_[curve[t > 1], [[1, 4]]]), np.kron([0, 1], curve)])
    z = rng.uniform(0, 2.5, (2, 2, 60)) * (rng.random((2, 2, 60)) < 0.85)

    def t(z):
        means = jnp.sqrt(z.prod(1) / 4)
        return jnp.stack([means, jnp.stack([z[0, 0], means[1]])], 1)

    assert_exact(orthogonal_cut(z, t), z.reshape(4, -1).T, vertices, np.eye(4), 2e-3)


def test_a_function_that_is_not_homogeneous_gives_a_weaker_cut():
    """Their Example 2.8: both describe z >= 1."""
    z = np.full((2, 1), 0.2)
    weak, strong = (orthogonal_cut(z, t) for t in (jnp.sqrt, lambda z: z))
    assert weak.violation == pytest.approx(1 - 2 * 0.2**0.5) and strong.violation == pytest.approx(
        0.6
    )
    assert (weak.coefficients >= weak.lower).all()


@pytest.mark.parametrize("is_shared", [True, False])
@on_both
def test_a_split_cut_gives_the_hull_of_the_two_sides(is_shared):
    rng, n, count = np.random.default_rng(0), 3, 12
    A = rng.normal(size=(n, n, 1 if is_shared else count)) + 2 * np.eye(n)[..., None]
    pi, apex = (
        rng.integers(1, 4, (n, count)) * rng.choice([-1, 1], (n, count)),
        rng.normal(size=(n, count)),
    )
    b, low = (A * apex).sum(1), np.floor((pi * apex).sum(0))
    rows, sides = matrix(split_cut(apex, A, b, pi, (low, low + 1), reach=100))
    for k in range(count):
        cone = A[..., 0 if is_shared else k]
        cost = -rng.random(n) @ cone

        def least(row, side, cone=cone, cost=cost, k=k):
            result = linprog(cost, np.r_[cone, [row]], np.r_[b[:, k], side], bounds=(None, None))
            return result.fun if result.status == 0 else np.inf

        both = min(least(pi[:, k], low[k]), least(-pi[:, k], -low[k] - 1))
        assert both - 1e-7 <= least(-rows[k], -sides[k]) <= both + 1e-12


def test_rounding_a_row_is_a_split_cut(x64):
    """The row is x0 + 1.2 x1 + 0.9 x2 - 0.5 x3 + 2 x4 <= 3.4, with three integers."""
    a, integer = jnp.array([1, 1.2, 0.9, -0.5, 2]), jnp.array([1, 1, 1, 0, 0], bool)
    row, side = rounded_row(a, jnp.array(3.4), integer)
    cone = np.r_[[a], -np.eye(5)[1:]]
    cut = split_cut(np.zeros(5), cone, [3.4, 0, 0, 0, 0], [1, 1, 1, 0, 0], (3, 4))
    np.testing.assert_allclose(row / side, cut.coefficients / cut.lower, atol=1e-9)


def test_bad_input_is_named(unoptimised):
    z, eye = np.ones((2, 1)), np.eye(2)
    with pytest.raises(ValueError, match=r"t\(0\)\[0\] is negative"):
        orthogonal_cut(z, lambda z: z - 1)
    with pytest.raises(ValueError, match=r"t gives shape \(\)"):
        orthogonal_cut(z, jnp.sum)
    with pytest.raises(TypeError, match="v must be a function"):
        orthogonal_cut(z, jnp.sqrt, 3)
    with pytest.raises(ValueError, match="A is singular"):
        split_cut(eye[0], 0 * eye, [0, 0], [1, 0], (0, 1))
    with pytest.raises(ValueError, match="split is empty"):
        split_cut(eye[0], eye, [0, 0], [1, 0], (1, 1))
    with pytest.raises(ValueError, match=r"A has shape \(2,\)"):
        split_cut(eye[0], eye[0], [0, 0], [1, 0], (0, 1))
    assert split_cut(eye[0], eye, [2, 0], [1, 0], (0, 1)).lower == -np.inf
