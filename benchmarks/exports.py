"""Export each instance's relaxation, and let HiGHS and SCIP solve the file as far as the bound.

    python benchmarks/exports.py FOLDER... --log FILE [--only FAMILY,...] [--limit S]
                                 [--solvers default,lp,mip] [--workers N]

"lp" and "mip" keep only the optimal points, so that their bounds are those of `bound` without and
with `mip`. Each is written as .lp and as .mps. The solvers get ten times the limit.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import highspy
import instances
import pyscipopt
import runs

import jaxcut

# A solver has reached a bound if it is within this share of it, or of 1.
TOLERANCE = 1e-5


def highs_reaches(file, sign, bound, limit):
    highs, goal = highspy.Highs(), sign * bound - TOLERANCE * max(1, abs(bound))
    highs.silent()
    if highs.readModel(str(file)) == highspy.HighsStatus.kError:
        return False
    highs.setOptionValue("time_limit", limit)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.cbMipInterrupt += lambda x: x.interrupt(sign * x.data_out.mip_dual_bound >= goal)
    highs.run()
    if highs.getLp().integrality_:
        return sign * highs.getInfo().mip_dual_bound >= goal
    is_solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return goal == -float("inf") or (is_solved and sign * highs.getObjectiveValue() >= goal)


def scip_reaches(file, sign, bound, limit):
    scip, goal = pyscipopt.Model(), sign * bound - TOLERANCE * max(1, abs(bound))
    scip.hideOutput()
    scip.readProblem(str(file))
    if goal == -float("inf"):
        return True
    scip.setParam("limits/time", limit)
    if scip.getNIntVars() + scip.getNBinVars():
        scip.setParam("limits/dual", sign * goal)
    scip.optimize()
    return scip.getStatus() in ("optimal", "duallimit") and sign * scip.getDualbound() >= goal


def run(row, solver, limit):
    model, mip, missed = jaxcut.read(row["file"]), solver == "mip", []
    keep, sign = "feasible" if solver == "default" else "optimal", 1 if model.sense == "min" else -1
    for suffix in (".lp", ".mps"):
        with tempfile.TemporaryDirectory() as scratch:
            file, start = Path(scratch, f"m{suffix}"), time.perf_counter()
            bound = jaxcut.export(model, file, mip=mip, keep=keep, time_limit=limit)
            seconds = time.perf_counter() - start
            for name, reaches in (("HiGHS", highs_reaches), ("SCIP", scip_reaches)):
                missed += [] if reaches(file, sign, bound, 10 * limit) else [name + suffix]
        instances.check(row, model.sense, bound)
    return {"bound": bound, "seconds": seconds, "missed": missed}


def summary(pairs):
    return {
        "mean gap": f"{statistics.mean(instances.gap(row, x['bound']) for row, x in pairs):.4f}",
        "median, s": f"{statistics.median(x['seconds'] for _, x in pairs):.1f}",
        "not reached": ", ".join(f"{row['name']} {x['missed']}" for row, x in pairs if x["missed"])
        or 0,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    instances.add_arguments(parser)
    runs.add_arguments(parser, ["default", "lp", "mip"])
    options = parser.parse_args()
    runs.print_table(runs.logged(run, list(instances.read(options)), options), summary)


if __name__ == "__main__":
    main()
