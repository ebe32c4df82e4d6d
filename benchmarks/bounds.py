"""Bound a folder of instances, beside SCIP's root node.

    python benchmarks/bounds.py FOLDER [--each] [--run-scip]

FOLDER holds .nl files and instances.csv, with the columns `name` and `best_known`, and perhaps
`family`, `factorable_bound`, `scip_root_bound` and `scip_root_seconds`. With `--run-scip`, or
without the last two, SCIP is run here, which needs the `scip` extra. Each model is bounded twice:
the first time includes compiling any kernels that earlier models did not need.
"""

import argparse
import collections
import csv
import math
import statistics
from pathlib import Path
from typing import NamedTuple

import jaxcut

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


def run(row, options):
    file, best = options.folder / f"{row['name']}.nl", float(row["best_known"])
    model = jaxcut.read(file)
    first, second = (
        jaxcut.bound(model, options.cuts, pieces=options.pieces, time_limit=options.time_limit)
        for _ in range(2)
    )
    if (second.bound - best) * (1 if model.sense == "min" else -1) > 1e-6 * max(1, abs(best)):
        raise SystemExit(f"{row['name']}: the bound {second.bound} passes {best}")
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


def table_row(*cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--each", action="store_true", help="print every instance")
    parser.add_argument("--run-scip", action="store_true")
    parser.add_argument("--cuts", type=lambda text: text.split(","))
    parser.add_argument("--pieces", type=int, default=8)
    parser.add_argument("--time-limit", type=float, default=120)
    options = parser.parse_args()

    groups, every = collections.defaultdict(list), []
    with (options.folder / "instances.csv").open() as file:
        for row in csv.DictReader(file):
            every.append(result := run(row, options))
            if "family" in row:
                groups[row["family"]].append(result)
            if options.each:
                values = (
                    f"best {result.best:.7g}, jaxcut {result.bound:.7g}, SCIP {result.scip:.7g}"
                )
                print(f"{row['name']}: {values}", flush=True)

    header = "family", "models", "mean gap", "SCIP's", "wins", "losses", "first s", "s", "SCIP's s"
    print(table_row(*header) + "\n" + "|---" * len(header) + "|")
    for name, results in (*groups.items(), ("all", every)):
        print(summary(name, results))
    if not math.isnan(every[0].factorable):
        own = statistics.mean(r.closed(r.bound) for r in every)
        scip = statistics.mean(r.closed(r.scip) for r in every)
        print(f"\nFactorable gap closed: {own:.1%}, and by SCIP's root {scip:.1%}")


if __name__ == "__main__":
    main()
