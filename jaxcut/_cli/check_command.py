"""`jaxcut check`."""

import argparse
import math
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxcut._backend.choice import use_backend
from jaxcut._backend.imports import jax
from jaxcut._cli import common, info_command
from jaxcut._formats import atomic

# No step starts after this many seconds, which leaves the last one a minute and a half.
SECONDS = 390


def add_arguments(command: argparse.ArgumentParser) -> None:
    text = "the report, in Markdown (default: %(default)s)"
    command.add_argument(
        "-o", "--output", type=Path, default="jaxcut-check.md", metavar="FILE", help=text
    )
    text = "the seconds after which no step starts (default: %(default)s)"
    command.add_argument(
        "--time-limit", type=common.seconds, default=SECONDS, metavar="S", help=text
    )


def run(options: argparse.Namespace) -> int:
    """The file is written anew after each line, so that Ctrl-C or a crash loses nothing."""
    output, deadline, text = (
        common.writable(options.output),
        time.monotonic() + options.time_limit,
        "",
    )
    with use_backend("jax"):
        for line in _report(info_command.devices()[0], deadline):
            print(line, flush=True)
            text += f"{line}\n"
            with common.saving(output):
                atomic.replace({output: text.encode()})
    print(f"\nThe report is in {output}.", file=sys.stderr)
    return int("FAILED" in text)


def _report(device: Any, deadline: float) -> Iterator[str]:
    from jaxcut._cli.device_check import timing, validity

    start, has_card = time.monotonic(), device.platform != "cpu"
    yield f"# jaxcut on {device.device_kind}, with JAX {jax.__version__}\n"
    if not has_card:
        yield "JAX found no accelerator, so all of this is about the CPU.\n"
    yield "| validity | float64 | float32 |\n|---|---|---|"
    for check in validity.CHECKS:
        cells = (_verdict(check, dtype, deadline) for dtype in (np.float64, np.float32))
        yield f"| {check.__name__} | {' | '.join(cells)} |"
    yield "\n| warm, in float64 | batch | ms | on the CPU | speed-up | a copy | over the copy |"
    yield "|---|--:|--:|--:|--:|--:|--:|"
    for task in timing.TASKS:
        if time.monotonic() > deadline:
            yield f"| {task.name} | not run | | | | | |"
            continue
        own, copy = timing.timed(task, device)
        on_cpu = timing.timed(task, jax.devices("cpu")[0])[0] if has_card else own
        figures = 1e3 * own, 1e3 * on_cpu, on_cpu / own, 1e3 * copy, own / copy
        yield f"| {task.name} | {task.batch:,} | {' | '.join(map(_rounded, figures))} |"
    yield f"\nThis took {time.monotonic() - start:.0f} s."


def _verdict(check: Any, dtype: Any, deadline: float) -> str:
    if time.monotonic() > deadline:
        return "not run"
    holds = check(dtype)
    if holds.size and holds.all():
        return f"all {holds.size:,} hold"
    return f"FAILED: {holds.size - np.count_nonzero(holds):,} of {holds.size:,}"


def _rounded(x: float) -> str:
    return f"{x:,.{max(2 - math.floor(math.log10(x)), 0)}f}"
