"""Chunks of a batch that run at the same time."""

import concurrent.futures
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from jaxcut.envelopes import stages
from jaxcut.envelopes.settings import kernel_settings


def count() -> int:
    """XLA gives a chunk about one core. On an accelerator, one is moved while another runs."""
    if not stages.on_cpu():
        return 2
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def mapped(kernel: Callable[[Any], Any], chunks: Sequence[Any], most: float) -> Iterator[Any]:
    """The results in order, from up to `most` threads. The caller is under float64 settings."""
    if len(chunks) < 2 or (threads := int(min(len(chunks), most, count()))) < 2:
        yield from map(kernel, chunks)
        return
    device = jax.default_device.value

    def run(chunk: Any) -> Any:
        with kernel_settings(float64=True), jax.default_device(device):
            return jax.block_until_ready(kernel(chunk))

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        yield from pool.map(run, chunks)
