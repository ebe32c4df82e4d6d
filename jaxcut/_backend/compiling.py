"""Kernels as the programs that XLA compiles, and their own rules for derivatives."""

import functools
import logging
import weakref
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

from jaxcut._backend import stopping
from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import on_jax, xp

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# XLA leaves the widest vector instructions unused unless asked, and JAX lets only an outermost
# `jit` ask. A processor without them ignores this.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# A program takes some 5 MB and 70 of the 65,530 memory maps that Linux allows a process. One model
# needs at most about 100. Beyond this many all are dropped, and those still in use compile again.
MAX_PROGRAMS = 160

# Gets a record at the level INFO whenever a call must wait for XLA.
LOG = logging.getLogger("jaxcut.compiling")

_KERNELS: "weakref.WeakSet[_Kernel]" = weakref.WeakSet()


def compiled(*static: int, is_tuned: bool = True) -> Callable[[Function], Function]:
    """A function that NumPy runs as it is, and JAX under `jit`, with these arguments static.

    One that `is_tuned` gets `CPU_OPTIONS`. No user's function may: some of XLA's fail under them.
    """

    def decorate(function: Any) -> Any:
        kernel = _Kernel(function, static, CPU_OPTIONS if is_tuned else None)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            stopping.check()
            return function(*arguments) if xp.is_numpy else kernel.jitted()(*arguments)

        return call

    return decorate


def limit_programs() -> None:
    if _Kernel.programs > MAX_PROGRAMS:
        _Kernel.programs = 0
        for kernel in list(_KERNELS):
            kernel.drop()


class _Kernel:
    programs = 0  # Those of all kernels.

    def __init__(self, function: Callable, static: tuple[int, ...], options: Any) -> None:
        self._function, self._static, self._options = function, static, options
        self._jitted: dict[bool, Any] = {}

    def jitted(self) -> Callable:
        """JAX keeps a trace for each default device, so each gets its own form of the kernel."""
        if (is_tuned := bool(self._options) and xp.is_eager and xp.on_cpu()) not in self._jitted:

            @functools.wraps(self._function)
            def traced(*arguments: Any) -> Any:
                if xp.is_eager:
                    _Kernel.programs += 1
                    LOG.info("compiling %s", self._function.__name__)
                with on_jax(is_eager=False):
                    return self._function(*arguments)

            options = self._options if is_tuned else None
            jitted = jax.jit(traced, static_argnums=self._static, compiler_options=options)
            self._jitted[is_tuned] = jitted
            _KERNELS.add(self)
        return self._jitted[is_tuned]

    def drop(self) -> None:
        for jitted in list(self._jitted.values()):
            jitted.clear_cache()


def differentiable(
    *static: int,
) -> Callable[[Callable[Arguments, Result]], "_Differentiable[Arguments, Result]"]:
    """`jax.custom_jvp`, made when JAX first calls the function. NumPy calls it as it is."""
    return lambda function: _Differentiable(function, static)


class _Differentiable(Generic[Arguments, Result]):
    def __init__(self, function: Callable[Arguments, Result], static: tuple[int, ...]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static = function, static

    def defjvp(self, rule: Function, symbolic_zeros: bool = False) -> Function:
        self._rule, self._symbolic_zeros = rule, symbolic_zeros
        return rule

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        return (self._function if xp.is_numpy else self._custom)(*arguments, **_)

    @functools.cached_property
    def _custom(self) -> Callable:
        custom = jax.custom_jvp(self._function, self._static)
        custom.defjvp(self._rule, self._symbolic_zeros)
        return custom
