"""What the command line does about compiling: it says so, and keeps the kernels in JAX's cache."""

import argparse
import contextlib
import functools
import logging
import math
import os
import re
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from jaxcut._backend import choice, compiling
from jaxcut._backend.imports import with_jax

# Beyond this, JAX drops the entries that were used longest ago.
CACHE_BYTES = 2**29
NOTICE = "(compiling kernels, which may take some seconds)"
# Kernels that follow one another within this many seconds share one notice.
PAUSE = 5.0

_CACHE_WARNING = re.compile(
    r"Error (reading|writing) persistent compilation cache entry for '(\w+)'"
)


def prepare() -> None:
    try:
        choice.backend()
    except ValueError as error:
        raise argparse.ArgumentTypeError(error) from None
    compiling.LOG.handlers, compiling.LOG.propagate = [_Notice()], False
    compiling.LOG.setLevel(logging.INFO)
    with_jax(_use_cache)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcut" / "kernels"


class _Notice(logging.Handler):
    _last = -math.inf

    def emit(self, record: logging.LogRecord) -> None:
        if time.monotonic() > self._last + PAUSE:
            print(NOTICE, file=sys.stderr, flush=True)
        self._last = time.monotonic()


def _use_cache(jax: Any) -> None:
    """Unless the user has chosen a folder, or ours is not ours alone: its entries are code."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):
        (folder := cache_folder()).mkdir(0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK) and _is_private(folder):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            warnings.filterwarnings("always", _CACHE_WARNING.pattern)
            warnings.showwarning = functools.partial(_on_warning, folder, warnings.showwarning)


def _is_private(folder: Path) -> bool:
    status = folder.stat()
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _on_warning(folder: Path, show: Any, message: Any, *details: Any, **more: Any) -> None:
    """JAX compiles a kernel whose entry is damaged, but would never replace that entry."""
    if (found := _CACHE_WARNING.match(str(message))) is None:
        show(message, *details, **more)
        return
    with contextlib.suppress(OSError):
        # A failed write comes from a full disk, or from another entry's damaged time of last use.
        for entry in folder.glob(f"{found[2]}-*" if found[1] == "reading" else "*-*"):
            entry.unlink()
