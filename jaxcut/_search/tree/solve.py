"""`solve`: check its arguments, and choose between the searches on arrays and on the graph."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

from jaxcut._backend import meshes
from jaxcut._backend.arguments import check_number
from jaxcut._backend.types import ArrayLike, Mesh
from jaxcut._cuts import families
from jaxcut._model.model import Model, check_model
from jaxcut._relax.arrays import array_costs
from jaxcut._search.arrays.array_search import ArrayOptions, ArraySearch
from jaxcut._search.budget import Budget
from jaxcut._search.known import least_of, starts_of
from jaxcut._search.nodes.deciders import Decider, blamed, decider_of
from jaxcut._search.nodes.node_batch import Rule
from jaxcut._search.presolve import array_form, definitions_by_rows
from jaxcut._search.presolve.reduction import Presolved
from jaxcut._search.results import Progress, SolveResult, Status
from jaxcut._search.time_limit import SearchThread
from jaxcut._search.tree import branching_rules
from jaxcut._search.tree.tree_search import BATCHES, CUTS, DEFAULT_RULE, TreeOptions, TreeSearch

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
    start: ArrayLike | Mapping[str, float] | None = None,
    cutoff: float | None = None,
    proven: bool = False,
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
        start: A point to search from: a value for each variable, or a dict of some by name. The
            default is the model's own `start`. It need not be feasible.
        cutoff: Only points whose objective is at least as good as this are looked for.
        proven: Use no bound that rests on HiGHS's search of the integers, which is often slower.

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
    known = starts_of(model, start), least_of(model, cutoff)
    shared = gap, node_limit or math.inf, batch, mesh, *known
    decider = on_arrays(rule) if cuts is None else None
    if bounding == "arrays" and decider is None:
        raise ValueError(f"bounding='arrays' has no cuts, and {ARRAY_RULES}")
    if decider and (bounding == "arrays" or (bounding == "auto" and array_costs.suits(model))):
        return ArraySearch(model, ArrayOptions(*shared, decider), budget, on_progress).solve()
    if bounding == "auto" and (rule is branching_rules.volume or cuts is not None):
        bounding = "highs"
    usual = (*CUTS, "product") if rule is branching_rules.volume else CUTS
    options = TreeOptions(
        *shared, rule, bounding, tree_families(usual if cuts is None else cuts), proven
    )
    if options.is_free and (found := _as_function(model, options, budget, on_progress)):
        return found
    return TreeSearch(model, options, budget, on_progress).solve()


def _as_function(
    model: Model, options: TreeOptions, budget: Budget, report: Callable[[Progress], None] | None
) -> SolveResult | None:
    """The search on arrays, if presolve leaves a function that suits it, and its answer holds."""

    def prepared() -> tuple[Presolved, Model] | None:
        if not definitions_by_rows.of_function(model, array_costs.MAX_VARIABLES):
            return None
        presolved = Presolved(model, array_costs.MAX_VARIABLES)
        arrays = array_form.as_arrays(presolved.model)
        return None if arrays is None else (presolved, arrays)

    check_model(model)
    if (both := SearchThread[Any](budget.deadline, None).run(prepared)) is None:
        return None
    (presolved, arrays), starts = both, [*map(both[0].reduced, options.starts)]
    limits = options.gap, options.node_limit, options.batch, options.mesh
    found = ArraySearch(
        arrays, ArrayOptions(*limits, starts, options.cutoff), budget, report
    ).solve()
    if found.x is None:
        return None if found.status is Status.INFEASIBLE else found
    x = presolved.restored(found.x)
    return dataclasses.replace(found, x=x) if presolved.accepts(found.x) else None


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
