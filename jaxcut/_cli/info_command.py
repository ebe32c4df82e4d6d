"""`jaxcut info`."""

import argparse
import importlib.metadata
from typing import Any

from jaxcut._backend.imports import jax
from jaxcut._cli import common, kernel_cache
from jaxcut._cuts.batches import default_memory

PACKAGES = ("jaxcut", "jax", "jaxlib", "highspy", "pyscipopt", "pyomo", "matplotlib")


def add_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print one JSON object")


def devices() -> list[Any]:
    try:
        return jax.local_devices()
    except (RuntimeError, AssertionError) as error:
        text = f"JAX found no device for {jax.config.values['jax_platforms']!r}. {error}"
        raise argparse.ArgumentTypeError(text.strip()) from None


def run(options: argparse.Namespace) -> None:
    names = [f"{device.device_kind} ({device})" for device in devices()]
    facts = {
        "platform": jax.default_backend(),
        "devices": names,
        "precision": "float64",
        "precision_inside_jit": jax.dtypes.canonicalize_dtype(float).name,
        "memory_budget": default_memory(),
        "kernel_cache": jax.config.values["jax_compilation_cache_dir"]
        or str(kernel_cache.cache_folder()),
    } | {name: _version(name) for name in PACKAGES}
    shown = facts | {"devices": ", ".join(names), "memory_budget": f"{default_memory() >> 20} MB"}
    lines = (f"{name.replace('_', ' ')}: {value or 'none'}" for name, value in shown.items())
    print(common.strict_json(facts) if options.json else "\n".join(lines))


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None
