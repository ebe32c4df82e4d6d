"""When jaxcut takes a turn in SCIP's solve, and its report. It imports no more until the first."""

import dataclasses
import math
import time
import warnings
from typing import Any

import pyscipopt
from pyscipopt import SCIP_PRESOLTIMING, SCIP_PROPTIMING, SCIP_RESULT, SCIP_STAGE

from jaxcut._backend.arguments import check_number
from jaxcut.scip._scip_checks import obstacle, variables_by_name
from jaxcut.scip._scip_tree import ScipTree
from jaxcut.scip._timetable import SHORT_WAIT, WAIT, Timetable

NAME = "jaxcut"
# A turn leaves SCIP this part of its time limit.
RESERVE = 0.05
# No turn begins with less time than the last one took, nor the first with fewer seconds than this.
TOO_SHORT = 0.5


def attach(
    scip: Any, *, effort: float = 1, time_limit: float | None = None, wait: float | None = None
) -> "Plugin":
    """Let jaxcut help a `pyscipopt.Model` that proves hard. Call it just before `optimize`.

    SCIP works alone at first. Then jaxcut takes turns, from which SCIP gets points and bounds. The
    original problem stays as it is, so you may change it after `freeTransform` and solve again.

    Args:
        effort: Scales the time that a turn gets before it has gained anything.
        time_limit: The most seconds for all turns of one solve.
        wait: The seconds before the first turn. The default is 1, or 0.1 for a function on a box.

    Raises:
        ModelError: Two variables have the same name.
    """
    if not isinstance(scip, pyscipopt.Model):
        raise TypeError(f"expected a pyscipopt.Model, not {type(scip).__name__}")
    if scip.getStage() != SCIP_STAGE.PROBLEM or f"separating/{NAME}/freq" in scip.getParams():
        raise ValueError("attach jaxcut once, to a problem that SCIP has not started to solve")
    plugin = Plugin(effort, time_limit, wait)
    variables_by_name(scip)
    scip.includeSepa(plugin, NAME, "turns of jaxcut", priority=1000, freq=1, maxbounddist=1.0)
    scip.setIntParam(f"separating/{NAME}/expbackoff", 1)
    timings = SCIP_PROPTIMING.BEFORELP | SCIP_PROPTIMING.AFTERLPLOOP, SCIP_PRESOLTIMING.FAST
    scip.includeProp(_Doorbell(plugin), NAME, "turns of jaxcut", 0, 0, *timings, delay=False)
    return plugin


class _Doorbell(pyscipopt.Prop):
    """SCIP calls a propagator also at nodes without an LP, and within its long heuristics."""

    def __init__(self, plugin: "Plugin") -> None:
        self._plugin = plugin

    def propexec(self, proptiming: Any) -> dict[str, Any]:
        return self._plugin.sepaexeclp()


@dataclasses.dataclass(frozen=True)
class Turn:
    """When a turn began on SCIP's clock, what it cost, and what SCIP had before and after it.

    Attributes:
        nodes: Those of jaxcut's own tree.
        bound, objective: SCIP's dual and primal bounds, before and after. They may be infinite.
    """

    start: float
    seconds: float
    nodes: int
    bound: tuple[float, float]
    objective: tuple[float, float]

    def __str__(self) -> str:
        changes = [
            f"{name} from {before:.7g} to {after:.7g}"
            for name, (before, after) in (("bound", self.bound), ("objective", self.objective))
            if f"{before:.7g}" != f"{after:.7g}"
        ]
        return f"at {self.start:.1f} s, for {self.seconds:.1f} s: {', '.join(changes) or 'no gain'}"


class Plugin(pyscipopt.Sepa):
    """Printing it reports on the latest solve.

    Attributes:
        turns: Those of the latest solve.
        calls: The turns of all solves.
        cuts, local: The bounds on the objective that SCIP took, each for one of its nodes.
    """

    def __init__(self, effort: float, time_limit: float | None, wait: float | None = None) -> None:
        check_number("effort", effort, 0, 1e300)
        for name, value in (("time_limit", time_limit), ("wait", wait)):
            check_number(name, 0 if value is None else value, 0)
        self._effort, self._wait = effort, wait
        self._time_limit = math.inf if time_limit is None else time_limit
        self.turns: list[Turn] = []
        self.calls = self.cuts = self.local = 0
        self._remark = "SCIP has not started"

    @property
    def seconds(self) -> float:
        """What the turns of the latest solve took, with imports and compiling."""
        return sum(turn.seconds for turn in self.turns)

    def __str__(self) -> str:
        if not self.turns:
            return f"jaxcut took no turn: {self._remark}"
        return "\n  ".join([f"jaxcut took {self.seconds:.1f} s:", *map(str, self.turns)])

    def sepainit(self) -> None:
        scip = self.model
        is_function = scip.getNConss(False) == 1 and scip.getNContVars() == scip.getNVars()
        usual = SHORT_WAIT if is_function else WAIT
        self._timetable = Timetable(usual if self._wait is None else self._wait)
        self.turns, self._remark, self._tree = [], "SCIP needed no help", ScipTree(scip)

    def sepainitsol(self) -> None:
        self._tree.restart()

    def sepaexeclp(self) -> dict[str, Any]:
        if self._is_due():
            try:
                self._take_turn()
            except Exception as error:  # SCIP would give up its solve.
                self._retire(str(error) or type(error).__name__)
                warnings.warn(f"jaxcut takes no more part in this solve: {error!r}", stacklevel=1)
        self.cuts = self.local = self.cuts + self._tree.raise_nodes()
        return {"result": SCIP_RESULT.CUTOFF if self._tree.is_closed else SCIP_RESULT.DIDNOTRUN}

    def _is_due(self) -> bool:
        """SCIP can take no bound until its presolve ends, so only the first turn may delay that."""
        if self.model.getSolvingTime() - self.seconds < self._timetable.due:
            return False
        return not self.turns or self.model.getStage() == SCIP_STAGE.SOLVING

    def _retire(self, cause: str) -> None:
        self._timetable.due, self._remark = math.inf, cause

    def _take_turn(self) -> None:
        scip, tree, began = self.model, self._tree, time.monotonic()
        start, limit = scip.getSolvingTime(), scip.getParam("limits/time")
        most = min((1 - RESERVE) * limit - start, self._time_limit - self.seconds)
        if most < (self.turns[-1].seconds if self.turns else TOO_SHORT):
            # The solve may go on with a higher limit.
            self._timetable.due, self._remark = limit - self.seconds, "there was no time"
            return
        if cause := obstacle(scip):
            self._retire(cause)
            return
        from jaxcut.scip._scip_search import searched

        own, before = start - self.seconds, tree.bracket()
        allowance = self._effort * self._timetable.allowance(own, tree.gap)
        nodes, has_paid = searched(tree, allowance, began + most)
        seconds, changes = time.monotonic() - began, zip(before, tree.bracket(), strict=True)
        self._timetable.record(own, seconds, tree.gap, has_paid)
        self.turns.append(Turn(start, seconds, nodes, *changes))
        self.calls += 1
