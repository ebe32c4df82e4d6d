"""No bound on an array program passes a value that JAX or Arb computes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from array_functions import IDIOMS, V, W, points_in, random_boxes, random_function, sampled, z
from backends import run
from modes import IS_LONG

import jaxcut
from jaxcut._backend.namespace import on_numpy
from jaxcut._model.array_values import values_at
from jaxcut._model.model import arrays_of
from jaxcut._relax.arrays.array_bound import ArrayBound, BoxSweep
from jaxcut._relax.arrays.box_quadratic import Bowl
from jaxcut._verify.exact_arrays import ExactArrays

pytestmark = pytest.mark.usefixtures("x64")


def traced(f, *rows):
    return jaxcut.trace(f, [-2] * 3, 2, rows)


def bounded(model, lower, upper, cutoff=np.inf, touch=None, backend="numpy", dtype=np.float64):
    method = ArrayBound(arrays_of(model), np.array([model.row_lower, model.row_upper])[..., None])
    with jaxcut.use_backend(backend):
        own = () if touch is None else (touch.T,)
        return run(lambda m, *x: m.bounded(*x), dtype, method, lower.T, upper.T, cutoff, *own)


def check(model, x, values, lower, upper, **options):
    """The bounds, and the boxes that a cutoff leaves. NaN is a point that does not count."""
    values = np.where(np.isfinite(values), values, np.inf)
    noise = 1e-11 * (1 + np.abs(np.where(values < np.inf, values, 0)))
    cutoff = np.sort(values, 1)[:, 3]
    found = bounded(model, lower, upper, cutoff, **options)
    assert not np.isnan(found.bound).any() and (found.bound[:, None] <= values + noise).all()
    is_kept = ((found.lower.T[:, None] <= x) & (x <= found.upper.T[:, None])).all(2)
    assert (is_kept | (values + noise >= cutoff[:, None])).all()
    return values.min(1), found.bound


@pytest.mark.parametrize("name", IDIOMS)
@pytest.mark.oldest_jax
def test_an_idiom_is_enclosed_also_at_its_kinks(unoptimised, name):
    f, rng = IDIOMS[name], np.random.default_rng(1)
    lower, upper = random_boxes(rng, 150)
    x = points_in(rng, lower, upper, 24)
    values, function = sampled(f, x), arrays_of(traced(None, f))
    is_defined = np.isfinite(values).all(2)
    with on_numpy():
        _, rows, undefined = values_at(function, x.reshape(-1, 3).T)
        own = BoxSweep(function, lower.T, upper.T).outputs[1]
    np.testing.assert_allclose(rows.T[is_defined.ravel()], values[is_defined], 1e-9, 1e-9)
    assert is_defined.any() and not undefined[0, is_defined.ravel()].any()
    assert undefined[0, np.isnan(values).any(2).ravel()].all()
    noise = 1e-11 * (1 + np.abs(np.nan_to_num(values)))
    with np.errstate(all="ignore"):
        assert not ((values + noise < own.lower.T[:, None]) & is_defined[..., None]).any()
        assert not ((values - noise > own.upper.T[:, None]) & is_defined[..., None]).any()

    weights = rng.normal(size=values.shape[2])
    for sign in (1, -1):
        model = traced(lambda x, sign=sign: sign * jnp.ravel(f(x)) @ weights)
        with np.errstate(all="ignore"):
            least, bound = check(model, x, sign * values @ weights, lower, upper)
            check(model, x, sign * values @ weights, lower, upper, touch=x[:, 0])
        is_small = ((upper - lower).max(1) < 0.02) & (least < np.inf)
        gaps = (least[is_small] - bound[is_small]) / (1 + np.abs(least[is_small]))
        assert not len(gaps) or np.quantile(gaps, 0.4) < 0.05


@pytest.mark.parametrize("first", range(0, 1000 if IS_LONG else 100, 10))
def test_random_functions_in_random_boxes(unoptimised, first):
    """100 functions in 100 boxes each."""
    for seed in range(first, first + 10):
        f, rng = random_function(seed), np.random.default_rng(seed)
        lower, upper = random_boxes(rng, 100)
        x = points_in(rng, lower, upper, 40)
        model, values = traced(f), sampled(f, x)[..., 0]
        check(model, x, values, lower, upper)
        check(model, x, values, lower, upper, touch=x[:, 0])


def everything(x):
    y = jnp.where(z(x) > 0.2, jnp.sin(z(x)) * x[0], abs(z(x)))
    return jnp.sum((jnp.maximum(y, x[1]) - V) ** 2) - jnp.sort(y)[2]


ROUNDED = [("numpy", seed) for seed in range(24)] + [("jax", None), ("jax", "integrator")]


@pytest.mark.parametrize(("backend", "case"), ROUNDED + [("jax", k) for k in range(24 * IS_LONG)])
def test_rounding_is_covered_in_exact_arithmetic(backend, case):
    """The boxes are so small that rounding is all of the gap. Their ends are float32's."""
    f = {None: everything, "integrator": lambda x: IDIOMS[case](x) @ V}.get(
        case
    ) or random_function(case)
    model, rng = traced(f), np.random.default_rng(0)
    exact = ExactArrays(arrays_of(model))
    for dtype in (np.float64, np.float32)[: 1 + (backend == "numpy" or IS_LONG)]:
        lower, upper = (x.astype(dtype).astype(float) for x in random_boxes(rng, 48, least=-17))
        found = bounded(model, lower, upper, backend=backend, dtype=dtype)
        assert found.bound.dtype == dtype
        points = np.stack([lower, upper, found.point.T.astype(float)], 1)
        pairs = [
            (exact.at(y), b) for x, b in zip(points, found.bound.tolist(), strict=True) for y in x
        ]
        pairs = [(values[0][0], bound) for values, bound in pairs if values is not None]
        assert pairs and all(value >= bound for value, bound in pairs)
        gaps = [(float(value) - bound) / (1 + abs(float(value))) for value, bound in pairs]
        assert np.quantile(gaps, 0.2) < np.finfo(dtype).eps ** 0.25


@pytest.mark.parametrize("seed", range(12))
def test_rows_lose_no_feasible_point(unoptimised, seed):
    f, g, rng = random_function(seed), random_function(seed + 501), np.random.default_rng(seed)
    lower, upper = random_boxes(rng, 200, least=-1.5)
    x = points_in(rng, lower, upper, 40)
    body = sampled(g, x)[..., 0]
    least, most = np.nanquantile(body, [0.3, 0.7])
    is_feasible = (least + 1e-9 < body) & (body < most - 1e-9) & (x @ W[:2].T < 0.5).all(2)
    model = traced(f, (g, least, most), (lambda x: W[:2] @ x, -np.inf, 0.5))
    _, bound = check(model, x, np.where(is_feasible, sampled(f, x)[..., 0], np.nan), lower, upper)
    assert (bound == np.inf).any()


def test_the_gap_shrinks_with_the_cube_of_the_width():
    def f(x):
        return jnp.tanh(W.T @ jnp.tanh(z(x))) @ V[:3] + jnp.sum((jnp.exp(z(x) / 4) * x[0] - V) ** 2)

    best = jaxcut.minimize(f, [(-2, 2)] * 3, gap=1e-10)
    radius = np.array([[1e-2], [1e-3]])
    lower, upper = (best.x - radius).clip(-2, 2), (best.x + 2 * radius).clip(-2, 2)
    gaps = best.fun - bounded(traced(f), lower, upper).bound
    assert 0 < gaps[1] < gaps[0] / 500


def test_a_sum_of_squares_is_never_negative_and_a_softmax_stays_a_share():
    lower, upper = random_boxes(np.random.default_rng(0), 300, least=-17)
    for square in (lambda r: r @ r, lambda r: jnp.mean(abs(V) * r * r), jnp.linalg.norm):
        model = traced(lambda x, square=square: square(jnp.exp(400 * z(x)) / x[0] - 1))
        assert (bounded(model, lower, upper).bound >= 0).all()
    with on_numpy():
        function = arrays_of(traced(None, lambda x: jax.nn.softmax(900 * z(x))))
        shares = BoxSweep(function, lower.T, upper.T).outputs[1]
    assert (shares.lower >= 0).all() and (shares.upper <= 1).all()


@pytest.mark.parametrize("n", [1, 2, 4])
def test_a_quadratic_against_its_stationary_points_on_all_faces(n):
    rng, count = np.random.default_rng(n), 200
    roots = rng.normal(size=(n, n, count)) * 10 ** rng.uniform(-3, 1, (n, 1, count))
    is_convex = np.arange(count) % 2 == 0
    H = np.where(is_convex, np.einsum("kib,kjb->ijb", roots, roots), roots + roots.swapaxes(0, 1))
    b = rng.normal(size=(n, count)) * 10 ** rng.uniform(-2, 1, count)
    with on_numpy():
        bowl = Bowl.of(np.zeros(count), b, H)
    least = np.full(count, np.inf)
    for face, k in itertools.product(itertools.product((-1.0, 0.0, 1.0), repeat=n), range(count)):
        t, free = np.array(face), np.array(face) == 0
        t[free] = np.linalg.solve(2 * H[free][:, free, k], -(b[:, k] + 2 * H[..., k] @ t)[free])
        t = t.clip(-1, 1)
        least[k] = min(least[k], b[:, k] @ t + t @ H[..., k] @ t)
    assert (bowl.least <= least).all()
    assert np.quantile((1 - bowl.least / least)[is_convex], 0.1) > -0.01
