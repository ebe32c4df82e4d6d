"""Convex and concave sides of an array program, for `relax`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

from jaxcut._backend import chunks, nan_safe
from jaxcut._backend.arithmetic import epsilon, or_least
from jaxcut._backend.namespace import xp
from jaxcut._backend.pytrees import STATIC, pytree
from jaxcut._backend.types import Array, Float
from jaxcut._model.array_program import ArrayFunction
from jaxcut._model.errors import ModelError
from jaxcut._relax.arrays import array_costs
from jaxcut._relax.arrays.array_bound import BoxSweep
from jaxcut._relax.arrays.forms import least_size, picked
from jaxcut._relax.arrays.minorant import Adjoint
from jaxcut._relax.box_bounds.unit_box import Ends
from jaxcut._relax.tangents import Leaves, Relaxation


@pytree
@dataclasses.dataclass(frozen=True)
class ArraySides:
    """Each side is the best of the interval, the affine form and, for one number, a quadratic.

    `shape` is that of the function's value.
    """

    function: ArrayFunction
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, f: Callable[[Array], Any], variables: int, dtype: Any) -> Self:
        from jaxcut._formats.tracing import recording  # It imports JAX.

        trace = recording.traced(f, variables, dtype, "f")
        if not trace.out_avals[0].size:
            raise ModelError("f returns an empty array")
        function = recording.array_function([{"f": trace}], variables, "arrays")
        return cls(function, trace.out_avals[0].shape)

    def __call__(self, leaves: Leaves) -> Relaxation:
        """The results have the shapes (batch, outputs) and (batch, outputs, variables)."""
        arrays, size = (
            [x.T for x in leaves],
            array_costs.batch_size(self.function, leaves.x.shape[1]),
        )
        if 0 < len(leaves.lower) <= size:
            found = self._sides(*arrays)
        else:
            found = chunks.in_chunks(self._sides, arrays, size, axis=-1, is_traced=not xp.is_numpy)
        return Relaxation(*(x.T for x in found))

    def _sides(self, x: Ends, lower: Ends, upper: Ends) -> tuple[Array, ...]:
        is_box = ((lower <= upper) & (upper - lower < xp.inf)).all(0)
        is_sound = is_box & xp.isfinite(x).all(0)
        sweep = BoxSweep(self.function, *(xp.where(is_box, end, 0) for end in (lower, upper)))
        per_unit = xp.where(sweep.radius > least_size(x), nan_safe.reciprocal(sweep.radius), 0)
        t = xp.where(is_sound, x - sweep.centre, 0) * per_unit
        (under, rising), (over, falling) = (_side(sweep, sign, t, per_unit) for sign in (1, -1))
        values = (xp.where(is_sound, y, -xp.inf) * sign for y, sign in ((under, 1), (over, -1)))
        return *values, xp.where(is_sound, rising, 0), xp.where(is_sound, -falling, 0)


def _side(
    sweep: BoxSweep, sign: int, t: Ends, per_unit: Ends
) -> tuple[Float[Array, "outputs batch"], Float[Array, "variables outputs batch"]]:
    """The plane under `sign * f`. A variable too narrow for a slope in it counts at its worst."""
    y, far = sweep.outputs[0], (1 + xp.abs(t))[:, None]
    planes = [(sign * y.at(t) - y.rest, sign * y.slopes, xp.abs(y.centre) + y.rest)]
    if len(y.centre) == 1:
        one = xp.ones_like(y.centre)
        value, slopes = sweep.bowl([(Adjoint(sign * one, 0 * one), 0), None], None, False)[
            0
        ].tangent(t)
        planes.append((value[None], slopes[:, None], xp.abs(value)))
    shape = len(y.centre), t.shape[1]
    best = xp.broadcast_to(y.floors[(1 - sign) // 2], shape), xp.zeros((len(t), *shape), t.dtype)
    for value, slopes, size in planes:
        margin = (len(t) + 8) * epsilon(t) * (size + (xp.abs(slopes) * far).sum(0)) + least_size(t)
        margin = margin + xp.where(per_unit[:, None] == 0, xp.abs(slopes), 0).sum(0)
        value, slopes = or_least(value - xp.stop_gradient(margin)), slopes * per_unit[:, None]
        is_better = (value > best[0]) & (value < xp.inf) & xp.isfinite(slopes).all(0)
        best = picked(is_better, (value, xp.broadcast_to(slopes, best[1].shape)), best)
    return best
