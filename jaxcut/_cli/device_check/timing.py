"""Warm calls on one device in float64, and a copy there of the bytes that they read and write."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcut._cuts.separator import Separator
from jaxcut._formats.builder import ModelBuilder
from jaxcut._model.model import Model
from jaxcut._relax.box_bounds.node_bound import node_bound
from jaxcut._relax.relax import relax
from jaxcut.envelopes._composite_cut import composite_cut

# A time is the median of the calls in so many seconds, and of three at least.
SECONDS = 1.0


class Timed(NamedTuple):
    """`make(batch)` gives a function and its arrays, which are on the default device if JAX's."""

    name: str
    batch: int
    make: Callable[[int], tuple]


def timed(task: Timed, device: Any) -> tuple[float, float]:
    """The seconds of a call, and of the copy."""
    with jax.default_device(device), jax.enable_x64(True):
        function, *arrays = task.make(task.batch)
        size = sum(x.nbytes for x in jax.tree.leaves((arrays, function(*arrays))))
        return _median(function, *arrays), _median(jax.jit(jnp.negative), jnp.ones(size // 16))


def _median(function: Callable[..., Any], *arrays: Any) -> float:
    jax.block_until_ready(function(*arrays))
    times: list[float] = []
    while len(times) < 3 or sum(times) < SECONDS:
        start = time.perf_counter()
        jax.block_until_ready(function(*arrays))
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _chain(size: int) -> Model:
    builder = ModelBuilder()
    x = [builder.variable(None, 1, 2) for _ in range(size)]
    builder.minimize(sum(x[i - 1] ** 2 * x[i] ** 3 - 9 * x[i] for i in range(size)))
    return builder.build()


def _boxes(batch: int, size: int) -> jax.Array:
    """A lower end, a point and an upper end."""
    return jnp.asarray(np.sort(np.random.default_rng(0).uniform(1, 2, (3, batch, size)), axis=0))


def _kernel(batch: int) -> tuple:
    def product(f: jax.Array) -> jax.Array:
        return f[0] * f[1]

    a = np.tile(np.linspace(0, 1, 5), (2, 1))
    u = jnp.asarray(np.random.default_rng(0).random((2, 5, batch)) * a[..., None])
    return lambda u: composite_cut(product, u, a), u


def _round(batch: int) -> tuple:
    separator = Separator(_chain(200))
    lp = separator.relaxation()
    points = np.random.default_rng(0).uniform(lp.lower, lp.upper, (batch, len(lp.names)))
    return lambda y: separator(y).to_scipy()[0].data, points


def _relax(batch: int) -> tuple:
    lower, x, upper = _boxes(batch, 2)
    return relax(lambda x: x[0] * jnp.exp(-x @ x)), x, lower, upper


def _node_bound(batch: int) -> tuple:
    model, (lower, _, upper) = _chain(10), _boxes(batch, 10)
    return lambda *box: node_bound(model, *box), lower, upper


TASKS = (
    Timed("`composite_cut`, d = 2, n = 4", 2**20, _kernel),
    Timed("a round on 200 products, from the host to a sparse matrix", 4096, _round),
    Timed("`relax`, composite", 2**15, _relax),
    Timed("`node_bound`, 10 variables", 4096, _node_bound),
)
