"""jaxcut for Pyomo's models. Importing this lets `SolverFactory("jaxcut")` run in this process."""

import math
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from jaxcut._formats import atomic
from jaxcut._formats.pyomo_reader import MISSING, translated
from jaxcut._model.translation import python_language
from jaxcut._search.other_solvers import root_search
from jaxcut._search.other_solvers.strengthen import additions
from jaxcut._search.results import Progress, Status
from jaxcut._search.tree.solve import solve

try:
    import pyomo.environ as pyo
    from pyomo.common.collections import Bunch
    from pyomo.opt import (
        OptSolver,
        SolutionStatus,
        SolverResults,
        SolverStatus,
        TerminationCondition,
    )
except ImportError as error:
    raise ImportError(MISSING) from error

__all__ = ["Solver", "add_cuts"]

_MARK = "Cuts from jaxcut"
# The keywords of Pyomo's solvers that mean nothing to one that writes no file and always takes a
# start.
_IDLE_IN_FACTORY = {"solver_io", "executable", "validate", "name", "doc"}
_IDLE_IN_SOLVE = {
    *("keepfiles", "solnfile", "solver_io", "io_options", "writer_config", "file_determinism"),
    *("symbolic_solver_labels", "skip_trivial_constraints", "output_fixed_variable_bounds"),
    *("warmstart", "warmstart_file", "suffixes", "select", "save_results", "report_timing"),
    *("available", "use_signal_handling"),
}
_ENDINGS = {
    Status.OPTIMAL: (SolverStatus.ok, TerminationCondition.optimal),
    Status.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.TIME_LIMIT: (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    Status.NODE_LIMIT: (SolverStatus.aborted, TerminationCondition.maxEvaluations),
    Status.INTERRUPTED: (SolverStatus.aborted, TerminationCondition.userInterrupt),
    Status.STALLED: (SolverStatus.warning, TerminationCondition.minStepLength),
    Status.CUTOFF: (SolverStatus.warning, TerminationCondition.minFunctionValue),
    Status.UNBOUNDED: (SolverStatus.warning, TerminationCondition.other),
}


def add_cuts(
    model: Any,
    *,
    keep: root_search.Keep = "feasible",
    effort: float = 1,
    time_limit: float | None = None,
) -> Any:
    """Add what `jaxcut.strengthen` finds as the block `model.jaxcut`, and change nothing else.

    The block holds for the model as it is now. After changing a parameter, a bound or a constraint,
    call this again, which replaces the block, or remove it with `del model.jaxcut`.
    """
    budget = root_search.budget_for(keep, effort, time_limit)
    earlier = getattr(model, "jaxcut", None)
    if earlier is not None and getattr(earlier, "doc", None) != _MARK:
        raise ValueError("the model has a component named jaxcut, which add_cuts did not make")
    own, variables = translated(model, without=earlier)
    found = additions(own, keep, effort, budget)
    if earlier is not None:
        model.del_component(earlier)
    model.jaxcut = block = pyo.Block(doc=_MARK)
    block.columns, block.rows = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
    block.bounds = pyo.Constraint(pyo.Any)

    def variable(name: str, lower: float, upper: float) -> Any:
        block.columns[name].bounds = lower, upper
        return block.columns[name]

    def row(body: Any, lower: float, upper: float) -> tuple:
        ends = (x if math.isfinite(x) else None for x in (lower, upper))
        return (body, lower) if lower == upper else (next(ends), body, next(ends))

    for i, (lower, upper) in enumerate(found.box.T[: len(variables)].tolist()):
        if lower > own.lower[i] or upper < own.upper[i]:
            block.bounds[own.names[i]] = row(variables[i], lower, upper)
    language = python_language(pyo)
    for name, *rest in found.stated(variables, found.made(variable), language):
        block.rows[name] = row(*rest)
    return block


@pyo.SolverFactory.register("jaxcut", doc="Global optima of nonconvex models, by jaxcut")
class Solver:
    """`options` are the arguments of `jaxcut.solve`."""

    name = "jaxcut"

    def __init__(self, options: dict[str, Any] | None = None, **others: Any) -> None:
        _check_idle(others, _IDLE_IN_FACTORY)
        self.options = Bunch(**options or {})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: str | dict[str, Any]) -> None:
        """From a dict, or from words like "gap=1e-3 time_limit=60"."""
        self.options.update(_as_dict(options))

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in version("jaxcut").split(".")[:3])

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        options: dict[str, Any] | None = None,
        options_string: str = "",
        solver_options: dict[str, Any] | None = None,
        logfile: str | None = None,
        raise_exception_on_nonoptimal_result: bool = False,
        **others: Any,
    ) -> Any:
        """Pyomo's `SolverResults`, with the objective and the bound in its `problem`.

        The variables' values are the start. Pyomo's keywords about files, labels, suffixes and
        starts are accepted, and do nothing.
        """
        _check_idle(others, _IDLE_IN_SOLVE)
        start, (own, variables) = time.monotonic(), translated(model)
        log: list[str] = []

        def show(progress: Progress) -> None:
            log.append(f"{progress}\n")
            print(log[-1] if tee else "", end="")

        given: dict[str, Any] = {
            "time_limit": timelimit,
            "on_progress": show if tee or logfile else None,
        }
        given |= {**self.options, **(options or {}), **(solver_options or {})}
        given |= _as_dict(options_string)
        if isinstance(limit := given["time_limit"], int | float) and limit > 0:
            given["time_limit"] = max(limit - (time.monotonic() - start), 0)
        result = solve(own, **given)
        if logfile is not None:
            atomic.replace({Path(logfile): "".join([*log, f"{result}\n"]).encode()})
        if raise_exception_on_nonoptimal_result and result.status is not Status.OPTIMAL:
            raise RuntimeError(f"jaxcut ended with the status {result.status}")
        results, is_least = SolverResults(), own.sense == "min"
        solver, problem = results.solver, results.problem
        solver.name, solver.time = "jaxcut", result.seconds
        solver.status, solver.termination_condition = _ENDINGS[result.status]
        solver.message = f"{result.status} after {result.nodes} nodes"
        best = (math.inf if is_least else -math.inf) if result.x is None else result.objective
        problem.lower_bound, problem.upper_bound = (result.bound, best)[:: 1 if is_least else -1]
        problem.number_of_variables, problem.number_of_constraints = len(own.names), len(own.rows)
        problem.sense = pyo.minimize if is_least else pyo.maximize
        values = [] if result.x is None else result.x.tolist()
        if load_solutions:
            for variable, value in zip(variables, values, strict=False):
                variable.set_value(value, skip_validation=True)
        elif values:
            solution, is_best = results.solution.add(), result.status is Status.OPTIMAL
            solution.status = SolutionStatus.optimal if is_best else SolutionStatus.feasible
            solution._cuid = False
            solution.variable.update(
                {k: {"Value": x} for k, x in zip(own.names, values, strict=True)}
            )
        return results


def _as_dict(options: str | dict[str, Any]) -> dict[str, Any]:
    return OptSolver._options_string_to_dict(options) if isinstance(options, str) else options


def _check_idle(given: dict[str, Any], allowed: set[str]) -> None:
    if unknown := given.keys() - allowed:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
