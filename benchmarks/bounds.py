"""Bound a folder of instances, beside SCIP's root node.

    python benchmarks/bounds.py FOLDER [--each] [--run-scip] [--only FAMILY,...] [--switch-off]

FOLDER holds .nl files and instances.csv, with the columns `name` and `best_known`, and perhaps
`family`, `factorable_bound`, `scip_root_bound` and `scip_root_seconds`. With `--run-scip`, or
without the last two, SCIP is run here, which needs the `scip` extra. Each model is bounded twice:
the first time includes compiling any kernels that earlier models did not need. `--only` picks
families of models, and `--switch-off` bounds them again without each family of cuts in turn.
"""

import argparse
import collections
import csv
import math
import statistics
from pathlib import Path
from typing import NamedTuple

import jaxcut
from jaxcut.separation import families

# Gaps that differ by less than this are a tie.
TIE = 1e-3


class Result(NamedTuple):
    best: float
    factorable: float
    bound: float
    scip: float
    first_seconds: float
    seconds: float
    scip_seconds: float

    def gap(self, bound):
        size = max(abs(self.best), abs(bound), 1e-6)
        return min(1, abs(self.best - bound) / size) if math.isfinite(bound) else 1

    def closed(self, bound):
        """The share of the factorable LP's gap that a bound closes."""
        return (bound - self.factorable) / (self.best - self.factorable)


def scip_root(file, seconds):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    try:
        model.readProblem(str(file))
    except OSError:
        return math.nan, 0.0
    model.setParams({"limits/nodes": 1, "limits/time": seconds})
    model.optimize()
    bound = model.getDualbound()
    return math.nan if model.isInfinity(abs(bound)) else bound, model.getSolvingTime()


def checked(row, cuts, options):
    model, best = jaxcut.read(options.folder / f"{row['name']}.nl"), float(row["best_known"])
    result = jaxcut.bound(model, cuts, pieces=options.pieces, time_limit=options.time_limit)
    if (result.bound - best) * (1 if model.sense == "min" else -1) > 1e-6 * max(1, abs(best)):
        raise SystemExit(f"{row['name']}: the bound {result.bound} passes {best}")
    return result


def run(row, options):
    file, best = options.folder / f"{row['name']}.nl", float(row["best_known"])
    first, second = (checked(row, options.cuts, options) for _ in range(2))
    if options.run_scip or "scip_root_bound" not in row:
        scip = scip_root(file, options.time_limit)
    else:
        scip = float(row["scip_root_bound"] or "nan"), float(row["scip_root_seconds"] or 0)
    factorable = float(row.get("factorable_bound", "nan"))
    return Result(best, factorable, second.bound, scip[0], first.seconds, second.seconds, scip[1])


def summary(name, results):
    gaps = [(r.gap(r.bound), r.gap(r.scip)) for r in results]
    wins, losses = (sum(sign * (scip - own) > TIE for own, scip in gaps) for sign in (1, -1))
    own, scip = map(statistics.mean, zip(*gaps, strict=True))
    seconds = (sum(times) for times in list(zip(*results, strict=True))[-3:])
    cells = name, len(results), f"{own:.3f}", f"{scip:.3f}", wins, losses
    return table_row(*cells, *(f"{total:.1f}" for total in seconds))


def switch_off(groups, options):
    """How much the mean gap grows without each family of cuts, and on how many models."""
    chosen = families.choose(options.cuts, "all")
    print(table_row("without", *groups) + "\n" + "|---" * (len(groups) + 1) + "|")
    for name in chosen:
        cuts, cells = [other for other in chosen if other != name], []
        for pairs in groups.values():
            lost = [r.gap(checked(row, cuts, options).bound) - r.gap(r.bound) for row, r in pairs]
            cells.append(f"{statistics.mean(lost):+.4f} ({sum(x > TIE for x in lost)})")
        print(table_row(name, *cells), flush=True)


def table_row(*cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--each", action="store_true", help="print every instance")
    parser.add_argument("--run-scip", action="store_true")
    parser.add_argument("--only", type=lambda text: text.split(","))
    parser.add_argument("--switch-off", action="store_true")
    parser.add_argument("--cuts", type=lambda text: text.split(","))
    parser.add_argument("--pieces", type=int, default=8)
    parser.add_argument("--time-limit", type=float, default=120)
    options = parser.parse_args()

    groups, every = collections.defaultdict(list), []
    with (options.folder / "instances.csv").open() as file:
        for row in csv.DictReader(file):
            if options.only and row["family"] not in options.only:
                continue
            every.append(result := run(row, options))
            groups[row.get("family", options.folder.name)].append((row, result))
            if options.each:
                values = (
                    f"best {result.best:.7g}, jaxcut {result.bound:.7g}, SCIP {result.scip:.7g}"
                )
                print(f"{row['name']}: {values}", flush=True)

    header = "family", "models", "mean gap", "SCIP's", "wins", "losses", "first s", "s", "SCIP's s"
    print(table_row(*header) + "\n" + "|---" * len(header) + "|")
    for name, pairs in groups.items():
        print(summary(name, [result for _, result in pairs]))
    print(summary("all", every))
    if not math.isnan(every[0].factorable):
        own = statistics.mean(r.closed(r.bound) for r in every)
        scip = statistics.mean(r.closed(r.scip) for r in every)
        print(f"\nFactorable gap closed: {own:.1%}, and by SCIP's root {scip:.1%}")
    if options.switch_off:
        print()
        switch_off(groups, options)


if __name__ == "__main__":
    main()
