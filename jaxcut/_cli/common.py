"""The options and the output that several subcommands have."""

import argparse
import contextlib
import dataclasses
import math
import os
import sys
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from json import dumps
from pathlib import Path
from typing import Any, TextIO, TypeVar

from jaxcut import examples
from jaxcut._cli import kernel_cache
from jaxcut._cuts import families
from jaxcut._cuts.columns.shared_grid import MAX_PIECES
from jaxcut._formats import by_suffix, read
from jaxcut._model.errors import ModelError
from jaxcut._model.model import Model
from jaxcut._search.results import BoundResult, SolveResult, Status
from jaxcut._search.time_limit import SearchThread

# The most names of variables that a report lists. `--json` has them all.
MAX_NAMES = 20

Read = TypeVar("Read")

MEANINGS = {
    Status.CONVERGED: "the gap is closed, or no violated cut is left",
    Status.STALLED: "the bound stopped moving",
    Status.TIME_LIMIT: "time ran out",
    Status.INFEASIBLE: "the model has no feasible point",
    Status.UNBOUNDED: "the relaxation has no finite bound, though the model may have one",
    Status.LP_FAILED: "the last LP could not be solved",
    Status.CUTOFF: "no point is better than the cutoff",
    Status.OPTIMAL: "the best point is within the gap of the bound",
    Status.NODE_LIMIT: "the nodes ran out",
    Status.INTERRUPTED: "these are the best so far",
}


def number(wanted: str, least: float, most: float = sys.float_info.max) -> Callable[[str], float]:
    def parsed(text: str) -> float:
        with contextlib.suppress(ValueError):
            if least <= float(text) <= most:
                return float(text)
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return parsed


def count(most: int = sys.maxsize, least: int = 1) -> Callable[[str], int]:
    def parsed(text: str) -> int:
        if not (text.isdecimal() and len(text) < 30 and least <= int(text) <= most):
            span = f"from {least} to {most}" if most < sys.maxsize else f"at least {least}"
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, {span}")
        return int(text)

    return parsed


seconds = number("a number of seconds", 0, math.inf)


def family_names(text: str) -> tuple[str, ...]:
    try:
        return families.choose([name.strip() for name in text.split(",")], "all")
    except ValueError as error:
        raise argparse.ArgumentTypeError(error) from None


def add_model_arguments(command: argparse.ArgumentParser) -> None:
    source = command.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", metavar="FILE", help="an AMPL .nl or .nl.gz file")
    source.add_argument("--example", choices=examples.NAMES, help="a model that comes with jaxcut")
    command.add_argument("--time-limit", type=seconds, metavar="S", help="in seconds")
    command.add_argument(
        "--json", action="store_true", help="print one JSON object, and progress to standard error"
    )


def add_relaxation_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--cuts",
        type=family_names,
        metavar="FAMILY,...",
        help=f"from {', '.join(families.AT_POINTS)} "
        f"(default: {','.join(families.choose(None, 'all'))})",
    )
    text = "of each grid (default: %(default)s)"
    command.add_argument("--pieces", type=count(MAX_PIECES), default=8, metavar="N", help=text)
    command.add_argument("--mip", action="store_true", help="a mixed-integer relaxation")


def add_effort(command: argparse.ArgumentParser, default: float | None, shown: str) -> None:
    command.add_argument(
        "--effort",
        type=number("a number, at least 0", 0, 1e300),
        default=default,
        metavar="E",
        help=f"scales the work on narrowing the box; 0 is cuts alone (default: {shown})",
    )


def add_cutoff(command: argparse.ArgumentParser) -> None:
    kind, text = number("a finite number", -sys.float_info.max), "the objective of a known point"
    command.add_argument("--cutoff", type=kind, metavar="V", help=text)


def add_output_arguments(command: argparse.ArgumentParser, suffixes: Collection[str]) -> None:
    def output(text: str) -> Path:
        try:
            by_suffix.checked_suffix(text, suffixes)
        except ValueError as error:
            raise argparse.ArgumentTypeError(error) from None
        return writable(Path(text))

    text = f"ends in {' or '.join(suffixes)}"
    command.add_argument("-o", "--output", type=output, required=True, metavar="OUT", help=text)
    command.add_argument(
        "--keep",
        choices=("feasible", "optimal"),
        default="feasible",
        help="the points that must stay (default: feasible)",
    )
    add_effort(command, 1, "1")


def writable(file: Path) -> Path:
    """Checked before the work, so that none is lost."""
    with contextlib.suppress(OSError, ValueError):
        if file.parent.is_dir() and os.access(file.parent, os.W_OK) and not file.is_dir():
            return file
    raise argparse.ArgumentTypeError(f"{file} cannot be written")


@contextlib.contextmanager
def saving(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise argparse.ArgumentTypeError(f"{file} cannot be written: {error.strerror}") from None


def begin(options: argparse.Namespace) -> tuple[Model | None, TextIO]:
    """Read the model and describe it on the stream for progress, which is also returned.

    There is no model if time ran out first.
    """
    path = examples.path(options.example) if options.example else options.file
    model = read_in_time(options, lambda: read(path))
    kernel_cache.prepare()
    progress = sys.stderr if options.json else sys.stdout
    if model is not None:
        sizes = (
            f"{len(model.names)} variables ({model.integer.sum()} integer), {len(model.rows)} rows"
        )
        print(f"{options.example or options.file}: {model.sense}, {sizes}\n", file=progress)
    return model, progress


def whole_model(options: argparse.Namespace) -> Model:
    """For a command that can write nothing without it."""
    if (model := begin(options)[0]) is None:
        raise ModelError(f"{options.file}: time ran out while it was read, so nothing is written")
    return model


def read_in_time(options: argparse.Namespace, reading: Callable[[], Read]) -> Read | None:
    """None if time runs out. What the command has taken so far comes off its time limit."""
    if options.time_limit is None:
        return reading()
    deadline = options.start + options.time_limit
    found = SearchThread[Read | None](max(deadline, time.monotonic()), None).run(reading)
    options.time_limit = max(deadline - time.monotonic(), 0)
    return found


def unread(kind: type[BoundResult | SolveResult], options: argparse.Namespace) -> None:
    """Report that time ran out while the file was read. Not even its sense is known."""
    fields = dict.fromkeys(x.name for x in dataclasses.fields(kind) if x.name != "point")
    fields |= {
        "status": Status.TIME_LIMIT,
        "names": None,
        "rounds": 0,
        "seconds": time.monotonic() - options.start,
    }
    text = f"status: {Status.TIME_LIMIT} (time ran out while {options.file} was read)"
    print(strict_json(fields) if options.json else text, flush=True)


def json(result: BoundResult | SolveResult, model: Model) -> str:
    fields: dict[str, Any] = dataclasses.asdict(result)
    fields.pop("point", None)
    fields["x"] = None if result.x is None else result.x.tolist()
    return strict_json(fields | {"names": model.names})


def strict_json(fields: dict[str, Any]) -> str:
    return dumps(_finite(fields), allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(each) for name, each in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(result: BoundResult | SolveResult, details: Sequence[str]) -> str:
    """The bound is printed in full, since rounding it could pass the optimum."""
    kind = "lower" if result.sense == "min" else "upper"
    lines = [
        f"\n{kind} bound: {result.bound!r}",
        f"status: {result.status} ({MEANINGS[result.status]})",
    ]
    if result.objective is not None:
        lines.append(f"best point found: {result.objective!r}")
    lines += details
    if names := result.missing_bounds:
        lines.append(
            "\nThese variables are in nonlinear terms, and finite bounds on them may help:"
        )
        lines.append(f"  {', '.join(names[:MAX_NAMES])}{and_more(names)}")
    return "\n".join(lines)


def and_more(names: Sequence[str]) -> str:
    return f" and {len(names) - MAX_NAMES} more" if len(names) > MAX_NAMES else ""
