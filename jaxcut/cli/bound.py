"""`jaxcut bound`."""

import argparse
import sys

from jaxcut.cli import shared
from jaxcut.relaxation.functions import MAX_NODES, NODES
from jaxcut.search.loop import bound
from jaxcut.search.results import Round
from jaxcut.separation import families

ABOUT = "Prove a bound on a model's optimum, by cuts and without branching."


def add_arguments(command: argparse.ArgumentParser) -> None:
    shared.add_model_arguments(command)
    command.add_argument(
        "--cuts",
        type=shared.family_names,
        metavar="FAMILY,...",
        help=f"from {', '.join(family.name for family in families.FAMILIES)} "
        f"(default: {','.join(families.choose(None, 'all'))})",
    )
    for flag, most, default, meaning in (
        ("--pieces", families.MAX_PIECES, 8, "of each grid"),
        ("--nodes", MAX_NODES, NODES["transport"], "of each factor in a transport cut"),
    ):
        text = f"{meaning} (default: {default})"
        command.add_argument(flag, type=shared.count(most), default=default, metavar="N", help=text)
    command.add_argument(
        "--effort",
        type=shared.number("a number, at least 0", 0),
        metavar="E",
        help="scales the work on narrowing the box; 0 is cuts alone (default: 1, or 0 with --cuts)",
    )
    command.add_argument(
        "--cutoff",
        type=shared.number("a finite number", -sys.float_info.max),
        metavar="V",
        help="the objective of a known point",
    )


def run(options: argparse.Namespace) -> None:
    model, progress = shared.begin(options)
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
    lines = [f"\n{'family':<12} {'cuts added':>10} {'active':>8} {'gain':>12}"]
    for name, each in result.contributions.items():
        lines.append(f"{name:<12} {each.added:10} {each.active:8} {each.gain:12.5g}")
    if result.passes:
        lines.append(f"{f'narrowing, {result.passes} passes':<32} {result.narrowing_gain:12.5g}")
    print(shared.json(result) if options.json else shared.report(result, lines), flush=True)
