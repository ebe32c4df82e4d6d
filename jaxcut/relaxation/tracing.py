"""A function, its parameters and a user's estimators, as a plan and the arrays that it reads."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcut.formats.tracing.interpreter import Interpreter
from jaxcut.model.errors import ModelError
from jaxcut.model.expression import Expression
from jaxcut.model.graph import VARIABLE, Node, Registry, ancestry
from jaxcut.relaxation import plan
from jaxcut.relaxation.plan import Plan


class Estimates(NamedTuple):
    u: Float[Array, "batch estimators"]
    a: Float[Array, "#batch estimators"]
    gradients: Float[Array, "batch estimators n"]


class Traced(NamedTuple):
    """The plan's leaves are the variables and then the estimators. `shape` is that of f's value."""

    plan: Plan
    parameters: Float[Array, " parameters"]
    shape: tuple[int, ...]
    estimates: Estimates | None


class _AsWritten(Registry):
    """A registry with parameters, in which products keep their grouping.

    McCormick's rule on x² * y is at some points weaker than on (x * y) * x.
    """

    def __init__(self) -> None:
        super().__init__()
        self.parameters: dict[int, None] = {}
        self.arrays: dict[int, tuple[Array, np.ndarray]] = {}

    def may_regroup(self, product: Node) -> bool:
        return any(operand in self.parameters for operand in product.operands)

    def leaves(self, shape: tuple[int, ...]) -> np.ndarray:
        leaves = np.empty(shape, object)
        for place in np.ndindex(shape):
            node = self.add(Node(VARIABLE, parameter=len(self.nodes)))
            leaves[place] = Expression(self, [(node, 1.0)])
        return leaves

    def as_parameters(self, array: Array) -> np.ndarray:
        if id(array) not in self.arrays:
            first = len(self.nodes)
            self.arrays[id(array)] = array, self.leaves(array.shape)
            self.parameters |= dict.fromkeys(range(first, len(self.nodes)))
        return self.arrays[id(array)][1]


def traced(
    f: Callable[..., Any],
    estimators: dict[Callable[..., Any], Callable[..., Any]],
    x: Float[Array, "batch n"],
    lower: Float[Array, "#batch n"],
    upper: Float[Array, "#batch n"],
    args: tuple,
) -> Traced:
    registry, size = _AsWritten(), x.shape[1]
    variables, interpreter = registry.leaves((size,)), Interpreter(registry, registry.as_parameters)
    values = interpreter.call(lambda x: f(x, *args), variables, x.dtype, "f")
    outputs = [value.node() for value in values.flat]
    if not outputs:
        raise ModelError("f returns an empty array")
    used = set(ancestry(registry.nodes, outputs))

    estimated: dict[int, list[tuple[int, float]]] = {}
    parts: list[Estimates] = []
    for inner, estimator in estimators.items():
        label = f"the inner function {getattr(inner, '__name__', inner)}"
        value = interpreter.call(lambda x, g=inner: g(x, *args), variables, x.dtype, label)
        if value.size != 1:
            raise ModelError(f"{label} has shape {value.shape}, and must be one number")
        node, scale, shift = _find(value.item(), used, label)
        u, a, gradients = _estimates(estimator, label, x, lower, upper, args)
        first = size + sum(part.u.shape[1] for part in parts)
        leaves = range(first, first + u.shape[1])
        estimated.setdefault(node, []).extend((leaf, float(np.sign(scale))) for leaf in leaves)
        parts.append(Estimates(*(y / abs(scale) for y in (u - shift, a - shift, gradients))))

    arrays = [jnp.ones(1), *(array.ravel() for array, _ in registry.arrays.values())]
    return Traced(
        plan.build(registry.nodes, outputs, range(size), list(registry.parameters), estimated),
        jnp.concatenate(arrays, dtype=x.dtype),
        values.shape,
        jax.tree.map(lambda *x: jnp.concatenate(x, 1), *parts) if parts else None,
    )


def _find(inner: Expression, used: set[int], label: str) -> tuple[int, float, float]:
    """A node of f, and the scale and shift that make the inner function of it."""
    for sign in (1.0, -1.0):
        if (node := (sign * inner).node()) in used:
            return node, sign, 0.0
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
            u, a = jnp.broadcast_arrays(*(jnp.asarray(each, x.dtype) for each in both))
        except (TypeError, ValueError):
            raise ModelError(
                f"the estimators of {label} must be a pair u, a of one shape"
            ) from None
        return u.ravel(), (u.ravel(), a.ravel())

    box = (jnp.broadcast_to(end, x.shape) for end in (lower, upper))
    gradients, (u, a) = jax.vmap(jax.jacrev(pair, has_aux=True))(x, *box)
    return Estimates(u, a[: len(lower)], gradients)
