"""A loop on forms. The way back sweeps each step's body again, from the carry that was stored."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcut._backend.arithmetic import epsilon
from jaxcut._backend.namespace import xp
from jaxcut._model.array_program import Repeat
from jaxcut._relax.arrays.forms import Form, Settled
from jaxcut._relax.arrays.minorant import Adjoint, Collected, Minorant

# A loop that carries up to this many numbers treats their rests as variables for one step. Else a
# rest would grow in y - h * y as it does in y + h * y.
MAX_TRACKED = 12

Adjoints = list[Adjoint | None]


def repeated(
    loop: Repeat, operands: list[Any], n: int, swept: Callable[[list[Any], int], Any]
) -> tuple[list[Form], Callable[[Minorant, Adjoints], Adjoints]]:
    """The operands' forms are whole and settled. `swept(inputs, variables)` sweeps the body."""
    batch = max(x.centre.shape[-1] for x in operands if isinstance(x, Form))
    first, stacked, fixed = loop.parts(operands)
    entries = np.arange(loop.length), [*map(_turned, stacked)]

    def forward(carried: list[Form], entry: tuple) -> tuple[list[Form], Any]:
        sweep = swept(*_tracked(carried, [*entry[1], *fixed], n))
        results = [_untracked(x, n, batch) for x in sweep.outputs]
        return results[: loop.carried], (carried, results)

    last, (visited, results) = xp.scan(forward, first, entries, reverse=loop.reverse)

    def back(minorant: Minorant, seeds: Adjoints) -> Adjoints:
        def backward(state: tuple[Collected, list, list], entry: tuple) -> tuple[tuple, list]:
            (sums, on_carried, on_fixed), (_, own, carried, centres, on_stacks) = state, entry
            inner = Minorant(sums, minorant.point, minorant.is_blamed)
            inputs, given = [*carried, *own, *fixed], [*on_carried, *on_stacks]
            sweep = swept(inputs, n)
            # Without the tracked rests, this sweep has other centres.
            for y, x, centre in zip(given, sweep.outputs, centres, strict=True):
                if y is not None:
                    inner.add_constant(y.weight, x.centre - centre, xp.abs(centre))
            found = loop.parts([*map(_or_zero, sweep.backward(inner, given), inputs)])
            return (inner.sums, found[0], xp.tree_map(xp.add, on_fixed, found[2])), found[1]

        start = minorant.sums, [*map(_or_zero, seeds, last)], [_or_zero(None, x) for x in fixed]
        every = *entries, visited, [x.centre for x in results], seeds[loop.carried :]
        end, on_stacks = xp.scan(backward, start, every, reverse=not loop.reverse)
        minorant.sums, on_first, on_fixed = end
        return [*on_first, *on_stacks, *on_fixed]

    return [*last, *map(_turned, results[loop.carried :])], back


def _or_zero(y: Adjoint | None, x: Any) -> Adjoint | None:
    if y is not None or not isinstance(x, Form):
        return y
    return Adjoint(xp.zeros_like(x.centre), xp.zeros_like(x.centre))


def _turned(x: Any) -> Any:
    """A stack with its steps on the first axis of every field, or back as a form has them."""
    if not isinstance(x, Form):
        return x
    return x._replace(slopes=x.slopes.swapaxes(0, 1), floors=x.floors.swapaxes(0, 1))


def _tracked(carried: list[Form], others: list[Any], n: int) -> tuple[list[Any], int]:
    """A step's inputs and its number of variables, with one more for each carried rest."""
    sizes = [math.prod(x.centre.shape[:-1]) for x in carried]
    if not 0 < (count := sum(sizes)) <= MAX_TRACKED:
        return [*carried, *others], n

    def own(x: Form, first: int, size: int) -> Form:
        is_own = np.eye(count, size, -first, bool).reshape(count, *x.centre.shape[:-1], 1)
        is_finite = xp.isfinite(x.rest)
        slopes = xp.concatenate([x.slopes, xp.where(is_own & is_finite, x.rest, 0)])
        return x._replace(slopes=slopes, rest=xp.where(is_finite, 0, x.rest))

    def longer(x: Any) -> Any:
        return (
            x._replace(slopes=xp.extended(x.slopes, 0, 0, 0, count)) if isinstance(x, Form) else x
        )

    firsts = np.cumsum([0, *sizes]).tolist()
    return [*map(own, carried, firsts, sizes), *map(longer, others)], n + count


def _untracked(x: Settled, n: int, batch: int) -> Form:
    more = xp.abs(x.slopes[n:]).sum(0) * (1 + (MAX_TRACKED + 2) * epsilon(x.rest))
    form = x.form._replace(slopes=x.slopes[:n], rest=x.rest + more)
    return form.whole((*x.centre.shape[:-1], batch))
