"""Solve folders of instances to a gap of 1e-4, alone, with SCIP, or both.

    python benchmarks/solving.py FOLDER... --log FILE [--only FAMILY,...] [--limit S]
                                 [--solvers NAME,...] [--workers N] [--by folder|size|first]

jaxcut                 `jaxcut solve`
proven                 the same with --proven
highs, device          the same with that way to bound a node
scip                   its defaults, from the `scip` extra
feasible, optimal      SCIP on the file that `strengthen` writes with that `keep`
separator              SCIP after `jaxcut.scip.attach`

Each run is a new process on one core, with no cache of kernels, and its time is the whole wait.
CasADi, which has its own reader, checks each of jaxcut's points. `--by first` groups the models
by how the first solver fares on them.
"""

import argparse
import json
import math
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time

import instances
import numpy as np
import runs
import scip_run

FLAGS = {
    "jaxcut": [],
    "proven": ["--proven"],
    "highs": ["--bounding", "highs"],
    "device": ["--bounding", "device"],
}
# The shifts of the geometric means.
SECONDS, NODES = 1, 10
# A point may miss a row by this share of its side, or of 1.
TOLERANCE = 1e-6
SIZES = (20, 100, 1000, 10_000)


def command(file, solver, limit):
    if solver not in FLAGS:
        return [sys.executable, scip_run.__file__, file, solver, str(limit)]
    options = ["--json", "--time-limit", str(limit), *FLAGS[solver]]
    return [sys.executable, "-m", "jaxcut", "solve", file, *options]


def run(row, solver, limit):
    cores = sorted(os.sched_getaffinity(os.getppid()))
    worker = int(multiprocessing.current_process().name.rpartition("-")[2])
    os.sched_setaffinity(0, [cores[worker % len(cores)]])
    with tempfile.TemporaryDirectory() as cache:
        environment, start = os.environ | {"XDG_CACHE_HOME": cache}, time.perf_counter()
        done = subprocess.run(
            command(row["file"], solver, limit), env=environment, capture_output=True, text=True
        )
        seconds = time.perf_counter() - start
    if done.returncode:
        status = "refused" if done.returncode == 2 else "crashed"
        return {"status": status, "seconds": seconds, "nodes": 0, "error": done.stderr[-2000:]}
    result = json.loads(done.stdout.splitlines()[-1]) | {"seconds": seconds}
    if x := result.pop("x", None):
        result["miss"] = miss(row["file"], np.array(x), result["objective"])
    return {key: value for key, value in result.items() if not isinstance(value, list)}


def miss(file, x, objective):
    """The most by which a point misses a bound, a row, a whole number or its stated objective."""
    import casadi

    model = casadi.NlpBuilder()
    model.import_nl(str(file))
    both = casadi.Function("f", [casadi.vertcat(*model.x)], [casadi.vertcat(model.f, *model.g)])
    found = np.array(both(x)).ravel()
    values = np.r_[abs(found[0]), found[1:], x, x[model.discrete]]
    lower = np.r_[abs(objective), model.g_lb, model.x_lb, x[model.discrete].round()]
    upper = np.r_[abs(objective), model.g_ub, model.x_ub, x[model.discrete].round()]
    nearest = np.clip(values, lower, upper)
    return float(np.nan_to_num(abs(values - nearest) / np.maximum(abs(nearest), 1), nan=1).max())


def is_wrong(row, result):
    """A bound past the best known value, an optimum not within the gap of it, or a bad point."""
    if result["status"] in ("unread", "refused"):
        return False
    if result["status"] in ("infeasible", "crashed") or result.get("miss", 0) > 1.01 * TOLERANCE:
        return True
    best, sign = float(row["best_known"]), 1 if result["sense"] == "min" else -1
    size = max(1, abs(best))
    if result["bound"] is not None and sign * (result["bound"] - best) > 1e-6 * size:
        return True
    distance = abs(result["objective"] - best) if result["status"] == "optimal" else 0
    return distance > 2 * scip_run.GAP * size


def is_solved(result):
    return result["status"] == "optimal" and result["seconds"] <= result["limit"]


def final_gap(row, result, key):
    """From the bound, or the objective, to the best known value."""
    return instances.gap(row, math.inf if result.get(key) is None else result[key])


def own_gap(result):
    """From the run's bound to its own objective."""
    if result.get("objective") is None or result["bound"] is None:
        return 1
    return instances.gap({"best_known": result["objective"]}, result["bound"])


def summary(pairs):
    """A run that solves nothing counts with its limit, and with the nodes that it reached."""
    times = [x["seconds" if is_solved(x) else "limit"] for _, x in pairs]
    gaps = [statistics.mean(final_gap(*x, key) for x in pairs) for key in ("bound", "objective")]
    return {
        "solved": f"{sum(is_solved(x) for _, x in pairs)} of {len(pairs)}",
        "with a point": sum(x.get("objective") is not None for _, x in pairs),
        "wrong": ", ".join(row["name"] for row, x in pairs if is_wrong(row, x)) or 0,
        "mean gap of the bound": f"{gaps[0]:.4f}",
        "mean gap of the point": f"{gaps[1]:.4f}",
        "mean gap between them": f"{statistics.mean(own_gap(x) for _, x in pairs):.4f}",
        "mean, s": f"{statistics.mean(times):.2f}",
        "shifted mean, s": f"{instances.shifted_mean(times, SECONDS):.2f}",
        "longest, s": f"{max(x['seconds'] for _, x in pairs):.1f}",
        "shifted mean, nodes": round(instances.shifted_mean([x["nodes"] for _, x in pairs], NODES)),
    }


def size_of(row):
    return f"up to {next((n for n in SIZES if int(row['variables']) <= n), math.inf):,}"


def outcome_of(result):
    if not is_solved(result):
        return "open"
    return "solved in 1 s" if result["seconds"] <= 1 else "solved later"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    instances.add_arguments(parser)
    runs.add_arguments(parser, ["jaxcut", "scip"])
    parser.add_argument("--by", choices=("folder", "size", "first"), default="folder")
    options = parser.parse_args()
    results = runs.logged(run, list(instances.read(options)), options)
    first = {row["name"]: outcome_of(x) for row, x in results[options.solvers[0]]}
    groups = {"folder": runs.folder_of, "size": size_of, "first": lambda row: first[row["name"]]}
    runs.print_table(results, summary, groups[options.by])


if __name__ == "__main__":
    main()
