"""A local optimum near a point, by Ipopt. It is not proven to be one, and need not be feasible."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from jaxcut._backend import stopping
from jaxcut._backend.types import Float
from jaxcut._cuts.boxes import Box
from jaxcut._model.feasibility import SLACK, slack
from jaxcut._model.model import Model, sign_of
from jaxcut._search import budget as costs
from jaxcut._search.budget import Budget
from jaxcut._search.points.casadi_graph import CasadiGraph, TooLargeError, casadi

Vector = Float[np.ndarray, " variables"]

IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # A user's ipopt.opt is not meant for us.
    "max_iter": 400,
    "mu_strategy": "adaptive",
    "constr_viol_tol": 1e-9,
    "acceptable_constr_viol_tol": 1e-8,
    "bound_relax_factor": 1e-11,
    "honor_original_bounds": "yes",
}
CASADI = {
    "print_time": False,
    "show_eval_warnings": False,
    "inputs_check": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}
# A variable is fixed if its interval is narrower than this share of its values, or of 1.
NARROW = 1e-7
# A point gets a second search if it misses a row by between so many tolerances.
MISSED, MENDED = 0.5, 1000
# A search that is cut short is wasted. So it gets this many steps whatever the budget, and this
# part of the time that is left whatever the phase.
LEAST_STEPS, OVERTIME = 150, 0.2


class LocalSolver:
    """Sets Ipopt up for a model when it is first needed. A model past its limits gets no search."""

    def __init__(self, model: Model, budget: Budget) -> None:
        self._model, self._budget = model, budget

    @np.errstate(all="ignore")
    def descend(self, start: Vector, box: Box, mark: float) -> Vector:
        """The point at which the search ends, within the given bounds on the variables.

        Ipopt passes bounds by a shade, and moving back onto them can miss a row with large
        coefficients. A second search then holds those variables there.
        """
        x = self._optimum(start, box, mark)
        if (is_held := (x == box).any(0)).any() and MISSED < (miss := self._miss(x)) < MENDED:
            again = self._optimum(x, np.where(is_held, x, box), mark)
            return again if self._miss(again) < miss else x
        return x

    def _miss(self, x: Vector) -> float:
        """Of the worst row, in tolerances, with no allowance for the rounding of large terms."""
        if not vars(self).get("_ipopt"):
            return 0.0
        model, bodies = self._model, np.array(self._bodies(x).nonzeros())
        misses = np.array([model.row_lower - bodies, bodies - model.row_upper]) / self._slack
        return SLACK * misses.max(initial=0)

    def _optimum(self, start: Vector, box: Box, mark: float) -> Vector:
        model, x = self._model, np.clip(start, *box)
        is_free = box[1] - box[0] > NARROW * np.maximum(np.abs(x), 1)
        if not is_free.any() or self._budget.is_due or not self._ipopt:
            return x
        lower, upper = np.where(is_free, box, x)
        # Ipopt needs independent equations. A row of fixed variables is none, and it refuses more
        # equations than variables, so those become thin ranges.
        moves = self._pattern @ is_free > 0
        sides = np.where(moves, [model.row_lower, model.row_upper], [[-np.inf], [np.inf]])
        if np.count_nonzero(sides[0] == sides[1]) >= np.count_nonzero(is_free):
            sides += [[-1], [1]] * self._slack
        budget, ends = self._budget, {"lbx": lower, "ubx": upper, "lbg": sides[0], "ubg": sides[1]}
        self._mark = max(mark, budget.spent + LEAST_STEPS * self._step)
        self._until = max(budget.until, budget.later(OVERTIME))
        for _ in range(2):
            found = np.array(self._ipopt[0](x0=x, **ends)["x"].nonzeros())
            stopping.check()
            stats = self._ipopt[0].stats()
            if stats["success"] or stats["return_status"] == "Infeasible_Problem_Detected":
                break
            self._ipopt.reverse()
            if not self._goes_on():
                break
        return np.clip(found, lower, upper) if np.isfinite(found).all() else x

    @functools.cached_property
    def _ipopt(self) -> list[Any]:
        """Two, which change places whenever the first fails.

        The second always regularises. That suits dependent equations, as in pooling, but not cones.
        """
        model = self._model
        with contextlib.suppress(TooLargeError):
            graph = CasadiGraph(model.graph, len(model.names), np.r_[model.objective, model.rows])
            return self._solvers_of(graph)
        return []

    def _solvers_of(self, graph: CasadiGraph) -> list[Any]:
        sign, x, none = sign_of(self._model.sense), graph.x, casadi.SX.sym("p", 0)
        edges = [0, 1, graph.values.numel()]
        objective, bodies = (part.T for part in casadi.horzsplit(graph.values, edges))
        gradient, jacobian = casadi.horzsplit(graph.gradients, edges)
        weight, multipliers = casadi.SX.sym("w"), casadi.SX.sym("y", bodies.numel())
        hessian = graph.hessian(casadi.vertcat(sign * weight, multipliers))

        rows = np.ones(jacobian.nnz()), jacobian.row(), jacobian.colind()
        self._pattern = scipy.sparse.csr_array(rows, jacobian.shape[::-1])
        entries = sum(jacobian.shape) + jacobian.nnz() + (0 if hessian is None else hessian.nnz())
        self._step = costs.IPOPT_STEP + costs.IPOPT_ENTRY * entries
        self._slack, self._bodies = slack(self._model), casadi.Function("bodies", [x], [bodies])
        self._watcher = _watcher_class()(self._goes_on)
        slope = [sign * objective, sign * casadi.densify(gradient)]
        options = CASADI | {
            "iteration_callback": self._watcher,
            "grad_f": casadi.Function("gradient", [x, none], slope),
            "jac_g": casadi.Function("jacobian", [x, none], [bodies, jacobian.T]),
        }
        if hessian is not None:
            inputs = [x, none, weight, multipliers]
            options["hess_lag"] = casadi.Function("hessian", inputs, [hessian])
        own = IPOPT | {"hessian_approximation": "limited-memory" if hessian is None else "exact"}
        problem = {"x": x, "f": slope[0], "g": bodies}
        kinds = (options | {"ipopt": own | {"perturb_always_cd": word}} for word in ("no", "yes"))
        return [casadi.nlpsol("local", "ipopt", problem, each) for each in kinds]

    def _goes_on(self) -> bool:
        self._budget.spend(self._step)
        is_left = self._budget.spent < self._mark and time.monotonic() < self._until
        return is_left and not stopping.is_due()


@functools.cache
def _watcher_class() -> type:
    class Watcher(casadi.Callback):
        """Asks after each of Ipopt's steps whether to go on."""

        def __init__(self, goes_on: Callable[[], bool]) -> None:
            super().__init__()
            self._goes_on = goes_on
            self.construct("watcher", {})

        def get_n_in(self) -> int:
            return casadi.nlpsol_n_out()

        def get_sparsity_in(self, _: int) -> Any:
            return casadi.Sparsity(0, 0)

        def eval(self, _: list) -> list[int]:
            return [int(not self._goes_on())]

    return Watcher
