"""A function, its parameters and what a user knows of it, as a plan and the arrays it reads."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend.arithmetic import epsilon, larger, or_least
from jaxcut._backend.choice import is_tracer
from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import xp
from jaxcut._backend.pytrees import STATIC, pytree
from jaxcut._backend.types import Array, Float
from jaxcut._formats.tracing import scalars
from jaxcut._model.errors import ModelError
from jaxcut._model.expression import Expression
from jaxcut._model.graph import PRODUCT, SUM, VARIABLE, Registry, Subexpr, ancestry
from jaxcut._model.variable_exponents import of_any_sign
from jaxcut._operators.table import OPERATORS
from jaxcut._relax import plan
from jaxcut._relax.plan import Plan, Weight


class Estimates(NamedTuple):
    u: Float[Array, "batch estimators"]
    a: Float[Array, "#batch estimators"]
    gradients: Float[Array, "batch estimators n"]


@pytree
@dataclasses.dataclass(frozen=True)
class Traced:
    """The plan's leaves are the variables and then the estimators. `shape` is that of f's value."""

    plan: Plan = dataclasses.field(metadata=STATIC)
    parameters: Float[Array, " parameters"]
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    estimates: Estimates | None


class _AsWritten(Registry):
    """A registry with parameters, in which products keep their grouping.

    McCormick's rule on x² * y is at some points weaker than on (x * y) * x.
    """

    def __init__(self, dtype: np.dtype) -> None:
        super().__init__()
        self.variable_power = functools.partial(of_any_sign, dtype=dtype)
        self.parameters: dict[int, None] = {}
        self.arrays: dict[int, tuple[Array, np.ndarray]] = {}

    def may_regroup(self, product: Subexpr) -> bool:
        return any(operand in self.parameters for operand in product.operands)

    def is_product(self, index: int) -> bool:
        """Whether a subexpression is a product in which neither factor is a parameter."""
        return self.subexprs[index].kind == PRODUCT and not self.may_regroup(self.subexprs[index])

    def leaves(self, shape: tuple[int, ...]) -> np.ndarray:
        leaves = np.empty(shape, object)
        for place in np.ndindex(shape):
            subexpr = self.add(Subexpr(VARIABLE, parameter=len(self.subexprs)))
            leaves[place] = Expression(self, [(subexpr, 1.0)])
        return leaves

    def as_parameters(self, array: Array) -> np.ndarray:
        if id(array) not in self.arrays:
            first = len(self.subexprs)
            self.arrays[id(array)] = array, self.leaves(array.shape)
            self.parameters |= dict.fromkeys(range(first, len(self.subexprs)))
        return self.arrays[id(array)][1]


def traced(
    f: Callable[..., Any],
    estimators: dict[Callable[..., Any], Callable[..., Any]],
    bounds: dict[Callable[..., Any], Any],
    x: Float[Array, "batch n"],
    lower: Float[Array, "#batch n"],
    upper: Float[Array, "#batch n"],
    args: tuple,
) -> Traced:
    from jaxcut._formats.tracing import recording  # It imports JAX.

    registry, size = _AsWritten(x.dtype), x.shape[1]
    variables = registry.leaves((size,))

    def unrolled(function: Callable[..., Any], label: str) -> np.ndarray:
        trace = recording.traced(lambda x: function(x, *args), size, x.dtype, label)
        own = recording.array_function([{label: trace}], size, "parameters")
        (found,) = scalars.expressions(own, variables, label, registry.as_parameters)
        return found.reshape(trace.out_avals[0].shape)

    values = unrolled(f, "f")
    outputs = [value.subexpr() for value in values.flat]
    if not outputs:
        raise ModelError("f returns an empty array")
    used = set(ancestry(registry.subexprs, outputs))

    def expression(inner: Callable[..., Any]) -> tuple[Expression, str]:
        label = f"the inner function {getattr(inner, '__name__', inner)}"
        value = unrolled(inner, label)
        if value.size != 1:
            raise ModelError(f"{label} has shape {value.shape}, and must be one number")
        return value.item(), label

    estimated: dict[int, list[tuple[int, float]]] = {}
    parts: list[Estimates] = []
    for inner, estimator in estimators.items():
        value, label = expression(inner)
        subexpr, scale, shift = _find(value, used, label)
        u, a, gradients = _estimates(estimator, label, x, lower, upper, args)
        first = size + sum(part.u.shape[1] for part in parts)
        leaves = range(first, first + u.shape[1])
        estimated.setdefault(subexpr, []).extend((leaf, float(np.sign(scale))) for leaf in leaves)
        parts.append(Estimates(*(y / abs(scale) for y in (u - shift, a - shift, gradients))))

    # With several results, each must also hold where another is undefined.
    limits = list(_domains(registry, used)) if len(outputs) == 1 else []
    limits += [_limit(registry, used, *expression(g), ends, args) for g, ends in bounds.items()]
    floors: dict[int, Array] = {}
    for limit in limits:
        own = limit.floors(x.dtype)
        floors[limit.product] = larger(floors.get(limit.product, own), own)
    places = range(1 + len(registry.parameters), 1 + len(registry.parameters) + 2 * len(floors), 2)
    bounded = {
        subexpr: (Weight(1.0, i), Weight(-1.0, i + 1))
        for subexpr, i in zip(floors, places, strict=True)
    }

    arrays = [
        xp.ones(1),
        *(array.ravel() for array, _ in registry.arrays.values()),
        *floors.values(),
    ]
    parameters = list(registry.parameters)
    return Traced(
        plan.build(registry.subexprs, outputs, range(size), parameters, estimated, bounded),
        xp.concatenate(arrays, dtype=x.dtype),
        values.shape,
        xp.tree_map(lambda *x: xp.concatenate(x, 1), *parts) if parts else None,
    )


class _Limit(NamedTuple):
    """`scale * product + shift` lies between the ends."""

    product: int
    scale: float
    shift: float
    ends: Any

    def floors(self, dtype: Any) -> Float[Array, " 2"]:
        """The product's lower bound and its negative's, rounded down. NaN is no bound."""
        ends, signs = xp.asarray(self.ends, dtype), np.array([1, -1], dtype)
        margin = xp.stop_gradient(4 * epsilon(ends) * (xp.abs(ends) + abs(self.shift)))
        floors = (signs * (ends - self.shift) - margin) / abs(self.scale)
        return or_least(floors if self.scale > 0 else floors[::-1])


def _domains(registry: _AsWritten, used: set[int]) -> Iterator[_Limit]:
    """The products that an operator's domain bounds. A bound of zero adds nothing to the hull."""
    subexprs = registry.subexprs
    for kind, operands, _, parameter in (
        subexprs[i] for i in sorted(used) if subexprs[i].kind >= 0
    ):
        shape, inner = OPERATORS[kind].shape(parameter), subexprs[operands[0]]
        is_affine = inner.kind == SUM and len(inner.operands) == 1
        own = (
            (*inner.operands, *inner.weights, inner.parameter) if is_affine else (operands[0], 1, 0)
        )
        limit = _Limit(*own, (shape.lower, shape.upper))  # type: ignore[call-arg]
        is_bound = any(math.isfinite(end) and end != limit.shift for end in limit.ends)
        if is_bound and registry.is_product(limit.product):
            yield limit


def _limit(
    registry: _AsWritten, used: set[int], inner: Expression, label: str, ends: Any, args: tuple
) -> _Limit:
    terms, shift = inner.flatten()
    if len(terms) != 1 or not terms.keys() <= used or not registry.is_product(*terms):
        raise ModelError(f"{label} is not a product of two factors in f, as written")
    ends = ends(*args) if callable(ends) else ends
    try:
        lower, upper = ends
        is_pair = xp.asarray([lower, upper], float).shape == (2,)
    except (TypeError, ValueError):
        is_pair = False
    if not is_pair:
        raise ModelError(f"the bounds of {label} must be two numbers")
    if not any(is_tracer(end) for end in (lower, upper)) and not float(lower) <= float(upper):
        raise ModelError(f"the bounds of {label} are crossed or NaN")
    return _Limit(*terms.popitem(), shift, [lower, upper])


def _find(inner: Expression, used: set[int], label: str) -> tuple[int, float, float]:
    """A subexpression of f, and the scale and shift that make the inner function of it."""
    for sign in (1.0, -1.0):
        if (subexpr := (sign * inner).subexpr()) in used:
            return subexpr, sign, 0.0
    terms, shift = inner.flatten()
    if len(terms) == 1 and terms.keys() <= used:
        return *terms.popitem(), shift
    raise ModelError(
        f"{label} is not a term, a factor or the argument of an operator in f, as written"
    )


def _estimates(
    estimator: Callable[..., Any], label: str, x: Array, lower: Array, upper: Array, args: tuple
) -> Estimates:
    def pair(x: Array, lower: Array, upper: Array) -> tuple[Array, tuple[Array, Array]]:
        both = estimator(x, lower, upper, *args)
        try:
            u, a = xp.broadcast_arrays(*(xp.asarray(each, x.dtype) for each in both))
        except (TypeError, ValueError):
            raise ModelError(
                f"the estimators of {label} must be a pair u, a of one shape"
            ) from None
        return u.ravel(), (u.ravel(), a.ravel())

    box = (xp.broadcast_to(end, x.shape) for end in (lower, upper))
    gradients, (u, a) = xp.vmap(jax.jacrev(pair, has_aux=True))(x, *box)
    return Estimates(u, a[: len(lower)], gradients)
