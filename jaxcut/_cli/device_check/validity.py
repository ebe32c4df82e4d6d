"""Results of the default device, put to rational arithmetic.

Only operators other than whole powers are not exact. They are evaluated in `long double`.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcut._backend.choice import on_host
from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.outward import Interval
from jaxcut._backend.types import Bool, Shaped
from jaxcut._cuts.separator import Separator
from jaxcut._formats import trace
from jaxcut._model.graph import MAXIMUM, PRODUCT, SUM, VARIABLE, Subexpr
from jaxcut._model.model import Model
from jaxcut._operators import intervals
from jaxcut._operators.curves import Curves
from jaxcut._operators.table import CODES, OPERATORS
from jaxcut._relax.box_bounds.node_bound import node_bound
from jaxcut._relax.relax import relax
from jaxcut.envelopes._composite_cut import composite_cut

# Whether each of a check's claims holds.
Verdicts = Bool[np.ndarray, "*claims"]

LOWER, UPPER = np.array([[0.0, -2, 1, 0], [4, 2, 3, 4]])
# Cuts are tight at corners and at breakpoints. The last variable is whole at all of these points.
LATTICE = np.array([*itertools.product(*np.linspace(LOWER, UPPER, 5).T)])
BOXES, PIECES = 64, 8

_exact = np.frompyfunc(lambda x: Fraction(*x.as_integer_ratio()), 1, 1)


def _polynomial(x: Any) -> Any:
    return 0.3 * x[0] ** 2 * x[1] ** 3 - 1.7 * x[1] ** 2 * x[2] + 0.1 * x[2] ** 2 * x[3] - x[0]


def _curved(x: Any) -> Any:
    return jnp.exp(0.3 * x[1]) * jnp.log(x[2]) - jnp.tanh(x[0] - 1.1) * jnp.sin(x[1]) + x[3] / x[2]


def _with_rows() -> Model:
    rows = [
        lambda x: 2.5 - x[0] * x[3] - x[2] * x[3],
        lambda x: x[0] * x[2] - 9,
        lambda x: x[0] ** 2 / x[2] - 13,
        lambda x: x[0] + x[1] + 1.5 * x[3] - 9.25,
    ]
    return trace(_polynomial, LOWER, UPPER, rows, integer=np.arange(4) == 3)


def arithmetic(dtype: Any) -> Verdicts:
    """Intervals hold products and quotients, also where those are subnormal."""
    random, info = np.random.default_rng(0), np.finfo(dtype)
    sizes = random.choice([1, float(info.tiny) ** 0.51, float(info.max) ** 0.499], (2, 4096))
    p, q = (sizes * random.uniform(1, 2, sizes.shape) * random.choice([-1, 1], 4096)).astype(dtype)
    rules = (intervals.add, operator.add), (intervals.multiply, operator.mul)
    verdicts = []
    for rule, operation in (*rules, (intervals.factor_of, operator.truediv)):
        lower, upper = _jitted(rule, dtype, Interval(p, p), Interval(q, q))
        truth = operation(_exact(p), _exact(q))
        verdicts.append((lower.astype(float) <= truth) & (truth <= upper.astype(float)))
    return np.array(verdicts)


def operators(dtype: Any) -> Verdicts:
    """Each operator's value and slope are as accurate as the operator table says."""
    kinds = [(0, p) for p in (-2.5, -1, 0.5, 3, 17)] + [(k, 0) for k in range(1, len(OPERATORS))]
    code, parameter = np.array(kinds).T[..., None]
    curves, random = Curves.of(code.astype(int), parameter), np.random.default_rng(0)
    x = random.choice([-1, 1], 4096) * random.choice([1e-6, 1, 1, 30], 4096) * random.random(4096)
    x = np.tile(x.astype(dtype), (len(kinds), 1))

    def kernel(curves: Curves, x: jax.Array) -> tuple:
        value, slope = curves.tangent(x)
        return value, slope, curves.error(value), curves.slope_error(slope)

    found = np.array(_jitted(kernel, dtype, curves, x))
    with on_numpy():
        truth = np.array(curves.tangent(xp.asarray(x, np.longdouble)))
        is_near = np.abs(found[:2] - truth) <= found[2:] + np.finfo(dtype).tiny
    return is_near[(np.abs(truth) < np.finfo(dtype).max / 8).all(0) & np.ones((2, 1, 1), bool)]


def kernel(dtype: Any) -> Verdicts:
    """`composite_cut` lies under a product at the vertices of the simplices."""
    random = np.random.default_rng(0)
    a = np.sort(random.normal(size=(2, 5)), axis=1).astype(dtype)
    u = random.normal(size=(2, 5, 512)).astype(dtype)
    alpha, beta, _ = map(_exact, on_host(composite_cut(lambda f: f[0] * f[1], u, a, side="under")))
    vertices = itertools.product(*(_exact(np.minimum(row, row[:, None])) for row in a))
    return np.array([p @ alpha[0] + q @ alpha[1] + beta <= p[-1] * q[-1] for p, q in vertices])


def cuts(dtype: Any) -> Verdicts:
    """The default families' cuts, with a box for each point, remove no point of the lattice."""
    return _cuts_hold(_with_rows(), None, dtype)


def tangents(dtype: Any) -> Verdicts:
    """The same for the envelopes of operators."""
    return _cuts_hold(trace(_curved, LOWER, UPPER), "factorable", dtype)


def relaxations(dtype: Any) -> Verdicts:
    """The tangents of `relax` hold at each point of the lattice in their box."""
    model, (lower, upper, inside) = trace(_curved, LOWER, UPPER), _boxes()
    x = np.random.default_rng(1).uniform(lower, upper).astype(dtype)
    found = on_host(relax(_curved)(x, lower.astype(dtype), upper.astype(dtype)))
    box, point = np.nonzero(inside & np.isfinite(found[:2]).all(0)[:, None])
    under, over, on_under, on_over = (_exact(field[box]) for field in found)
    truth = _values(model.graph.subexprs)[model.objective][point]
    steps = _exact(LATTICE[point]) - _exact(x[box])
    return (under + (on_under * steps).sum(1) <= truth) & (truth <= over + (on_over * steps).sum(1))


def bounds(dtype: Any) -> Verdicts:
    """Neither method of `node_bound` passes a feasible point of the lattice."""
    (lower, upper, inside), verdicts = _boxes(), []
    for model in (_with_rows(), trace(_polynomial, LOWER, UPPER)):
        found = np.asarray(node_bound(model, lower.astype(dtype), upper.astype(dtype)).bound, float)
        box, point = np.nonzero(inside & _is_feasible(model))
        verdicts.append(found[box] <= _values(model.graph.subexprs)[model.objective][point])
    return np.concatenate(verdicts)


CHECKS: tuple[Callable[[Any], Verdicts], ...]
CHECKS = arithmetic, operators, kernel, cuts, tangents, relaxations, bounds


def _jitted(function: Callable[..., Any], dtype: Any, *arguments: Any) -> Any:
    with jax.enable_x64(dtype == np.float64):
        # A new function is traced anew, whatever this process has compiled before.
        return on_host(jax.jit(functools.partial(function))(*arguments))


def _boxes() -> tuple[np.ndarray, np.ndarray, Bool[np.ndarray, "boxes lattice"]]:
    """Their corners are points of the lattice. Every fourth is the whole box."""
    lower, upper = np.sort(np.random.default_rng(0).choice(LATTICE, (2, BOXES)), axis=0)
    lower[::4], upper[::4] = LOWER, UPPER
    return lower, upper, ((lower[:, None] <= LATTICE) & (upper[:, None] >= LATTICE)).all(2)


def _cuts_hold(model: Model, families: str | None, dtype: Any) -> Verdicts:
    separator, (lower, upper, inside) = Separator(model, families, pieces=PIECES), _boxes()
    random, engine = np.random.default_rng(1), separator._engine
    columns = _values(engine.graph.subexprs[: engine.graph.columns])
    for base in engine.grid.bases:
        least, most = (float(end[base]) for end in engine.root)
        width = Fraction((most - least) * ((1 + 4 * math.ulp(1)) / PIECES))
        columns += [
            np.clip((columns[base] - Fraction(least)) / width - k, 0, 1) for k in range(PIECES)
        ]
    exact = np.array(columns)
    rough, shares = exact.astype(float), random.random(inside.shape) ** 40 * inside
    y = (shares / shares.sum(1, keepdims=True)) @ rough.T
    y *= random.uniform(0.7, 1.3, y.shape)
    call = jax.jit(separator, static_argnames="max_cuts") if dtype == np.float32 else separator
    with jax.enable_x64(False):
        found = call(y, lower, upper, max_cuts=256)
    A, b = found.to_scipy()
    # Rationals are needed only where a cut is nearly tight.
    is_near = A @ rough - b[:, None] > -1e-9 * (abs(A) @ abs(rough) + abs(b[:, None]))
    verdicts = np.ones(len(b), bool)
    for row, point in np.argwhere(is_near & inside[found.point] & _is_feasible(model)):
        own = slice(*A.indptr[row : row + 2])
        verdicts[row] &= _exact(A.data[own]) @ exact[A.indices[own], point] <= float(b[row])
    return verdicts


def _is_feasible(model: Model) -> Bool[np.ndarray, " lattice"]:
    bodies = np.array(_values(model.graph.subexprs))[model.rows].T
    return ((model.row_lower <= bodies) & (bodies <= model.row_upper)).all(1)


def _values(subexprs: Sequence[Subexpr]) -> list[Shaped[np.ndarray, " lattice"]]:
    """Each subexpression's values on the lattice, as fractions."""
    values: list[Any] = []
    for kind, operands, weights, parameter in subexprs:
        given = [values[i] for i in operands]
        if kind == VARIABLE:
            value = _exact(LATTICE[:, len(values)])
        elif kind == SUM:
            terms = (Fraction(weight) * x for weight, x in zip(weights, given, strict=True))
            value = sum(terms, _exact(np.full(len(LATTICE), parameter)))
        elif kind in (PRODUCT, MAXIMUM):
            value = (np.multiply if kind == PRODUCT else np.maximum)(*given)
        elif kind == CODES["power"] and parameter.is_integer():
            value = given[0] ** int(parameter)
        else:
            with on_numpy():
                value = _exact(OPERATORS[kind].value(_long(given[0]), parameter))  # type: ignore[arg-type]
        values.append(value)
    return values


def _long(x: Shaped[np.ndarray, " lattice"]) -> Any:
    high = x.astype(float)
    return high.astype(np.longdouble) + (x - _exact(high)).astype(float)
