"""Every method on seeded random expressions and boxes."""

import functools
import os

import numpy as np
import pytest
from expressions import as_vector, boxes, crossings, expressions, mcpp_library

import jaxcut

SEED = int(os.environ.get("JAXCUT_SEED", 0))
FUNCTIONS = expressions(SEED, 24)
METHODS = {"mccormick": {}, "composite": {}}
# Transport differs from composite only in its number of rows.
if "JAXCUT_SEED" in os.environ:
    METHODS["transport"] = {"nodes": 7}
X, LOWER, UPPER = boxes(SEED, 48, 6)


@functools.cache
def result(method):
    return jaxcut.relax(as_vector(FUNCTIONS), method, **METHODS[method])(X, LOWER, UPPER)


def size(out):
    return 1 + np.abs(out.under) + np.abs(out.over)


@pytest.mark.parametrize("method", METHODS)
def test_tangents_hold_on_the_whole_box(method):
    assert all(np.isfinite(field).all() for field in result(method))
    assert crossings(FUNCTIONS, X, result(method)) == []


@pytest.mark.parametrize("method", ["mccormick", "composite"])
def test_tangents_hold_in_float32(method):
    x, lower, upper = boxes(SEED + 1, 24, 6, np.float32)
    functions = FUNCTIONS if method == "mccormick" or "JAXCUT_SEED" in os.environ else FUNCTIONS[:3]
    out = jaxcut.relax(as_vector(functions), method)(x, lower, upper)
    assert {field.dtype for field in out} == {np.dtype(np.float32)}
    assert crossings(functions, x, out) == []


@pytest.mark.parametrize("method", METHODS)
def test_sides_are_convex_and_concave(method):
    """A function that lies above all its tangents is convex."""
    out, steps = result(method), X[:, None] - X[:, :, None]
    for sign, side, slopes in ((1, *out[::2]), (-1, *out[1::2])):
        planes = side[:, :, None] + np.einsum("bpfn,bpqn->bpqf", slopes, steps)
        assert (sign * (planes - side[:, None]) / size(out)[:, None]).max() < 1e-9


@pytest.mark.parametrize("method", [*METHODS][1:])
def test_estimators_never_weaken_and_often_help(method):
    out, plain = result(method), result("mccormick")
    gains = np.stack([out.under - plain.under, plain.over - out.over]) / size(plain)
    assert gains.min() > -1e-10 and (gains > 1e-3).mean() > 0.05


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


@pytest.mark.parametrize("index", range(3))
def test_straight_code_agrees_with_the_loop(index):
    out = jaxcut.relax(as_vector(FUNCTIONS[index : index + 1]), "mccormick")(X, LOWER, UPPER)
    assert crossings(FUNCTIONS[index : index + 1], X, out) == []
    for side in (0, 1):
        np.testing.assert_allclose(
            out[side][..., 0], result("mccormick")[side][..., index], 1e-9, 1e-9
        )
