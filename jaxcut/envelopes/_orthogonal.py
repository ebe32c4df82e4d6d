"""The hull of a union of orthogonal pieces (Tawarmalani, Richard and Chung, Theorem 2.1)."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxcut._backend.arithmetic import epsilon, greatest, total
from jaxcut._backend.bare_kernels import BareCall, BareKernel, Cut, Fault
from jaxcut._backend.choice import in_dtype_of
from jaxcut._backend.imports import jax
from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Array, ArrayLike, Float

# What a user's function and its slopes are taken to err by, in machine epsilons of their terms.
ULPS = 16

Function = Callable[[Float[Array, "n d"]], Float[Array, "n ..."]]


def orthogonal_cut(
    z: ArrayLike, t: Function, v: Function | None = None, w: Function | None = None
) -> Cut:
    """The most violated cut for a union of n pieces, at points z of shape (n, d, *batch).

    Piece i has z[j] = 0 for every other j, and `t(z)[i] >= 1`, `v(z)[i] >= -1` and `w(z)[i] >= 0`.
    Each function maps one point to one or more entries for each piece, and row i may depend on z[i]
    alone. Auxiliary variables of a piece are further entries of z[i].

    You vouch that the functions are concave where you call them, and not negative at zero. The cuts
    then hold on every piece (Proposition 2.7). If the functions are also positively homogeneous and
    no piece is empty, the cuts give the closed convex hull of the union (Theorem 2.1 and
    Proposition 2.6). A vertical tangent is replaced by one a little inside.

    >>> import jax.numpy as jnp
    >>> cut = orthogonal_cut([[1.0, 1.0], [4.0, 1.0]], lambda z: jnp.sqrt(z.prod(1) / 25))
    >>> print(f"{cut.violation:.3f}")
    0.400
    """
    for name, function in (("t", t), ("v", v), ("w", w)):
        if not callable(function) and (function is not None or name == "t"):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}")

    def call() -> Cut:
        pieces = _Pieces(t, v, w)
        return BareCall(("n", "d"), z=z).run(
            BareKernel(pieces, _Faults(pieces)), is_arithmetic=False
        )

    return in_dtype_of(z, call, needs_jax=True)


class _Tangent(NamedTuple):
    """For each piece, `constant + slopes · z` lies over a function and is `value` at the point."""

    value: Float[Array, "n *batch"]
    constant: Float[Array, "n *batch"]
    slopes: Float[Array, "d n *batch"]


@dataclasses.dataclass(frozen=True)
class _Pieces:
    t: Function
    v: Function | None
    w: Function | None

    def entries(self, name: str, z: Float[Array, "n d *batch"]) -> Float[Array, "J n *batch"]:
        def one(z: Array) -> Array:
            value = xp.asarray(getattr(self, name)(z), z.dtype)
            if value.shape[:1] != z.shape[:1] or not value.size:
                raise ValueError(f"{name} gives shape {value.shape}, not ({len(z)}, entries)")
            return value.reshape(len(z), -1).T

        return functools.reduce(lambda f, _: xp.vmap(f, -1, -1), z.shape[2:], one)(z)

    def __call__(self, z: Float[Array, "n d *batch"]) -> Cut:
        """Each row of (2) is a sum over some pieces. So a cut is a weight for each tangent."""
        found = {
            name: _lowest(functools.partial(self.entries, name), z)
            for name in "tvw"
            if getattr(self, name)
        }
        index = xp.arange(len(z)).reshape(-1, *(1,) * (z.ndim - 2))
        rows: list[tuple[float, dict[str, Array]]] = [(1, {"t": index >= 0})]
        if "v" in found:
            rows.append((-1, {"v": barrier(found["v"].value < 0)}))
        for names in ("t", "tv", "w"):
            if found.keys() >= set(names):
                is_worst = index == barrier(total([found[x].value for x in names]).argmin(0))
                rows.append((0, dict.fromkeys(names, is_worst)))

        def joined(masks: dict[str, Array], field: int) -> Array:
            return total([xp.where(mask, found[name][field], 0) for name, mask in masks.items()])

        violations = xp.stack([side - total(joined(masks, 0)) for side, masks in rows])
        best = barrier(violations.argmax(0))
        masks = {
            name: functools.reduce(
                xp.logical_or,
                ((best == k) & own[name] for k, (_, own) in enumerate(rows) if name in own),
            )
            for name in found
        }
        slopes, constants = joined(masks, 2).swapaxes(0, 1), joined(masks, 1)
        side = xp.array([side for side, _ in rows], z.dtype)[best]
        lower = side - total(constants) - len(z) * epsilon(z) * total(xp.abs(constants))
        return Cut(slopes, lower, lower - total(total((slopes * z).swapaxes(0, 1))))


@dataclasses.dataclass(frozen=True)
class _Faults:
    pieces: _Pieces

    def __call__(self, z: Array) -> Iterator[Fault]:
        zero = xp.zeros(z.shape[:2] + (1,) * (z.ndim - 2), z.dtype)
        for name in "tvw":
            if getattr(self.pieces, name):
                wrong = (self.pieces.entries(name, zero) < 0).any(0)
                yield f"{name}(0)", wrong, "is negative, so other pieces would be cut off"


def _lowest(function: Callable[[Array], Array], z: Float[Array, "n d *batch"]) -> _Tangent:
    """The tangent of each piece's lowest entry. It has an infinite value if there is none."""
    point, axes = z.swapaxes(0, 1), xp.arange(z.shape[1]).reshape(-1, *(1,) * (z.ndim - 2))

    def tangents(at: Array) -> _Tangent:
        # Forward mode keeps one entry's infinite slope from spoiling the others.
        directions = (
            xp.broadcast_to(axes == j, z.shape).astype(z.dtype) for j in range(len(point))
        )
        (height, *_), slopes = zip(
            *(jax.jvp(function, (at,), (x,)) for x in directions), strict=True
        )
        terms = [slope * at[:, j] for j, slope in enumerate(slopes)]
        size = total([xp.abs(x) for x in (height, *terms)]) + 1
        constant = xp.maximum(height - total(terms), 0) + ULPS * epsilon(z) * size
        value = constant + total([slope * x for slope, x in zip(slopes, point, strict=True)])
        return _Tangent(xp.where(xp.isfinite(value), value, xp.inf), constant, xp.stack(slopes, 1))

    def retried() -> _Tangent:
        step = epsilon(z) ** 0.75 * (1 + greatest(xp.abs(point)))
        second = tangents(xp.maximum(z, z + step[:, None]))
        return _choice(first.value < xp.inf, first, second, 1)

    first = tangents(z)
    every = xp.cond((first.value < xp.inf).all(), lambda: first, retried)
    best, *rest = (_Tangent(*(x[j] for x in every)) for j in range(len(every.value)))
    for option in rest:
        best = _choice(best.value <= option.value, best, option, 0)
    return best


def _choice(is_first: Array, first: _Tangent, second: _Tangent, axis: int) -> _Tangent:
    masks = is_first, is_first, xp.expand_dims(is_first, axis)
    return _Tangent(*map(xp.where, masks, first, second))
