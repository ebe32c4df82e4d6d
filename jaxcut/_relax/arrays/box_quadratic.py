"""A proven minimum of a quadratic over [-1, 1]ⁿ, for a batch, by the dual of Shor's relaxation.

For any d ≥ 0 the quadratic is at least itself less `sum(d * (1 - t²))`, and d is chosen to make
that convex, with the highest minimum. The proof holds whatever d is.
"""

from typing import NamedTuple

import numpy as np

from jaxcut._backend import nan_safe
from jaxcut._backend.arithmetic import epsilon, larger, or_least, smaller
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, Float
from jaxcut._relax.arrays.forms import least_size

Vector = Float[Array, "n batch"]
Matrix = Float[Array, "n n batch"]

# The weights of the barrier in the sweeps over d, as shares of the quadratic's size.
BARRIERS = (1e-3, 1e-5, 1e-6, 1e-8, 1e-9, 1e-12)


class Bowl(NamedTuple):
    """The quadratic is at least `least + |factor.T @ (t - point)|² + sum(d * (1 - t²))` in the box.

    `inverse` is about that of `factor`, and proves nothing by itself. `convexified` has the three
    coefficients of the quadratic less its last term. Its matrix is convex but for entries whose
    sizes add up to `flaw`.
    """

    least: Float[Array, " batch"]
    point: Vector
    factor: Matrix
    inverse: Matrix
    d: Vector
    convexified: tuple[Array, Vector, Matrix]
    flaw: Float[Array, " batch"]

    @classmethod
    def of(cls, constant: Array, linear: Vector, quadratic: Matrix) -> "Bowl":
        n, eps = len(linear), epsilon(linear)
        size = xp.abs(linear).sum(0) + xp.abs(quadratic).sum((0, 1)) + least_size(linear)
        is_finite = barrier(size + xp.abs(constant) < xp.inf)
        linear, quadratic = (xp.where(is_finite, x, 0) for x in (linear, quadratic))
        size = xp.stop_gradient(xp.where(is_finite, size, 1))
        quadratic = (quadratic + quadratic.swapaxes(0, 1)) / 2
        b, H = xp.stop_gradient((linear / size, quadratic / size))
        d = barrier(_multipliers(b, H))
        L, U = _factors(H + _unit(b) * d)
        point = barrier(-(U * _applied(U, b)[:, None]).sum(0) / 2)
        d, L = barrier((d * size, L * xp.sqrt(size)))

        A = quadratic + _unit(b) * d
        pull, squares = _applied(A, point), (L[:, None] * L).sum(2)
        value = constant + ((linear + pull) * point).sum(0) - d.sum(0)
        far = 1 + xp.abs(point)
        spread = far[:, None] * far
        misses = (xp.abs(linear + 2 * pull) * far).sum(0) + (xp.abs(A - squares) * spread).sum(
            (0, 1)
        )
        bulk = xp.abs(A) + xp.abs(quadratic) + (xp.abs(L)[:, None] * xp.abs(L)).sum(2)
        sizes = (bulk * spread).sum((0, 1)) + xp.abs(constant) + (xp.abs(linear) * far + d).sum(0)
        margin = misses + (n * n + 4 * n + 8) * eps * (sizes + misses) + least_size(linear)
        least = xp.where(is_finite, or_least(value - xp.stop_gradient(margin)), -xp.inf)
        flaw = xp.abs(A - squares) + (n * n + 4 * n + 8) * eps * bulk
        flaw = xp.where(is_finite, flaw.sum((0, 1)), xp.inf)
        return cls(least, point, L, U / xp.sqrt(size), d, (constant - d.sum(0), linear, A), flaw)

    def tangent(self, t: Vector) -> tuple[Array, Vector]:
        """The value at t and the slopes of a plane under the quadratic, in the box."""
        (constant, linear, A), far = self.convexified, 1 + xp.abs(t).max(0)
        pull, size = _applied(A, t), xp.abs(constant) + self.d.sum(0) + far * xp.abs(linear).sum(0)
        margin = 4 * self.flaw * far * far + (2 * len(t) + 8) * epsilon(t) * size
        return constant + ((linear + pull) * t).sum(0) - xp.stop_gradient(margin), linear + 2 * pull

    def narrowed(self, cutoff: Array) -> tuple[Vector, Vector]:
        """The range of each t in which the quadratic can be at most the cutoff.

        By Cauchy and Schwarz the square is at least `(|t - point| - miss)² / |u|²`, for that t's
        column u of `inverse`. With its own d, that leaves a quadratic inequality in it alone.
        """
        n, eps = len(self.d), epsilon(self.d)
        L, U, point = self.factor, self.inverse, self.point
        terms = L[:, :, None] * U
        misses = xp.abs(terms.sum(1) - _unit(point)) + (n + 2) * eps * xp.abs(terms).sum(1)
        far = 1 + xp.abs(point)
        miss, steep = (misses * far[:, None]).sum(0), (1 - (n + 8) * eps) / (U * U).sum(0)
        room = cutoff - self.least + 2 * eps * (xp.abs(cutoff) + xp.abs(self.least))
        room = (
            room + 2 * steep * far * miss + 16 * eps * (steep * far * far + self.d + xp.abs(room))
        )
        # It is a t² - 2 b t + c <= 0. If a is negative, the chord serves.
        a, b = steep - self.d, steep * point
        a, c = larger(a, 0), b * point + self.d - room + smaller(a, 0)
        root = xp.sqrt(b * b - a * c + 4 * eps * (b * b + xp.abs(a * c)))
        whole = xp.abs(b) + root
        inner, outer, side = c / whole, whole / a, xp.where(b < 0, -1, xp.ones_like(b))
        inner, outer = (
            larger(inner - 8 * eps * (1 + xp.abs(inner)), -1),
            smaller(outer * (1 + 8 * eps), 1),
        )
        is_known = barrier((whole > least_size(b) ** 0.5) & (whole < xp.inf))
        inner, outer = xp.where(is_known, inner, -1), xp.where(is_known, outer, 1)
        return xp.where(side > 0, inner, -outer), xp.where(side > 0, outer, -inner)


def _unit(like: Vector) -> Float[Array, "n n 1"]:
    return np.eye(len(like), dtype=like.dtype)[..., None]  # type: ignore[return-value]


def _applied(matrix: Matrix, x: Vector) -> Vector:
    return (matrix * x).sum(1)


def _factors(A: Matrix) -> tuple[Matrix, Matrix]:
    """Cholesky's factor and its inverse. A pivot that is not positive is raised."""
    n, unit = len(A), xp.asarray(_unit(A[0]))

    def eliminate(k: Array, state: tuple[Matrix, ...]) -> tuple[Matrix, ...]:
        A, L, U = state
        root = xp.sqrt(larger(A[k, k], epsilon(A)))
        column = xp.where(xp.arange(n)[:, None] > k, A[k] / root, unit[k] * root)
        row = U[k] / root
        U = U + (unit[k] - column)[:, None] * row
        return A - column[:, None] * column, L + column[:, None] * unit[k], U

    zero = xp.zeros_like(A)
    return xp.fori_loop(0, n, eliminate, (A, zero, zero + unit))[1:]


def _multipliers(b: Vector, H: Matrix) -> Vector:
    """Coordinate ascent on the dual with a barrier. Each step is exact, and updates the inverse."""
    n, unit, floor = len(b), xp.asarray(_unit(b)), 16 * epsilon(b)
    diagonal = (H * unit).sum(1)
    d = larger(xp.abs(H).sum(1) - xp.abs(diagonal) - diagonal, 0) + xp.abs(b) / 2 + 1e-3
    U = _factors(H + unit * d)[1]
    barriers = xp.asarray(np.maximum(BARRIERS, floor) / n, b.dtype)

    def ascend(step: Array, state: tuple[Vector, Matrix]) -> tuple[Vector, Matrix]:
        (d, M), k = state, step % n
        own, t = M[k, k], (M[k] * b).sum(0) / 2
        push = barriers[step // n] * own
        change = larger(((push + xp.sqrt(push * push + 4 * t * t)) / 2 - 1) / own, floor - d[k])
        return d + unit[k] * change, M - M[k] * (M[k] * (change / (1 + change * own)))[:, None]

    start = d, (U[:, :, None] * U[:, None]).sum(0)
    found = xp.fori_loop(0, n * len(BARRIERS), ascend, start)[0]
    return xp.where(xp.isfinite(found).all(0), larger(nan_safe.or_zero(found), 0), d)
