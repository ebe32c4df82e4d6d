"""`relax`, as users call it."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxcut._backend import meshes
from jaxcut._backend.arguments import check_number
from jaxcut._backend.arithmetic import unflushed
from jaxcut._backend.choice import (
    Meter,
    NeedsJax,
    backend,
    in_dtype_of,
    in_force,
    is_tracer,
    on_host,
    seems_finite,
)
from jaxcut._backend.compiling import compiled
from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import on_jax, xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, ArrayLike, Mesh
from jaxcut._formats.tracing.scalars import NoGraph
from jaxcut._relax import function_plan
from jaxcut._relax.arrays import array_costs
from jaxcut._relax.arrays.array_sides import ArraySides
from jaxcut._relax.derivatives import sweep
from jaxcut._relax.function_plan import Traced
from jaxcut._relax.tangents import Leaves, Relaxation

Method = Literal["auto", "mccormick", "composite", "transport", "arrays"]
Function = Callable[..., Any]
Planned = Traced | ArraySides

# Steps in each value's interval. Beyond four the gap falls slowly, and the time grows like n².
ESTIMATORS: dict[str, int] = {"mccormick": 1, "composite": 4, "transport": 16}
MAX_ESTIMATORS = 64
METHODS = *ESTIMATORS, "arrays", "auto"
# The seconds that NumPy loses on a call, and on each pair of rows of one operation at one point.
CALL_LOSS, ROW_LOSS = 4e-3, 4e-7
# The seconds of compiling McCormick's rules and the others.
COMPILING = 0.7, 3.0


def relax(
    f: Function,
    method: Method = "auto",
    *,
    nodes: int | None = None,
    estimators: Mapping[Function, Function] | None = None,
    bounds: Mapping[Function, tuple[float, float] | Function] | None = None,
    mesh: Mesh | None = None,
) -> Callable[..., Relaxation]:
    """The function `(x, lower, upper, *args)` that relaxes `f(x, *args)` in x, over a box.

    x, `lower` and `upper` have the shape (..., n), and broadcast. The result follows x's dtype. It
    passes through `jit` and `vmap`, and has derivatives in x, in the box and in `args`.

    >>> f = lambda x: x[0] ** 2 * x[1] ** 2
    >>> for method in ("mccormick", "composite", "transport"):
    ...     print(f"{relax(f, method)([1.5, 1.5], 0, 2).under:.2f}")
    2.00
    3.00
    3.26

    Args:
        f: A `jax.numpy` function of one vector, which returns a number or an array.
        method: "composite" gives each intermediate value estimators, and is never weaker than
            "mccormick". "transport" has more of them, and approaches their limit. "arrays"
            keeps f's arrays whole, as `minimize` does. "auto" takes that if f has few variables and
            thousands of terms, or no graph of scalars, and else "composite".
        nodes: For "transport", the number of estimators on each side, from 1 to 64. The default
            is 16. Every number gives a valid relaxation.
        estimators: For some inner functions `g(x, *args)` that f computes, a function
            `(x, lower, upper, *args)` of one point that returns a pair `u, a`. The caller vouches
            that each u is convex in x and at most `min(g, a)` in the box, and that a does not
            depend on x. To estimate g from above, give -g.
        bounds: For some products `g(x, *args)` that f computes, a lower and an upper bound, or a
            function of `*args` that returns them. The result is tighter, and holds on the part of
            the box where they are met.
        mesh: Devices that each relax a share of the batch, as for `Separator`.

    Raises:
        ModelError: On the first call, if f uses an unsupported primitive.
        ValueError: A shape is wrong, an entry is not finite, or bounds are crossed. Under `jit` the
            last two make that point's sides infinite.
    """
    if not callable(f):
        raise TypeError(f"f must be a function, not {type(f).__name__}")
    if method not in METHODS:
        raise ValueError(f"there is no method {method!r}: choose from {', '.join(METHODS)}")
    if nodes is not None and method != "transport":
        raise ValueError(f"nodes is a setting of the method 'transport', not of {method!r}")
    n = ESTIMATORS.get(method, ESTIMATORS["composite"]) if nodes is None else nodes
    check_number("nodes", n, 1, MAX_ESTIMATORS, is_whole=True)
    if not isinstance(estimators, Mapping | None):
        raise TypeError("estimators must be a dict from inner functions to their estimators")
    if not isinstance(bounds, Mapping | None):
        raise TypeError("bounds must be a dict from inner products to their bounds")
    if method == "arrays" and (estimators or bounds):
        raise ValueError("the method 'arrays' takes no estimators and no bounds")
    method = "composite" if method == "auto" and (estimators or bounds) else method
    own = _RelaxedFunction(
        f, method, int(n), dict(estimators or {}), dict(bounds or {}), meshes.checked(mesh)
    )

    def relaxed(x: ArrayLike, lower: ArrayLike, upper: ArrayLike, *args: Any) -> Relaxation:
        return own(x, lower, upper, *_Fixed.split(args))

    return relaxed


class _RelaxedFunction:
    """One function's kernels, and the count of its work."""

    def __init__(
        self, f: Function, method: str, n: int, estimators: dict, bounds: dict, mesh: Mesh | None
    ) -> None:
        self._method = method
        self._known, self._n, self._mesh = (f, estimators, bounds), n, mesh
        self._needs_jax, self._meter = bool(estimators), Meter()
        jitted = compiled(0, is_tuned=False)
        self._kernel, self._tracer = jitted(self._relaxed), jitted(self._traced)

    def __call__(self, x: Any, lower: Any, upper: Any, fixed: "_Fixed", moving: list) -> Relaxation:
        def call() -> Relaxation:
            box = list(map(_array, ("x", "lower", "upper"), (x, lower, upper)))
            result = self._kernel(fixed, moving, *(meshes.placed(self._mesh, own) for own in box))
            # Bad input makes a side infinite, so one cheap pass clears most calls.
            if not seems_finite(result.under):
                _check(*box, *moving)
            return result

        pays = self._meter.has_paid(getattr(x, "shape", None))
        return in_dtype_of(
            x, call, lower, upper, moving, pays=pays, mesh=self._mesh, needs_jax=self._needs_jax
        )

    def _relaxed(self, fixed: "_Fixed", moving: list, *box: Array) -> Relaxation:
        traced = functools.partial(self._for_numpy, box[0].shape) if xp.is_numpy else self._traced
        with xp.settings():
            return _relaxed(functools.partial(traced, fixed, moving), self._n, self._mesh, *box)

    def _traced(self, fixed: "_Fixed", moving: list, x: Any, lower: Any, upper: Any) -> Planned:
        args = fixed.joined(moving)
        if self._method in ESTIMATORS:
            return function_plan.traced(*self._known, x, lower, upper, args)
        size = x.shape[1]

        @functools.cache
        def arrays() -> ArraySides:
            return ArraySides.of(lambda x: self._known[0](x, *args), size, x.dtype)

        if self._method == "auto" and (
            size > array_costs.MAX_VARIABLES
            or array_costs.curved(arrays().function.program) < array_costs.MAX_TERMS
        ):
            with contextlib.suppress(NoGraph):
                return function_plan.traced(*self._known, x, lower, upper, args)
        return arrays()

    def _for_numpy(self, shape: tuple, fixed: "_Fixed", moving: list, *box: Array) -> Planned:
        """JAX still traces f, and computes all that does not depend on x."""
        is_wide, point = xp.precision() == np.float64, np.zeros((1, shape[-1]), box[0].dtype)
        with on_jax(is_eager=False), xp.settings(float64=is_wide):
            found = self._tracer(fixed, moving, point, point, point)
        if isinstance(found, ArraySides):
            program, boxes = found.function.program, len(box[1])
            costs = (
                array_costs.loss(program, shape[-1], boxes, max(boxes, 1)),
                array_costs.compiling(program),
            )
        else:
            work = len(found.plan.operations) * self._n**2 * (1 + len(found.plan.outputs) / 8)
            costs = CALL_LOSS + ROW_LOSS * work * len(box[0]), COMPILING[self._n > 1]
        pays = self._meter.pays(shape, *costs) and backend() == "auto"
        # A parameter is a tracer if f has closed over a value that is being differentiated.
        if pays or any(map(is_tracer, jax.tree.leaves(found))):
            raise NeedsJax
        return on_host(found)


class _Fixed(NamedTuple):
    """The arguments that are no real arrays: integers, masks and options. They are constants."""

    structure: Any
    leaves: tuple[Any, ...]

    @classmethod
    def split(cls, args: tuple) -> tuple["_Fixed", list[Any]]:
        leaves, structure = jax.tree.flatten(args)
        fixed: list[Any] = []
        moving = []
        for leaf in leaves:
            is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
            if isinstance(leaf, float | jax.core.Tracer) or (
                is_array and leaf.dtype.kind not in "biu"
            ):
                moving.append(leaf)
                fixed.append(None)
            elif is_array:
                fixed.append((np.asarray(leaf).tobytes(), leaf.dtype, leaf.shape))
            else:
                fixed.append((leaf, type(leaf)))
        return cls(structure, tuple(fixed)), moving

    def joined(self, moving: list[Array]) -> tuple:
        def restored(leaf: tuple) -> Any:
            return leaf[0] if len(leaf) == 2 else np.frombuffer(*leaf[:2]).reshape(leaf[2])

        rest = iter(moving)
        return self.structure.unflatten(restored(x) if x else next(rest) for x in self.leaves)


def _relaxed(
    planned: Callable[..., Planned], n: int, mesh: Mesh | None, *given: Array
) -> Relaxation:
    x, lower, upper = given
    dtype = xp.promote_types(x.dtype if xp.issubdtype(x.dtype, xp.floating) else float, "f4")
    dtype = in_force(dtype)
    *batch, size = _shape(x, lower, upper)
    is_shared = math.prod(np.broadcast_shapes(lower.shape, upper.shape)[:-1]) == 1

    def rows(end: Array, is_one: bool) -> Array:
        whole = (
            xp.broadcast_to(end.ravel(), (1, size))
            if is_one
            else xp.broadcast_to(end, (*batch, size))
        )
        return whole.astype(dtype).reshape(-1, size)

    # Fused into the sweep, this step can triple the sweep's time.
    box = rows(x, False), *barrier(unflushed(rows(lower, is_shared), rows(upper, is_shared)))
    result = meshes.split(mesh, functools.partial(_relaxed_rows, planned, n), *box)
    return Relaxation(*(field.reshape((*batch, *field.shape[1:])) for field in result))


def _relaxed_rows(
    planned: Callable[..., Planned], n: int, x: Array, lower: Array, upper: Array
) -> Relaxation:
    batch, size = x.shape
    traced = planned(x, lower, upper)
    leaves = Leaves(x, lower, upper)
    result = traced(leaves) if isinstance(traced, ArraySides) else _by_plan(traced, n, leaves)
    shape = (batch, *traced.shape)
    return Relaxation(
        *(side.reshape(shape) for side in result[:2]),
        *(slopes.reshape(*shape, size) for slopes in result[2:]),
    )


def _by_plan(traced: Traced, n: int, leaves: Leaves) -> Relaxation:
    if traced.estimates is None:
        return sweep(traced.plan, n, traced.parameters, leaves)
    (u, a, gradients), size = traced.estimates, leaves.x.shape[1]
    leaves = Leaves(*map(xp.hstack, zip(leaves, (u, a, a), strict=True)))
    result = sweep(traced.plan, n, traced.parameters, leaves)

    def in_variables(slopes: Array) -> Array:
        weights = slopes[..., size:, None]
        return slopes[..., :size] + xp.where(weights == 0, 0, weights * gradients[:, None]).sum(-2)

    return Relaxation(*result[:2], *map(in_variables, result[2:]))


def _shape(x: Array, lower: Array, upper: Array) -> tuple[int, ...]:
    if x.ndim == 0 or x.shape[-1] == 0:
        raise ValueError(f"x has shape {x.shape}, not (..., n) with n at least 1")
    try:
        shape = np.broadcast_shapes(x.shape, lower.shape, upper.shape)
    except ValueError:
        shape = ()
    if shape[-1:] != x.shape[-1:]:
        raise ValueError(
            f"lower and upper have shapes {lower.shape} and {upper.shape}, "
            f"which do not broadcast with x's shape {x.shape}"
        )
    return shape


def _array(label: str, value: Any) -> Any:
    if isinstance(value, jax.Array) and not xp.is_numpy:
        return value
    with contextlib.suppress(TypeError, ValueError):
        if (array := xp.asarray(value)).dtype.kind not in "OSU":
            return array.astype(in_force(array.dtype)) if array.dtype.kind == "f" else array
    raise ValueError(f"{label} must be an array of numbers")


def _check(*arrays: Any) -> None:
    x, lower, upper, *rest = (np.asarray(each) for each in arrays if _is_real(each))
    for label, wrong, fault in (
        ("x", ~np.isfinite(x), "is NaN or infinite"),
        ("lower", ~np.isfinite(lower), "is NaN or infinite, and a relaxation needs a finite box"),
        ("upper", ~np.isfinite(upper), "is NaN or infinite, and a relaxation needs a finite box"),
        ("lower", lower > upper, "exceeds upper"),
        *(("an argument of f", np.isnan(each), "is NaN") for each in rest),
    ):
        if wrong.any():
            raise ValueError(f"{label}{np.argwhere(wrong)[0].tolist() or ''} {fault}")


def _is_real(value: Any) -> bool:
    return not jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended)
