"""Staircase expansions of a composite function, and the Lovász extension (He, section 4.1).

Row i of u holds functions that end in inner function i. A staircase through the grid of their
entries writes `outer(u[:, -1])` as a first value plus one difference for each move.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxcut._backend.arithmetic import epsilon
from jaxcut._backend.bare_kernels import floats, not_finite, refuse
from jaxcut._backend.choice import in_dtype_of
from jaxcut._backend.compiling import compiled
from jaxcut._backend.namespace import xp
from jaxcut._backend.sorting import ascending
from jaxcut._backend.types import Array, ArrayLike, Float
from jaxcut.envelopes._composite_cut import CompositeCut
from jaxcut.envelopes._polytope import Side
from jaxcut.envelopes._staircase import OUTER_ULPS, Outer


class Difference(NamedTuple):
    """The outer function at the grid point `at`, differenced backward `along` some coordinates."""

    along: tuple[int, ...]
    at: tuple[int, ...]

    def value(
        self,
        outer: Callable[[list], Any],
        u: Sequence[Sequence[Any]],
        a: Sequence[Sequence[Any]] | None = None,
    ) -> Any:
        """The difference, of arrays or of a model's expressions. `outer` gets a list of d of them.

        With bounding functions a as in He's (4.3), those stand in for u in the other coordinates.
        If `outer` is supermodular, a whole expansion is then at least its value (Theorem 4.1.1).
        """
        rows = [own if a is None or i in self.along else a[i] for i, own in enumerate(u)]
        result = 0
        for back in itertools.product(
            *((0, 1) if i in self.along else (0,) for i in range(len(u)))
        ):
            corner = [row[j - step] for row, j, step in zip(rows, self.at, back, strict=True)]
            result = result + (-1) ** sum(back) * outer(corner)
        return result

    def expanded(self, moves: Sequence[int]) -> list["Difference"]:
        """Differences that add up to this one, along a staircase in its other coordinates.

        That is the recursive expansion of He's section 4.2.2.
        """
        wanted = [i for i, j in enumerate(self.at) if i not in self.along for _ in range(j)]
        if sorted(moves) != wanted:
            raise ValueError(f"moves must be some order of {wanted}, not {list(moves)}")
        at = [j if i in self.along else 0 for i, j in enumerate(self.at)]
        steps = [Difference(self.along, tuple(at))]
        for i in moves:
            at[i] += 1
            steps.append(Difference(tuple(sorted((*self.along, i))), tuple(at)))
        return steps


def expansion(moves: Sequence[int]) -> list[Difference]:
    """The staircase expansion whose moves are in these coordinates (He, equation (4.1)).

    >>> u, a = [[0, 1, 2], [0, 3]], [[0, 1, 4], [0, 5]]
    >>> steps = expansion([0, 1, 0])
    >>> [step.value(lambda f: f[0] * f[1], u) for step in steps]
    [0, 0, 3, 3]
    >>> [step.value(lambda f: f[0] * f[1], u, a) for step in steps]
    [0, 0, 3, 5]
    """
    counts = [list(moves).count(i) for i in range(max(moves, default=-1) + 1)]
    return Difference((), tuple(counts)).expanded(moves)


def lovasz(f: Outer, z: ArrayLike, *, side: Side = "over") -> CompositeCut:
    """The plane `(alpha * z).sum(0) + beta` of a set function's Lovász extension at z.

    It is the facet of the concave envelope if f is supermodular, and of the convex one if f is
    submodular (He, Corollary 4.1.2). Ties go to the earlier entry, so z may also list chains
    `z[0] >= z[1] >= ...`, on which alone f is defined (Corollary 4.1.3).

    >>> print(f"{lovasz(lambda s: s[0] * s[1], [0.7, 0.4]).value:.1f}")
    0.4

    Args:
        f: Maps zeros and ones of shape (d, ...) to (...).
        z: Shape (d, *batch). The result follows its dtype.
        side: The way in which `beta` moves to cover rounding.
    """
    if side not in ("over", "under"):
        raise ValueError(f"side must be 'over' or 'under', not {side!r}")

    def checked() -> CompositeCut:
        if (point := floats("z", z)).ndim == 0:
            raise ValueError("z has shape (), not (d, *batch)")
        refuse(not_finite(z=point))
        return _extension(f, point, 1 if side == "over" else -1)

    return in_dtype_of(z, checked, needs_jax=True)


def _plane(f: Outer, z: Float[Array, "d *batch"], sign: int) -> CompositeCut:
    rank = ascending(-z)[1]
    count = xp.arange(len(z) + 1).reshape(-1, *(1,) * (z.ndim - 1))
    values = xp.asarray(f((rank[:, None] < count).astype(z.dtype)), z.dtype)
    alpha = xp.take_along_axis(xp.diff(values, axis=0), rank, 0)
    margin = 2 * (OUTER_ULPS + 1) * epsilon(z) * xp.abs(values).sum(0)
    return CompositeCut(alpha, values[0] + sign * margin, values[0] + (alpha * z).sum(0))


_extension = compiled(0, is_tuned=False)(_plane)
