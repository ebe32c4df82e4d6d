"""The `jaxcut` command."""

import argparse
import contextlib
import dataclasses
import functools
import io
import json
import math
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import jax

from jaxcut import examples
from jaxcut.formats import read
from jaxcut.model.errors import ModelError
from jaxcut.relaxation.functions import MAX_NODES, NODES
from jaxcut.search.loop import bound
from jaxcut.search.results import BoundResult, Round, Status
from jaxcut.separation import families

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141
# The most names of variables that the report lists. `--json` has them all.
MAX_NAMES = 20

_MEANINGS = {
    Status.CONVERGED: "the gap is closed, or no violated cut is left",
    Status.STALLED: "the bound stopped moving",
    Status.TIME_LIMIT: "time ran out",
    Status.INFEASIBLE: "the model has no feasible point",
    Status.UNBOUNDED: "the relaxation has no finite bound, though the model may have one",
    Status.LP_FAILED: "the last LP could not be solved",
    Status.CUTOFF: "no point is better than the cutoff",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0 for any answer and 2 for bad input."""
    options = _parser().parse_args(arguments)
    try:
        _bound(options)
    except ModelError as error:
        print(f"jaxcut: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("jaxcut: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxcut", description="Cutting planes and proven bounds for nonconvex models."
    )
    parser.add_argument("--version", action="version", version=f"jaxcut {version('jaxcut')}")
    commands = parser.add_subparsers(dest="command", required=True)
    about = "Prove a bound on a model's optimum, by cuts and without branching."
    command = commands.add_parser("bound", help=about, description=about)
    source = command.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", metavar="FILE", help="an AMPL .nl file, text or binary")
    source.add_argument("--example", choices=examples.NAMES, help="a model that comes with jaxcut")
    command.add_argument(
        "--cuts",
        type=_families,
        metavar="FAMILY,...",
        help=f"from {', '.join(family.name for family in families.FAMILIES)} "
        f"(default: {','.join(families.choose(None, 'all'))})",
    )
    for flag, most, default, meaning in (
        ("--pieces", families.MAX_PIECES, 8, "of each grid"),
        ("--nodes", MAX_NODES, NODES["transport"], "of each factor in a transport cut"),
    ):
        kind, text = functools.partial(_count, most), f"{meaning} (default: {default})"
        command.add_argument(flag, type=kind, default=default, metavar="N", help=text)
    command.add_argument(
        "--effort",
        type=functools.partial(_number, "a number, at least 0", 0, sys.float_info.max),
        metavar="E",
        help="scales the work on narrowing the box; 0 is cuts alone (default: 1, or 0 with --cuts)",
    )
    command.add_argument(
        "--cutoff",
        type=functools.partial(_number, "a finite number", -sys.float_info.max, sys.float_info.max),
        metavar="V",
        help="the objective of a known point",
    )
    seconds = functools.partial(_number, "a number of seconds", 0, math.inf)
    command.add_argument("--time-limit", type=seconds, metavar="S", help="in seconds")
    command.add_argument(
        "--json", action="store_true", help="print one JSON object, and progress to standard error"
    )
    return parser


def _families(text: str) -> tuple[str, ...]:
    try:
        return families.choose([name.strip() for name in text.split(",")], "all")
    except ValueError as error:
        raise argparse.ArgumentTypeError(error) from None


def _count(most: int, text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= most):
        raise argparse.ArgumentTypeError(f"{text!r} is not from 1 to {most}")
    return int(text)


def _number(wanted: str, least: float, most: float, text: str) -> float:
    with contextlib.suppress(ValueError):
        if least <= float(text) <= most:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")


def _bound(options: argparse.Namespace) -> None:
    model = examples.load(options.example) if options.example else read(options.file)
    _keep_compiled_kernels()
    progress = sys.stderr if options.json else sys.stdout
    if isinstance(progress, io.TextIOWrapper):
        progress.reconfigure(errors="backslashreplace")
    sizes = f"{len(model.names)} variables ({model.integer.sum()} integer), {len(model.rows)} rows"
    print(f"{options.example or options.file}: {model.sense}, {sizes}\n", file=progress)
    print(f"{'round':>5} {'bound':>18} {'cuts':>8} {'seconds':>8}", file=progress, flush=True)

    def show(each: Round) -> None:
        line = f"{each.number:5} {each.bound:18.10g} {each.cuts:8} {each.seconds:8.2f}"
        print(line, file=progress, flush=True)

    result = bound(
        model,
        options.cuts,
        pieces=options.pieces,
        nodes=options.nodes,
        effort=options.effort,
        cutoff=options.cutoff,
        time_limit=options.time_limit,
        on_round=show,
    )
    print(_json(result) if options.json else _report(result), flush=True)


def _json(result: BoundResult) -> str:
    fields = dataclasses.asdict(result)
    del fields["point"]
    fields["x"] = None if result.x is None else result.x.tolist()
    fields["bound"] = result.bound if math.isfinite(result.bound) else None
    return json.dumps(fields, allow_nan=False)


def _report(result: BoundResult) -> str:
    """The bound is printed in full, since rounding it could pass the optimum."""
    kind = "lower" if result.sense == "min" else "upper"
    lines = [
        f"\n{kind} bound: {result.bound!r}",
        f"status: {result.status} ({_MEANINGS[result.status]})",
    ]
    if result.objective is not None:
        lines.append(f"best point found: {result.objective!r}")
    lines.append(f"\n{'family':<12} {'cuts added':>10} {'active':>8} {'gain':>12}")
    for name, each in result.contributions.items():
        lines.append(f"{name:<12} {each.added:10} {each.active:8} {each.gain:12.5g}")
    if result.passes:
        lines.append(f"{f'narrowing, {result.passes} passes':<32} {result.narrowing_gain:12.5g}")
    if names := result.missing_bounds:
        more = f" and {len(names) - MAX_NAMES} more" if len(names) > MAX_NAMES else ""
        lines.append(
            "\nThese variables are in nonlinear terms, and finite bounds on them may help:"
        )
        lines.append(f"  {', '.join(names[:MAX_NAMES])}{more}")
    return "\n".join(lines)


def _keep_compiled_kernels() -> None:
    """Use JAX's disk cache, unless the user has chosen a folder or ours cannot be written."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcut"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
            if not any(folder.iterdir()):
                print(f"The first run compiles kernels, into {folder}.", file=sys.stderr)
