"""A branch, and the boxes that it makes. Whatever its numbers, they cover their parent."""

from typing import Any, NamedTuple

from jaxcut._backend.namespace import xp
from jaxcut._backend.stages import barrier
from jaxcut._backend.types import Bool, Float, Int

# A branching point keeps this share of the interval on each side.
MARGIN = 0.02
MOST_CHILDREN = 4

# NumPy's arrays, or JAX's.
Either = Any
Ends = Float[Either, "*batch columns"]


class Branch(NamedTuple):
    """How to split a node: `column` is cut at `point`.

    With 4 `children` both halves are cut again, in the column `second` at `second_point`. With 3,
    only the half that holds the relaxation's optimum is.
    """

    column: Int[Either, " *batch"]
    point: Float[Either, " *batch"]
    children: Int[Either, " *batch"] = 2
    second: Int[Either, " *batch"] = 0
    second_point: Float[Either, " *batch"] = 0.0


class Children(NamedTuple):
    """The lower and the upper half, and then what a second cut takes off the top of each."""

    lower: Float[Either, "children *batch columns"]
    upper: Float[Either, "children *batch columns"]
    exists: Bool[Either, "children *batch"]


class Cleft(NamedTuple):
    """One cut: its column, where the lower part ends, and where the upper one starts."""

    is_cut: Bool[Either, "*batch columns"]
    end: Float[Either, "*batch 1"]
    start: Float[Either, "*batch 1"]

    @classmethod
    def of(
        cls, lower: Ends, upper: Ends, integer: Either, may: Either, column: Either, point: Either
    ) -> "Cleft":
        """There is none in a column that `may` not be cut."""
        column = xp.broadcast_to(column, lower.shape[:-1])[..., None]
        is_cut = barrier((xp.arange(lower.shape[-1]) == column) & may)
        lower, upper, is_whole = (
            xp.take_along_axis(xp.broadcast_to(x, is_cut.shape), column, -1, mode="clip")
            for x in (lower, upper, integer)
        )
        is_finite, point = upper - lower < xp.inf, xp.asarray(point, lower.dtype)[..., None]
        below, above = (
            xp.where(is_finite, MARGIN * (upper - lower), 1 + xp.abs(x)) for x in (lower, upper)
        )
        inside = xp.fmin(xp.fmax(point, lower + below), upper - above)
        whole = xp.floor(xp.where(is_finite & ~xp.isnan(point), point, inside))
        end = xp.where(is_whole, xp.clip(whole, lower, upper - 1), inside)
        end = barrier(xp.clip(end, lower, upper))
        return cls(is_cut, end, xp.where(is_whole, end + 1, end))

    def halves(self, lower: Ends, upper: Ends) -> tuple[list[Ends], list[Ends]]:
        """The lower ends of both parts, and their upper ends. Without a cut both are the box."""
        is_cut, end, start = self
        return [lower, xp.where(is_cut, start, lower)], [xp.where(is_cut, end, upper), upper]


def children_of(
    lower: Ends, upper: Ends, point: Ends, integer: Either, may: Either, branch: Branch, most: int
) -> Children:
    """Room for `most` children, 2 or 4. A box that cannot be cut so is its own first child."""
    first = Cleft.of(lower, upper, integer, may, branch.column, branch.point)
    is_split = first.is_cut.any(-1)
    low, high = map(xp.stack, first.halves(lower, upper))
    exists = xp.stack([xp.ones_like(is_split), is_split])
    if most == 2:
        return Children(low, high, exists)
    may = may & ~first.is_cut
    second = Cleft.of(lower, upper, integer, may, branch.second, branch.second_point)
    is_above = (first.is_cut & (point > first.end)).any(-1)
    goes_on = (branch.children > 3) | ((branch.children == 3) & xp.stack([~is_above, is_above]))
    goes_on = barrier(goes_on & exists & second.is_cut.any(-1))
    second = second._replace(is_cut=second.is_cut & goes_on[..., None])
    return Children(*map(xp.concatenate, (*second.halves(low, high), [exists, goes_on])))
