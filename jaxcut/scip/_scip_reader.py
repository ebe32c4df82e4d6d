"""From SCIP's problem to a model, by way of the .nl file that SCIP writes."""

import collections
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyscipopt

from jaxcut._formats import read
from jaxcut._formats.builder import ModelBuilder
from jaxcut._model.errors import ModelError
from jaxcut._model.graph import ancestry
from jaxcut._model.model import Model, linear
from jaxcut._model.translation import folded, own_language

# The kinds of constraint that SCIP writes to an .nl file, and the functions that it can state.
_WRITTEN = {"nonlinear", "linear", "setppc", "logicor", "knapsack", "varbound"}
_FUNCTIONS = {"exp", "log", "abs", "sin", "cos"}


class ScipTranslation(NamedTuple):
    """A model, SCIP's original variables in its order, and the bytes that it was read from.

    `may_grow` says that a pricer may add variables, which the model knows nothing of.
    """

    model: Model
    variables: list[Any]
    text: bytes
    may_grow: bool


def translated(scip: Any) -> ScipTranslation:
    """The original problem, relaxed by the constraints that SCIP may break or that .nl lacks."""
    variables = {variable.name: variable for variable in scip.getVars()}
    for name, count in collections.Counter(x.name for x in scip.getVars()).items():
        if count > 1 or not name.strip() or len(name.splitlines()) > 1:
            raise ModelError(
                f"each variable needs a name of its own, on one line, and not {name!r}"
            )
    copy = pyscipopt.Model(sourceModel=scip, origcopy=True)
    may_grow = any(row.isModifiable() for row in copy.getConss())
    for row in copy.getConss():
        holds = row.isChecked() and row.isEnforced() and not (row.isModifiable() or row.isLocal())
        if not holds or row.getConshdlrName() not in _WRITTEN:
            copy.delCons(row)
    with tempfile.TemporaryDirectory() as scratch:
        _drop_other_functions(copy, Path(scratch, "scip.cip"))
        copy.writeProblem(str(path := Path(scratch, "scip.nl")), verbose=False)
        path.with_suffix(".row").unlink(missing_ok=True)
        model, text = read(path), path.read_bytes() + path.with_suffix(".col").read_bytes()
    return ScipTranslation(model, [variables[name] for name in model.names], text, may_grow)


def _drop_other_functions(scip: Any, path: Path) -> None:
    """PySCIPOpt shows no expression, but SCIP's own format has a line for each, in order."""
    scip.writeProblem(str(path), genericnames=True, verbose=False)
    lines = re.findall(r"(?m)^ *\[nonlinear\].*", path.read_text(errors="replace"))
    for row, line in zip([x for x in scip.getConss() if x.isNonlinear()], lines, strict=True):
        if {*re.findall(r"([a-z]\w*)\(", line)} - _FUNCTIONS:
            scip.delCons(row)


def without_epigraph(model: Model) -> Model | None:
    """SCIP states min f(x) as min t with t ≥ f(x). This undoes that, if it is the only row.

    The new objective is nowhere worse than the old one, and t is fixed at zero.
    """
    if len(model.rows) != 1:
        return None
    subexprs, size, row = model.graph.subexprs, len(model.names), int(model.rows[0])
    costs, terms = linear(model, model.objective)[0], linear(model, row)[0]
    inside = set(ancestry(subexprs, (i for i in terms if i >= size)))
    free = [t for t in costs.keys() & terms.keys() - inside if abs(terms[t]) == abs(costs[t]) == 1]
    if not (free := [t for t in sorted(free) if model.upper[t] - model.lower[t] > 1e9]):
        return None
    t, builder = free[0], ModelBuilder()
    is_from_below = (costs[t] * terms[t] > 0) == (model.sense == "min")
    if not np.isfinite(side := (model.row_lower if is_from_below else model.row_upper)[0]):
        return None
    ends = np.where(np.arange(size) == t, 0, [model.lower, model.upper]).T
    variables = [builder.variable(name, *own) for name, own in zip(model.names, ends, strict=True)]
    goal, body = folded(
        subexprs, variables, [model.objective, row], own_language(variables[0].registry)
    )
    objective = goal + costs[t] * terms[t] * (float(side) - body)
    (builder.minimize if model.sense == "min" else builder.maximize)(objective)
    return builder.build()
