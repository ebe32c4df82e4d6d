"""The choice between NumPy and JAX, made anew for each call.

Work starts on NumPy, which has no wait. It moves to `jit` once the time that NumPy loses would have
paid for compiling. That time is counted from the arrays' sizes and never measured, so runs repeat.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Literal, NamedTuple, Self, TypeGuard, TypeVar

import numpy as np

from jaxcut._backend import compiling, stopping
from jaxcut._backend.imports import has_jax, jax
from jaxcut._backend.namespace import on_jax, on_numpy, xp
from jaxcut._backend.pytrees import tree_map
from jaxcut._backend.types import Array, Mesh

Result = TypeVar("Result")

BACKENDS, VARIABLE = ("auto", "numpy", "jax"), "JAXCUT_BACKEND"
# A call is taken to be the first of this many like it.
REPEATS = 8
# Under a time limit, nothing is compiled unless this multiple of its time is left.
TIME_TO_GAIN = 3
# A meter that has seen more tasks than this starts again, so that it does not grow.
MAX_TASKS = 1024

_forced: contextvars.ContextVar[str | None] = contextvars.ContextVar("forced", default=None)


@contextlib.contextmanager
def use_backend(name: Literal["auto", "numpy", "jax"]) -> Iterator[None]:
    """Run the calls in this block on NumPy, or jitted, however much work they are.

    >>> with use_backend("numpy"):
    ...     print(jaxcut.bound(jaxcut.examples.load("monomial")).status)
    converged

    Outside any block, the environment variable JAXCUT_BACKEND decides, and its default is "auto".
    Traced calls, meshes, arrays on an accelerator and derivatives take JAX in any case.
    """
    token = _forced.set(_checked(name, "the back end"))
    try:
        yield
    finally:
        _forced.reset(token)


def backend() -> str:
    return _forced.get() or _checked(os.environ.get(VARIABLE) or "auto", VARIABLE)


def _checked(name: str, label: str) -> str:
    if name not in BACKENDS:
        raise ValueError(f"{label} must be 'auto', 'numpy' or 'jax', not {name!r}")
    return name


class NeedsJax(Exception):
    """A call on NumPy has met what only JAX can do. `in_dtype_of` then makes it again."""


class Meter:
    """The seconds that NumPy has lost to jitted code on each task, as far as sizes tell."""

    def __init__(self) -> None:
        self._lost: dict[Hashable, float] = {}

    def pays(self, task: Hashable, loss: float, compiling: float, is_repeated: bool = True) -> bool:
        """Count a call that loses so much on NumPy, and say whether it is time to compile.

        Once it is, it stays so.
        """
        if len(self._lost) > MAX_TASKS:
            self._lost = {}
        lost = self._lost.get(task, 0.0)
        is_due = lost + (REPEATS if is_repeated else 1) * loss >= compiling
        is_due &= lost == np.inf or stopping.seconds_left() >= TIME_TO_GAIN * compiling
        self._lost[task] = np.inf if is_due else lost + loss
        return is_due

    def has_paid(self, task: Hashable) -> bool:
        return self._lost.get(task) == np.inf


def is_tracer(x: Any) -> TypeGuard[Array]:
    return has_jax() and isinstance(x, jax.core.Tracer)


def is_array(x: Any) -> bool:
    """Whether x is an array of either kind, and not a list or a Python number."""
    is_ours = isinstance(x, np.ndarray | np.generic)
    return is_ours or (has_jax() and isinstance(x, jax.Array))


class Placement(NamedTuple):
    """What a user's arguments say about where a call runs. The default is for our own calls."""

    is_traced: bool = False
    device: Any = None
    needs_jax: bool = False

    @classmethod
    def of(cls, *arguments: Any, mesh: Mesh | None = None, needs_jax: bool = False) -> Self:
        if not has_jax():
            return cls(needs_jax=needs_jax)
        arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)]
        traced = any(map(is_tracer, arrays)) or _is_in_jit()
        device = _device_of(arrays) if mesh is None else mesh.local_devices[0]
        is_away = mesh is not None or getattr(device, "platform", "cpu") != "cpu"
        return cls(traced, device, needs_jax or traced or is_away)

    def holds(self, x: Any) -> bool:
        """Whether x is a batch of rows on an accelerator, in a call that nothing traces."""
        if self.is_traced or not (has_jax() and isinstance(x, jax.Array)) or x.ndim != 2:
            return False
        with self._on_jax(np.float64):
            return len(x) > 1 and not xp.on_cpu()

    def running(self, pays: bool, precision: Any = np.float64) -> contextlib.AbstractContextManager:
        """Set `xp` for one call. A traced one stays in the user's precision.

        `pays` says whether compiling would.
        """
        if self.needs_jax or (name := backend()) == "jax" or (pays and name == "auto"):
            return self._on_jax(precision)
        return on_numpy(precision)

    @contextlib.contextmanager
    def _on_jax(self, precision: Any) -> Iterator[None]:
        compiling.limit_programs()
        is_eager = not self.is_traced
        with on_jax(is_eager), xp.settings(is_eager and precision == np.float64, self.device):
            yield


running = Placement().running


def in_dtype_of(
    first: Any, call: Callable[[], Result], *others: Any, pays: bool = True, **options: Any
) -> Result:
    """Make a call whose arrays follow JAX's rules for dtypes, and return JAX's arrays.

    With x64 off, JAX would narrow a NumPy float64 array. As the first one outside `jit` it keeps
    its precision, and the result is NumPy's too.
    """
    precision, place = jax.dtypes.canonicalize_dtype(float), Placement.of(first, others, **options)
    is_kept = isinstance(first, np.ndarray | np.generic) and first.dtype == np.float64 != precision
    precision = np.dtype(float) if is_kept else precision
    try:
        with place.running(pays, precision):
            result, is_numpy = call(), xp.is_numpy
    except NeedsJax:
        is_numpy = None
    if is_numpy is None:
        with place._replace(needs_jax=True).running(pays, precision):
            result = call()
    if is_kept and not place.is_traced and not any(map(is_tracer, jax.tree.leaves(result))):
        return on_host(result)
    return jax.device_put(result) if is_numpy else result


def in_force(dtype: Any) -> np.dtype:
    """A floating dtype, or the one in force if that is narrower."""
    return min(np.dtype(dtype), xp.precision(), key=lambda own: own.itemsize)


def on_host(tree: Any) -> Any:
    return tree_map(np.asarray, tree)


def seems_finite(x: Array) -> bool:
    """True also for a tracer, of which nothing is known. An accelerator sends only the answer."""
    return is_tracer(x) or bool((np if xp.on_cpu() else xp).isfinite(x).all())


def _is_in_jit() -> bool:
    """There, even a primitive without operands is staged. This one refuses, and leaves no mark."""
    try:
        return _probe().bind()
    except _Staged:
        return True


class _Staged(Exception):
    pass


@functools.cache
def _probe() -> Any:
    from jax.extend.core import Primitive

    def refuse() -> None:
        raise _Staged

    probe = Primitive("is_in_jit")
    probe.def_impl(lambda: False)
    probe.def_abstract_eval(refuse)
    return probe


def _device_of(arrays: list[Any]) -> Any:
    """One that holds the data, if the user has placed them."""
    for x in arrays:
        if not is_tracer(x):
            return _first_device(x.sharding)
    return None


@functools.lru_cache(maxsize=64)
def _first_device(sharding: Any) -> Any:
    return min(sharding.addressable_devices, key=lambda device: device.id)
