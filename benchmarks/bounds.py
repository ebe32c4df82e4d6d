"""Bound folders of instances with `jaxcut bound`, beside SCIP's root node.

    python benchmarks/bounds.py FOLDER... [--only FAMILY,...] [--each] [--run-scip] [-- OPTION...]

Every run is a new process. All models run once, in parallel, to fill the disk cache, and are then
timed one at a time. With `--run-scip`, or if a table lacks its results, SCIP is run here, which
needs the `scip` extra. Options after `--` go to the command.
"""

import argparse
import concurrent.futures
import json
import math
import os
import statistics
import subprocess
import sys
import time
from typing import NamedTuple

import instances


class Result(NamedTuple):
    """The gaps, the shares of the factorable LP's gap that are closed, and the times."""

    gap: float
    scip_gap: float
    closed: float
    scip_closed: float
    search: float
    scip_search: float
    process: float
    imports: float


def scip_root(file):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    try:
        model.readProblem(str(file))
    except OSError:
        return math.nan, 0.0
    model.setParams({"limits/nodes": 1, "limits/time": 120})
    model.optimize()
    bound = model.getDualbound()
    return math.nan if model.isInfinity(abs(bound)) else bound, model.getSolvingTime()


def timed(*arguments):
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], capture_output=True, check=True)
    return done.stdout, time.perf_counter() - start


def command(row, flags):
    return timed("-m", "jaxcut", "bound", row["file"], "--json", *flags)


def run(row, flags, runs_scip):
    (output, process), imports = command(row, flags), timed("-c", "import jax, highspy")[1]
    result = json.loads(output)
    bound = math.nan if result["bound"] is None else result["bound"]
    instances.check(row, result["sense"], bound)
    if runs_scip or "scip_root_bound" not in row:
        scip, seconds = scip_root(row["file"])
    else:
        scip, seconds = float(row["scip_root_bound"] or "nan"), float(row["scip_root_seconds"] or 0)
    plain = float(row.get("factorable_bound", "nan"))
    closed = [(x - plain) / (float(row["best_known"]) - plain) for x in (bound, scip)]
    gaps = (instances.gap(row, x) for x in (bound, scip))
    return Result(*gaps, *closed, result["seconds"], seconds, process, imports)


def summary(results):
    columns = Result(*zip(*results, strict=True))
    means, medians = (Result(*map(f, columns)) for f in (statistics.mean, statistics.median))
    wins, losses = (
        sum(sign * (each.scip_gap - each.gap) > instances.TIE for each in results)
        for sign in (1, -1)
    )
    closed = f"{means.closed:.1%}, {means.scip_closed:.1%}"
    return {
        "models": len(results),
        "mean gap": f"{means.gap:.3f}",
        "SCIP's mean gap": f"{means.scip_gap:.3f}",
        "wins, losses": f"{wins}, {losses}",
        "factorable gap closed, SCIP's": "" if math.isnan(means.closed) else closed,
        "median s, search": f"{medians.search:.2f}",
        "median s, SCIP's": f"{medians.scip_search:.2f}",
        "median s, process": f"{medians.process:.2f}",
        "over importing": f"{medians.process / medians.imports:.1f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    instances.add_arguments(parser)
    parser.add_argument("--each", action="store_true", help="print every instance")
    parser.add_argument("--run-scip", action="store_true")
    split = [*sys.argv, "--"].index("--")
    options, flags = parser.parse_args(sys.argv[1:split]), sys.argv[split + 1 :]

    rows, results = list(instances.read(options)), []
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda row: command(row, flags), rows))
    for row in rows:
        results.append(result := run(row, flags, options.run_scip))
        if options.each:
            print(f"{row['name']}: {result.gap:.4f}, SCIP {result.scip_gap:.4f}", flush=True)
    groups = {name: summary(own) for name, own in instances.grouped(rows, results).items()}
    instances.print_row("", *groups, is_header=True)
    for figure in next(iter(groups.values())):
        instances.print_row(figure, *(own[figure] for own in groups.values()))


if __name__ == "__main__":
    main()
