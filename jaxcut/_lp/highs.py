"""One HiGHS instance, spoken to in the program's own units. Nothing it says is proven."""

import enum
import math
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxcut._backend.imports import deferred
from jaxcut._backend.types import Bool, Float, Int
from jaxcut._lp.program import LinearProgram
from jaxcut._lp.scaling import Scaler

if TYPE_CHECKING:
    import highspy
else:
    highspy = deferred("highspy")

Options = Mapping[str, bool | int | float | str]

OPTIONS: Options = {
    "output_flag": False,
    "threads": 1,
    "parallel": "off",
    "small_matrix_value": 1e-12,  # The least that HiGHS allows. It drops smaller entries.
    "ipm_iteration_limit": 300,  # The interior point method converges in tens, or never.
}
# From a given basis, steepest-edge weights would cost a solve for each row before the first pivot.
RESTART: Options = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}
# From this many rows, a cold solve by the interior point method is seldom much slower than by the
# simplex method, and often four times as fast. It takes as long as about this many iterations.
LARGE_ROWS, LARGE_ITERATIONS = 10_000, 4000
INTERIOR: Options = {"solver": "ipm"}
# Simplex iterations allowed: a constant, and a number for each row and column. A cold solve
# seldom needs three for each, so a warm one that needs more than one has lost its advantage.
BASE_ITERATIONS, WARM_ITERATIONS, COLD_ITERATIONS = 1000, 1, 50
# With sides near 1e19, the simplex method can loop without iterating. So an LP fails after these
# seconds, and these for each row and column of each iteration, which is far more than any needs.
STALL_SECONDS, ITERATION_SECONDS = 2.0, 1e-6


class Outcome(enum.Enum):
    """How a solve ended."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time_limit"
    FAILED = "failed"


# By the names of HiGHS's statuses.
_OUTCOMES = {
    "kOptimal": Outcome.OPTIMAL,
    "kInfeasible": Outcome.INFEASIBLE,
    "kUnbounded": Outcome.UNBOUNDED,
    "kTimeLimit": Outcome.TIME_LIMIT,
}
_BOUNDED = "kOptimal", "kTimeLimit", "kSolutionLimit", "kInterrupt"


class Claim(NamedTuple):
    """What HiGHS says. With INFEASIBLE, `duals` is a ray. Duals that it lacks are zero."""

    status: Outcome
    point: Float[np.ndarray, " columns"] | None
    duals: Float[np.ndarray, " rows"]


class MipState(NamedTuple):
    """A search with integers so far. `point` is given only when it is new."""

    bound: float
    objective: float
    nodes: int
    point: Float[np.ndarray, " columns"] | None


class Highs:
    """A scaled copy of a minimisation in HiGHS. Once HiGHS refuses a change, every run fails.

    Attributes:
        work: The simplex iterations of all runs, each counted as the size of its program.
    """

    def __init__(self, program: LinearProgram, scaler: Scaler, options: Options) -> None:
        self.scaler, self.work = scaler, 0
        self._scaling = scaler(program)
        self._row_factors = np.zeros(0)
        self._intact = True
        self._warm = self._has_integers = False
        self._highs = _instance(options)
        lower, upper = self._scaling.columns(program)
        # HiGHS ignores the rows of a program without columns, so it gets a spare one, fixed at 0.
        self._check(self._highs.addVars(len(lower) + 1, np.r_[lower, 0.0], np.r_[upper, 0.0]))
        self.set_cost(program.cost)
        self.add_rows(program.A, program.row_lower, program.row_upper)

    @property
    @np.errstate(all="ignore")
    def cost_unit(self) -> Float[np.ndarray, " columns"]:
        """The cost of each column that HiGHS sees as 1."""
        return 1 / self._cost_factor / self._scaling.unit

    @np.errstate(all="ignore")
    def set_cost(self, cost: Float[np.ndarray, " columns"]) -> None:
        self._cost_factor = self._scaling.cost_factor(cost)
        scaled = cost * self._scaling.unit * self._cost_factor
        self._intact &= bool(np.isfinite(scaled).all())
        if self._intact:
            columns = np.arange(len(cost), dtype=np.int32)
            self._check(self._highs.changeColsCost(len(cost), columns, scaled))

    def require_whole(self, mask: Bool[np.ndarray, " columns"]) -> None:
        """The scaling must keep these columns' units, and shift them by whole numbers."""
        columns = np.flatnonzero(mask).astype(np.int32)
        self._has_integers = True
        kinds: Any = np.full(len(columns), highspy.HighsVarType.kInteger)
        self._check(self._highs.changeColsIntegrality(len(columns), columns, kinds))

    def add_rows(self, A: scipy.sparse.csr_array, lower: np.ndarray, upper: np.ndarray) -> None:
        A, lower, upper, factors = self._scaling.rows(A, lower, upper)
        self._row_factors = np.r_[self._row_factors, factors]
        self._intact &= bool(np.isfinite(A.data).all())
        if self._intact:
            starts, indices = A.indptr.astype(np.int32), A.indices.astype(np.int32)
            self._check(
                self._highs.addRows(len(lower), lower, upper, A.nnz, starts, indices, A.data)
            )

    def remove_rows(self, mask: Bool[np.ndarray, " rows"]) -> None:
        self._row_factors = self._row_factors[~mask]
        if self._intact:
            rows = np.flatnonzero(mask).astype(np.int32)
            self._check(self._highs.deleteRows(len(rows), rows))

    @np.errstate(all="ignore")
    def run(self, deadline: float) -> Claim:
        """Solve from the last basis, if there is one, until `time.monotonic()` is `deadline`."""
        rows, columns = len(self._row_factors), len(self._scaling.unit)
        if not self._intact and time.monotonic() < deadline:
            return Claim(Outcome.FAILED, None, np.zeros(rows))
        (status, point, duals), work = _run(
            self._highs, rows, columns, self._warm, deadline, self._has_integers
        )
        _configure(self._highs, {"solver": "choose"})
        self._warm, self.work = True, self.work + work
        duals = (
            duals * self._row_factors / (1 if status is Outcome.INFEASIBLE else self._cost_factor)
        )
        if point is not None:
            point = self._scaling.shift + self._scaling.unit * point[:-1]
        if point is not None and not np.isfinite(point).all():
            point = None
        return Claim(status, point, np.where(np.isfinite(duals), duals, 0.0))

    def tree(self) -> tuple[float, Float[np.ndarray, "found columns"]]:
        """After a run with integers, its bound without offset or shift, and its saved points."""
        highs: Any = self._highs
        found = [each.col_value[:-1] for each in highs.getSavedMipSolutions()]
        shift, unit = self._scaling.shift, self._scaling.unit
        is_known = self._intact and highs.getModelStatus().name in _BOUNDED
        bound = highs.getInfo().mip_dual_bound / self._cost_factor if is_known else -np.inf
        return float(bound), shift + unit * np.reshape(found, (-1, len(unit)))

    def search(
        self,
        offset: float,
        start: np.ndarray | None,
        deadline: float,
        goes_on: Callable[[MipState], bool],
    ) -> MipState:
        """A run with integers. Its scaling must shift nothing.

        A start has all columns: HiGHS would report the bounds of its search for the others.
        `goes_on` is asked at each better point and between nodes. What it raises ends the run.
        """
        highs: Any = self._highs
        improving = int(highspy.cb.HighsCallbackType.kCallbackMipImprovingSolution)
        unit, factor, errors = self._scaling.unit, self._cost_factor, list[BaseException]()

        def state(bound: float, objective: float, nodes: int, point: Any = None) -> MipState:
            point = None if point is None else unit * np.array(point)[:-1]
            bound, objective = (float(x / factor + offset) for x in (bound, objective))
            return MipState(min(bound, objective), objective, max(nodes, 0), point)

        def ask(event: Any) -> None:
            now, has_point = event.data_out, event.callback_type == improving
            # With a point from presolve or from a heuristic's own MIP, the bound means nothing.
            bound, point = (
                (-math.inf, now.mip_solution) if has_point else (now.mip_dual_bound, None)
            )
            try:
                own = state(bound, now.mip_primal_bound, now.mip_node_count, point)
                event.interrupt((bool(errors) or not goes_on(own)) and not has_point)
            except BaseException as error:
                errors.append(error)

        if start is not None:
            every = np.arange(len(unit) + 1, dtype=np.int32)
            highs.setSolution(len(every), every, np.r_[start / unit, 0])
        highs.cbMipImprovingSolution.subscribe(ask)
        highs.cbMipInterrupt.subscribe(ask)
        has_run = self._intact and time.monotonic() < deadline
        status = self.run(deadline).status
        highs.clearCallbacks()
        if errors:
            raise errors[0]
        info, name = highs.getInfo(), highs.getModelStatus().name
        if status is Outcome.INFEASIBLE:
            return state(math.inf, math.inf, info.mip_node_count)
        if not has_run or name not in _BOUNDED:
            return state(-math.inf, math.inf, 0)
        return state(info.mip_dual_bound, info.objective_function_value, info.mip_node_count)

    def tableau(self, columns: Int[np.ndarray, " wanted"]) -> Float[np.ndarray, "basic rows"]:
        """For each of these columns that is basic, the multiples of the rows that isolate it."""
        highs: Any = self._highs
        status, basic = highs.getBasicVariables()
        if status == highspy.HighsStatus.kError or not self._intact:
            return np.zeros((0, len(self._row_factors)))
        places = np.nonzero(columns[:, None] == np.asarray(basic))[1].tolist()
        found = map(highs.getBasisInverseRow, places)
        rows = [row for status, row in found if status != highspy.HighsStatus.kError]
        return np.reshape(rows, (len(rows), len(self._row_factors))) * self._row_factors

    def _check(self, status: "highspy.HighsStatus") -> None:
        self._intact &= status != highspy.HighsStatus.kError


class Restarts:
    """One instance for many scaled programs of one shape. `work` is as in `Highs`."""

    def __init__(self) -> None:
        self._highs: Any = _instance(RESTART)
        self.work = 0

    def run(
        self,
        cost: Float[np.ndarray, " columns"],
        ends: Sequence[np.ndarray],
        matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
        basis: Any,
        deadline: float,
    ) -> tuple[Claim, Any]:
        """The claim and the last basis, from an earlier one or None.

        `ends` are the columns' bounds and the rows' sides. `matrix` has the rows' starts, columns
        and entries.
        """
        highs, rows, columns = self._highs, len(ends[2]), len(cost)
        header = columns, rows, len(matrix[2]), int(highspy.MatrixFormat.kRowwise), 1, 0.0
        status = highs.passModel(*header, cost, *ends, *matrix, np.zeros(columns, np.int32))
        if status == highspy.HighsStatus.kError or not np.isfinite(matrix[2]).all():
            return Claim(Outcome.FAILED, None, np.zeros(rows)), None
        if basis is not None:
            highs.setBasis(basis)
        claim, work = _run(highs, rows, columns, basis is not None, deadline)
        self.work += work
        return claim, highs.getBasis() if claim.status is Outcome.OPTIMAL else None


def _instance(options: Options) -> "highspy.Highs":
    highs = highspy.Highs()
    _configure(highs, {**OPTIONS, **options})
    # All instances in a thread share one pool, and HiGHS refuses to run if another made it with a
    # different size. Zero joins that pool, and the serial simplex leaves it idle.
    if highs.run() == highspy.HighsStatus.kError:
        _configure(highs, {"threads": 0})
    return highs


def _configure(highs: "highspy.Highs", options: Options) -> None:
    for name, value in options.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise RuntimeError(f"HiGHS does not accept the option {name} = {value!r}")


def _run(
    highs: Any, rows: int, columns: int, is_warm: bool, deadline: float, has_integers: bool = False
) -> tuple[Claim, int]:
    """The claim in HiGHS's own units, and the work that it took."""
    duals, size = np.zeros(rows), rows + columns
    if (seconds := deadline - time.monotonic()) <= 0:
        return Claim(Outcome.TIME_LIMIT, None, duals), 0
    iterations = BASE_ITERATIONS + size * (WARM_ITERATIONS if is_warm else COLD_ITERATIONS)
    if is_warm and rows >= LARGE_ROWS:
        iterations = LARGE_ITERATIONS
    patience = math.inf if has_integers else STALL_SECONDS + ITERATION_SECONDS * iterations * size
    limits = {
        "time_limit": highs.getRunTime() + min(seconds, patience),  # Its clock adds up all runs.
        "simplex_iteration_limit": min(iterations, highspy.kHighsIInf),
    }
    _configure(highs, limits)
    if highs.run() == highspy.HighsStatus.kError:
        return Claim(Outcome.FAILED, None, duals), 0
    simplex, interior = (highs.getInfoValue(f"{x}_iteration_count")[1] for x in ("simplex", "ipm"))
    work = (max(simplex, 0) + LARGE_ITERATIONS * (interior > 0 and rows >= LARGE_ROWS)) * size
    status = _OUTCOMES.get(highs.getModelStatus().name, Outcome.FAILED)
    if status is Outcome.TIME_LIMIT and patience < seconds:
        return Claim(Outcome.FAILED, None, duals), work
    if status is Outcome.INFEASIBLE and not has_integers:
        # If presolve found the infeasibility, this call solves again to get a ray.
        returned, found, ray = highs.getDualRay()
        is_found = found and returned != highspy.HighsStatus.kError
        return Claim(status, None, np.asarray(ray) if is_found else duals), work
    solution = highs.getSolution()
    point = np.array(solution.col_value) if solution.value_valid else None
    return Claim(status, point, np.array(solution.row_dual) if solution.dual_valid else duals), work


def optimum_of_file(path: Path, deadline: float) -> float:
    """Of a file's LP, or NaN. Presolve may call a thin one infeasible, so it is then turned off."""
    for presolve in ("choose", "off"):
        highs = highspy.Highs()
        highs.silent()
        if highs.readModel(str(path)) != highspy.HighsStatus.kOk:
            break
        highs.setOptionValue("presolve", presolve)
        highs.setOptionValue("solve_relaxation", True)
        highs.setOptionValue("time_limit", max(deadline - time.monotonic(), 0.0))
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            return highs.getObjectiveValue()
    return math.nan
