"""Kernels on either back end, and a NumPy that divides as a GPU does."""

import contextlib
import functools

import jax
import numpy as np
import pytest
from modes import IS_LONG

from jaxcut._backend import choice, namespace
from jaxcut._backend.arithmetic import DIVISION_ULPS
from jaxcut._backend.pytrees import tree_map

on_both = pytest.mark.usefixtures("backend")
_CASES = pytest.mark.parametrize(
    ("backend", "dtype"),
    [("numpy", np.float64), ("rough", np.float32), ("jax", np.float64), ("jax", np.float32)],
    indirect=["backend"],
)


def everywhere(test):
    """A test that takes `dtype`, on both back ends. In float32, NumPy divides as a GPU does."""
    return _CASES(on_both(test))


def skip_compiling(is_costly):
    """NumPy runs every case. JAX runs those that are slowest to compile only in the long mode."""
    if is_costly and not is_numpy() and not IS_LONG:
        pytest.skip("it is slow to compile: set JAXCUT_SEEDS")


def is_numpy():
    return choice.backend() == "numpy"


def running(dtype):
    if dtype == np.float32 and not is_numpy():
        return namespace.xp.settings()
    return choice.running(pays=True, precision=dtype)


def run(kernel, dtype, *arguments):
    """Its results on the host, from the back end in force."""
    with np.errstate(all="ignore"):
        arguments = tree_map(np.asarray, arguments)
        arguments = tree_map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, arguments)
    with running(dtype):
        if is_numpy():
            return choice.on_host(kernel(*namespace.xp.to_device(arguments)))
        return choice.on_host(jax.jit(kernel)(*arguments))


class Rough(np.ndarray):
    """Quotients in float32 are off by as much as a GPU's, either way. Subnormals are kept."""

    random = np.random.default_rng(0)

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        result = getattr(ufunc, method)(*plain(inputs), **plain(options))
        if ufunc is np.divide and isinstance(inputs[1], int | float):
            result = plain(inputs[0]) * (1 / inputs[1])  # As XLA does with a constant.
        elif ufunc is np.divide and result.dtype == np.float32:
            result = self.spoiled(np.asarray(result), np.divide(*plain(inputs), dtype=float))
        return rough(result)

    def __array_function__(self, function, types, arguments, options):
        return rough(function(*plain(arguments), **plain(options)))

    def spoiled(self, result, exact):
        """The furthest number that is within the error. Zeros and infinities stay."""
        way = np.float32(np.inf) * self.random.choice(np.float32([-1, 1]), result.shape)
        allowed = DIVISION_ULPS * np.spacing(np.abs(result)).astype(float)
        for _ in range(DIVISION_ULPS):
            further = np.nextafter(result, way)
            is_near = (np.abs(further - exact) <= allowed) & (further * np.sign(result) > 0)
            result = np.where(is_near, further, result)
        return result


def plain(tree):
    return tree_map(lambda x: x.view(np.ndarray) if isinstance(x, Rough) else x, tree)


def rough(tree):
    return tree_map(lambda x: x.view(Rough) if type(x) is np.ndarray else x, tree)


@contextlib.contextmanager
def rough_division():
    """All arrays that kernels get from `xp` become `Rough`."""

    def roughly(function, *arguments, **options):
        return rough(function(*arguments, **options))

    with pytest.MonkeyPatch.context() as patch:
        for name in ("asarray", "broadcast_to", "moveaxis", "stack", "to_device", "where"):
            function = namespace._NUMPY.get(name) or getattr(np, name)
            patch.setitem(namespace._NUMPY, name, functools.partial(roughly, function))
        yield
