"""Derivatives in the point, the box and parameters, under `jit`, in forward and reverse mode."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from expressions import JAX, boxes, expressions
from modes import IS_LONG

import jaxcut
from jaxcut._relax.derivatives import FORWARD_LANES

FUNCTIONS = expressions(1, 12)
WEIGHTS = np.random.default_rng(0).normal(size=len(FUNCTIONS))


def every_rule(x, weights):
    return weights @ jnp.stack([each(JAX, weights[0] * x) for each in FUNCTIONS])


def few_rules(x, weights):
    """Derivatives of the composite rules are slow to compile."""
    return (x[0] ** 2 - weights[0]) * (weights[1] * x[1] - x[2] ** 2 * x[0]) ** 2


METHODS = {"mccormick": (every_rule, None)}
# Other runs check the composite rules' derivative in the point alone.
if IS_LONG:
    METHODS |= {"composite": (every_rule, None), "transport": (few_rules, 5)}


@functools.cache
def derivatives(method):
    """The result, its change along a direction, and the gradient of a weighted sum of it."""
    f, nodes = METHODS[method]
    relaxed = jaxcut.relax(f, method, nodes=nodes)
    forward = jax.jit(functools.partial(jax.jvp, relaxed))
    reverse = jax.jit(lambda arguments, cotangent: jax.vjp(relaxed, *arguments)[1](cotangent))
    return lambda x, direction, cotangent: (*forward(x, direction), reverse(x, cotangent))


def like(arrays, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: rng.normal(size=x.shape), arrays)


def cotangent(x):
    return like(jaxcut.Relaxation(x[:, 0], x[:, 0], x, x), 2)


def awkward():
    x, lower, upper = (array[:, 0] for array in boxes(0, 256, 1))
    return x, lower, upper, WEIGHTS


def smooth():
    rng = np.random.default_rng(0)
    lower, upper = np.sort(rng.uniform(-2, 2, (2, 256, 3)), axis=0)
    return lower + rng.uniform(0.05, 0.95, lower.shape) * (upper - lower), lower, upper, WEIGHTS


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("moved", ["x", "lower", "upper", "weights"])
@pytest.mark.usefixtures("unoptimised")
def test_derivatives_match_finite_differences_away_from_kinks(x64, method, moved):
    arguments, index = smooth(), ["x", "lower", "upper", "weights"].index(moved)
    direction = tuple(d * (i == index) for i, d in enumerate(like(arguments, 1)))

    def at(step):
        shifted = tuple(x + step * d for x, d in zip(arguments, direction, strict=True))
        return derivatives(method)(shifted, direction, cotangent(arguments[0]))

    (behind, *_), (out, forward, reverse), (ahead, *_) = map(at, (-1e-6, 0, 1e-6))
    for low, middle, high, change in zip(behind, out, ahead, forward, strict=True):
        left, right = (middle - low) / 1e-6, (high - middle) / 1e-6
        is_smooth = abs(left - right) < 1e-3 * (1 + abs(left))
        assert is_smooth.mean() > 0.95
        np.testing.assert_allclose(change[is_smooth], (left + right)[is_smooth] / 2, 2e-3, 2e-3)
    total = sum(map(jnp.vdot, forward, cotangent(arguments[0])))
    np.testing.assert_allclose(jnp.vdot(reverse[index], direction[index]), total, 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_derivatives_are_finite_at_ties_on_the_boundary_and_in_flat_boxes(x64, method):
    arguments = awkward()
    results = derivatives(method)(arguments, like(arguments, 1), cotangent(arguments[0]))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))


@pytest.mark.parametrize("method", METHODS)
def test_tangents_from_autodiff_are_valid_at_ties(x64, method):
    """They are checked at the box's corners, and at the point's own mirror image."""
    arguments = x, lower, upper, weights = awkward()
    corners = [np.where(ends, lower, upper) for ends in np.ndindex(2, 2, 2)] + [lower + upper - x]
    f = jax.jit(jax.vmap(METHODS[method][0], (0, None)))
    for y, (side, sign) in itertools.product(corners, enumerate((1, -1))):
        seed = jaxcut.Relaxation(*np.eye(2)[side, :, None].repeat(len(x), 1), 0 * x, 0 * x)
        direction = (y - x, 0 * x, 0 * x, 0 * weights)
        out, forward, reverse = derivatives(method)(arguments, direction, seed)
        for change in (forward[side], (reverse[0] * (y - x)).sum(1)):
            assert (sign * (out[side] + change - f(y, weights)) < 1e-9 * (1 + abs(change))).all()


@pytest.mark.parametrize("method", ["mccormick", "composite"])
def test_the_derivative_in_the_point_alone_is_the_proven_gradient(x64, unoptimised, method):
    x, *rest = awkward()
    relaxed = jaxcut.relax(lambda x, weights: (x[0] + weights[0]) ** 2 * x[1], method)

    def total(x):
        out = relaxed(x, *rest)
        return (out.under + 2 * out.over).sum(), out

    gradient, out = jax.jit(jax.grad(total, has_aux=True))(x)
    np.testing.assert_array_equal(gradient, out.under_gradient + 2 * out.over_gradient)


def test_a_finite_side_keeps_its_derivative_beside_an_infinite_one(x64, unoptimised):
    relaxed = jaxcut.relax(lambda x: jnp.log(x[0]) + jnp.sqrt(x[1]) * x[2] - 1 / x[0], "mccormick")
    x, lower, upper = jnp.array([[0.5, 0, 1.5], [0, 0, 1], [1, 1, 2]])
    out = relaxed(x, lower, upper)
    assert out.under == -np.inf and not out.under_gradient.any()
    assert 0 < out.over - (np.log(0.5) - 2) < 1e-5
    gradients = jax.grad(lambda *box: relaxed(*box).over, (0, 1, 2))(x, lower, upper)
    assert np.isfinite(gradients).all() and np.isclose(gradients[0][0], 6)


def test_a_convex_function_has_its_own_second_derivatives(x64, unoptimised):
    relaxed = jaxcut.relax(lambda x: jnp.exp(x[0]) + x[1] ** 2, "mccormick")
    hessian = jax.hessian(lambda x: relaxed(x, -1.0, 2.0).under)(jnp.array([1.0, 0.5]))
    np.testing.assert_allclose(hessian, np.diag([np.e, 2]), atol=1e-12)


@pytest.mark.oldest_jax
def test_a_large_batch_is_differentiated_tile_by_tile(x64, unoptimised):
    """The chord of x² is (lower + upper) x - lower upper."""
    relaxed = jaxcut.relax(lambda x: x[0] ** 2, "mccormick")
    x = jnp.linspace(0, 1, 5001)[:, None]
    shared, own = jax.grad(lambda *box: relaxed(x, *box).over.sum(), (0, 1))(-1.0, x + 2)
    assert shared == pytest.approx(-2 * len(x)) and np.allclose(own, x + 1)


def test_a_small_batch_gets_the_same_derivatives_in_forward_mode(x64):
    """Away from kinks they are finite differences, and at ties they are finite and valid."""
    f = functools.partial(few_rules, weights=WEIGHTS)
    relaxed = jaxcut.relax(f)
    box = tuple(np.r_[p[:12], q[:12]] for p, q in zip(smooth()[:3], awkward(), strict=False))
    assert 3 * box[0].size <= FORWARD_LANES
    pulled = jax.jit(lambda seed: jax.vjp(relaxed, *box)[1](seed))
    seed, way = cotangent(box[0]), tuple(x * (np.arange(24) < 12)[:, None] for x in like(box, 1))
    ahead, behind = (relaxed(*np.add(box, np.multiply(h, way))) for h in (1e-6, -1e-6))
    change = sum(np.vdot(s, p - q) for s, p, q in zip(seed, ahead, behind, strict=True)) / 2e-6
    assert np.isfinite(pulled(seed)).all()
    assert np.vdot(np.array(pulled(seed)), way) == pytest.approx(change, rel=1e-5)
    (x, lower, upper), under = box, relaxed(*box).under
    slopes = pulled(jaxcut.Relaxation(np.ones(24), np.zeros(24), 0 * x, 0 * x))[0]
    for y in (np.where(ends, lower, upper) for ends in np.ndindex(2, 2, 2)):
        assert (under + (slopes * (y - x)).sum(1) < f(y.T) + 1e-9).all()


@pytest.mark.oldest_jax
def test_second_derivatives_in_the_box_in_reverse_mode(x64, unoptimised):
    """The chord of x² is (lower + upper) x - lower upper."""
    relaxed = jaxcut.relax(lambda x: x[0] ** 2, "mccormick")
    slope = jax.grad(lambda lower, upper: relaxed(jnp.zeros(1), lower, upper).over)
    assert jax.grad(slope, 1)(-1.0, 2.0) == pytest.approx(-1)
