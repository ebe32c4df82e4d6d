"""The hull of a bounded product as cones, its volume, and where to branch on the product.

All is from Anstreicher, Burer and Park, Convex Hull Representations for Bounded Products of
Variables. These run on the host, for one set of bounds, and have no margin for rounding.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxcut._backend import bare_kernels
from jaxcut._backend.namespace import on_numpy, xp
from jaxcut._backend.types import ArrayLike, Float
from jaxcut.envelopes import _product_hull
from jaxcut.envelopes._polytope import Side, sign_of
from jaxcut.envelopes._product_hull import Box

X, Y, Z, ONE = np.eye(4)


class Cone(NamedTuple):
    """`norm(A @ v) <= c @ v` wherever `region @ v >= 0`, with v = (x, y, z, 1)."""

    A: Float[np.ndarray, "2 4"]
    c: Float[np.ndarray, " 4"]
    region: Float[np.ndarray, "lines 4"]


class ConicHull(NamedTuple):
    """The points v = (x, y, z, 1) with `planes @ v >= 0` that meet each cone in its region."""

    planes: Float[np.ndarray, "planes 4"]
    cones: tuple[Cone, ...]


def product_cones(
    x_bounds: tuple[float, float], y_bounds: tuple[float, float], z_bounds: tuple[float, float]
) -> ConicHull:
    """The convex hull of z = x * y within bounds, by planes and second-order cones.

    The box must be finite and lie in one orthant. If only one bound on z cuts the box, there is one
    cone, which holds everywhere. With two there are up to three, each for a region of its own.

    >>> [len(product_cones((0, 1), (0, 1), z).cones) for z in ((0, 1), (0, 0.4), (0.2, 0.7))]
    [0, 1, 3]
    """
    given = {"x_bounds": x_bounds, "y_bounds": y_bounds, "z_bounds": z_bounds}
    ends = [_ends(name, value) for name, value in given.items()]
    signs = [1.0 if upper > 0 else -1.0 for _, upper in ends[:2]]
    with on_numpy():
        box = _product_hull.mirrored(Box(*xp.array(ends)), *xp.array(signs))
        box = _product_hull.tightened(box)
        _, fans, lines, has_centre = _product_hull.roof(box)
    (lx, ux), (ly, uy), (lz, uz) = np.array(box).tolist()
    if lx > ux or ly > uy or lz > ux * uy or uz < lx * ly:
        raise ValueError(f"no point of the box has a product within {z_bounds}")

    corners = (1, lx, ly), (1, ux, uy), (-1, lx, uy), (-1, ux, ly)
    planes = [sign * (Z - q * X - p * Y + p * q * ONE) for sign, p, q in corners]
    planes += [X - lx * ONE, ux * ONE - X, Y - ly * ONE, uy * ONE - Y]
    planes += [Z - max(lz, lx * ly) * ONE, min(uz, ux * uy) * ONE - Z]
    regions = np.array([[float(on_x), float(on_y), 0, float(k)] for on_x, on_y, k in lines])
    count = (lz > lx * ly) + (uz < ux * uy)
    cones = [
        Cone(
            *_fan(float(fan.p), float(fan.q), float(fan.level), bool(fan.rises)),
            regions[i : i + count - 1],
        )
        for i, fan in enumerate(fans[:count])
    ]
    if has_centre:
        centre = _rotated(Z + math.sqrt(lz * uz) * ONE, (lz**0.5 + uz**0.5) ** 2 * X, Y)
        cones.append(Cone(*centre, -regions))
    flip = np.array([*signs, signs[0] * signs[1], 1])
    return ConicHull(
        np.array(planes) * flip, tuple(Cone(*(x * flip for x in cone)) for cone in cones)
    )


def _ends(name: str, value: Any) -> tuple[float, float]:
    lower, upper = bare_kernels.pair(name, value)
    try:
        lower, upper = float(lower), float(upper)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be two numbers") from None
    if not lower <= upper:
        raise ValueError(f"{name} are crossed or NaN")
    if name != "z_bounds" and (lower < 0 < upper or not math.isfinite(upper - lower)):
        raise ValueError(f"{name} must be finite and of one sign, not {value}")
    return lower, upper


def _fan(p: float, q: float, level: float, rises: bool) -> tuple[np.ndarray, np.ndarray]:
    """The paper's (10) for a rising fan, and a square root of its matrix (5) for a falling one."""
    run, rise = X - p * ONE, Y - q * ONE
    if rises:
        sides = level * run + p * (Z - q * X), level * rise + q * (Z - p * Y)
        return _rotated(math.sqrt(level) * (Z - p * q * ONE), *sides)
    rest = 2 * math.sqrt(max(level * (p * q - level), 0)) / q
    return np.array([q * run + (2 * level / q - p) * rise, rest * rise]), q * X + p * Y - 2 * Z


def _rotated(root: np.ndarray, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """root² <= u v, with u and v not negative."""
    return np.array([2 * root, u - v]), u + v


def product_volume(
    bound: ArrayLike, side: Side, *, x_upper: ArrayLike = 1.0, y_upper: ArrayLike = 1.0
) -> Float[np.ndarray, "*batch"]:
    """The volume of the hull of z = x * y "under" or "over" a bound, in a box from the origin.

    These are the paper's (7) and (8). McCormick's polytope has the volume (x_upper y_upper)² / 6.

    >>> print(f"{product_volume(0.2, 'under'):.4f} {product_volume(0.2, 'over'):.4f}")
    0.0705 0.0422
    """
    top, given = _top(x_upper, y_upper), np.asarray(bound, float)
    bare_kernels.refuse([("bound", np.isnan(given), "is NaN")])
    b = np.clip(given / top, 0, 1)
    logs = 2 * scipy.special.xlogy(b, b)
    share = (1 - b) * (1 + logs - b**2) if sign_of(side) > 0 else b * (3 + logs - b - b**2)
    return np.maximum(share, 0) * top**2 / 6


def product_branching_point(
    x_upper: ArrayLike = 1.0, y_upper: ArrayLike = 1.0
) -> Float[np.ndarray, "*batch"]:
    """The bound on z whose two hulls have the least volume, on [0, x_upper] × [0, y_upper].

    It is x_upper y_upper times the root of log b = 2 (b - 1), and removes 32.4 % of the volume.

    >>> print(f"{product_branching_point():.4f}")
    0.2032
    """
    return -scipy.special.lambertw(-2 / math.e**2).real / 2 * _top(x_upper, y_upper)


def _top(x_upper: ArrayLike, y_upper: ArrayLike) -> np.ndarray:
    ends = {"x_upper": np.asarray(x_upper, float), "y_upper": np.asarray(y_upper, float)}
    bare_kernels.refuse(
        (k, ~((x > 0) & (x < np.inf)), "is not positive and finite") for k, x in ends.items()
    )
    return ends["x_upper"] * ends["y_upper"]
