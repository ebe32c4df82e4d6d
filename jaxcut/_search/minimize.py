"""`minimize`: the global minimum of a JAX function, called as in `scipy.optimize`."""

import contextlib
import dataclasses
import inspect
import math
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxcut._backend import meshes
from jaxcut._backend.arguments import check_number
from jaxcut._backend.imports import jax
from jaxcut._backend.types import Float, Mesh
from jaxcut._formats.scipy_style import Variables
from jaxcut._formats.tracing.traced_model import trace
from jaxcut._model.errors import ModelError
from jaxcut._relax.arrays import array_costs
from jaxcut._search.arrays.array_search import MEMORY, ArrayOptions, ArraySearch
from jaxcut._search.arrays.level_boxes import level_boxes
from jaxcut._search.budget import Budget
from jaxcut._search.nodes.node_batch import Rule
from jaxcut._search.results import SolveResult, Status, Verification

MESSAGES = {
    Status.OPTIMAL: "The global minimum is proven to within the gap.",
    Status.INFEASIBLE: "It is proven that no point meets the constraints where f is defined.",
    Status.TIME_LIMIT: "The time limit was reached before the gap closed.",
    Status.NODE_LIMIT: "The node limit was reached before the gap closed.",
    Status.INTERRUPTED: "The search was stopped before the gap closed.",
    Status.STALLED: "The gap stays open in a box too narrow to split. f may have a jump there.",
    Status.UNBOUNDED: "f has no finite bound in some box. It may have a pole, or fall for ever.",
}


@dataclasses.dataclass(frozen=True, eq=False)
class MinimizeResult:
    """The best point that was found, and a proven bound on the minimum.

    Attributes:
        x, fun: The point, in the structure of the bounds, and f there. Without one, None and inf.
        success: Whether the gap is closed, which proves `fun` the global minimum to within it.
        bound, gap, nodes, seconds: As in `SolveResult`.
        names: One for each variable, in the order of `boxes` and `ranges`.
        boxes: If `within` was given, they hold every feasible point that is so near the minimum.
        ranges: The least and the greatest value of each variable in those boxes.
    """

    x: Any
    fun: float
    success: bool
    message: str
    status: Status
    bound: float
    gap: float
    nodes: int
    seconds: float
    names: tuple[str, ...] = dataclasses.field(repr=False)
    boxes: Float[np.ndarray, "boxes variables 2"] | None = dataclasses.field(
        default=None, repr=False
    )
    ranges: Float[np.ndarray, "variables 2"] | None = None
    verification: Verification | None = None


def minimize(
    f: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    constraints: Any = (),
    *,
    x0: Any = None,
    integrality: Any = False,
    gap: float = 1e-4,
    time_limit: float | None = None,
    node_limit: int | None = None,
    callback: Callable[..., Any] | None = None,
    within: float | None = None,
    memory: float = MEMORY,
    mesh: Mesh | None = None,
    verify: bool = False,
    branching: str | Rule | None = None,
) -> MinimizeResult:
    """Find the global minimum of `f(x, *args)`, and prove it. It computes in float64.

    >>> import jax.numpy as jnp
    >>> result = minimize(lambda x: jnp.sum(x**2 / 10 - jnp.cos(3 * x - 1)), [(-5, 5), (-5, 5)])
    >>> print(result.success, result.x.round(2), f"{result.fun:.3f}")
    True [0.33 0.33] -1.978

    Args:
        f: A `jax.numpy` function that returns one number.
        bounds: A `(lower, upper)` pair for each entry of a vector x, or `scipy.optimize.Bounds`.
            If x is a pytree, a pytree of pairs of arrays, or a pair of pytrees.
        args: f's other arguments.
        constraints: One or several of SciPy's: `LinearConstraint`, `NonlinearConstraint`, or a dict
            whose "type" is "eq" or "ineq", for `fun(x) >= 0`. Or `(g, lower, upper)`.
        x0: A point to search from first. The proof does not need one.
        integrality: True for the variables that are integers, in the structure of x.
        gap, time_limit, node_limit: As for `solve`. Ctrl-C also returns the result so far.
        callback: Called after each batch of steps with the best x, or with the result so far if its
            parameter is named `intermediate_result`. It stops the search by returning True or by
            raising `StopIteration`.
        within: Also return `boxes` around all points at which f is within this of its minimum.
        memory: The bytes of open boxes, beyond which the search goes depth first.
        mesh: Devices that each bound a share of a batch.
        verify: Test a sample of the boxes' bounds in exact arithmetic.
        branching: A rule or a `Policy`, as for `solve`.

    Raises:
        ModelError: A function uses what is not supported, or needs finite bounds and lacks one.
    """
    check_number("gap", gap, 0, 1)
    check_number("node_limit", 1 if node_limit is None else node_limit, 1, is_whole=True)
    check_number("within", 0 if within is None else within, 0, np.finfo(float).max)
    check_number("memory", memory, 0, 2**62)
    budget, mesh = Budget(time_limit), meshes.checked(mesh, time_limit)
    for name, function in (("f", f), ("callback", callback or print)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    variables, args = Variables.of(bounds, x0), args if isinstance(args, tuple) else (args,)
    starts = [] if x0 is None else [variables.vector(x0, "x0")]
    integer = variables.vector(False if integrality is None else integrality, "integrality")
    with _explained():
        model = trace(
            lambda x: f(variables.tree(x), *args),
            variables.lower,
            variables.upper,
            variables.rows(constraints),
            integer=integer.astype(bool) if np.isin(integer, (0, 1)).all() else integer,
            names=variables.names,
        )
    report = callback and _reporter(callback, lambda: _result(search.thread.latest, variables))
    search: Any
    options = ArrayOptions(gap, node_limit or math.inf, None, mesh, starts, memory=memory)
    needs_arrays = within is not None or verify
    suits_arrays = needs_arrays or array_costs.suits(model, None if model.row_names else 0)
    if branching is not None or not suits_arrays:
        from jaxcut._search.tree import solve as tree  # Few calls need all that it imports.

        rule = tree.DEFAULT_RULE if branching is None else tree.rule_of(branching)
        if (decider := tree.on_arrays(rule)) is None and needs_arrays:
            raise ValueError(f"a search with `within` or `verify` {tree.ARRAY_RULES}")
        if decider is None or not suits_arrays:
            own = tree.TreeOptions(
                gap, options.node_limit, None, mesh, starts, rule=rule, is_proven=True
            )
            search = tree.TreeSearch(model, own, budget, report)
            return _result(search.solve(), variables)
        options = dataclasses.replace(options, decider=decider)
    search = ArraySearch(model, options, budget, report)
    result = _result(search.solve(), variables)
    if within is not None:
        least = math.inf if result.status is Status.INTERRUPTED else result.fun
        boxes = level_boxes(search, least, within).swapaxes(1, 2)
        ranges = np.c_[boxes[..., 0].min(0, initial=np.inf), boxes[..., 1].max(0, initial=-np.inf)]
        result = dataclasses.replace(result, boxes=boxes, ranges=ranges, seconds=budget.seconds)
    if verify:
        from jaxcut._search.arrays.box_tests import verified  # It imports Arb.

        result = dataclasses.replace(result, verification=verified(search, result.bound))
    return result


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """A function that was written for SciPy often needs its variables' values."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        frames = traceback.extract_tb(error.__traceback__)
        folders = (
            Path(jax.errors.__file__).parent,
            Path(np.__file__).parent,
            Path(__file__).parents[1],
        )
        *_, own = frames[0], *(x for x in frames if not {*folders} & {*Path(x.filename).parents})
        raise ModelError(
            f"the line {own.filename}:{own.lineno} needs the value of a variable, which a trace "
            "lacks: use jax.numpy in place of NumPy or math, and where in place of if"
        ) from error


def _result(found: SolveResult, variables: Variables) -> MinimizeResult:
    return MinimizeResult(
        x=None if found.x is None else variables.tree(found.x.copy()),
        fun=math.inf if found.objective is None else found.objective,
        success=found.status is Status.OPTIMAL,
        message=MESSAGES[found.status],
        status=found.status,
        bound=found.bound,
        gap=found.gap,
        nodes=found.nodes,
        seconds=found.seconds,
        names=tuple(variables.names),
    )


def _reporter(callback: Callable[..., Any], latest: Callable[[], MinimizeResult]) -> Callable:
    """A search returns what it has when its caller's thread is interrupted."""
    try:
        wants_all = "intermediate_result" in inspect.signature(callback).parameters
    except ValueError:
        wants_all = False

    def report(_: object) -> None:
        now = dataclasses.replace(latest(), message="The search is running.")
        try:
            answer = (
                callback(intermediate_result=now)
                if wants_all
                else now.x is not None and callback(now.x)
            )
        except StopIteration:
            answer = True
        if getattr(answer, "dtype", type(answer)) in (bool, np.bool_) and answer:
            raise KeyboardInterrupt

    return report
