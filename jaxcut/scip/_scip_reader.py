"""From SCIP's problem to a model, by way of the .nl file that SCIP writes."""

import re
import tempfile
from pathlib import Path
from typing import Any

import pyscipopt

from jaxcut._formats import read
from jaxcut._model.model import Model
from jaxcut.scip._scip_checks import variables_by_name

# The kinds of constraint that SCIP writes to an .nl file, and the functions that it can state.
_WRITTEN = {"nonlinear", "linear", "setppc", "logicor", "knapsack", "varbound"}
_FUNCTIONS = {"exp", "log", "abs", "sin", "cos"}


def translated(scip: Any) -> tuple[Model, list[Any]]:
    """The original problem, and SCIP's variables in its order.

    It is relaxed by the constraints that SCIP may break, or that .nl lacks.
    """
    variables, copy = variables_by_name(scip), pyscipopt.Model(sourceModel=scip, origcopy=True)
    for row in copy.getConss():
        holds = row.isChecked() and row.isEnforced() and not row.isLocal()
        if not holds or row.getConshdlrName() not in _WRITTEN:
            copy.delCons(row)
    with tempfile.TemporaryDirectory() as scratch:
        _drop_other_functions(copy, Path(scratch, "scip.cip"))
        copy.writeProblem(str(path := Path(scratch, "scip.nl")), verbose=False)
        path.with_suffix(".row").unlink(missing_ok=True)
        model = read(path)
    return model, [variables[name] for name in model.names]


def _drop_other_functions(scip: Any, path: Path) -> None:
    """PySCIPOpt shows no expression, but SCIP's own format has a line for each, in order."""
    scip.writeProblem(str(path), genericnames=True, verbose=False)
    lines = re.findall(r"(?m)^ *\[nonlinear\].*", path.read_text(errors="replace"))
    for row, line in zip([x for x in scip.getConss() if x.isNonlinear()], lines, strict=True):
        if {*re.findall(r"([a-z]\w*)\(", line)} - _FUNCTIONS:
            scip.delCons(row)
