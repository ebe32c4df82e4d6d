"""Folders of instances, and how a bound on one is judged.

A folder holds .nl files and instances.csv, with the columns `name` and `best_known`, and perhaps
`family`, `factorable_bound`, `scip_root_bound` and `scip_root_seconds`.
"""

import collections
import csv
import math
import statistics
from pathlib import Path

# Gaps that differ by less than this are a tie.
TIE = 1e-3


def add_arguments(parser):
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER")
    parser.add_argument("--only", type=lambda text: text.split(","), metavar="FAMILY,...")


def read(options):
    """The rows of the tables, each with its `file` and `family`."""
    for folder in options.folders:
        with (folder / "instances.csv").open() as table:
            for row in csv.DictReader(table):
                row = {"family": folder.name, "file": folder / f"{row['name']}.nl", **row}
                if not options.only or row["family"] in options.only:
                    yield row


def grouped(rows, values):
    """The values by family of models, and last those of all families that make up the targets."""
    groups, main = collections.defaultdict(list), []
    for row, value in zip(rows, values, strict=True):
        groups[row["family"]].append(value)
        main += [] if row["family"] in ("awkward", "polynomial") else [value]
    return {**groups, "MINLPLib": main} if main else groups


def gap(row, bound):
    best = float(row["best_known"])
    size = max(abs(best), abs(bound), 1e-6)
    return min(1, abs(best - bound) / size) if math.isfinite(bound) else 1


def check(row, sense, bound):
    best = float(row["best_known"])
    if (bound - best) * (1 if sense == "min" else -1) > 1e-6 * max(1, abs(best)):
        raise ValueError(f"{row['name']}: the bound {bound} passes {best}")


def shifted_mean(values, shift):
    return statistics.geometric_mean(x + shift for x in values) - shift


def print_row(*cells, is_header=False):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if is_header:
        print("|---" + "|--:" * (len(cells) - 1) + "|")


def warm_up(model, bounding="auto", **options):
    """Take a tree's first steps, so that all its kernels are compiled."""
    import jaxcut

    jaxcut.solve(model, bounding=bounding, node_limit=3, **options)
