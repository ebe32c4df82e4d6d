"""The search of `solve` on a graph: presolve, the first node's work, and a tree to its limits."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxcut._backend.types import Mesh
from jaxcut._cuts.batches import LANES
from jaxcut._cuts.separator import Widened
from jaxcut._model.errors import ModelError
from jaxcut._model.feasibility import WIDENINGS
from jaxcut._model.model import Model, check_model, sign_of
from jaxcut._relax.box_bounds.grid_bound import GridBound
from jaxcut._search.attempts import searched
from jaxcut._search.budget import Budget
from jaxcut._search.nodes.bounding import Bounding
from jaxcut._search.nodes.deciders import Decider, decider_of
from jaxcut._search.nodes.node_batch import Rule
from jaxcut._search.nodes.node_selection import OpenNodes
from jaxcut._search.objective_steps import ObjectiveSteps
from jaxcut._search.points.incumbents import ONE_SEARCH, Incumbents
from jaxcut._search.presolve.reduction import Presolved
from jaxcut._search.region import Region, plain_root
from jaxcut._search.results import Progress, SolveResult, Status, closed_status, cutoff_of, gap_of
from jaxcut._search.root.cut_loop import CutLoop
from jaxcut._search.root.mip_search import MipSearch
from jaxcut._search.root.passes import Passes
from jaxcut._search.time_limit import SearchThread
from jaxcut._search.tree import branching_rules
from jaxcut._search.tree.batched_bounding import BatchedBounding
from jaxcut._search.tree.branch_and_bound import Tree
from jaxcut._search.tree.lp_bounding import LpBounding

# Batched bounding solves most models faster than HiGHS up to about this many variables.
MAX_DEVICE_VARIABLES = 20
# After this many nodes, over the number of variables, HiGHS takes over if its first is tighter.
TRIAL = 2**17
# A trial goes on to these multiples of that, while each doubling of its nodes halves its gap.
STAGES = (0.5, 1, 2, 4)
BATCHES = {"highs": LANES, "device": 1024}
# The effort of `bound` at the first node, and the starts of a multistart that are polished.
EFFORT, POLISHED = 1.0, 2
# The other families seldom save a tree as much time as they take to compile and to run.
CUTS = ("factorable", "monomial", "rlt", "quadratic")
DEFAULT_RULE = branching_rules.RULES["pseudocost"]
# A multistart's random steps find little in more variables than this.
MAX_MULTISTART = 100
# The part of the time that narrowing the root gets, before a tree and before HiGHS's search.
NARROWING = {False: 0.5, True: 0.15}


@dataclasses.dataclass(frozen=True)
class TreeOptions:
    """Those of `solve`. The cutoff is that of the minimisation, and the starts may have NaN."""

    gap: float
    node_limit: float = math.inf
    batch: int | None = None
    mesh: Mesh | None = None
    starts: Sequence[np.ndarray] = ()
    cutoff: float = math.inf
    rule: Rule = DEFAULT_RULE
    bounding: str = "auto"
    cuts: Sequence[str] = CUTS
    is_proven: bool = False

    @property
    def is_free(self) -> bool:
        """Whether nothing of the user's looks at the nodes, or says how they are to be bounded."""
        return self.bounding == "auto" and self.rule is DEFAULT_RULE


class TreeSearch:
    """Can give its result at any moment."""

    def __init__(
        self,
        model: Model,
        options: TreeOptions,
        budget: Budget,
        on_progress: Callable[[Progress], None] | None,
    ) -> None:
        check_model(model)
        self._stated, self._options, self._budget = model, options, budget
        self._missing: tuple[str, ...] = ()
        self._earlier_nodes = 0
        self._start(0, Presolved(model, None))
        self.thread = SearchThread(budget.deadline, self.result(Status.TIME_LIMIT))
        self._on_progress = self.thread.relayed(on_progress)

    def solve(self) -> SolveResult:
        # Our own rules may compile, so they stay in the search's thread.
        rule = self._options.rule
        is_ours = str(getattr(rule, "__module__", "")).startswith("jaxcut.")
        rule = rule if is_ours else self.thread.relayed(rule)
        if (decider := decider_of(rule)) and decider.weights is not None:
            rule = decider

        def attempt(share: float) -> Status:
            few = MAX_DEVICE_VARIABLES if self._options.is_free and not share else None
            self._earlier_nodes = self._nodes
            self._start(share, Presolved(self._stated, few))
            return self._run(rule)

        return searched(self.thread, self._budget, attempt, self.result)

    def _start(self, share: float, presolved: Presolved) -> None:
        """Begin anew, on the model as widened by this share of the tolerance."""
        self._share, self._presolved, self._model = share, presolved, presolved.model
        self._steps, self._trees = ObjectiveSteps(), list[Tree]()
        self.incumbents: Incumbents | None = None
        self._rounds: CutLoop | None = None
        self._mip: MipSearch | None = None

    def _run(self, rule: Rule) -> Status:
        model, bounding, limit = self._model, self._options.bounding, self._options.node_limit
        is_small = len(model.names) <= MAX_DEVICE_VARIABLES
        has_grid = model.integer.sum() <= MAX_DEVICE_VARIABLES and GridBound.suits(model)
        if bounding == "device" or (bounding == "auto" and (has_grid or is_small)):
            batch = self._options.batch or BATCHES["device"]
            self._plant(self.batched(batch, bounding == "device"), rule)
        if self._trees and (bounding == "device" or has_grid):
            return self._grow(limit)
        if self._trees:
            status = self._try(TRIAL // max(len(model.names), 1))
            if self._is_closed or self._budget.is_late or self._nodes >= limit:
                return status
        reached, method = self._bound, self._by_lp()
        is_tighter = self._rounds is not None and self._rounds.bound > reached
        if not self._trees or is_tighter or status is not Status.NODE_LIMIT:
            # A policy has learned on the device, and does worse than pseudocosts on LPs.
            is_learned = isinstance(rule, Decider) and (self._trees or not rule.needs_jax)
            self._plant(method, DEFAULT_RULE if is_learned and bounding == "auto" else rule)
        return self._grow(limit)

    def _try(self, count: int) -> Status:
        first, gap = self._nodes, math.inf
        for stage in STAGES:
            status = self._grow(min(self._options.node_limit, first + math.ceil(stage * count)))
            before, gap = gap, self._objective - self._bound
            if status is not Status.NODE_LIMIT or (stage >= 1 and not gap < before / 2):
                break
        return status

    def _plant(self, method: Bounding | None, rule: Rule) -> None:
        if method is not None:
            self._trees.append(Tree(method, self._proven, rule, self.cutoff_of, self._budget))

    def _grow(self, node_limit: float) -> Status:
        """Step the latest tree, if there is one."""
        tree, incumbents = self._trees[-1] if self._trees else None, self.incumbents
        while tree and incumbents and not self._is_closed and tree.stuck > -math.inf:
            if self._budget.is_late and self._nodes:
                return Status.TIME_LIMIT
            if self._nodes >= node_limit:
                return Status.NODE_LIMIT
            batch = self._options.batch or BATCHES[tree.name]
            tree.step(int(min(batch, node_limit - self._nodes)), incumbents)
            self._report()
        if self._is_closed:
            return closed_status(self._objective, self._gap_cutoff(self._objective), self._bound)
        if self._budget.is_late:
            return Status.TIME_LIMIT
        return Status.STALLED if self._bound > -math.inf else Status.UNBOUNDED

    def result(self, status: Status) -> SolveResult:
        now, x = self._progress(), None if self.incumbents is None else self.incumbents.x
        return SolveResult(
            status=status,
            sense=self._model.sense,
            bound=now.bound,
            objective=now.objective,
            x=None if x is None else self._presolved.restored(x),
            gap=now.gap,
            nodes=now.nodes,
            rounds=sum(x.steps for x in self._trees) + (self._rounds.count if self._rounds else 0),
            seconds=now.seconds,
            bounding=self._trees[-1].name if self._trees else "highs",
            missing_bounds=self._missing,
            proven_bound=sign_of(self._model.sense) * self._proven,
        )

    def batched(self, batch: int, is_required: bool) -> Bounding | None:
        """None leaves the model to HiGHS, which also reports an empty box."""
        root, size = self._begin(plain_root(self._model, self._share)), len(self._model.names)
        if root.is_empty or not (is_required or np.isfinite(root.box[:, :size]).all()):
            return None
        incumbents = self._first_points(root)
        incumbents.multistart(root.box[:, :size], POLISHED, math.inf)
        self._publish()
        if not np.isfinite(root.box[:, :size]).all():
            root = root.narrowed(root.box, incumbents.objective + 1 + abs(incumbents.objective))
        if len(free := np.flatnonzero(~np.isfinite(root.box[:, :size]).all(0))):
            name = self._model.names[free[0]]
            raise ModelError(
                f"bounding='device' needs finite bounds on all variables, and {name!r} has none"
            )
        method = BatchedBounding(root, self._budget, batch, self._options.mesh)
        first = OpenNodes.of(*method.box[:, None])
        return method if is_required or method(first, math.inf).bound[0] > -math.inf else None

    def _by_lp(self) -> Bounding | None:
        """Do what `bound` does, and let HiGHS search the integers. None says that this was all."""
        options, budget, size = self._options, self._budget, len(self._model.names)
        separator = Widened(self._share, self._model, options.cuts)
        root, is_first = self._begin(Region.of(separator)), self.incumbents is None
        has_mip = options.is_free and not options.is_proven and bool(self._model.integer.any())
        rounds = CutLoop(root, separator.families, budget, self._steps, lambda _: self._report())
        self._rounds, incumbents = rounds, self.incumbents or self._first_points(root)
        incumbents.solves_mips = not has_mip
        passes = Passes(rounds, budget, self.cutoff_of, incumbents)
        if is_first and size <= MAX_MULTISTART and not root.is_empty:
            incumbents.multistart(root.box[:, :size], POLISHED, budget.spent + ONE_SEARCH)
        passes.run(passes.begin(EFFORT, self._publish), EFFORT, NARROWING[has_mip])
        if has_mip and not (self._is_closed or budget.is_late):
            self._mip = MipSearch(rounds, incumbents, budget, self.cutoff_of, self._report)
            self._mip.run(options.node_limit - self._nodes)
        if self._is_closed or budget.is_late:
            return None
        return LpBounding(rounds.region, rounds.pool.tight(), budget)

    def _first_points(self, root: Region) -> Incumbents:
        self.incumbents = Incumbents(root, self._budget, self._presolved.accepts)
        self.incumbents.begin([*map(self._presolved.reduced, self._options.starts)])
        return self.incumbents

    def _begin(self, root: Region) -> Region:
        self._steps, self._missing = ObjectiveSteps.of(root), root.engine.missing_bounds()
        return root

    def cutoff_of(self, objective: float) -> float:
        return min(self._gap_cutoff(objective), self._options.cutoff)

    def _gap_cutoff(self, objective: float) -> float:
        if objective == math.inf:
            return objective
        return min(float(cutoff_of(objective, self._options.gap)), self._steps.cutoff(objective))

    @property
    def _objective(self) -> float:
        return math.inf if self.incumbents is None else self.incumbents.objective

    @property
    def _proven(self) -> float:
        return self._best_of(self._rounds, *self._trees)

    @property
    def _bound(self) -> float:
        return self._best_of(self._rounds, self._mip, *self._trees)

    def _best_of(self, *searches: CutLoop | MipSearch | Tree | None) -> float:
        bound = max((x.bound for x in searches if x is not None), default=-math.inf)
        return min(self._steps.above(bound), self._objective)

    @property
    def _nodes(self) -> int:
        searches = *self._trees, self._mip
        return self._earlier_nodes + sum(x.nodes for x in searches if x is not None)

    @property
    def _is_closed(self) -> bool:
        return self._bound >= self.cutoff_of(self._objective)

    def _progress(self) -> Progress:
        sign = sign_of(self._model.sense)
        objective, bound = self._objective, self._bound
        return Progress(
            nodes=max(self._nodes, int(bool(self._rounds or self._trees))),
            open_nodes=0 if self._is_closed else len(self._trees[-1]) if self._trees else 1,
            bound=sign * bound,
            objective=sign * objective if objective < math.inf else None,
            gap=gap_of(objective, bound),
            seconds=self._budget.seconds,
        )

    def _publish(self) -> bool:
        """Only the widest model's infeasibility is published."""
        if is_shown := self._share == WIDENINGS[-1] or self._bound < math.inf:
            self.thread.publish(self.result(Status.TIME_LIMIT))
        return is_shown

    def _report(self) -> None:
        if self._publish() and self._on_progress is not None:
            self._on_progress(self._progress())
