"""One run of SCIP for `solving.py`, which reads the JSON that it prints.

python benchmarks/scip_run.py FILE SOLVER LIMIT
"""

import json
import sys
import tempfile
import time
from pathlib import Path

START = time.monotonic()
# SCIP gets the absolute gap that jaxcut's default amounts to.
GAP, ABSOLUTE_GAP = 1e-4, 1e-6
# The part of the limit that `strengthen` may take.
SHARE = 0.25


def problem_of(file):
    import pyscipopt

    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(file))
    scip.setParams({"limits/gap": GAP, "limits/absgap": ABSOLUTE_GAP})
    return scip


def prepared(file, solver, limit):
    if solver in ("feasible", "optimal"):
        import jaxcut

        with tempfile.TemporaryDirectory() as scratch:
            strong = jaxcut.strengthen(jaxcut.read(file), keep=solver, time_limit=SHARE * limit)
            jaxcut.write(strong, Path(scratch, "strong.nl"))
            return problem_of(Path(scratch, "strong.nl"))
    return problem_of(file)


def solved(file, solver, limit):
    try:
        scip = prepared(file, solver, limit)
    except OSError:
        return {"status": "unread", "nodes": 0}
    plugin = None
    if solver == "separator":
        from jaxcut.scip import attach

        plugin = attach(scip)
    before = time.monotonic() - START
    scip.setParam("limits/time", max(limit - before, 0))
    scip.optimize()
    bound = scip.getDualbound()
    return {
        "status": scip.getStatus().replace("gaplimit", "optimal"),
        "sense": scip.getObjectiveSense()[:3],
        "bound": None if scip.isInfinity(abs(bound)) else bound,
        "objective": scip.getPrimalbound() if scip.getNSols() else None,
        "before": before,
        "nodes": scip.getNTotalNodes(),
        "turns": "; ".join(map(str, plugin.turns)) if plugin else "",
    }


if __name__ == "__main__":
    print(json.dumps(solved(sys.argv[1], sys.argv[2], float(sys.argv[3]))))
