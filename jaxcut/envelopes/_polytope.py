"""Points u of He's polytope P and its bounds a, as users pass them to the bare kernels."""

import operator
from collections.abc import Sequence
from typing import Literal

import numpy as np

from jaxcut._backend.choice import in_force, is_tracer
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array, ArrayLike

Side = Literal["over", "under"]


def sign_of(side: Side) -> int:
    if side not in ("over", "under"):
        raise ValueError(f"side must be 'over' or 'under', not {side!r}")
    return 1 if side == "over" else -1


def arrays(u: ArrayLike, a: ArrayLike) -> tuple[Array, Array]:
    """Both in one floating dtype and of one rank, with a's first two axes whole."""
    u = xp.asarray(u)
    u = u.astype(in_force(u.dtype if xp.issubdtype(u.dtype, xp.floating) else float), copy=False)
    a, given = xp.asarray(a, u.dtype), np.shape(a)
    if u.ndim < 2 or u.shape[0] < 1 or u.shape[1] < 2:
        raise ValueError(f"u has shape {u.shape}, not (d, n + 1, *batch) with d and n at least 1")
    if a.ndim < u.ndim:
        missing = (1,) * (u.ndim - a.ndim)
        a = a.reshape(given + missing if given == u.shape[:2] else missing + given)
    if a.ndim > u.ndim or any(p not in (1, q) for p, q in zip(a.shape, u.shape, strict=True)):
        raise ValueError(f"a has shape {given}, which does not broadcast to u's shape {u.shape}")
    if a.shape[:2] != u.shape[:2]:
        a = xp.broadcast_to(a, u.shape[:2] + a.shape[2:])
    return u, a


def check_entries(u: Array, a: Array) -> None:
    if is_tracer(u) or is_tracer(a):
        return
    for name, wrong, fault in (
        ("u", ~np.isfinite(u), "is NaN or infinite"),
        ("a", ~np.isfinite(a), "is NaN or infinite"),
        ("a", np.diff(np.nan_to_num(a), axis=1) < 0, "exceeds the next bound"),
    ):
        if wrong.any():
            raise ValueError(f"{name}{np.argwhere(wrong)[0].tolist()} {fault}")


def switches(switch: Sequence[int], d: int) -> tuple[bool, ...]:
    given = np.atleast_1d(switch).tolist()
    if len(given) == d and all(isinstance(flag, bool) for flag in given):
        return tuple(given)
    if any(isinstance(i, bool) or not 0 <= operator.index(i) < d for i in given):
        raise ValueError(f"switch must hold indices below {d}, or {d} booleans, not {given}")
    return tuple(i in given for i in range(d))
