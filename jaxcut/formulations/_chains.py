"""Columns that place a value among breakpoints, and the binaries that keep them in order.

A chain is He's simplex Q in the coordinates `1 >= z[0] >= ... >= z[n - 1] >= 0`, the filled share
of each step between breakpoints. Breakpoint k has the weight `z[k - 1] - z[k]`.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from jaxcut._backend.types import Float, Int
from jaxcut._cuts.cleaning import SparseRows, without_tiny_shares
from jaxcut._cuts.first_lp import affine
from jaxcut._lp.derived_programs import with_width
from jaxcut._lp.program import LinearProgram
from jaxcut._model.graph import SUM, Subexpr
from jaxcut.formulations._facets import ChainProduct, Staircases


class Chain(NamedTuple):
    """The columns `z` of a column's breakpoints.

    Attributes:
        faces, deltas: The breakpoints at which the range is divided, and for each the binary that
            says whether the value is beyond it.
    """

    column: int
    breakpoints: Float[np.ndarray, " n+1"]
    z: Int[np.ndarray, " n"]
    faces: Int[np.ndarray, " divisions"]
    deltas: Int[np.ndarray, " divisions"]


class Formulation:
    """A program that grows by chains, and the cuts of the products on them.

    A function of a chain's column is given by its values at the breakpoints, or by a row of lower
    and a row of upper values between whose interpolants it lies. New columns follow the old ones.
    """

    def __init__(self, program: LinearProgram) -> None:
        self._given, self._names, self._integer = program, [*program.names], [*program.integer]
        self._rows: list[tuple[Subexpr, float, float]] = []
        self._products: list[ChainProduct] = []
        self._staircases: Staircases | None = None

    def incremental(
        self, column: int, breakpoints: ArrayLike, faces: Sequence[int] | None = None
    ) -> Chain:
        """Divide a column's range at these inner breakpoints, by default all (He, (4.34))."""
        chain = self._chain(column, breakpoints, is_whole=False)
        inner = np.arange(1, len(chain.z))
        own = inner if faces is None else np.unique(np.asarray(faces, int))
        if not np.isin(own, inner).all():
            raise ValueError(f"faces must be from 1 to {len(inner)}, not {faces}")
        deltas = self._columns("beyond", column, own.tolist(), is_whole=True)
        for k, delta in zip(own, deltas, strict=True):
            self._row([delta, chain.z[k - 1]], [1, -1], upper=0)
            self._row([chain.z[k], delta], [1, -1], upper=0)
        return chain._replace(faces=own, deltas=deltas)

    def discrete(self, column: int, values: ArrayLike, logarithmic: bool = True) -> Chain:
        """Let a column take only these n + 1 values, by ⌈log₂(n + 1)⌉ binaries or else by n.

        With one product's cuts, the formulation is ideal (He, Theorem 4.3.2 and Corollary 4.3.3).
        """
        chain = self._chain(column, values, is_whole=not logarithmic)
        index = np.arange(len(chain.breakpoints))
        digits = range(len(chain.z).bit_length() if logarithmic else 0)
        for k, bit in enumerate(self._columns("bit", column, digits, is_whole=True)):
            # In Gray's code, a step changes one bit. So each z is in one row.
            self.function(bit, chain, (index ^ index >> 1) >> k & 1)
        return chain

    def function(self, column: int, chain: Chain, values: ArrayLike) -> None:
        """Tie a column to a function of a chain's column."""
        low, high = _table(chain, values)
        columns = [self._checked(column), *chain.z]
        if (low == high).all():
            self._row(columns, [1, *-np.diff(low)], low[0], low[0])
        else:
            self._row(columns, [1, *-np.diff(low)], lower=low[0])
            self._row(columns, [1, *-np.diff(high)], upper=high[0])

    def estimator(
        self,
        chain: Chain,
        weights: Mapping[int, float],
        constant: float,
        bounds: ArrayLike,
        over: bool = False,
    ) -> None:
        """Use an affine function that is under a chain's column and under `bounds`, or over both.

        `bounds` is one number (He, Theorem 4.3.1), or one for each part of the divided range
        (Proposition 4.3.3). Each moves outward to a breakpoint. The row is linear in the binaries,
        so it needs none of the products of Remark 4.3.1.
        """
        sign, parts = -1 if over else 1, np.arange(len(chain.faces) + 1)
        a, caps = sign * chain.breakpoints, sign * np.asarray(bounds, float)
        if caps.shape not in ((), parts.shape) or np.isnan(caps).any():
            raise ValueError(f"bounds must be one number or {len(parts)}, not {bounds!r}")
        caps = np.where(a >= np.broadcast_to(caps, parts.shape)[:, None], a, np.inf).min(1)
        heights, steps = np.minimum(a, caps[:, None]), np.arange(len(chain.z))
        on_z = np.diff(heights)[np.searchsorted(chain.faces, steps, "right"), steps]
        on_deltas = np.diff(heights, axis=0)[parts[:-1], chain.faces]
        self._row(
            [*map(self._checked, weights), *chain.z, *chain.deltas],
            [*(sign * x for x in weights.values()), *-on_z, *-on_deltas],
            upper=heights[0, 0] - sign * constant,
        )

    def product(
        self, column: int, first: tuple[Chain, ArrayLike], second: tuple[Chain, ArrayLike]
    ) -> None:
        """Let `cuts` tie a column to the product of two functions, each a chain and its values."""
        if first[0].column == second[0].column:
            raise ValueError("both factors are on one column: state their product as a function")
        tables = [_table(*factor) for factor in (first, second)]
        self._products.append(
            ChainProduct(self._checked(column), [first[0].z, second[0].z], tables)
        )
        self._staircases = None

    def cuts(
        self, points: Float[np.ndarray, "batch columns"]
    ) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, " rows"]]:
        """The distinct violated facets `A @ y <= b`, one at most for each product and point."""
        points = np.atleast_2d(np.asarray(points, float))
        if points.shape[1:] != (len(self._names),) or not np.isfinite(points).all():
            raise ValueError(f"points must be finite, and of shape (batch, {len(self._names)})")
        self._staircases = self._staircases or Staircases(self._products)
        A, b = self._staircases(points)
        rows = without_tiny_shares(
            SparseRows(A, np.full(len(b), -np.inf), b), len(self._given.names)
        )
        return rows.A, rows.upper

    @property
    def program(self) -> LinearProgram:
        """All but the cuts."""
        given, size = self._given, len(self._names)
        A = affine([row[0] for row in self._rows], 0, range(len(self._rows)), size)[0]
        sides = np.reshape([row[1:] for row in self._rows], (-1, 2)).T
        rows, new = (
            without_tiny_shares(SparseRows(A, *sides), len(given.names)),
            size - len(given.names),
        )
        return dataclasses.replace(
            given,
            cost=np.r_[given.cost, np.zeros(new)],
            A=scipy.sparse.vstack([with_width(given.A, size), rows.A], format="csr"),
            row_lower=np.r_[given.row_lower, rows.lower],
            row_upper=np.r_[given.row_upper, rows.upper],
            lower=np.r_[given.lower, np.zeros(new)],
            upper=np.r_[given.upper, np.ones(new)],
            integer=np.array(self._integer, bool),
            names=tuple(self._names),
        )

    def _chain(self, column: int, breakpoints: ArrayLike, is_whole: bool) -> Chain:
        a = np.asarray(breakpoints, float)
        if a.ndim != 1 or len(a) < 2 or not (np.isfinite(a).all() and (np.diff(a) > 0).all()):
            raise ValueError(f"expected two or more finite numbers that rise, not {breakpoints!r}")
        z = self._columns("step", self._checked(column), range(1, len(a)), is_whole)
        chain = Chain(column, a, z, z[:0], z[:0])
        self.function(column, chain, a)
        for k in range(1, len(z)):
            self._row([z[k], z[k - 1]], [1, -1], upper=0)
        return chain

    def _columns(self, kind: str, column: int, labels: Sequence[int], is_whole: bool) -> np.ndarray:
        first = len(self._names)
        self._names += [f"{kind}({self._names[column]},{k})" for k in labels]
        self._integer += [is_whole] * len(labels)
        return np.arange(first, len(self._names))

    def _checked(self, column: int) -> int:
        if column not in range(len(self._names)):
            raise ValueError(f"there is no column {column!r}: there are {len(self._names)}")
        return column

    def _row(
        self, columns: list, weights: list, lower: float = -math.inf, upper: float = math.inf
    ) -> None:
        self._rows.append((Subexpr(SUM, tuple(columns), tuple(weights)), lower, upper))


def _table(chain: Chain, values: ArrayLike) -> Float[np.ndarray, "2 n+1"]:
    table, count = np.asarray(values, float), len(chain.breakpoints)
    if table.shape not in ((count,), (2, count)) or not np.isfinite(table).all():
        raise ValueError(f"values must be finite, and of shape ({count},) or (2, {count})")
    return np.broadcast_to(table, (2, count))
