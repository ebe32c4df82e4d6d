"""A proof from its trace that a JAX function is a multilinear polynomial."""

import dataclasses
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, Self

import jax
import numpy as np
from jax.extend.core import Literal

from jaxcut._backend.choice import is_tracer
from jaxcut._backend.types import Array
from jaxcut.envelopes._multilinear import Multilinear

# An expansion with more monomials is slower than the general route.
MAX_MONOMIALS = 64


def recognise(outer: Callable[[Array], Array], d: int, dtype: np.dtype) -> Multilinear | None:
    """The polynomial that `outer` computes from d coordinates, if its trace shows it is one."""
    trace = jax.make_jaxpr(outer)(jax.ShapeDtypeStruct((d, 1), dtype))
    if [value.shape for value in trace.out_avals] != [(1,)]:
        return None
    coordinates = np.array([[_Exact({frozenset([i]): Fraction(1)})] for i in range(d)])
    try:
        with jax.ensure_compile_time_eval():
            terms = _symbolic(_run(trace, [coordinates])[0]).item().terms
    except _NotMultilinear:
        return None
    return Multilinear(tuple((float(c), tuple(sorted(among))) for among, c in terms.items() if c))


class _NotMultilinear(Exception):
    pass


@dataclasses.dataclass
class _Exact:
    """A multilinear polynomial with rational coefficients, as an element of a NumPy array."""

    terms: dict[frozenset[int], Fraction]

    @classmethod
    def collect(cls, terms: list[tuple[frozenset[int], Fraction]]) -> Self:
        total: dict[frozenset[int], Fraction] = {}
        for among, c in terms:
            total[among] = total.get(among, 0) + c
        if len(total) > MAX_MONOMIALS:
            raise _NotMultilinear
        return cls(total)

    def __add__(self, other: Self) -> Self:
        return self.collect([*self.terms.items(), *other.terms.items()])

    def __neg__(self) -> Self:
        return self.collect([(among, -c) for among, c in self.terms.items()])

    def __mul__(self, other: Self) -> Self:
        pairs = [(p, q) for p in self.terms for q in other.terms]
        if any(p & q for p, q in pairs):
            raise _NotMultilinear
        return self.collect([(p | q, self.terms[p] * other.terms[q]) for p, q in pairs])

    def __truediv__(self, other: Self) -> Self:
        if len(other.terms) > 1 or not (divisor := other.terms.get(frozenset())):
            raise _NotMultilinear
        return self.collect([(among, c / divisor) for among, c in self.terms.items()])


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda p, q, **_: p + q,
    "sub": lambda p, q, **_: p + -q,
    "mul": lambda p, q, **_: p * q,
    "div": lambda p, q, **_: p / q,
    "neg": lambda p, **_: -p,
    "reduce_sum": lambda p, axes, **_: p.sum(axes),
    "reduce_prod": lambda p, axes, **_: p.prod(axes),
}
# These only move the elements of their first operand.
_MOVES = {"slice", "dynamic_slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev"}
_MOVES |= {"split", "unstack"}


def _run(trace: Any, arguments: list[Any]) -> list[Any]:
    jaxpr = trace.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*trace.consts, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    primitive, parameters = equation.primitive, equation.params

    def bind(*values: Any) -> list[Any]:
        result = primitive.bind(*values, **parameters)
        return result if primitive.multiple_results else [result]

    if any(is_tracer(operand) for operand in operands):
        raise _NotMultilinear
    if primitive.name in ("jit", "pjit"):
        return _run(parameters["jaxpr"], operands)
    if primitive.name.startswith("custom_"):
        raise _NotMultilinear
    if not any(map(_is_symbolic, operands)):
        return bind(*operands)
    if primitive.name in _ARITHMETIC:
        return [np.asarray(_ARITHMETIC[primitive.name](*map(_symbolic, operands), **parameters))]
    if primitive.name in _MOVES and not any(map(_is_symbolic, operands[1:])):
        elements = operands[0]
        places = bind(
            np.arange(elements.size, dtype=np.int32).reshape(elements.shape), *operands[1:]
        )
        return [np.asarray(elements.ravel()[np.asarray(place)]) for place in places]
    raise _NotMultilinear


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _symbolic(value: Any) -> np.ndarray:
    if _is_symbolic(value):
        return value
    if is_tracer(value) or not np.isfinite(value).all():
        raise _NotMultilinear
    constant = np.frompyfunc(lambda c: _Exact({frozenset(): Fraction(c)}), 1, 1)
    return np.asarray(constant(np.asarray(value, float)))
