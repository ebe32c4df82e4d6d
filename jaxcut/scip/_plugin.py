"""The separator that SCIP calls."""

import math
import warnings
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_RESULT, SCIP_STAGE

from jaxcut._cuts import families
from jaxcut._model.errors import ModelError
from jaxcut._model.translation import python_language
from jaxcut._search.other_solvers import root_search
from jaxcut._search.other_solvers.strengthen import Additions, additions
from jaxcut.scip._advice import Advice, CutAdvice, GridAdvice
from jaxcut.scip._scip_reader import ScipTranslation, translated

NAME = "jaxcut"


def attach(scip: Any, *, effort: float = 1, time_limit: float | None = None) -> "Plugin":
    """Let jaxcut separate in the tree of a `pyscipopt.Model`. Call it just before `optimize`.

    SCIP's transformed problem gains tighter bounds, and variables and constraints whose names start
    with "jaxcut_". It loses no feasible point. The original problem stays as it is, so you may
    change it after `freeTransform` and solve again.

    Args:
        effort, time_limit: For the search that chooses those, as in `jaxcut.bound`.

    Raises:
        ModelError: Two variables have the same name.
    """
    if not isinstance(scip, pyscipopt.Model):
        raise TypeError(f"expected a pyscipopt.Model, not {type(scip).__name__}")
    if scip.getStage() != SCIP_STAGE.PROBLEM or f"separating/{NAME}/freq" in scip.getParams():
        raise ValueError("attach jaxcut once, to a problem that SCIP has not started to solve")
    plugin = Plugin(effort, time_limit)
    plugin.prepare(scip)
    scip.includePresol(_Starter(plugin), NAME, "bounds and rows from jaxcut", 0, maxrounds=0)
    scip.includeSepa(plugin, NAME, "cuts from jaxcut", priority=1000, freq=1, maxbounddist=1.0)
    scip.setIntParam(f"separating/{NAME}/expbackoff", 1)
    return plugin


class _Starter(pyscipopt.Presol):
    """Starts the plugin once on each transformed problem, and not again at a restart."""

    def __init__(self, plugin: "Plugin") -> None:
        self._plugin, self._has_started = plugin, False

    def presolinit(self) -> None:
        self._has_started = False

    def presolinitpre(self) -> None:
        if not self._has_started:
            self._has_started = True
            self._plugin.start(self.model)

    def presolexec(self, nrounds: int, presoltiming: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.DIDNOTRUN}


class Plugin(pyscipopt.Sepa):
    """Counts its `calls`, its `cuts`, and how many of those were `local` to a node."""

    def __init__(self, effort: float, time_limit: float | None) -> None:
        self._effort, self._time_limit, self._text = effort, time_limit, b""
        self._source: GridAdvice | CutAdvice | None = None
        self._found: Additions | None = None
        self._variables: list[Any] = []
        self.calls = self.cuts = self.local = self._earlier_calls = 0

    def prepare(self, scip: Any) -> ScipTranslation:
        """Search the original problem, unless it is as it was the last time."""
        budget = root_search.budget_for("feasible", self._effort, self._time_limit)
        own = model, _, text, may_grow = translated(scip)
        if text != self._text or may_grow:
            self._source, self._found = None if may_grow else GridAdvice.of(model), None
            if self._source is None:
                # The grid's columns would not follow SCIP's boxes.
                cuts = [x for x in families.choose(None, "all") if x != "grid"]
                self._found = found = additions(model, "feasible", self._effort, budget, cuts)
                size = len(model.names)
                if found.separator is not None:
                    columns = [*range(size), *found.columns.tolist()]
                    self._source = CutAdvice(found.separator, columns, size)
            self._text = text
        return own

    def start(self, scip: Any) -> None:
        """Add to the transformed problem, which SCIP frees before the original can change."""
        self._variables, self._earlier_calls = [], self.calls
        try:
            model, originals, *_ = self.prepare(scip)
        except ModelError as error:
            warnings.warn(f"jaxcut takes no part in this solve: {error}", stacklevel=1)
            return
        self._variables = variables = [scip.getTransformedVar(x) for x in originals]
        if (found := self._found) is None:
            return
        new = found.made(lambda name, *ends: scip.addVar(f"{NAME}_{name}", "C", *ends))
        rows = [*found.stated(variables, new, python_language(pyscipopt))]
        for i, (lower, upper) in enumerate(found.box.T[: len(variables)].tolist()):
            if lower > model.lower[i] or upper < model.upper[i]:
                rows.append((f"bounds_{model.names[i]}", variables[i], lower, upper))
        for name, body, lower, upper in rows:
            sides = (x if math.isfinite(x) else None for x in (lower, upper))
            # PySCIPOpt's own way to state a quadratic works only before the solve.
            body = pyscipopt.scip.buildGenExprObj(body) if body.degree() > 1 else 1 * body
            scip.addCons(pyscipopt.ExprCons(body, *sides), f"{NAME}_{name}")
        variables += new.values()

    def sepaexeclp(self) -> dict[str, Any]:
        scip, source, calls = self.model, self._source, self.calls - self._earlier_calls
        if source is None or not self._variables:
            return {"result": SCIP_RESULT.DIDNOTRUN}
        if calls >= source.FIRST_CALLS + scip.getNTotalNodes() / source.NODES_PER_CALL:
            return {"result": SCIP_RESULT.DIDNOTRUN}
        own = self._variables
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
