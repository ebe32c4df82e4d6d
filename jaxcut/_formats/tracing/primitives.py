"""What JAX's arithmetic primitives do to NumPy arrays of expressions and floats."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcut._model.errors import ModelError
from jaxcut._model.expression import Expression, Operand
from jaxcut._operators.table import OPERATORS

Rule = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The truth of `difference > 0`. A `where` must be continuous, so ties do not matter."""

    difference: Expression


def where(test: Comparison | bool, yes: Operand, no: Operand) -> Operand:
    """A choice on a constant, or between two branches that differ by a multiple of the test."""
    if not isinstance(test, Comparison):
        return yes if test else no
    (terms, constant), (base, offset) = (
        (0 * test.difference + x).flatten() for x in (yes - no, test.difference)
    )
    first = next(iter(base))
    ratio = terms.get(first, 0) / base[first]
    pairs = [(constant, offset), *((terms.get(i, 0), base.get(i, 0)) for i in terms | base)]
    if not all(math.isclose(a, ratio * b, rel_tol=1e-15) for a, b in pairs):
        raise ModelError(
            "its condition depends on the variables, which is supported only where it is a "
            "maximum or minimum of its two branches"
        )
    return no + ratio * test.difference.maximum(0)


def _greater(p: Operand, q: Operand, strict: bool) -> Comparison | bool:
    if _is_infinite(p) or _is_infinite(q):
        return p is not q and (_is_infinite(p, 1) or _is_infinite(q, -1))
    difference = p - q
    if isinstance(difference, Expression):
        terms, constant = difference.flatten()
        if terms:
            return Comparison(difference)
        difference = constant
    return difference > 0 if strict else difference >= 0


def _equal(p: Operand, q: Operand) -> bool:
    """Library code asks whether a value is NaN or infinite, and an expression is neither."""
    at_least, above = _greater(p, q, False), _greater(p, q, True)
    if isinstance(at_least, Comparison):
        raise ModelError("it compares an expression in the variables for equality")
    return p is q or (at_least and not above)


def _is_infinite(p: Operand, sign: int = 0) -> bool:
    return not isinstance(p, Expression) and math.isinf(p) and p * sign >= 0


def _maximum(p: Operand, q: Operand) -> Operand:
    return q if _is_infinite(p, -1) else p if _is_infinite(q, -1) else np.maximum(p, q)  # type: ignore[arg-type]


def _minimum(p: Operand, q: Operand) -> Operand:
    return -_maximum(-p, -q)


def _divide(p: Expression, q: Expression) -> Operand:
    return 1.0 if p is q else p / q


def signed_power(x: Expression, exponent: Expression, is_odd: Expression) -> Expression:
    """x ** exponent for a parameter, which may turn out whole and so allow a negative x."""
    return (is_odd * x + (1 - is_odd)) * abs(x) ** (exponent - is_odd)


def _xlogy(p: Expression, q: Expression) -> Operand:
    terms, constant = p.flatten()
    return p * q.apply("log") if terms or constant else 0.0


def _elu(x: Expression, alpha: Operand = 1.0) -> Expression:
    return x.maximum(0) + alpha * (x.minimum(0).apply("exp") - 1)


# Functions of expressions. Numbers arrive as constant expressions.
SMOOTH: dict[str, Rule] = {
    **{name: getattr(np, name) for name in ("sqrt", "square", "log1p", "expm1")},
    "exp2": lambda x: 2**x,
    "log2": lambda x: x.apply("log") / math.log(2),
    "polynomial": lambda x, *rising: functools.reduce(lambda p, c: p * x + c, rising[::-1]),
    "rsqrt": lambda x: x**-0.5,
    "logistic": lambda x: 0.5 + 0.5 * (0.5 * x).apply("tanh"),
    "erfc": lambda x: 1 - x.apply("erf"),
    "neg": operator.neg,
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": _divide,
    "pow": operator.pow,
    **{x.jax: operator.methodcaller("apply", x.name) for x in OPERATORS if x.jax},
}
# Functions that take numbers as they are, since an infinite one has a meaning there.
PIECEWISE: dict[str, Rule] = {
    "max": _maximum,
    "min": _minimum,
    "clamp": lambda lower, x, upper: _minimum(_maximum(x, lower), upper),
    "gt": lambda p, q: _greater(p, q, True),
    "ge": lambda p, q: _greater(p, q, False),
    "lt": lambda p, q: _greater(q, p, True),
    "le": lambda p, q: _greater(q, p, False),
    "eq": _equal,
    "ne": lambda p, q: not _equal(p, q),
    "is_finite": lambda p: isinstance(p, Expression) or math.isfinite(p),
}
# JAX's own functions whose code guards against overflow with branches that are not needed here.
LIBRARY: dict[str, Rule] = {
    "logaddexp": lambda p, q: q + (p - q).apply("softplus"),
    "_logaddexp": lambda p, q: q + (p - q).apply("softplus"),
    "hypot": lambda p, q: (p**2 + q**2) ** 0.5,
    "xlogy": _xlogy,
    "elu": _elu,
    "logit": lambda x: (x / (1 - x)).apply("log"),
    "soft_sign": lambda x: x / (abs(x) + 1),
    "squareplus": lambda x, b=4.0: (x + (x**2 + b) ** 0.5) / 2,
    "hard_tanh": lambda x: x.maximum(-1).minimum(1),
}
_FOLDS: dict[str, tuple[Rule, float]] = {
    "sum": (operator.add, 0.0),
    "prod": (operator.mul, 1.0),
    "max": (_maximum, -math.inf),
    "min": (_minimum, math.inf),
}


def each(rule: Rule, *arrays: np.ndarray) -> np.ndarray:
    """Apply a rule element by element, with broadcasting."""
    arrays = np.broadcast_arrays(*arrays)
    result = np.empty(arrays[0].size, object)
    result[:] = list(map(rule, *(x.ravel().tolist() for x in arrays)))
    return result.reshape(arrays[0].shape)


def _reduce(name: str, x: np.ndarray, axes: tuple[int, ...], **_: Any) -> np.ndarray:
    rule, start = _FOLDS[name]
    x = np.moveaxis(x, axes, range(len(axes)))
    rows = x.reshape(math.prod(x.shape[: len(axes)]), 1, *x.shape[len(axes) :])
    folded = functools.reduce(functools.partial(each, rule), rows, np.full(rows.shape[1:], start))
    return folded[0, ...]


def _accumulate(name: str, x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    turn = functools.partial(np.flip, axis=axis if reverse else ())
    return turn(np.frompyfunc(_FOLDS[name][0], 2, 1).accumulate(turn(x), axis))


def _contract(p: np.ndarray, q: np.ndarray, dimension_numbers: Any, **_: Any) -> np.ndarray:
    summed, shared = dimension_numbers
    flat, shape = [], []
    for x, own_summed, own_shared in zip((p, q), summed, shared, strict=True):
        free = [axis for axis in range(x.ndim) if axis not in (*own_summed, *own_shared)]
        sizes = [[x.shape[axis] for axis in axes] for axes in (own_shared, free, own_summed)]
        flat.append(x.transpose(*own_shared, *free, *own_summed).reshape(*map(math.prod, sizes)))
        shape += sizes[1] if len(flat) == 2 else sizes[0] + sizes[1]
    products = each(operator.mul, flat[0][:, :, None], flat[1][:, None])
    return _reduce("sum", products, (3,)).reshape(shape)


def determinant(a: np.ndarray) -> np.ndarray:
    """By the first row's cofactors. JAX's own code for small matrices pivots."""
    if (n := a.shape[-1]) == 1:
        return a[..., 0, 0]
    minors = (determinant(np.delete(a[..., 1:, :], k, -1)) for k in range(n))
    return np.asarray(sum((-1) ** k * a[..., 0, k] * x for k, x in enumerate(minors)), object)


# Functions of whole arrays, and of the primitive's parameters.
ALONG_AXES: dict[str, Rule] = {
    **{f"reduce_{name}": functools.partial(_reduce, name) for name in _FOLDS},
    **{f"cum{name}": functools.partial(_accumulate, name) for name in _FOLDS},
    "dot_general": _contract,
}
