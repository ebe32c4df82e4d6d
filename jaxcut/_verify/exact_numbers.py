"""Exact numbers: rationals, and Arb's intervals where a value is irrational or grows too long."""

import contextlib
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, TypeAlias

from flint import arb, ctx, fmpq

from jaxcut._operators.array_table import ARRAY_OPERATORS

# An `fmpq`, which is exact, or an `arb`, whose comparisons are true only where they are certain.
Number: TypeAlias = Any

# The bits of an interval's midpoint, and the most in a rational before it becomes an interval.
PRECISION, MAX_BITS = 256, 20_000
# An interval that is wider than this share of its size, or of 1, says too little to be used.
WIDEST = 2.0**-100

ZERO, ONE = fmpq(0), fmpq(1)


@contextlib.contextmanager
def precision() -> Iterator[None]:
    """Arb's precision is a setting of the whole process, which the user's own code may read."""
    before, ctx.prec = ctx.prec, PRECISION
    try:
        yield
    finally:
        ctx.prec = before


def exact(value: float | Fraction) -> Number:
    return fmpq(*value.as_integer_ratio())


def nearest(value: Number) -> float:
    return float(arb(value))


def rounded_down(value: Number) -> float:
    """The greatest float that a rational is at least."""
    fraction = Fraction(int(value.p), int(value.q))
    try:
        near = float(fraction)
    except OverflowError:
        near = math.inf if fraction > 0 else -math.inf
    return near if near <= fraction else math.nextafter(near, -math.inf)


def usable(value: Number) -> Number | None:
    """None for an interval that is NaN or too wide, as outside a domain or at a pole."""
    if isinstance(value, fmpq):
        return value if value.height_bits() <= MAX_BITS else arb(value)
    return value if value.is_finite() and value.rad() < WIDEST * (1 + abs(value.mid())) else None


def larger(first: Number, second: Number) -> Number:
    if first >= second:
        return first
    return second if second >= first else arb(first).union(arb(second))


def power(x: Number, p: float) -> Number:
    """NaN outside the domain."""
    if x == 0:
        return ZERO if p > 0 else arb("nan")
    if not p.is_integer():
        return arb(x) ** arb(p) if x > 0 else arb("nan")
    if isinstance(x, fmpq) and abs(p) * x.height_bits() <= MAX_BITS:
        return x ** int(p)
    return arb(x) ** int(p)


class _Arb:
    """Arb's functions, as a library in which an operator can be stated."""

    def __getattr__(self, name: str) -> Callable[..., Number]:
        return lambda x, *rest: getattr(arb(x), name)(*rest)

    @staticmethod
    def log10(x: Number) -> Number:
        return arb(x).log() / arb(10).log()


def function(name: str, x: Number) -> Number:
    """An operator of the table, other than the power. It is NaN outside its domain."""
    return ARRAY_OPERATORS[name].exactly(_Arb(), x)
