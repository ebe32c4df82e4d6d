"""`solve`: choose how to bound nodes, do the first node's work, and step the tree to a limit."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import numpy as np

from jaxcut._backend import meshes
from jaxcut._backend.arguments import check_number
from jaxcut._backend.types import Mesh
from jaxcut._cuts import families
from jaxcut._cuts.batches import LANES
from jaxcut._cuts.separator import Widened
from jaxcut._model.errors import ModelError
from jaxcut._model.feasibility import WIDENINGS
from jaxcut._model.model import Model, check_model, sign_of
from jaxcut._relax.arrays import array_costs
from jaxcut._relax.box_bounds.grid_bound import GridBound
from jaxcut._search.arrays.array_search import ArrayOptions, ArraySearch
from jaxcut._search.attempts import searched
from jaxcut._search.budget import Budget
from jaxcut._search.nodes.bounding import Bounding
from jaxcut._search.nodes.deciders import Decider, blamed, decider_of
from jaxcut._search.nodes.node_batch import Rule
from jaxcut._search.nodes.node_selection import OpenNodes
from jaxcut._search.objective_steps import ObjectiveSteps
from jaxcut._search.points.incumbents import ONE_SEARCH, Incumbents
from jaxcut._search.presolve.reduction import Presolved
from jaxcut._search.region import Region, plain_root
from jaxcut._search.results import Progress, SolveResult, Status, cutoff_of, gap_of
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
ARRAY_RULES = "branches by 'widest', 'violated', 'blamed' or a policy with the usual observation"


def solve(
    model: Model,
    *,
    gap: float = 1e-4,
    time_limit: float | None = None,
    node_limit: int | None = None,
    branching: str | Rule = "pseudocost",
    bounding: Literal["auto", "highs", "device", "arrays"] = "auto",
    batch: int | None = None,
    cuts: Iterable[str] | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    mesh: Mesh | None = None,
) -> SolveResult:
    """Find a global optimum by branch and bound. Ctrl-C returns the best point and bound so far.

    >>> result = solve(jaxcut.examples.load("polynomial"))
    >>> print(result.status, result.gap <= 1e-4)
    optimal True

    Args:
        gap: It stops once the bound is within this share of the best objective, whose size counts
            as at least 0.01.
        time_limit: In seconds, compilation included. It is overrun by less than a second.
        node_limit: The most nodes to bound.
        branching: The name of a rule in `jaxcut.branching`, a function like those, or a `Policy`.
        bounding: "highs" solves an LP with cuts for each node. "device" bounds whole batches by
            `node_bound`, and needs finite bounds. "arrays" is the tree of `minimize`, for a model
            from `trace`. "auto" chooses from the model.
        batch: The nodes of one step. The default is 64 with "highs", and 1,024 with "device".
        cuts: The families to separate with HiGHS, which choosing them selects. Any but "grid".
        on_progress: Called after each step, and after each round of cuts before the first.
        mesh: Devices that each bound a share of a batch, where `bounding` is "device".

    Raises:
        ModelError: `bounding` is "device", and a variable has no finite bounds.
    """
    check_number("gap", gap, 0, 1)
    budget = Budget(time_limit)
    for name, count in (("node_limit", node_limit), ("batch", batch)):
        check_number(name, 1 if count is None else count, 1, is_whole=True)
    if bounding not in ("auto", *BATCHES, "arrays"):
        raise ValueError(
            f"bounding must be 'auto', 'highs', 'device' or 'arrays', not {bounding!r}"
        )
    rule, mesh = rule_of(branching), meshes.checked(mesh, time_limit)
    decider = on_arrays(rule) if cuts is None else None
    if bounding == "arrays" and decider is None:
        raise ValueError(f"bounding='arrays' has no cuts, and {ARRAY_RULES}")
    if decider and (bounding == "arrays" or (bounding == "auto" and array_costs.suits(model))):
        options = ArrayOptions(gap, node_limit or math.inf, batch, mesh, decider=decider)
        return ArraySearch(model, options, budget, on_progress).solve()
    if bounding == "auto" and (rule is branching_rules.volume or cuts is not None):
        bounding = "highs"
    usual = (*CUTS, "product") if rule is branching_rules.volume else CUTS
    names = tree_families(usual if cuts is None else cuts)
    search = TreeSearch(model, gap, budget, on_progress, mesh)
    return search.solve(rule, bounding, names, batch, node_limit)


def rule_of(branching: str | Rule) -> Rule:
    if not callable(branching) and branching not in tuple(branching_rules.RULES):
        raise ValueError(
            f"there is no rule {branching!r}: choose from {', '.join(branching_rules.RULES)}"
        )
    return branching if callable(branching) else branching_rules.RULES[branching]


def on_arrays(rule: Rule) -> Decider | None:
    """The rule as a search on arrays runs it, if that can. It keeps no pseudocosts."""
    decider = decider_of(blamed if rule is DEFAULT_RULE else rule)
    return None if decider is None or decider.reads_model else decider


def tree_families(cuts: Iterable[str]) -> tuple[str, ...]:
    if "grid" in (names := families.choose(cuts, "all")):
        raise ValueError("a tree cannot separate the family 'grid': bounding='device' has its own")
    return names


class TreeSearch:
    """Can give its result at any moment. It searches for points from the `starts` too."""

    def __init__(
        self,
        model: Model,
        gap: float,
        budget: Budget,
        on_progress: Callable[[Progress], None] | None,
        mesh: Mesh | None,
        starts: Sequence[np.ndarray] = (),
    ) -> None:
        check_model(model)
        self._starts, self._presolved = starts, Presolved(model, None)
        self._model, self._gap, self._budget, self._mesh = model, gap, budget, mesh
        self._missing: tuple[str, ...] = ()
        self._trees: list[Tree] = []
        self._earlier_nodes, self._mip, self._mips = 0, None, False
        self.start(0)
        self.thread = SearchThread(budget.deadline, self.result(Status.TIME_LIMIT))
        self._on_progress = self.thread.relayed(on_progress)

    def solve(
        self,
        rule: Rule = DEFAULT_RULE,
        bounding: str = "auto",
        names: Sequence[str] = tree_families(CUTS),
        batch: int | None = None,
        node_limit: int | None = None,
    ) -> SolveResult:
        # Our own rules may compile, so they stay in the search's thread.
        is_ours = str(getattr(rule, "__module__", "")).startswith("jaxcut.")
        rule = rule if is_ours else self.thread.relayed(rule)
        if (decider := decider_of(rule)) and decider.weights is not None:
            rule = decider

        def attempt(share: float) -> Status:
            is_plain = bounding == "auto" and rule in branching_rules.RULES.values() and not share
            self.start(share)
            self._presolved = Presolved(self._presolved.stated, MAX_DEVICE_VARIABLES if is_plain else None)
            self._model, self._mips = self._presolved.model, is_plain
            return self.run(rule, bounding, names, batch, node_limit or math.inf)

        return searched(self.thread, self._budget, attempt, self.result)

    def start(self, share: float) -> None:
        """Begin anew, on the model as widened by this share of the tolerance."""
        self._share, self._steps, self._earlier_nodes, self._trees = (
            share,
            ObjectiveSteps(),
            self._nodes,
            [],
        )
        self.incumbents: Incumbents | None = None
        self._rounds: CutLoop | None = None
        self._mip: MipSearch | None = None

    def run(
        self, rule: Rule, bounding: str, names: Sequence[str], batch: int | None, node_limit: float
    ) -> Status:
        is_small = (size := len(self._model.names)) <= MAX_DEVICE_VARIABLES
        has_grid = self._model.integer.sum() <= MAX_DEVICE_VARIABLES and GridBound.suits(self._model)
        if bounding == "device" or (bounding == "auto" and (has_grid or is_small)):
            self._plant(self.batched(batch or BATCHES["device"], bounding == "device"), rule)
        if self._trees and (bounding == "device" or has_grid):
            return self._grow(batch, node_limit)
        if self._trees:
            status = self._try(batch, node_limit, TRIAL // max(size, 1))
            if self._is_closed or self._budget.is_late or self._nodes >= node_limit:
                return status
        reached, method = self._bound, self._by_lp(names, node_limit)
        if not self._trees or self._bound > reached or status is not Status.NODE_LIMIT:
            # A policy has learned on the device, and does worse than pseudocosts on LPs.
            is_learned = isinstance(rule, Decider) and (self._trees or not rule.needs_jax)
            self._plant(method, DEFAULT_RULE if is_learned and bounding == "auto" else rule)
        return self._grow(batch, node_limit)

    def _try(self, batch: int | None, node_limit: float, count: int) -> Status:
        first, gap = self._nodes, math.inf
        for stage in STAGES:
            status = self._grow(batch, min(node_limit, first + math.ceil(stage * count)))
            before, gap = gap, self._objective - self._bound
            if status is not Status.NODE_LIMIT or (stage >= 1 and not gap < before / 2):
                break
        return status

    def _plant(self, method: Bounding | None, rule: Rule) -> None:
        if method is not None:
            self._trees.append(Tree(method, self._bound, rule, self.cutoff_of, self._budget))

    def _grow(self, batch: int | None, node_limit: float) -> Status:
        """Step the latest tree, if there is one."""
        tree, incumbents = self._trees[-1] if self._trees else None, self.incumbents
        while tree and incumbents and not self._is_closed and tree.stuck > -math.inf:
            if self._budget.is_late and self._nodes:
                return Status.TIME_LIMIT
            if self._nodes >= node_limit:
                return Status.NODE_LIMIT
            tree.step(int(min(batch or BATCHES[tree.name], node_limit - self._nodes)), incumbents)
            self._report()
        if self._is_closed:
            return Status.OPTIMAL if self._objective < math.inf else Status.INFEASIBLE
        if self._budget.is_late:
            return Status.TIME_LIMIT
        return Status.STALLED if self._bound > -math.inf else Status.UNBOUNDED

    def result(self, status: Status) -> SolveResult:
        now = self._progress()
        return SolveResult(
            status=status,
            sense=self._model.sense,
            bound=now.bound,
            objective=now.objective,
            x=None if self.incumbents is None or self.incumbents.x is None else self._presolved.restored(self.incumbents.x),
            gap=now.gap,
            nodes=now.nodes,
            rounds=sum(x.steps for x in self._trees) + (self._rounds.count if self._rounds else 0),
            seconds=now.seconds,
            bounding=self._trees[-1].name if self._trees else "highs",
            missing_bounds=self._missing,
        )

    def batched(self, batch: int, is_required: bool) -> Bounding | None:
        """None leaves the model to HiGHS, which also reports an empty box."""
        root, size = self._begin(plain_root(self._model, self._share)), len(self._model.names)
        if root.is_empty or not (is_required or np.isfinite(root.box[:, :size]).all()):
            return None
        self.incumbents = incumbents = Incumbents(root, self._budget, self._presolved.accepts)
        self._multistart(incumbents, root, math.inf)
        self._publish()
        if not np.isfinite(root.box[:, :size]).all():
            root = root.narrowed(root.box, incumbents.objective + 1 + abs(incumbents.objective))
        if len(free := np.flatnonzero(~np.isfinite(root.box[:, :size]).all(0))):
            name = self._model.names[free[0]]
            raise ModelError(
                f"bounding='device' needs finite bounds on all variables, and {name!r} has none"
            )
        method = BatchedBounding(root, self._budget, batch, self._mesh)
        first = OpenNodes.of(*method.box[:, None])
        return method if is_required or method(first, math.inf).bound[0] > -math.inf else None

    def _by_lp(self, names: Sequence[str], node_limit: float) -> Bounding | None:
        """Do what `bound` does. None says that nothing is left to do."""
        import os
        separator, budget = Widened(self._share, self._model, names), self._budget
        root, is_first = self._begin(Region.of(separator)), self.incumbents is None
        incumbents = self.incumbents or Incumbents(root, budget, self._presolved.accepts)
        rounds = CutLoop(root, separator.families, budget, self._steps, lambda _: self._report())
        self._rounds, self.incumbents = rounds, incumbents
        passes = Passes(rounds, budget, self.cutoff_of, incumbents)
        rounds.enrol('cone'); rounds.enrol('cycle')
        has_mip = self._mips and self._model.integer.any()
        incumbents.solves_mips = not has_mip
        if is_first and not root.is_empty:
            with budget.phase(0.15):
                incumbents.begin([*map(self._presolved.reduced, self._starts)], budget.spent + 10 * ONE_SEARCH)
                incumbents.guess(budget.spent + 5 * ONE_SEARCH)
            self._publish()
        with budget.phase(0.4 if has_mip else 0.7):
            if (status := rounds.run(is_brief=len(self._model.names) > 20)) is not Status.INFEASIBLE and not budget.is_late:
                if is_first and len(self._model.names) <= 100:
                    self._multistart(incumbents, root, budget.spent + ONE_SEARCH)
                    self._publish()
                passes.run(status, EFFORT)
        if has_mip and not (self._is_closed or budget.is_late):
            self._mip = MipSearch(rounds, incumbents, budget, self.cutoff_of, self._report)
            self._mip.run(node_limit - self._nodes)
        if self._is_closed or budget.is_late:
            return None
        return LpBounding(rounds.region, rounds.pool.tight(), budget)

    def _multistart(self, incumbents: Incumbents, root: Region, mark: float) -> None:
        incumbents.begin([*map(self._presolved.reduced, self._starts)], mark)
        incumbents.multistart(root.box[:, : len(self._model.names)], POLISHED, mark)

    def _begin(self, root: Region) -> Region:
        self._steps, self._missing = ObjectiveSteps.of(root), root.engine.missing_bounds()
        return root

    def cutoff_of(self, objective: float) -> float:
        if objective == math.inf:
            return objective
        return min(float(cutoff_of(objective, self._gap)), self._steps.cutoff(objective))

    @property
    def _objective(self) -> float:
        return math.inf if self.incumbents is None else self.incumbents.objective

    @property
    def _bound(self) -> float:
        bounds = [
            self._rounds.bound if self._rounds else -math.inf,
            self._mip.bound if self._mip else -math.inf,
            *(x.bound for x in self._trees),
        ]
        return min(self._steps.above(max(bounds)), self._objective)

    @property
    def _nodes(self) -> int:
        return self._earlier_nodes + sum(x.nodes for x in (*self._trees, self._mip) if x is not None)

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
