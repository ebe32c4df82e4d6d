"""A region's mixed-integer relaxation: a chain for each base, and its terms on those chains."""

import math
from collections.abc import Mapping

import numpy as np

from jaxcut._backend.outward import Interval
from jaxcut._backend.types import Float, Int
from jaxcut._cuts import compile_costs
from jaxcut._cuts.batches import LANES
from jaxcut._cuts.families.grid import is_divisible
from jaxcut._lp.derived_programs import with_cuts
from jaxcut._lp.program import LinearProgram
from jaxcut._model.graph import PRODUCT
from jaxcut._search.region import Region
from jaxcut._sweeps.enclosures import Subtrees, piece_width
from jaxcut.formulations._chains import Chain, Formulation

# A whole column with at most this many steps takes its values exactly.
MAX_STEPS = 32
# A term's values must stay this small, or a solver's tolerance on z would swamp them.
LARGEST = 1e9
# The most columns in a row that serves as an estimator.
ESTIMATOR_WIDTH = 3
# Facets are sought at this many random points for each cell of a product's grid, up to so many.
SAMPLES, MAX_SAMPLES = 8, 256

# For each base that is divided, which ends of its equal pieces are breakpoints.
Places = Mapping[int, Int[np.ndarray, " breakpoints"]]


def formulated(region: Region, program: LinearProgram, pieces: int) -> Formulation:
    """`program` must hold in the region, and have its lasting columns."""
    return _formulated(region, program, pieces, None)[0]


def completed(region: Region, program: LinearProgram, pieces: int, places: Places) -> LinearProgram:
    """The same with only these bases divided, and with its products' facets as rows."""
    formulation, chains, products = _formulated(region, program, pieces, places)
    program, random = formulation.program, np.random.default_rng(0)
    if not products:
        return program
    count = SAMPLES * max(math.prod(len(chains[i].z) for i in own) for own in products.values())
    points, columns = np.zeros((2, min(count, MAX_SAMPLES), len(program.cost))), [*products]
    for chain in chains.values():
        filled = len(chain.z) * random.random((points.shape[1], 1))
        points[..., chain.z] = np.clip(filled - np.arange(len(chain.z)), 0, 1)
    points[..., columns] = (region.box[:, columns] + [[-1], [1]] * region.widths[columns])[:, None]
    return with_cuts(program, *formulation.cuts(points.reshape(-1, len(program.cost))))


def _formulated(
    region: Region, program: LinearProgram, pieces: int, places: Places | None
) -> tuple[Formulation, dict[int, Chain], dict[int, list[int]]]:
    """With the chain of each base, and the bases of each product that is on two."""
    graph, formulation = region.graph, Formulation(program)
    is_discrete = region.whole & (region.widths <= MAX_STEPS)
    is_usable = is_divisible(region.lower, region.upper)
    # McCormick's planes are exact for a factor with two values.
    is_factor = is_usable & ~(is_discrete & (region.widths == 1))
    products = {
        t: own
        for t in graph.of_kind(PRODUCT)
        if len(own := [graph.base[i] for i in graph.subexprs[t].operands]) == len(set(own))
        and is_factor[own].all()
    }
    functions = [t for t in graph.functions if is_usable[graph.base[t]]]
    if places is None:
        # Beside discrete factors alone, a column's two ends already give the hull.
        divided = {graph.base[t] for t in functions}
        divided |= {base for own in products.values() if not is_discrete[own].any() for base in own}
        places = dict.fromkeys(divided, np.arange(pieces + 1))
    else:
        is_discrete &= np.isin(np.arange(len(is_discrete)), [*places])
        products = {t: own for t, own in products.items() if not places.keys().isdisjoint(own)}
        functions = [t for t in functions if graph.base[t] in places]
    wanted = sorted({*functions, *(i for t in products for i in graph.subexprs[t].operands)})
    if not wanted:
        return formulation, {}, {}
    on_pieces, at_values = _tables(region, wanted, pieces, is_discrete)

    chains, factors = dict[int, Chain](), dict[int, tuple[Chain, np.ndarray]]()
    for k, t in enumerate(wanted):
        base = graph.base[t]
        lower, upper = region.box[:, base]
        index = places.get(base, np.array([0, pieces]))
        a = lower + index * np.asarray(piece_width(Interval(lower, upper), pieces))
        values = _coarser(on_pieces[..., k], index)
        if is_discrete[base]:
            a = np.arange(lower, upper + 1)
            values = at_values[:, k, : len(a)]
        if not (np.abs(values) < LARGEST).all():
            continue
        if base not in chains and is_discrete[base]:
            chains[base] = formulation.discrete(base, a, logarithmic=len(a) > 3)
        elif base not in chains:
            chains[base] = formulation.incremental(base, a)
        factors[t] = chains[base], values
    for t in sorted(factors.keys() & set(functions)):
        formulation.function(t, *factors[t])
    products = {
        t: x for t, x in products.items() if {*graph.subexprs[t].operands} <= factors.keys()
    }
    for t in products:
        formulation.product(t, *(factors[i] for i in graph.subexprs[t].operands))
    terms = {t: chain for t, chain in chains.items() if graph.subexprs[t].operands}
    _add_estimators(formulation, program, terms)
    return formulation, chains, products


@np.errstate(invalid="ignore", over="ignore")
def _coarser(
    values: Float[np.ndarray, "2 pieces+1"], index: Int[np.ndarray, " kept"]
) -> Float[np.ndarray, "2 kept"]:
    """An enclosure on some of its breakpoints. Each chord moves out past those inside it."""
    floors = values * [[1], [-1]]
    chords = [np.interp(np.arange(len(own)), index, own[index]) for own in floors]
    excess = np.pad(np.maximum.reduceat(chords - floors, index[:-1], 1), [(0, 0), (1, 1)])
    return (floors[:, index] - np.maximum(excess[:, :-1], excess[:, 1:])) * [[1], [-1]]


def _tables(
    region: Region, functions: list[int], pieces: int, is_discrete: np.ndarray
) -> tuple[Float[np.ndarray, "2 pieces+1 functions"], Float[np.ndarray, "2 functions values"]]:
    """Enclosures on equal pieces, and bounds at each discrete base's first values."""
    graph, (lower, upper) = region.graph, region.box[:, None]
    with region.engine.working(compile_costs.ENCLOSURE, 1) as call:
        enclose = Subtrees(graph.subexprs, graph.base, np.array(functions))
        on_pieces = np.asarray(enclose(call.box(lower, upper), pieces).values)[..., 0]
        if not is_discrete[[graph.base[t] for t in functions]].any():
            return on_pieces, np.zeros((2, len(functions), 0))
        fixed = np.where(is_discrete, np.minimum(lower + np.arange(LANES)[:, None], upper), 0)
        return on_pieces, np.array(enclose(call.box(fixed, fixed), 1).bounds)


@np.errstate(invalid="ignore")
def _add_estimators(
    formulation: Formulation, program: LinearProgram, chains: dict[int, Chain]
) -> None:
    """A short row whose last column is a term estimates that term (He, Theorem 4.3.1)."""
    A, sides = program.A, program.row_upper
    widths = np.diff(A.indptr)
    for row in np.flatnonzero((widths > 1) & (widths <= ESTIMATOR_WIDTH) & (sides < np.inf)):
        columns, entries = (x[A.indptr[row] : A.indptr[row + 1]] for x in (A.indices, A.data))
        if (chain := chains.get(int(columns.max()))) is None:
            continue
        is_other, own = columns != chain.column, entries[columns.argmax()]
        columns, weights, constant = columns[is_other], -entries[is_other] / own, sides[row] / own
        ends = weights * np.array([program.lower[columns], program.upper[columns]])
        bound = constant + (ends.min(0) if own > 0 else ends.max(0)).sum()
        if chain.breakpoints[1] <= bound <= chain.breakpoints[-2]:
            terms = dict(zip(columns.tolist(), weights.tolist(), strict=True))
            formulation.estimator(chain, terms, constant, bound, over=own > 0)
