"""Kernels that a new process loads from disk without tracing them.

JAX's disk cache is keyed by a kernel's traced program, and tracing takes longer than most searches
do. So where that cache is on, executables are also kept in it by the package's source and their
arguments' shapes. An entry that cannot be read is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
import threading
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.extend.backend
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

# The version of an entry's layout. Like all else that an executable depends on, it is in the key.
FORMAT = 2
SETTINGS = ("jax_enable_x64", "jax_disable_most_optimizations", "jax_default_matmul_precision")


def folder() -> Path | None:
    """Where executables are kept. Only one CPU device and a local folder have been tested."""
    config: Any = jax.config
    cache = config.jax_compilation_cache_dir
    is_on = cache and config.jax_enable_compilation_cache and not config.jax_disable_jit
    is_local = is_on and "://" not in str(cache) and jax.device_count() == 1
    return Path(cache, "jaxcut") if is_local else None


class Executables:
    """Those of one function, whose static arguments are numbers or the package's functions."""

    def __init__(self, function: Callable, static: Sequence[int], options: dict[str, Any]) -> None:
        self._function, self._static, self._options = function, static, options
        self._loaded: dict[tuple, Callable] = {}
        self._lock = threading.Lock()
        jax.extend.backend.register_backend_cache(self, "jaxcut's executables")

    def cache_clear(self) -> None:
        """`jax.clear_caches` calls this, and so frees these kernels with all others."""
        self._loaded.clear()

    def __call__(self, place: Path, arguments: Sequence[Any]) -> Any:
        dynamic = [x for i, x in enumerate(arguments) if i not in self._static]
        leaves, structure = jax.tree.flatten(dynamic)
        static = tuple(arguments[i] for i in sorted(self._static))
        settings = tuple(map(jax.config.values.get, SETTINGS))
        key = static, structure, tuple(map(jax.typeof, leaves)), settings
        with self._lock:
            if (executable := self._loaded.get(key)) is None:
                words = _environment(), *map(_name, (self._function, *static)), *map(repr, key[1:])
                file = place / hashlib.sha256("\n".join(words).encode()).hexdigest()
                executable = _read(file) or _written(file, self._compiled(static, dynamic))
                self._loaded[key] = executable
        return executable(*leaves)

    def _compiled(self, static: Sequence[Any], dynamic: Sequence[Any]) -> jax.stages.Compiled:
        """It takes bare leaves, since a tree's static data may not equal its own unpickled copy.

        An executable that comes from JAX's cache loses its code when it is serialised again. A name
        that no earlier one had makes sure that this one does not come from there.
        """
        leaves, structure = jax.tree.flatten(dynamic)

        def renamed(*leaves: Any) -> Any:
            arguments = jax.tree.unflatten(structure, leaves)
            for place, value in zip(sorted(self._static), static, strict=True):
                arguments.insert(place, value)
            return self._function(*arguments)

        renamed.__name__ = f"{self._function.__name__}_{uuid.uuid4().hex}"
        return jax.jit(renamed).lower(*leaves).compile(self._options)


def _name(value: Any) -> str:
    return f"{value.__module__}.{value.__qualname__}" if callable(value) else repr(value)


@functools.cache
def _environment() -> str:
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    processor = platform.machine(), np.show_config("dicts").get("SIMD Extensions")
    versions = FORMAT, platform.python_version(), jax.__version__, jaxlib.__version__
    return repr((source.hexdigest(), processor, versions, os.environ.get("XLA_FLAGS")))


def _read(file: Path) -> Callable | None:
    try:
        digest, content = (whole := file.read_bytes())[:32], whole[32:]
        if hashlib.sha256(content).digest() == digest:
            return serialize_executable.deserialize_and_load(*pickle.loads(content))
    except (OSError, RuntimeError, ValueError):
        pass
    return None


def _written(file: Path, executable: jax.stages.Compiled) -> Callable:
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        content = pickle.dumps(serialize_executable.serialize(executable))
        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
            draft = Path(scratch, file.name)
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(file)
    return executable
