"""Solve folders of instances to a gap of 1e-4, alone, with SCIP, or both.

    python benchmarks/solving.py FOLDER... --log FILE [--only FAMILY,...] [--limit S]
                                 [--solvers NAME,...] [--workers N]

jaxcut                 its defaults
highs, device          jaxcut with that way to bound a node
scip                   its defaults, from the `scip` extra
feasible, optimal      SCIP on the file that `strengthen` writes with that `keep`
separator              SCIP after `jaxcut.scip.attach`

Times include all of jaxcut's work but compiling, which a short first run takes care of.
"""

import argparse
import math
import os
import statistics
import tempfile
import time
from pathlib import Path

import instances
import runs

import jaxcut

# SCIP gets the absolute gap that jaxcut's default amounts to.
GAP, ABSOLUTE_GAP = 1e-4, 1e-6
# The shifts of the geometric means.
SECONDS, NODES = 1, 10


def scip_problem(file):
    import pyscipopt

    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(file))
    scip.setParams({"limits/gap": GAP, "limits/absgap": ABSOLUTE_GAP})
    return scip


def prepared(file, solver, **options):
    if solver in ("feasible", "optimal"):
        with tempfile.TemporaryDirectory() as scratch:
            strong = jaxcut.strengthen(jaxcut.read(file), keep=solver, **options)
            jaxcut.write(strong, Path(scratch, "strong.nl"))
            return scip_problem(Path(scratch, "strong.nl"))
    scip = scip_problem(file)
    if solver == "separator":
        from jaxcut.scip import attach

        attach(scip, **options)
    return scip


def by_scip(file, limit, solver):
    """It stops after its first node, to give the bound there, and then goes on."""
    try:
        scip_problem(file)
    except OSError:
        return {"status": "unread", "seconds": limit, "nodes": 0}
    if solver != "scip":
        scip = prepared(file, solver, effort=0.01)
        scip.setParams({"limits/nodes": 2, "limits/time": limit})
        scip.optimize()
    start = time.perf_counter()
    scip = prepared(file, solver, time_limit=limit)
    before = time.perf_counter() - start
    scip.setParams({"limits/time": max(limit - before, 0), "limits/nodes": 1})
    scip.optimize()
    root = scip.getDualbound()
    scip.setParam("limits/nodes", -1)
    scip.optimize()
    return {
        "status": scip.getStatus().replace("gaplimit", "optimal"),
        "sense": scip.getObjectiveSense()[:3],
        "root": root,
        "bound": scip.getDualbound(),
        "objective": scip.getPrimalbound(),
        "before": before,
        "seconds": before + scip.getSolvingTime(),
        "nodes": scip.getNTotalNodes(),
    }


def by_jaxcut(file, limit, bounding):
    model = jaxcut.read(file)
    try:
        instances.warm_up(model, bounding)
    except jaxcut.ModelError:
        return {"status": "refused", "seconds": limit, "nodes": 0}
    result = jaxcut.solve(model, bounding=bounding, time_limit=limit)
    fields = ("status", "sense", "bound", "objective", "seconds", "nodes", "bounding")
    return {field: getattr(result, field) for field in fields}


def run(row, solver, limit):
    if solver in ("jaxcut", "highs", "device"):
        return by_jaxcut(row["file"], limit, solver.replace("jaxcut", "auto"))
    return by_scip(row["file"], limit, solver)


def is_wrong(row, result):
    """A bound that passes the best known value, or an optimum that is not within the gap of it."""
    if result["status"] in ("unread", "refused"):
        return False
    best, sign = float(row["best_known"]), 1 if result["sense"] == "min" else -1
    size = max(1, abs(best))
    if result["status"] == "infeasible" or sign * (result["bound"] - best) > 1e-6 * size:
        return True
    return result["status"] == "optimal" and abs(result["objective"] - best) > 2 * GAP * size


def summary(pairs):
    """A run that solves nothing counts with its limit, and with the nodes that it reached."""
    solved = [x["status"] == "optimal" and x["seconds"] <= x["limit"] for _, x in pairs]
    times = [x["seconds" if done else "limit"] for (_, x), done in zip(pairs, solved, strict=True)]
    gaps = {
        f"mean gap at the {place}": [instances.gap(row, x.get(key, math.inf)) for row, x in pairs]
        for place, key in (("root", "root"), ("end", "bound"))
        if any(key in x for _, x in pairs)
    }
    return {
        "solved": f"{sum(solved)} of {len(pairs)}",
        "wrong": ", ".join(row["name"] for row, x in pairs if is_wrong(row, x)) or 0,
        "shifted mean, s": f"{instances.shifted_mean(times, SECONDS):.2f}",
        "median, s": f"{statistics.median(times):.2f}",
        "shifted mean, nodes": round(instances.shifted_mean([x["nodes"] for _, x in pairs], NODES)),
    } | {name: f"{statistics.mean(own):.4f}" for name, own in gaps.items()}


def main():
    os.environ.setdefault("JAXCUT_BACKEND", "jax")  # These figures are of compiled code.
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    instances.add_arguments(parser)
    runs.add_arguments(parser, ["jaxcut", "scip"])
    options = parser.parse_args()
    runs.print_table(runs.logged(run, list(instances.read(options)), options), summary)


if __name__ == "__main__":
    main()
