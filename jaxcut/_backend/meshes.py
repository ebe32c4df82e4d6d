"""Batches that are split over the devices of a mesh, which may belong to several processes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcut._backend.compiling import compiled
from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, Mesh, Shaped


def checked(mesh: object, time_limit: float | None = None) -> Mesh | None:
    """The same devices, on axes whose shardings stay out of the arrays' types."""
    if mesh is None:
        return None
    if not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    if mesh.empty:
        raise ValueError("mesh has no devices")
    if mesh.is_multi_process and time_limit is not None and time_limit < math.inf:
        raise ValueError("processes would stop at different steps: pass time_limit=None")
    return jax.sharding.Mesh(mesh.devices, mesh.axis_names)


def devices(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def split(
    mesh: Mesh | None, kernel: Callable[..., Any], *arrays: Shaped[Array, "#batch *_"]
) -> Any:
    """Under `jit`, apply a kernel that treats each row alone. The first array sets the batch.

    Every process gets all of the results.
    """
    if mesh is None or not (batch := len(arrays[0])):
        return kernel(*arrays)
    shared, rows = jax.P(), jax.P(mesh.axis_names)
    specs = tuple(rows if len(x) == batch else shared for x in arrays)
    filled = (
        xp.pad(x, [(0, -batch % mesh.size)] + [(0, 0)] * (x.ndim - 1), "edge") if own is rows else x
        for x, own in zip(arrays, specs, strict=True)
    )
    result = jax.shard_map(kernel, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)(
        *filled
    )
    if mesh.is_multi_process or batch % mesh.size:
        result = jax.lax.with_sharding_constraint(result, jax.NamedSharding(mesh, shared))
    return jax.tree.map(lambda x: x[:batch], result)


def placed(mesh: Mesh | None, array: Any) -> Any:
    """An array that each process has whole, with only its own rows sent to each device."""
    if mesh is None or not xp.is_eager:
        return array
    is_split = array.ndim > 1 and len(array) % mesh.size == 0
    sharding = jax.NamedSharding(mesh, jax.P(mesh.axis_names if is_split else None))
    if isinstance(array, np.ndarray):
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)
    return jax.device_put(array, sharding if array.ndim else jax.NamedSharding(mesh, jax.P()))


def spread(mesh: Mesh, kernel: Callable[..., Any]) -> Callable[..., Any]:
    """`kernel(static, shared, *arrays)` as one program, which splits the arrays' rows."""

    @compiled(0)
    def program(static: Any, shared: Any, *arrays: Array) -> Any:
        return split(mesh, functools.partial(kernel, static, shared), *arrays)

    return lambda static, shared, *x: program(static, shared, *(placed(mesh, own) for own in x))
