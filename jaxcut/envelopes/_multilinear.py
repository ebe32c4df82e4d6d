"""Multilinear polynomials."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

from jaxcut._backend.types import Array


@dataclasses.dataclass(frozen=True)
class Multilinear:
    """A sum of monomials, each a coefficient and the distinct coordinates that it multiplies."""

    monomials: tuple[tuple[float, tuple[int, ...]], ...]

    def __call__(self, f: Sequence[Array] | Array) -> Any:
        return sum(c * math.prod(f[i] for i in among) for c, among in self.monomials)

    def derivative(self, i: int) -> Self:
        kept = ((c, among) for c, among in self.monomials if i in among)
        return type(self)(tuple((c, tuple(k for k in among if k != i)) for c, among in kept))

    def __neg__(self) -> Self:
        return type(self)(tuple((-c, among) for c, among in self.monomials))

    def __abs__(self) -> Self:
        """At |f| this bounds every partial sum, and so the rounding error."""
        return type(self)(tuple((abs(c), among) for c, among in self.monomials))


PRODUCT = Multilinear(((1.0, (0, 1)),))
