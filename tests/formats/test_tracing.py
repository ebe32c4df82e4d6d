"""A traced function's graph has the values that JAX computes."""

import dataclasses
import inspect
import pickle

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest
from jax import lax, nn
from reference import evaluate_subexprs

import jaxcut
from jaxcut._model.model import arrays_of
from jaxcut._operators.table import CODES

A = np.random.default_rng(0).normal(size=(3, 6))
INDEX = np.array([4, 0, 0, -1])


def rollout(x):
    def step(state, pair):
        return (jnp.tanh(state[0] * pair[0] + pair[1]), state[1] + 1), state[0] * state[1]

    (last, _), path = lax.scan(step, (x[0], 0), (x[1:], A[0, 1:]), reverse=True)
    return jnp.append(path, last)


@jax.custom_vjp
def custom(x):
    return x * jnp.sin(x)


custom.defvjp(lambda x: (custom(x), None), lambda _, g: (g,))


@jax.jit
def elu(x):
    """It has the name of one of JAX's functions, and another meaning."""
    return x**3


FUNCTIONS = {
    "arithmetic": lambda x: (x[0] - 2 * x[1]) ** 3 / (3 + x[2]) - 2 ** x[3] + (x[4] + 2) ** x[5],
    "indexing": lambda x: x[INDEX] * x[::-2].sum() + jnp.take(x, INDEX[::-1]) + x[None, 1:5][0],
    "masks": lambda x: x[A[0] > 0] ** 2,
    "shapes": lambda x: jnp.tile(x.reshape(2, 3).T, (2, 1)) * jnp.repeat(x[:2], 3)[:, None],
    "joining": lambda x: jnp.stack([jnp.roll(x, 2), jnp.pad(jnp.diff(x), (1, 0)), x]).prod(0),
    "splitting": lambda x: jnp.multiply(*jnp.split(x, 2)) + jnp.array([*x][:3]),
    "updates": lambda x: jnp.ones(6).at[1:4].set(x[:3] ** 2).at[INDEX].add(x[2:]).at[0].mul(3.0),
    "matrices": lambda x: jnp.tanh(A @ x) @ A @ x + jnp.trace(jnp.outer(x, x[::-1])),
    "einsum": lambda x: jnp.einsum("ij,ik,il->ilk", x.reshape(2, 3), A[:2, :4], x.reshape(2, 3)),
    "determinant": lambda x: jnp.linalg.det(jnp.vstack([x[:3], x[3:], A[0, :3]])),
    "statistics": lambda x: x.mean() + x.var() + x.std() + jnp.linalg.norm(x) + x.max() * x.min(),
    "running": lambda x: jnp.cumsum(x) * jnp.cumprod(x) + lax.cummax(x, reverse=True),
    "convolution": lambda x: jnp.convolve(x**2, A[0, :3]),
    "polynomial": lambda x: jnp.polyval(A[0], x[0]) + jnp.polyval(x, x[1]),
    "where": lambda x: jnp.where(A[1] > 0, x**2, -x) + jnp.tril(jnp.outer(x, x)).sum(0),
    "hinges": lambda x: jnp.where(x > x[0], x, x[0]) + jnp.where(3 * x < 0.3, 0.1 - x, 0),
    "clipping": lambda x: jnp.clip(x, -0.2, 0.3) * jnp.clip(x, 0, np.inf) + lax.clamp(-0.5, x, 0.0),
    "nested": lambda x: jax.jit(lambda y: jax.checkpoint(jnp.sin)(y) * x[0])(x) + custom(elu(x)),
    "vmap": lambda x: jax.vmap(lambda row: jnp.exp(row @ x))(A),
    "gradient": jax.grad(lambda x: jnp.sum(x[1:] * jnp.sin(x[:-1]) ** 2)),
    "scan": rollout,
    "fori": lambda x: lax.fori_loop(0, 6, lambda i, total: total * x[i] + i, 1.0),
    "while": lambda x: lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, x))[
        1
    ],
    "cond": lambda x: lax.cond(A[0, 0] > 0, jnp.sin, jnp.cos, x),
    "logarithms": lambda x: jnp.log1p(x) + jnp.log2(2 + x) * jnp.log10(2 - x) + jnp.exp2(x),
    "roots": lambda x: jnp.hypot(x, x[0]) + lax.rsqrt(2 + x) + (2 + x) ** 0.3 + jnp.expm1(x),
    "special": lambda x: jax.scipy.special.xlogy(x + 1, x + 1) + jax.scipy.special.erf(x),
    "inverses": lambda x: jnp.arcsin(x) * jnp.arctanh(x) + jnp.arccosh(2 + x) + jnp.tan(x),
    "unused": lambda x: (jnp.sort(x), x * 2)[1],
    "constant": lambda x: jnp.sort(A[0]).sum(),
    "by name": lambda x: nn.elu(x=x, alpha=0.7) + nn.squareplus(x=x, b=3.0) + nn.squareplus(x, 2),
    "determinants": lambda x: jnp.linalg.det(jnp.stack([x[:4], x[2:]]).reshape(2, 2, 2)),
    "logit": lambda x: jax.scipy.special.logit(0.5 + x / 2),
    "solves": lambda x: jnp.linalg.solve(A @ A.T, A @ x**2),
    "orders": lambda x: jnp.sort(x) * jnp.median(x) + lax.top_k(x, 2)[0].sum(),
    "pooling": lambda x: lax.reduce_window(x, -np.inf, lax.max, (3,), (2,), "SAME"),
    "interp": lambda x: jnp.interp(x, np.sort(A[0]), A[1]) + jax.scipy.special.erfc(x),
    "exact gelu": lambda x: nn.gelu(x, approximate=False),
    "slopes": lambda x: nn.elu(x, 0.7) + nn.leaky_relu(x, 0.3) + jnp.logaddexp(x, x[0]),
}
ACTIVATIONS = """relu relu6 leaky_relu elu celu selu gelu silu sigmoid log_sigmoid softplus mish
    soft_sign hard_tanh hard_sigmoid hard_silu squareplus glu softmax log_softmax logsumexp
    standardize"""
FUNCTIONS |= {name: lambda x, name=name: getattr(nn, name)(4 * x) for name in ACTIVATIONS.split()}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.oldest_jax
def test_the_graph_has_the_functions_values(x64, unoptimised, name):
    model = jaxcut.trace(None, -np.ones(6), 1, [FUNCTIONS[name]])
    for x in np.random.default_rng(1).uniform(-0.9, 0.9, (4, 6)):
        values = np.array(evaluate_subexprs(model, x))[model.rows]
        np.testing.assert_allclose(values, np.ravel(jax.jit(FUNCTIONS[name])(x)), 1e-11, 1e-13)


def test_it_is_the_graph_that_the_builder_gives_in_float64():
    builder = jaxcut.ModelBuilder()
    x, y = builder.variable("a", 1, 2), builder.variable("b", -1, 3, integer=True)
    builder.maximize(0.1 * x * y * x + x * np.log(x))
    objective = lambda v: 0.1 * v[0] * v[1] * v[0] + v[0] * jnp.log(v[0])  # noqa: E731
    model = jaxcut.trace(objective, [1, -1], [2, 3], sense="max", integer=[0, 1], names=["a", "b"])
    assert jax.tree.all(jax.tree.map(np.array_equal, model, builder.build()))
    assert not jax.enable_x64.value


def test_constraints_are_rows_in_order():
    model = jaxcut.trace(None, [0, 0], np.inf, [lambda x: x[0] - 1, (jnp.square, [1, 2], 9)])
    assert model.row_lower.tolist() == [-np.inf, 1, 2] and model.row_upper.tolist() == [0, 9, 9]


@pytest.mark.parametrize(
    ("function", "primitive"),
    [
        (lambda x: jax.jit(lambda y: jnp.floor(y))(x).sum(), "floor"),
        (lambda x: x[jnp.argmax(x)], "argmax"),
        (lambda x: x[x[0].astype(int)], "convert_element_type"),
        (lambda x: x[jnp.argsort(x)[0]], "sort"),
        (lambda x: jnp.linalg.solve(jnp.diag(x), x)[0], "lu"),
        (lambda x: lax.while_loop(lambda y: y < 9, jnp.exp, x[0]), "while"),
        (lambda x: lax.scan(lambda c, y: (c % y, None), 1.0, x)[0], "rem"),
        (lambda x: (x * np.inf).sum(), "mul"),
    ],
)
def test_an_unsupported_primitive_gets_the_users_line_and_a_way_around(function, primitive):
    line = inspect.getsourcelines(function)[1]
    with pytest.raises(
        jaxcut.ModelError, match=rf"{primitive} at .*test_tracing.py:{line}\b.*: .+: .+"
    ):
        jaxcut.trace(function, [0, 0], [1, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((jnp.sin, [0, 0], 1), r"objective has shape \(2,\)"),
        ((jnp.sum, [0, 0], [1, 1, 1]), r"lower \(2,\), upper \(3,\)"),
        ((jnp.sum, 0, 1), "must be vectors"),
        ((jnp.sum, [], []), "no variables"),
        ((jnp.sum, [np.nan], 1), "variable 'x0' has the bounds"),
        ((lambda x: (x, x), [0], 1), "one array of real numbers, not tuple"),
        ((None, [0], 1, [lambda x: x > 0]), "constraint 0 must return one array .* not bool"),
        ((None, [0, 0], 1, [(jnp.sin, [0, 0, 0], 1)]), "do not fit together"),
        ((None, [0], 1, [(jnp.sin, 0)]), r"\(function, lower, upper\)"),
        ((3, [0], 1), "must be a function"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(jaxcut.ModelError, match=message):
        jaxcut.trace(*arguments)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: jnp.where(x > 0, x, 1.0).sum(), "select"),
        (lambda x: ((x > 0) * x).sum(), "multiply"),
        (lambda x: jnp.sinc(x).sum(), "sinc"),
        (lambda x: jnp.sort(jnp.tile(x, 20))[3], "sort"),
    ],
)
def test_what_has_no_graph_is_refused_only_where_one_is_needed(function, name):
    model, line = jaxcut.trace(function, [-1, -1], [1, 1]), inspect.getsourcelines(function)[1]
    with pytest.raises(jaxcut.ModelError, match=rf"{name} at .*test_tracing.py:{line}\b.*minimize"):
        jaxcut.bound(model)
    assert jaxcut.solve(model, node_limit=9).bounding == "arrays"


def test_a_nan_in_the_data_is_named_unless_it_is_masked():
    y = np.array([1.0, np.nan])
    with pytest.raises(jaxcut.ModelError, match=r"NaN in the data at .*test_tracing.py"):
        jaxcut.trace(lambda x: jnp.sum(jnp.log(x) - y), [0, 0], 1)
    model = jaxcut.trace(lambda x: jnp.where(np.isnan(y), 0, jnp.log(x) - y).sum(), [1, 1], 2)
    assert jaxcut.solve(model, bounding="arrays").objective == pytest.approx(-1)


def test_a_traced_model_is_pickled_with_its_arrays_and_a_copy_has_only_its_graph():
    model = pickle.loads(pickle.dumps(jaxcut.trace(lambda x: jnp.sin(A @ x).sum(), [0] * 6, 1)))
    assert "graph" not in vars(model) and arrays_of(model) is not None
    copy = dataclasses.replace(model, upper=np.full(6, 2.0))
    assert arrays_of(copy) is None and (copy.graph.kind == CODES["sin"]).sum() == 3


def test_a_program_does_not_grow_with_its_data_nor_depend_on_their_values():
    def program(t, scale):
        def f(x):
            path = lax.scan(lambda y, u: (y * x[0] + u, y), x[1], t)[1]
            return jnp.sum((jnp.exp(-t * x[0] * scale) * 2.0 - jnp.cumsum(path)) ** 2)

        return arrays_of(jaxcut.trace(f, [0, 0], 1)).program

    small, large = program(np.linspace(0, 1, 10), 2.0), program(np.linspace(0, 1, 1000), 2.0)
    assert small.total(lambda _: 1, is_run=False) == large.total(lambda _: 1, is_run=False)
    assert small == program(np.ones(10), 1.0)


def test_a_long_scan_does_not_recurse():
    model = jaxcut.trace(lambda x: lax.fori_loop(0, 3000, lambda _, y: jnp.sin(y), x[0]), [0], [1])
    assert len(model.graph.subexprs) == 3001


@pytest.mark.parametrize("places", [[2], [1], [0], ["x2"], [0, 1, 2]])
def test_places_of_integers_are_not_read_as_a_mask(places):
    with pytest.raises(jaxcut.ModelError, match="integer must be True, False, or one of those"):
        jaxcut.trace(None, [0, 0, 0], 1, integer=places)


@pytest.mark.parametrize("mask", [True, 1, [True], [0, 0, 1], [False, True, False]])
def test_a_mask_of_integers_is_kept(mask):
    assert (jaxcut.trace(None, [0, 0, 0], 1, integer=mask).integer == mask).all()
