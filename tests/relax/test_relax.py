"""`relax` as users call it: shapes, arguments, estimators, the paper's examples, and bad input."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import on_both

import jaxcut

pytestmark = pytest.mark.usefixtures("unoptimised")


POWER = jaxcut.relax(lambda x, exponent: x[0] ** exponent, "mccormick")


def squares(x):
    return x[0] ** 2 * x[1] ** 2


@functools.cache
def of_squares(method, nodes=None):
    return jaxcut.relax(squares, method, nodes=nodes)


def test_mccormick_of_a_product_by_hand():
    out = jaxcut.relax(lambda x: x[0] * x[1], "mccormick")([1, 2], [-1, 0], [3, 5])
    assert out.under.dtype == np.float32 and out.under.shape == ()
    np.testing.assert_allclose(out[:2], [-2, 6], 1e-5)
    np.testing.assert_array_equal(out[2:], [[0, -1], [0, 3]])


def test_shapes_broadcast_and_match_vmap():
    relaxed = jaxcut.relax(lambda x: jnp.outer(x, jnp.exp(x[:1]))[None], "mccormick")
    x = jnp.linspace(0, 1, 24).reshape(4, 3, 2)
    lower = -jnp.arange(3.0)[:, None]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        out = relaxed(x, lower, 2.0)
    assert out.under.shape == (4, 3, 1, 2, 1) and out.over_gradient.shape == (4, 3, 1, 2, 1, 2)
    each = jax.jit(jax.vmap(jax.vmap(relaxed, (0, 0, None)), (0, None, None)))(x, lower, 2.0)
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-5), out, each)
    assert relaxed(x[:0], 0, 1).under.shape == (0, 3, 1, 2, 1)


@pytest.mark.parametrize("method", ["mccormick", "composite"])
@on_both
def test_a_shared_box_and_tiles_change_nothing(method):
    def f(x):
        return jax.lax.fori_loop(0, 25, lambda _, y: y * x[0] + x[1], x[1] ** 2)

    x, relaxed = np.random.default_rng(0).uniform(-1, 1, (2501, 2)), jaxcut.relax(f, method)
    shared, own = relaxed(x, -1, 1), relaxed(x[-40:], -np.ones((40, 2)), 1)
    assert shared.under.dtype == np.float64 and not jax.enable_x64.value
    np.testing.assert_allclose(np.array(shared[:2])[:, -40:], own[:2], 1e-9)


def test_affine_and_constant_functions_are_their_own_relaxation():
    f = lambda x: jnp.array([x[1], 3.0, 2 * x[0] - x[1] + 1])  # noqa: E731
    for method in ("mccormick", "composite"):
        out = jaxcut.relax(f, method)(np.array([0.5, 0.25]), 0, 1)
        np.testing.assert_allclose(out[:2], [[0.25, 3, 1.75]] * 2, 1e-13)
        np.testing.assert_array_equal(out[2:], [[[0, 1], [0, 0], [2, -1]]] * 2)


@on_both
def test_arguments_are_as_tight_as_constants_and_compile_once():
    traces = []

    def f(x, layer, index, power, option):
        traces.append(option)
        hidden = jax.nn.relu(layer["w"] @ x + jnp.sin(layer["b"]))
        return jnp.where(layer["b"] > 0, hidden, x[index] ** power).sum() + layer["b"][0] * x @ x

    rng = np.random.default_rng(0)
    x, relaxed = rng.uniform(-1, 1, (9, 2)), jaxcut.relax(f, "mccormick")
    for _ in range(2):
        layer = {"w": rng.normal(size=(3, 2)), "b": np.array([1, -1, 2]) * rng.random()}
        args = layer, np.array([1, 0, 1]), 3, "option"
        out = relaxed(x, -1, 1, *args)
    assert traces == ["option"]
    closed = jaxcut.relax(lambda x: f(x, *args), "mccormick")(x, -1, 1)
    np.testing.assert_allclose(out[:2], closed[:2], 1e-10)


@on_both
def test_a_closure_over_a_traced_value_is_a_parameter():
    def under(scale):
        relaxed = jaxcut.relax(lambda x: jnp.exp(scale * x[0]), "mccormick")
        return relaxed(jnp.array([0.5]), 0, 1).under

    assert float(jax.grad(under)(2.0)) == pytest.approx(0.5 * np.e, rel=1e-5)


@on_both
def test_points_outside_the_box_still_give_valid_planes():
    x, y = np.random.default_rng(0).uniform([[[-1]], [[0]]], [[[3]], [[2]]], (2, 64, 2))
    out = of_squares("composite")(x, 0, 2)
    planes = [
        side[:, None] + np.einsum("pn,pqn->pq", g, y - x[:, None])
        for side, g in (out[::2], out[1::2])
    ]
    assert (planes[0] <= squares(y.T)).all() and (squares(y.T) <= planes[1]).all()


def test_transport_converges_to_example_3_3_2():
    x = np.array([[1.2, 1.5], [1.5, 1.5], [1.6, 1.6], [0.5, 1.8], [2, 1.5]])
    limit = np.array([1.321304766968, 3.274653072167, 5.133956542579, 0.1977502119603, 9])
    errors = np.array([limit - of_squares("transport", n)(x, 0, 2).under for n in (1, 6, 24)])
    assert errors.min() > -1e-9 and (np.diff(errors, axis=0) < 1e-9).all()
    assert errors[0].max() > 1 and errors[-1].max() < 0.02


def test_exp_of_a_sum_approaches_theorem_3_3_3():
    f, x = lambda x: jnp.exp(-x @ x), np.array([1.2, 1.5])
    plain, fine = (jaxcut.relax(f, *rest)(x, 0, 2).over for rest in (["mccormick"], ["transport"]))
    assert plain > 0.53 and 0.297702004259 < fine < 0.302


def hidden_square(i):
    """It is x² for a positive x, but the graph shows only a product."""
    return lambda x: x[i] * abs(x[i])


def hidden_squares(x):
    return hidden_square(0)(x) * hidden_square(1)(x)


@pytest.mark.parametrize(("method", "value"), [("mccormick", 4.48), ("composite", 4.76)])
def test_a_users_estimators_give_example_2_1_2(method, value):
    def estimator(i):
        return lambda x, lower, upper: (jnp.array([x[i] ** 2, 2 * x[i] - 1]), np.array([4, 3]))

    given = {hidden_square(i): estimator(i) for i in (0, 1)}
    x = np.r_[[[1.6, 1.6]], np.random.default_rng(0).uniform(0, 2, (63, 2))]
    out = jaxcut.relax(hidden_squares, method, estimators=given)(x, 0, 2)
    assert out.under[0] == pytest.approx(value)
    for sign, side, slopes in ((1, *out[::2]), (-1, *out[1::2])):
        planes = side[:, None] + np.einsum("pn,pqn->pq", slopes, x - x[:, None])
        assert (sign * (planes - side)).max() < 1e-9 and (sign * (side - squares(x.T))).max() < 0


def test_an_estimator_of_a_negative_multiple_lies_over_the_function():
    """On [0, 1], x (1 - x) is concave and at most a quarter."""

    def inner(x):
        return 1 - 2 * (x[0] * (1 - x[0]))

    given = {inner: lambda x, *_: (inner(x), 1.0)}
    relaxed = jaxcut.relax(lambda x: x[0] * (1 - x[0]) + x[1], "mccormick", estimators=given)
    out = relaxed(np.array([0.25, 0.5]), 0, 1)
    np.testing.assert_allclose([out.over, *out.over_gradient], [0.6875, 0.5, 1])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({jnp.sum: lambda *_: (0, 0)}, "inner function sum is not a term"),
        ({jnp.square: lambda *_: (0, 0)}, r"has shape \(2,\)"),
        ({squares: lambda *_: 0.0}, "must be a pair u, a"),
    ],
)
def test_bad_estimators(given, message):
    with pytest.raises(jaxcut.ModelError, match=message):
        jaxcut.relax(squares, estimators=given)([1, 1], 0, 2)


@on_both
def test_a_box_that_leaves_the_domain_gives_valid_sides_inside_it():
    x = np.linspace(0.001, 0.05, 50)[:, None]
    out = jaxcut.relax(lambda x: (x[0] * jnp.log(x[0])) ** 4)(x, -0.01, 0.05)
    truth = (x * np.log(x))[:, 0] ** 4
    assert (out.under <= truth).all() and (truth <= out.over).all() and (out.over < 1e-3).all()


@pytest.mark.parametrize(("exponent", "lower"), [(2.0, -2), (3.0, -2), (2.5, 0.5), (-1.5, 0.5)])
def test_an_exponent_may_be_a_parameter(exponent, lower):
    x = np.linspace(lower, 1, 30)[:, None]
    out, truth = POWER(x, lower, 1, exponent), x[:, 0] ** exponent
    assert (out.under <= truth).all() and (truth <= out.over).all() and np.isfinite(out[:2]).all()


def test_a_pole_in_the_box_gives_infinite_sides_and_no_nan():
    for method in ("mccormick", "composite"):
        relaxed = jaxcut.relax(lambda x: jnp.array([x[1] / x[0], x[1] ** 2]), method)
        out = relaxed(np.array([0.5, 1]), -1, 2)
        np.testing.assert_allclose(out[:2], [[-np.inf, 1], [np.inf, 3]])
        np.testing.assert_allclose(out[2:], [[[0, 0], [0, 2]], [[0, 0], [0, 1]]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, np.nan], 0, 2), r"x\[1\] is NaN"),
        (([1.0, 1.0], [0, 3], 2), r"lower\[1\] exceeds upper"),
        (([1.0, 1.0], 0, np.inf), "upper is NaN or infinite"),
        (([1.0, 1.0], [0, 0, 0], 2), "do not broadcast"),
        ((1.0, 0, 2), r"x has shape \(\)"),
        ((["one", "two"], 0, 2), "x must be an array of numbers"),
    ],
)
def test_bad_calls(arguments, message):
    with pytest.raises(ValueError, match=message):
        of_squares("mccormick")(*arguments)


def test_under_jit_a_bad_box_says_nothing():
    out = jax.jit(of_squares("mccormick"))(jnp.ones(2), jnp.array([0, np.nan]), 2.0)
    assert out.under <= 0 and out.over == np.inf and not np.isnan(out[2:]).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "choose from mccormick, composite, transport"),
        ({"nodes": 8}, "setting of the method 'transport'"),
        ({"method": "transport", "nodes": 0}, "from 1 to 64"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jaxcut.relax(squares, **options)
