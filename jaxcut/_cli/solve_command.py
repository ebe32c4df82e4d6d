"""`jaxcut solve`."""

import argparse
import math
from pathlib import Path
from typing import TextIO

from jaxcut._cli import common
from jaxcut._model.model import Model
from jaxcut._search.nodes.node_batch import Rule
from jaxcut._search.results import Progress, SolveResult
from jaxcut._search.tree.branching_rules import RULES
from jaxcut._search.tree.solve import CUTS, solve, tree_families
from jaxcut.learning._policy import Policy

# Progress is shown this often, and whenever there is a better point.
SECONDS = 1.0
PROVEN = "use no bound that rests on HiGHS's search of the integers"


def add_arguments(command: argparse.ArgumentParser) -> None:
    common.add_model_arguments(command)
    add_search_arguments(command)
    command.add_argument("--proven", action="store_true", help=PROVEN)


def add_search_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--gap",
        type=common.number("a number from 0 to 1", 0, 1),
        default=1e-4,
        metavar="G",
        help="the relative gap to stop at (default: 1e-4)",
    )
    command.add_argument("--node-limit", type=common.count(), metavar="N", help="the most nodes")
    command.add_argument(
        "--branching",
        type=_rule,
        default="pseudocost",
        metavar="RULE",
        help=f"{', '.join(RULES)}, or a file from `jaxcut train` (default: pseudocost)",
    )
    command.add_argument(
        "--bounding",
        choices=("auto", "highs", "device"),
        default="auto",
        help="how nodes are bounded (default: auto)",
    )
    command.add_argument(
        "--batch", type=common.count(2**20), metavar="N", help="the nodes of a step"
    )
    command.add_argument(
        "--cuts",
        type=_families,
        metavar="FAMILY,...",
        help=f"those to separate with HiGHS (default: {','.join(CUTS)})",
    )
    common.add_cutoff(command)


def _rule(text: str) -> Rule:
    if text in RULES:
        return RULES[text]
    try:
        if not Path(text).exists():
            raise ValueError(f"{text!r} is no file, and none of {', '.join(RULES)}")
        return Policy.load(text)
    except (ValueError, OSError) as error:
        raise argparse.ArgumentTypeError(error) from None


def _families(text: str) -> tuple[str, ...]:
    try:
        return tree_families(common.family_names(text))
    except ValueError as error:
        raise argparse.ArgumentTypeError(error) from None


def solved(model: Model, options: argparse.Namespace, progress: TextIO) -> SolveResult:
    header = f"{'nodes':>9} {'open':>9} {'bound':>17} {'best point':>17} {'gap':>9} {'seconds':>8}"
    print(header, file=progress, flush=True)
    shown = Progress(0, 0, 0, None, 0, -math.inf)

    def show(now: Progress) -> None:
        nonlocal shown
        if now.seconds >= shown.seconds + SECONDS or now.objective != shown.objective:
            shown, best = now, "" if now.objective is None else f"{now.objective:.10g}"
            counts = f"{now.nodes:9} {now.open_nodes:9}"
            line = f"{counts} {now.bound:17.10g} {best:>17} {now.gap:9.2e} {now.seconds:8.2f}"
            print(line, file=progress, flush=True)

    names = ["gap", "time_limit", "node_limit", "branching", "bounding", "batch", "cuts"]
    names += ["cutoff", "proven"]
    return solve(model, on_progress=show, **{name: getattr(options, name) for name in names})


def run(options: argparse.Namespace) -> None:
    model, progress = common.begin(options)
    if model is None:
        common.unread(SolveResult, options)
        return
    result = solved(model, options, progress)
    lines = [
        f"gap: {result.gap:.2e}",
        f"nodes: {result.nodes} ({result.bounding}), in {result.seconds:.2f} s",
    ]
    if result.proven_bound != result.bound:
        lines.insert(0, f"proven without HiGHS's search of the integers: {result.proven_bound!r}")
    if result.x is not None:
        values = zip(model.names[: common.MAX_NAMES], result.x.tolist(), strict=False)
        lines += ["", *(f"  {name} = {value!r}" for name, value in values)]
        lines += [f" {more}, which --json has"] if (more := common.and_more(model.names)) else []
    print(common.json(result, model) if options.json else common.report(result, lines), flush=True)
