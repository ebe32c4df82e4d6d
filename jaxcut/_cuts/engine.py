"""A model's tables, and the pure functions on arrays of shape (columns, batch) that read them."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcut._backend.choice import on_host, running
from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.padding import Resident, bucket, padded, take
from jaxcut._backend.types import Array, Float
from jaxcut._cuts import boxes, compile_costs, families, first_lp, ranking, scoring, winners
from jaxcut._cuts.batches import BatchCall
from jaxcut._cuts.boxes import Boxes
from jaxcut._cuts.columns.factoring import Factoring
from jaxcut._cuts.columns.names import column_names
from jaxcut._cuts.columns.shared_grid import Grid
from jaxcut._cuts.compile_costs import CompileCosts, Task
from jaxcut._cuts.interface import Layout, Terms
from jaxcut._cuts.ranking import Origins, PaddedCuts
from jaxcut._lp.program import LinearProgram
from jaxcut._model.graph import SUM, ancestry
from jaxcut._model.model import Model
from jaxcut._sweeps import values
from jaxcut._sweeps.enclosures import Subtrees
from jaxcut._sweeps.fbbt import completed

# Numbers in memory for each column of a term, while its cut is proven and while it is prepared.
PROOF_FLOATS, PREPARED_FLOATS = 24, 64

Columns = Float[Array, "size batch"]


class TermGroup(NamedTuple):
    """Terms, their columns, and the place of their family if they are separated."""

    terms: Terms
    columns: Resident
    family: int | None


class Engine:
    """What `Separator` runs.

    Attributes:
        root, is_empty: The bounds of the graph's columns on the host, and whether they are empty.
    """

    selects_in_float32 = False

    def __init__(
        self,
        model: Model,
        graph: Factoring,
        separated: Sequence[str] | None,
        pieces: int,
        tangents: int,
        regrid: bool,
        for_search: bool,
    ) -> None:
        """With None for the families, it has no terms at all. Only a search may narrow it."""
        self.model, self.graph, self.regrid = model, graph, regrid
        self.propagator = boxes.Propagator(model, self.graph, for_search)
        self._settings = separated, pieces, tangents
        self.costs = CompileCosts(self.propagator.schedule.host)
        self._find_root(model.lower, model.upper)
        self._lay_out()
        self._place_root()

    def narrowed(self, lower: np.ndarray, upper: np.ndarray, least: float, most: float) -> Self:
        """The engine whose root is this smaller box, with the objective in the given range.

        The graph's columns stay. The grid divides the new box, and may have other bases.
        """
        other = copy.copy(self)
        vars(other).pop("_at_root", None)
        other.propagator = self.propagator.for_search(least, most)
        other._find_root(lower, upper)
        gains_bounds = (np.isfinite(other.root) != np.isfinite(self.root)).any()
        if gains_bounds and self.groups and not other.is_empty:
            other._lay_out()
        other._place_root()
        return other

    def _find_root(self, lower: np.ndarray, upper: np.ndarray) -> None:
        with running(self.costs.pays(compile_costs.PROPAGATION, 1, is_repeated=False)):
            self.root, self.is_empty = boxes.root_bounds(lower, upper, self.graph, self.propagator)

    def _lay_out(self) -> None:
        """Find the terms and their columns."""
        model, (separated, pieces, tangents) = self.model, self._settings
        layout = Layout(model, self.graph, self.root, pieces, tangents)
        found = [] if separated is None else families.find(layout, separated)
        self.size, first = boxes.padded_size(layout.columns), self.graph.columns
        self.groups = [
            TermGroup(terms, Resident(terms.columns % self.size), family) for terms, family in found
        ]
        self.costs.set_terms([terms for terms, _ in found])
        self.grid = Grid(list(layout.grid_bases), pieces, first, self.size)
        self.names = column_names(
            model.names, self.graph.subexprs[:first], layout.grid_bases, pieces
        )

    def _place_root(self) -> None:
        self._kernels = [group.terms.kernels() for group in self.groups]
        shares = np.ones(self.grid.count)
        lower, upper = np.r_[self.root.lower, 0 * shares], np.r_[self.root.upper, shares]
        self._root = Resident(Interval(padded(lower, self.size, 0), padded(upper, self.size, 0)))

    def missing_bounds(self) -> tuple[str, ...]:
        subexprs, names = self.graph.subexprs, self.model.names
        terms = (
            i for i, subexpr in enumerate(subexprs) if subexpr.operands and subexpr.kind != SUM
        )
        bounded = np.isfinite(np.hstack(self._root.host)).all(axis=1)
        return tuple(
            names[i] for i in ancestry(subexprs, terms) if i < len(names) and not bounded[i]
        )

    def floats(self, max_cuts: int, own_box: bool = False) -> int:
        """About how many numbers a round keeps in memory for each point."""
        floats = 3 * self.size + (self.propagator.floats if own_box else 0)
        for group in self.groups:
            width, count, _ = group.terms.columns.shape
            floats += count + PROOF_FLOATS * width * min(count, bucket(max_cuts))
            if own_box and self._follows(group):
                is_deferred = self._defers(group.terms, max_cuts)
                floats += PREPARED_FLOATS * width * (bucket(max_cuts) if is_deferred else count)
        widest = max((len(group.terms.columns) for group in self.groups), default=0)
        kept = sum(min(group.terms.columns.shape[1], bucket(max_cuts)) for group in self.groups)
        return floats + 2 * widest * kept

    def program_floats(self) -> int:
        """The same for the first LP of each box."""
        seeded = (group.terms for group in self.groups if group.terms.seeded)
        entries = sum(terms.columns.size * len(terms.seeds) for terms in seeded)
        return 3 * self.size + self.propagator.floats + PROOF_FLOATS * entries

    def frame(self, given: Interval | None) -> Interval:
        """The box that the grid divides."""
        return self._root() if given is None else boxes.inside(given, self._root())[0]

    def boxes(
        self, given: Interval, only_variables: bool = False, for_round: bool = False
    ) -> Boxes:
        """`only_variables` says that no other column has a bound, which may save sweeps."""
        box, local, key = boxes.inside(given, root := self._root())
        frame = completed(box, root) if self.regrid else root
        rounds = 0 if only_variables and self._is_free else boxes.NODE_ROUNDS
        bounds, empty = self.propagator(box, local, rounds, root)
        bounds = self.grid.bounds(bounds, frame)
        empty, sound = boxes.judged(box, bounds, empty, self.is_empty)
        bounds = bounds if for_round else boxes.settled(box, bounds, empty, root)
        return Boxes(bounds, frame, empty, sound, local, key)

    def prepare(self, given: Interval, anew: bool) -> tuple[Boxes, list[Any]]:
        """The propagated boxes and what each group makes of them. `anew` reuses nothing."""
        own = self.boxes(given)
        pairs = zip(self.groups, self.unchanged(anew), strict=True)
        return own, [self.prepared(group, own) if old is None else old for group, old in pairs]

    def prepare_round(self, own: Boxes, unchanged: Sequence[Any], max_cuts: int) -> list[Any]:
        """As much of that as one round needs, in a box for each point."""

        def needed(group: TermGroup, old: Any) -> Any:
            if group.family is None or old is not None:
                return old
            is_deferred = self._defers(group.terms, max_cuts)
            return group.terms.deferred() if is_deferred else self.prepared(group, own)

        return [*map(needed, self.groups, unchanged)]

    def unchanged(self, anew: bool) -> list[Any]:
        """What each group has prepared, if that is the same in every box. Else None."""
        pairs = enumerate(self.groups)
        return [None if anew or self._follows(x) else self.at_root[1][k] for k, x in pairs]

    def prepared(self, group: TermGroup, own: Boxes) -> Any:
        box = own.frame if group.terms.on_grid else own.bounds
        return group.terms.prepare(take(box, group.columns()), box)

    @property
    def at_root(self) -> tuple[Boxes, list[Any]]:
        """What `prepare` gives for the model's own box. No traced call may ask for it."""
        return self._at_root()

    @functools.cached_property
    def _at_root(self) -> Resident:
        """It is done once, so it may stay on NumPy when the rounds do not."""
        with running(self.costs.pays(compile_costs.ROOT, 1, is_repeated=False)):
            own, prepared = on_host(self.prepare(self._root(), anew=True))
        pairs = zip(self.groups, prepared, strict=True)
        self._kernels = [x.terms.kernels(None if self._follows(x) else data) for x, data in pairs]
        return Resident((own, prepared))

    @contextlib.contextmanager
    def working(self, task: Task, batch: int, size: int | None = None) -> Iterator[BatchCall]:
        """A call of our own, on the back end that the work so far calls for."""
        with running(self.costs.pays(task, batch, is_repeated=task is compile_costs.NODES)):
            yield BatchCall(size or self.size)

    def separate(
        self, own: Boxes, prepared: Sequence[Any], y: Columns, max_cuts: int, is_root: bool
    ) -> tuple[PaddedCuts, Origins]:
        if is_root:
            prepared = self.only(prepared, lambda group: group.terms.cuts_root)
        kernels, sources, places = self._sources(prepared)
        rest = sources, np.array(places, np.int32), own, y
        if kernels and y.shape[1] == 1 and not xp.is_numpy:
            return scoring.fused(kernels, max_cuts, self.selects_in_float32, *rest)
        is_large = any(scoring.is_scored(x.columns, x.terms, max_cuts) for x in sources)
        if is_large and (xp.is_numpy or (xp.is_eager and xp.on_cpu())):
            return winners.separate(kernels, *rest, max_cuts, self.selects_in_float32)
        every = self.candidates(own, prepared, y, max_cuts, True) or [(scoring.nothing(y), 0)]
        found, places = zip(*every, strict=True)
        return ranking.ranked(max_cuts, list(found), np.array(places, np.int32), own, y)

    def only(self, prepared: Sequence[Any], is_wanted: Callable[[TermGroup], bool]) -> list[Any]:
        """What `candidates` takes to skip the other groups."""
        pairs = zip(self.groups, prepared, strict=True)
        return [data if is_wanted(group) else None for group, data in pairs]

    def candidates(
        self,
        own: Boxes,
        prepared: Sequence[Any],
        y: Columns,
        max_cuts: int,
        normalises: bool = False,
    ) -> list[tuple[ranking.Candidates, int]]:
        """Each separated group's best cuts, and the place of its family. None skips a group."""
        kernels, sources, places = self._sources(prepared)
        rest = y, own.bounds, max_cuts, self.selects_in_float32, normalises
        return [*zip(scoring.candidates(kernels, sources, *rest), places, strict=True)]

    def _sources(self, prepared: Sequence[Any]) -> tuple[tuple, ...]:
        """The separated groups' kernels, what those read, and their families."""
        every = [
            (own, scoring.GroupInput(data, columns(), np.int32(terms.count)), family)
            for (terms, columns, family), own, data in zip(
                self.groups, self._kernels, prepared, strict=True
            )
            if family is not None and data is not None
        ]
        return tuple(zip(*every, strict=True)) or ((), (), ())

    @functools.cached_property
    def enclose(self) -> Subtrees:
        """For the graph's `subtrees`, if it has any."""
        return Subtrees(self.graph.subexprs, self.graph.base, np.array(self.graph.subtrees))

    def first_program(self, given: Interval | None) -> LinearProgram:
        """That of one box or of the root, for which only the seeded groups need be prepared."""
        if given is None and "_at_root" in vars(self):
            return self.linear_program(*self.at_root)
        own = self.boxes(self._root() if given is None else given)
        prepared = [self.prepared(x, own) if x.terms.seeded else None for x in self.groups]
        return self.linear_program(own, prepared)

    def linear_program(self, boxes: Boxes, prepared: Sequence[Any]) -> LinearProgram:
        """The first LP of one box. A group for which `prepared` has None gives no rows."""
        rows, size = [], len(self.names)
        if not (is_empty := np.asarray(boxes.empty)[0]):
            rows += self.grid.rows(boxes.frame, size)
            for (terms, columns, _), own in zip(self.groups, prepared, strict=True):
                if terms.seeded and own is not None:
                    rows.append(first_lp.seed_rows(terms, own, take(boxes.bounds, columns()), size))
        return first_lp.linear_program(
            self.model, self.graph, self.names, boxes.bounds, is_empty, rows
        )

    def extend(self, y: Columns, frame: Interval) -> Columns:
        return self.grid.fill(values.evaluate(self.propagator.schedule(), y), frame)

    def violations(self, y: Columns, frame: Interval) -> Columns:
        defined = values.definitions(self.propagator.schedule(), y)
        distance = xp.abs(y - defined) + xp.abs(y - self.grid.fill(y, frame))
        return xp.where(xp.isnan(distance), xp.inf, distance)

    @functools.cached_property
    def _is_free(self) -> bool:
        """Whether only the variables' bounds limit the columns, so that one sweep is enough."""
        propagator, size = self.propagator, len(self.model.names)
        if len(self.graph.rows) or propagator.whole.any() or self.is_empty:
            return False
        with on_numpy():
            root = np.array(self.root)
            box = BatchCall(boxes.padded_size(self.graph.columns)).box(*root[:, None, :size])
            swept = np.array(propagator.plainly(box, xp.ones(1, bool), 0)[0])[:, : len(root[0]), 0]
            return bool((swept == root).all() and (root[:, propagator.nonzero].prod(0) > 0).all())

    def _defers(self, terms: Terms, max_cuts: int) -> bool:
        is_scored = scoring.is_scored(terms.columns, terms.count, max_cuts)
        return is_scored and terms.deferred() is not None

    def _follows(self, group: TermGroup) -> bool:
        """Whether the group is prepared anew for each box."""
        return self.regrid or not group.terms.on_grid
