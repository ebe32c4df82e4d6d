"""Every method on seeded random expressions and boxes."""

import functools
import os

import numpy as np
import pytest
from backends import everywhere, is_numpy, on_both, skip_compiling
from drawing import examples, intervals, seeds
from expressions import (
    JAX,
    VARIABLES,
    as_vector,
    boxes,
    crossings,
    expressions,
    mcpp_library,
    risky_expressions,
)
from hypothesis import given
from hypothesis import strategies as st
from modes import IS_LONG

import jaxcut

SEED = int(os.environ.get("JAXCUT_SEED", 0))
FUNCTIONS, RISKY = expressions(SEED, 24), risky_expressions(SEED)
# Each operator makes the larger kernels slower to compile, so in quick runs some get only these.
FEW = [lambda m, x: x[0] ** 2 * (x[1] * x[2]), lambda m, x: 1 / (x[0] * x[1] - 0.5)]
METHODS = ["mccormick", "composite", "transport"]
# All functions under "transport" take long to compile.
CASES = [(name, method) for name in ("numpy", "jax") for method in METHODS][
    : None if IS_LONG else -1
]
X, LOWER, UPPER = boxes(SEED, 48, 6)


@functools.cache
def relaxed(method, is_whole):
    functions = FUNCTIONS + RISKY if is_whole else FEW
    nodes = 7 if method == "transport" else None
    return functions, jaxcut.relax(as_vector(functions), method, nodes=nodes)


def chosen(method, dtype):
    is_cheap = method == "mccormick" or (method, dtype) == ("composite", np.float64)
    return relaxed(method, is_cheap or is_numpy() or IS_LONG)


def result(method):
    return result_on(is_numpy(), method)


@functools.cache
def result_on(_, method):
    out = chosen(method, np.float64)[1](X, LOWER, UPPER)
    return type(out)(*(field[:, :, : len(FUNCTIONS)] for field in out))


def size(out):
    return 1 + np.abs(out.under) + np.abs(out.over)


@pytest.mark.parametrize(("backend", "method"), CASES, indirect=["backend"])
def test_tangents_hold_on_the_whole_box(backend, method):
    assert all(np.isfinite(field).all() for field in result(method))
    assert crossings(FUNCTIONS, X, result(method)) == []


@everywhere
@pytest.mark.parametrize("method", METHODS)
def test_tangents_hold_on_any_box(method, dtype):
    (functions, relaxation), finite = chosen(method, dtype), []
    box = st.tuples(*[intervals(is_finite=True, dtype=dtype)] * VARIABLES)

    @examples(2 if is_numpy() and method != "mccormick" else 12)
    @given(st.tuples(*[box] * 4), seeds)
    def holds(ends, seed):
        lower, point, upper = np.moveaxis(np.array(ends, dtype), -1, 0)[:, :, None]
        rng, shape = np.random.default_rng(seed), (len(ends), *X.shape[1:])
        choices = lower, point, upper, lower + rng.random(shape) * (upper - lower)
        x = np.choose(rng.integers(4, size=shape), choices).astype(dtype).clip(lower, upper)
        # A batch of the other tests' size takes the same kernel.
        count = len(ends if is_numpy() else X)
        out = relaxation(*(np.resize(y, (count, *y.shape[1:])) for y in (x, lower, upper)))
        out = [np.asarray(field)[: len(ends)] for field in out]
        assert all(field.dtype == dtype and not np.isnan(field).any() for field in out)
        assert np.isfinite(out[2:]).all()
        for box, point, other, k in crossings(functions, x, out):
            where = f"{x[box, point].tolist()} crosses function {k} at {x[box, other].tolist()}"
            pytest.fail(f"the tangent at {where}, in {np.array(ends[box])[:, ::2].tolist()}")
        finite.append(np.isfinite(out[:2]).mean())

    holds()
    assert np.mean(finite) > 0.4


@everywhere
def test_node_bounds_hold_on_any_box(dtype):
    skip_compiling(dtype == np.float32)
    for function in (FUNCTIONS + RISKY)[:: 5 if IS_LONG or is_numpy() else 99]:
        check_node_bounds(function, dtype)


def check_node_bounds(function, dtype):
    model = jaxcut.trace(lambda x: function(JAX, x), -np.ones(VARIABLES), np.ones(VARIABLES))
    box = st.tuples(*[intervals(is_finite=True, dtype=dtype)] * VARIABLES)

    @examples(4)
    @given(st.tuples(*[box] * 8))
    def holds(ends):
        x = np.array(ends, dtype).swapaxes(1, 2)
        bounds = np.asarray(jaxcut.node_bound(model, x[:, 0], x[:, 2], rounds=3).bound)
        assert not np.isnan(bounds).any()
        under = np.broadcast_to(bounds[:, None, None], (len(x), 3, 1))
        flat = np.zeros((*under.shape, VARIABLES))
        assert crossings([function], x, (under, np.full_like(under, np.inf), flat, flat)) == [], x

    holds()


@pytest.mark.parametrize(("backend", "method"), CASES, indirect=["backend"])
def test_sides_are_convex_and_concave(backend, method):
    """A function that lies above all its tangents is convex."""
    out, steps = result(method), X[:, None] - X[:, :, None]
    for sign, side, slopes in ((1, *out[::2]), (-1, *out[1::2])):
        planes = side[:, :, None] + np.einsum("bpfn,bpqn->bpqf", slopes, steps)
        assert (sign * (planes - side[:, None]) / size(out)[:, None]).max() < 1e-9


@pytest.mark.parametrize(
    ("backend", "method"), [x for x in CASES if "mccormick" not in x], indirect=["backend"]
)
def test_estimators_never_weaken_and_often_help(backend, method):
    out, plain = result(method), result("mccormick")
    gains = np.stack([out.under - plain.under, plain.over - out.over]) / size(plain)
    assert gains.min() > -1e-10 and (gains > 1e-3).mean() > 0.05


@on_both
def test_mccormick_is_never_weaker_than_mcpp():
    pymcpp = pytest.importorskip("pymcpp")
    library, out = mcpp_library(pymcpp), result("mccormick")
    for box, point in np.ndindex(X.shape[:2]):
        ends = zip(LOWER[box, 0], UPPER[box, 0], X[box, point], strict=True)
        x = [pymcpp.McCormick(pymcpp.Interval(a, b), c) for a, b, c in ends]
        theirs = [f(library, x) for f in FUNCTIONS]
        slack = 1e-8 * size(out)[box, point]
        # In some flat boxes MC++ gives NaN.
        assert not (out.under[box, point] < [each.cv for each in theirs] - slack).any()
        assert not (out.over[box, point] > [each.cc for each in theirs] + slack).any()


@on_both
@pytest.mark.parametrize("index", range(3))
def test_straight_code_agrees_with_the_loop(index):
    out = jaxcut.relax(as_vector(FUNCTIONS[index : index + 1]), "mccormick")(X, LOWER, UPPER)
    assert crossings(FUNCTIONS[index : index + 1], X, out) == []
    for side in (0, 1):
        np.testing.assert_allclose(
            out[side][..., 0], result("mccormick")[side][..., index], 1e-9, 1e-9
        )
