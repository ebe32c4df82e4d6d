"""What each method adds to the default bound: how the gaps change when it alone is switched off.

    python benchmarks/methods.py FOLDER... [--only FAMILY,...] [--methods NAME,...]

A cell has the change of the mean gap, and the numbers of models that get worse and better. Bounds
do not depend on time, so the models run in parallel. A method that did nothing on a model is not
switched off there. Each model's gaps go to standard error.
"""

import argparse
import contextlib
import multiprocessing
import statistics
import sys
from unittest import mock

import instances

import jaxcut
from jaxcut._cuts import families
from jaxcut._search.points import incumbents
from jaxcut._search.presolve import obbt, probing
from jaxcut._search.root import cut_loop

FAMILIES = families.choose(None, "all")
SOURCES = families.FROM_LP
STEPS = {
    "optimisation": (obbt.Obbt, {"run": lambda _, region, *__: (region.box, [])}),
    "probing": (probing.Probing, {"run": lambda _, region, *__: region.box}),
    "incumbents": (incumbents.Incumbents, {"look": mock.Mock(), "try_rounding": mock.Mock()}),
}
SETTINGS = {
    "effort 0": lambda row: {"effort": 0},
    "cutoff": lambda row: {"cutoff": float(row["best_known"])},
}


def switched_off(method):
    enrol = cut_loop.CutLoop.enrol
    if method in SOURCES:
        return mock.patch.object(
            cut_loop.CutLoop, "enrol", lambda own, name: name == method or enrol(own, name)
        )
    if method in STEPS:
        return mock.patch.multiple(STEPS[method][0], **STEPS[method][1])
    return contextlib.nullcontext()


def gaps(row, methods):
    """The gap by default, and without each method."""
    model = jaxcut.read(row["file"])
    default, columns = jaxcut.bound(model), jaxcut.Separator(model).names
    found = {None: default.bound}
    for method in methods:
        options = SETTINGS[method](row) if method in SETTINGS else {}
        did = default.contributions.get(method)
        is_used = method not in (*FAMILIES, *SOURCES) or bool(did and did.added)
        if method in FAMILIES:
            options = {"cuts": [name for name in FAMILIES if name != method], "effort": 1}
            is_used |= jaxcut.Separator(model, options["cuts"]).names != columns
        with switched_off(method):
            found[method] = (jaxcut.bound(model, **options) if is_used else default).bound
    scip = instances.gap(row, float(row["scip_root_bound"] or "nan"))
    own = {method: instances.gap(row, bound) for method, bound in found.items()}
    print(row["name"], {method: round(gap, 4) for method, gap in own.items()}, file=sys.stderr)
    for bound in found.values():
        instances.check(row, model.sense, bound)
    return own | {"SCIP": scip}


def change(every, method, against):
    changes = [each[method] - each[against] for each in every]
    worse, better = (sum(sign * x > instances.TIE for x in changes) for sign in (1, -1))
    return f"{statistics.mean(changes):+.4f} ({worse}, {better})"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    instances.add_arguments(parser)
    every = ",".join([*FAMILIES[1:], *SOURCES, *STEPS, *SETTINGS])
    parser.add_argument("--methods", type=lambda text: text.split(","), default=every)
    options = parser.parse_args()
    rows = list(instances.read(options))
    with multiprocessing.get_context("spawn").Pool() as pool:
        results = pool.starmap(gaps, [(row, options.methods) for row in rows], chunksize=1)
    groups = instances.grouped(rows, results)
    instances.print_row("", *groups, is_header=True)
    for method in options.methods:
        instances.print_row(method, *(change(own, method, None) for own in groups.values()))
    for method in [None, *(name for name in SETTINGS if name in options.methods)]:
        cells = (change(own, method, "SCIP") for own in groups.values())
        instances.print_row(f"{method or 'default'}, against SCIP", *cells)


if __name__ == "__main__":
    main()
