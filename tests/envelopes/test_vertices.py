"""The general route, bilinear forms and joint hulls, against LPs over all vertices of P."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from reference import hull_value, vertices_of_p

import jaxcut
from jaxcut._backend.arithmetic import greatest, least
from jaxcut.envelopes import simultaneous_cut, switching, vertex_cut
from jaxcut.envelopes._vertex_lp import convex_slopes

pytestmark = pytest.mark.usefixtures("x64")


def instance(seed, d, n, batch=12):
    """Bounds, with ties for an odd seed, points of P, and P's vertices with the batch last."""
    rng = np.random.default_rng(seed)
    a = np.sort(rng.integers(-2, 4, (d, n + 1)) if seed % 2 else rng.uniform(-2, 3, (d, n + 1)))
    vertices = vertices_of_p(a).transpose(1, 2, 0)
    mixtures = rng.dirichlet(np.full(vertices.shape[-1], 2 / vertices.shape[-1]), batch)
    return a.astype(float), vertices @ mixtures.T, vertices


def envelope(outer, u, vertices, side):
    flat = vertices.reshape(-1, vertices.shape[-1]).T
    return [
        hull_value(flat, outer(vertices[:, -1]), x.ravel(), side) for x in np.moveaxis(u, -1, 0)
    ]


def triple(f):
    return f[0] * f[1] * f[2]


def frustrated(f):
    return jnp.exp(f[0] - f[1]) + (f[1] - f[2]) ** 2 - f[0] * f[2]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("outer", "side"), [(triple, "under"), (triple, "over"), (frustrated, "over")]
)
@pytest.mark.usefixtures("unoptimised")
def test_the_cut_is_the_envelope_over_p(outer, side, seed):
    a, u, vertices = instance(seed, 3, 3)
    cut, sign = vertex_cut(outer, u, a, side=side), 1 if side == "over" else -1
    np.testing.assert_allclose(cut.value, envelope(outer, u, vertices, side), 1e-6, 1e-6)
    planes = np.einsum("ijb,ijv->bv", cut.alpha, vertices) + cut.beta[:, None]
    assert (sign * (planes - outer(vertices[:, -1])) >= 0).all()


def test_in_float32_and_outside_p_it_is_valid():
    a, u, vertices = instance(0, 3, 2, 200)
    a = a.astype(np.float32)
    u, vertices = (
        (u + np.random.default_rng(0).normal(size=u.shape)).astype(a.dtype),
        vertices_of_p(a),
    )
    cut = vertex_cut(triple, u, a, side="under")
    planes = (
        np.einsum("ijb,vij->bv", np.float64(cut.alpha), vertices) + np.float64(cut.beta)[:, None]
    )
    assert cut.beta.dtype == np.float32 and (planes <= vertices[:, :, -1].prod(1)).all()


@pytest.mark.parametrize(
    ("a", "alpha", "expected"),
    [
        ((0, 1, 2, 3, 4), (0, -1, 4, -1, 0), (1, 0, 0, 0, 1)),
        ((0, 1, 3, 4, 6), (0, -3, 3, -1, 2), (0, -1.6, 0, 0, 2.6)),
    ],
)
def test_algorithm_2_on_the_cases_of_its_erratum(a, alpha, expected):
    a = np.array(a, float)
    theta = convex_slopes(jnp.asarray(np.minimum.outer(a, a) @ alpha), jnp.asarray(a))
    np.testing.assert_allclose(-np.diff(theta, append=0), expected[1:], atol=1e-14)


@pytest.mark.parametrize("signs", list(itertools.product((1, -1), repeat=3)))
@pytest.mark.usefixtures("unoptimised")
def test_a_bilinear_form_is_the_sum_of_its_terms_exactly_if_it_is_balanced(signs):
    matrix = np.zeros((3, 3))
    matrix[np.triu_indices(3, 1)] = np.multiply(signs, [1, 2, 1.5])
    a, u, vertices = instance(0, 3, 2)
    u[..., 0] = (a[:, :1] + a) / 2

    def form(f):
        return jnp.einsum("i...,ij,j...->...", f, matrix, f)

    termwise = 0
    for pair in map(list, itertools.combinations(range(3), 2)):
        weight = matrix[*pair]
        side = "over" if weight > 0 else "under"
        termwise += weight * jaxcut.composite_cut(_product, u[pair], a[pair], side=side).value
    exact, switch = np.array(envelope(form, u, vertices, "over")), switching(matrix)
    assert (switch is not None) == (np.prod(signs) > 0) == (switching(matrix, side="under") is None)
    if switch is None:
        assert termwise[0] > exact[0] + 0.1
    else:
        np.testing.assert_allclose(termwise, exact, atol=1e-8)
        np.testing.assert_allclose(
            jaxcut.composite_cut(form, u, a, switch=switch).value, exact, 1e-8
        )


def _product(f):
    return f[0] * f[1]


def joint_violation(heights, vertices, point, values):
    """By how much all values must be lowered to be in the hull."""
    count = vertices.shape[-1]
    result = scipy.optimize.linprog(
        np.r_[np.zeros(count), 1],
        A_ub=np.c_[-heights, -np.ones(len(heights))],
        b_ub=-values,
        A_eq=np.c_[
            np.vstack([vertices.reshape(-1, count), np.ones(count)]), np.zeros(point.size + 1)
        ],
        b_eq=np.r_[point.ravel(), 1],
        bounds=[(0, None)] * count + [(None, None)],
    )
    return result.fun


def pairs(f):
    return jnp.stack([f[0] * f[1], f[1] * f[2], -f[0] * f[2]])


def supermodular(f):
    return jnp.stack([f[0] * f[1], f[1] * f[2], jnp.exp(f.sum(0) / 4)])


@pytest.mark.parametrize("outer", [pairs, supermodular])
@pytest.mark.usefixtures("unoptimised")
def test_the_joint_hull_is_smaller_only_without_a_common_staircase(outer):
    """Each value is on its own function's envelope (He, Theorem 3.2.5)."""
    a, u, vertices = instance(2, 3, 2)
    values = np.array([envelope(lambda f, k=k: outer(f)[k], u, vertices, "over") for k in range(3)])
    cut, heights = simultaneous_cut(outer, u, a, values), np.asarray(outer(vertices[:, -1]))
    expected = [joint_violation(heights, vertices, u[..., b], values[:, b]) for b in range(12)]
    np.testing.assert_allclose(cut.violation, expected, atol=1e-6)
    assert (cut.violation.max() > 0.1) == (outer is pairs)
    planes = np.einsum("ijb,ijv->bv", cut.alpha, vertices) + cut.beta[:, None]
    assert (cut.weights.T @ heights <= planes).all()


def test_bad_input():
    a, u, _ = instance(0, 3, 2)
    with pytest.raises(ValueError, match="not finite on the box"):
        vertex_cut(lambda f: jnp.log(f[0] - 9), u, a)
    with pytest.raises(ValueError, match="vertices"):
        vertex_cut(triple, np.zeros((9, 5)), 0)
    with pytest.raises(ValueError, match=r"values \(k, \*batch\)"):
        simultaneous_cut(pairs, u, a, np.zeros((2, 12)))
    with pytest.raises(ValueError, match="diagonal"):
        switching(np.eye(2))


def test_a_vertex_without_a_value_gives_no_cut_in_a_large_batch():
    """XLA skips NaN in the maximum of a large array, and only of a large one."""
    a = np.array([[[-1.0], [1], [4]]] * 2)
    u = np.broadcast_to([[[-1.0], [0.5], [2]]], (2, 3, 4096))
    cut = jax.jit(lambda u: vertex_cut(lambda f: jnp.sqrt(f[0]) * f[1], u, a, side="under"))(u)
    assert (cut.beta == -np.inf).all()
    x = np.where(np.arange(64)[:, None] == 3, np.nan, np.ones(4096))
    assert np.isnan(jax.jit(lambda x: (least(x), greatest(x)))(x)).all()
