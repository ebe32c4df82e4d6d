"""Solve folders of instances to a gap of 1e-4, beside SCIP at the same time limit.

    python benchmarks/solving.py FOLDER... --log FILE [--only FAMILY,...] [--limit S]
                                 [--solvers jaxcut,scip,highs,device] [--workers N]

"highs" and "device" are jaxcut with that way to bound a node. jaxcut first solves each model for a
few steps, so that its kernels are compiled. Each result is appended to the log, and a run that is
already there is not repeated. SCIP needs the `scip` extra.
"""

import argparse
import concurrent.futures
import json
import multiprocessing
import statistics
from pathlib import Path

import instances

# SCIP gets the absolute gap that jaxcut's default amounts to.
GAP, ABSOLUTE_GAP = 1e-4, 1e-6
# The shift of the geometric mean of times, in seconds.
SHIFT = 1.0


def by_scip(file, limit):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    try:
        model.readProblem(str(file))
    except OSError:
        return {"status": "unread", "seconds": limit, "nodes": 0}
    model.setParams({"limits/time": limit, "limits/gap": GAP, "limits/absgap": ABSOLUTE_GAP})
    model.optimize()
    return {
        "status": model.getStatus().replace("gaplimit", "optimal"),
        "sense": model.getObjectiveSense()[:3],
        "bound": model.getDualbound(),
        "objective": model.getPrimalbound(),
        "seconds": model.getSolvingTime(),
        "nodes": model.getNTotalNodes(),
    }


def by_jaxcut(file, limit, bounding):
    import jaxcut

    model = jaxcut.read(file)
    try:
        instances.warm_up(model, bounding)
    except jaxcut.ModelError:
        return {"status": "refused", "seconds": limit, "nodes": 0}
    result = jaxcut.solve(model, bounding=bounding, time_limit=limit)
    fields = ("status", "sense", "bound", "objective", "seconds", "nodes", "bounding")
    return {field: getattr(result, field) for field in fields}


def run(row, solver, limit):
    bounding = "auto" if solver == "jaxcut" else solver
    file = row["file"]
    found = by_scip(file, limit) if solver == "scip" else by_jaxcut(file, limit, bounding)
    return {"name": row["name"], "solver": solver, "limit": limit, **found}


def is_wrong(row, result):
    """A bound that passes the best known value, or an optimum that is not within the gap of it."""
    if result["status"] in ("unread", "refused"):
        return False
    best, sign = float(row["best_known"]), 1 if result["sense"] == "min" else -1
    size = max(1, abs(best))
    if result["status"] == "infeasible" or sign * (result["bound"] - best) > 1e-6 * size:
        return True
    return result["status"] == "optimal" and abs(result["objective"] - best) > 2 * GAP * size


def summary(pairs, limit):
    solved = [x["status"] == "optimal" and x["seconds"] <= limit for _, x in pairs]
    times = [x["seconds"] if done else limit for (_, x), done in zip(pairs, solved, strict=True)]
    mean = instances.shifted_mean(times, SHIFT)
    return {
        "solved": f"{sum(solved)} of {len(pairs)}",
        "wrong": sum(is_wrong(*pair) for pair in pairs),
        "shifted mean, s": f"{mean:.2f}",
        "median, s": f"{statistics.median(times):.2f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    instances.add_arguments(parser)
    parser.add_argument("--log", type=Path, required=True)
    parser.add_argument("--limit", type=float, default=30.0)
    parser.add_argument("--solvers", type=lambda text: text.split(","), default=["jaxcut", "scip"])
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    rows, limit = list(instances.read(options)), options.limit

    options.log.touch()
    logged = map(json.loads, options.log.read_text().splitlines())
    results = {(x["name"], x["solver"]): x for x in logged if x["limit"] == limit}
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(options.workers, context) as pool:
        runs = [(row, solver) for solver in options.solvers for row in rows]
        pending = [pool.submit(run, r, s, limit) for r, s in runs if (r["name"], s) not in results]
        for done in concurrent.futures.as_completed(pending):
            results[done.result()["name"], done.result()["solver"]] = done.result()
            with options.log.open("a") as log:
                print(json.dumps(done.result()), file=log)

    for index, solver in enumerate(options.solvers):
        pairs = [(row, results[row["name"], solver]) for row in rows]
        groups = {**instances.grouped(rows, pairs), "all": pairs}
        groups = {name: summary(own, limit) for name, own in groups.items()}
        if index == 0:
            instances.print_row("", *groups, is_header=True)
        for figure in groups["all"]:
            instances.print_row(f"{solver}: {figure}", *(own[figure] for own in groups.values()))


if __name__ == "__main__":
    main()
