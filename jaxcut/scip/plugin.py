"""The separator that SCIP calls."""

import math
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_RESULT, SCIP_STAGE

from jaxcut.model.folding import python_language
from jaxcut.scip.models import translated
from jaxcut.scip.sources import Advice, GridBounds, TermCuts
from jaxcut.search import keeping
from jaxcut.search.strengthening import additions
from jaxcut.separation import families
from jaxcut.separation.separator import Separator

NAME = "jaxcut"


def attach(scip: Any, *, effort: float = 1, time_limit: float | None = None) -> "Plugin":
    """Let jaxcut separate in the tree of a `pyscipopt.Model`. Call it just before `optimize`.

    The problem gains tighter bounds, and variables and constraints whose names start with
    "jaxcut_". It loses no feasible point, and its own constraints stay as they are.

    Args:
        effort, time_limit: For the search that chooses those, as in `jaxcut.bound`.

    Raises:
        ModelError: Two variables have the same name.
    """
    if not isinstance(scip, pyscipopt.Model):
        raise TypeError(f"expected a pyscipopt.Model, not {type(scip).__name__}")
    if scip.getStage() != SCIP_STAGE.PROBLEM or f"separating/{NAME}/freq" in scip.getParams():
        raise ValueError("attach jaxcut once, to a problem that SCIP has not started to solve")
    budget = keeping.budget_for("feasible", effort, time_limit)
    model, variables = translated(scip)
    source: GridBounds | TermCuts | None = GridBounds.of(model)
    if source is None:
        # The grid's columns would not follow SCIP's boxes.
        separator = Separator(model, [x for x in families.choose(None, "all") if x != "grid"])
        found = additions(model, "feasible", effort, budget, separator)
        for variable, (lower, upper) in zip(variables, found.box.T.tolist(), strict=False):
            if variable.getLbOriginal() < lower:
                scip.chgVarLb(variable, lower)
            if variable.getUbOriginal() > upper:
                scip.chgVarUb(variable, upper)
        new = found.made(lambda name, *ends: scip.addVar(f"{NAME}_{name}", "C", *ends))
        for name, body, lower, upper in found.stated(variables, new, python_language(pyscipopt)):
            sides = (x if math.isfinite(x) else None for x in (lower, upper))
            scip.addCons(pyscipopt.ExprCons(body, *sides), f"{NAME}_{name}")
        source = TermCuts(separator, [*range(len(variables)), *new], len(variables))
        variables += new.values()
    plugin = Plugin(source, variables)
    scip.includeSepa(plugin, NAME, "cuts from jaxcut", priority=1000, freq=1, maxbounddist=1.0)
    scip.setIntParam(f"separating/{NAME}/expbackoff", 1)
    return plugin


class Plugin(pyscipopt.Sepa):
    """Counts its `calls`, its `cuts`, and how many of those were `local` to a node."""

    def __init__(self, source: GridBounds | TermCuts, variables: list[Any]) -> None:
        self._source, self._variables = source, variables
        self.calls = self.cuts = self.local = 0

    def sepaexeclp(self) -> dict[str, Any]:
        scip, source = self.model, self._source
        if self.calls >= source.FIRST_CALLS + scip.getNTotalNodes() / source.NODES_PER_CALL:
            return {"result": SCIP_RESULT.DIDNOTRUN}
        own = [scip.getTransformedVar(variable) for variable in self._variables]
        rows = [(x.getLPSol(), x.getLbLocal(), x.getUbLocal()) for x in own]
        values = np.append(rows, scip.getPrimalbound())
        values = np.where(np.abs(values) < scip.infinity(), values, np.copysign(np.inf, values))
        table = values[:-1].reshape(-1, 3).T
        advice = source(table[0], table[1:], values[-1]) if np.isfinite(table[0]).all() else None
        if advice is None:
            return {"result": SCIP_RESULT.DIDNOTRUN}
        self.calls += 1
        return {"result": self._followed(advice, own, table[1:])}

    def _followed(self, advice: Advice, variables: list[Any], box: np.ndarray) -> Any:
        scip, result, A = self.model, SCIP_RESULT.DIDNOTFIND, advice.A
        if (advice.box[0] > advice.box[1]).any():
            return SCIP_RESULT.CUTOFF
        for end, i in np.argwhere(advice.box != box).tolist():
            if variables[i].getStatus() in ("COLUMN", "LOOSE"):
                tighten = scip.tightenVarUb if end else scip.tightenVarLb
                is_empty, has_moved = tighten(variables[i], advice.box[end, i])
                if is_empty:
                    return SCIP_RESULT.CUTOFF
                result = SCIP_RESULT.REDUCEDDOM if has_moved else result
        for k, (side, is_local) in enumerate(zip(advice.b.tolist(), advice.local, strict=True)):
            row = scip.createEmptyRowSepa(self, f"{NAME}_{self.cuts}", None, side, bool(is_local))
            scip.cacheRowExtensions(row)
            for place in range(A.indptr[k], A.indptr[k + 1]):
                scip.addVarToRow(row, variables[A.indices[place]], A.data[place])
            scip.flushRowExtensions(row)
            is_empty = scip.addCut(row, forcecut=len(advice.b) == 1)
            scip.releaseRow(row)
            self.cuts, self.local = self.cuts + 1, self.local + bool(is_local)
            if is_empty:
                return SCIP_RESULT.CUTOFF
            result = result if result == SCIP_RESULT.REDUCEDDOM else SCIP_RESULT.SEPARATED
        return result
