"""An array program on forms: forward for enclosures, and backward for a quadratic minorant.

The forward sweep is of first order, and costs n numbers for each element. The backward one weighs
each operator's curvature by its effect on the output, as CROWN weighs its planes. So errors cancel
across layers and across data, and what is left shrinks with the cube of the box's width.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcut._backend.arithmetic import epsilon
from jaxcut._backend.namespace import xp
from jaxcut._backend.types import Array
from jaxcut._model.array_program import ArrayProgram, ArrayStep
from jaxcut._model.array_values import ArrayValues
from jaxcut._relax.arrays import forms, kinked_steps, linear_steps, smooth_steps
from jaxcut._relax.arrays.forms import Form, Settled, summed_to
from jaxcut._relax.arrays.minorant import Adjoint, Minorant, Sums

# The roundings of one step, apart from those of its sums.
ROUNDINGS = 12
# A loop that carries up to this many numbers treats their rests as variables for one step. Else a
# rest would grow in y - h * y as it does in y + h * y.
MAX_TRACKED = 12

SQUARE, ABS = ("power", 2), ("abs", 0)
_CURVES: dict[tuple, Callable] = {SQUARE: smooth_steps.square, ABS: kinked_steps.absolute}
_VALUES = ArrayValues()


def backward_roundings(program: ArrayProgram) -> float:
    """A bound on those in any number of a backward sweep, each of whose sums is over one array."""
    return 2 * program.total(lambda step: step.size + ROUNDINGS)


class FormSweep:
    """A forward sweep, with what its backward sweeps need. A result that is no form is a constant.

    `values` are the results at one point of each box. With them, the backward sweep takes tangents.
    """

    def __init__(
        self,
        program: ArrayProgram,
        inputs: Sequence[Any],
        variables: int,
        values: Any = None,
        is_inner: bool = False,
    ) -> None:
        self._program, self._variables, self._values = program, variables, values
        self._roundings, self._results = float(ROUNDINGS), list(inputs)
        self._backs: dict[int, Callable] = {}
        self._settled: dict[int, Settled] = {}
        self._curved: set[int] = {*range(len(inputs))} if is_inner else set()
        self._after_choice: set[int] = set()
        self._batch = max(x.centre.shape[-1] for x in inputs if isinstance(x, Form))
        for place, step in enumerate(program.steps[len(inputs) :], len(inputs)):
            operands = [self._results[i] for i in step.operands]
            if step.name == "item":
                result = operands[0][step.detail]
            elif not any(isinstance(x, Form) for x in operands):
                result = _VALUES(step, *operands)
            else:
                result, self._backs[place] = self._passed(step, operands)
            if self._after_choice & {*step.operands} or self._has_choice(place):
                self._after_choice.add(place)
            if self._curved & {*step.operands} or not _is_linear(step, operands):
                self._curved.add(place)
            if isinstance(result, Form):
                centre = forms.spread(result.centre, (*step.shape, self._batch))
                result = result._replace(centre=centre)
            self._results.append(result)
        self.outputs = [self._settle(place) for place in program.outputs]

    @property
    def wants_point(self) -> bool:
        """Whether a backward sweep is tighter for knowing where the minimum is."""
        return bool(self._after_choice)

    def backward(
        self, minorant: Minorant, seeds: Sequence[Adjoint | None], is_brief: bool = False
    ) -> list[Adjoint | None]:
        """Pass all steps, from these adjoints of the outputs to those of the inputs.

        A brief sweep only passes the steps that want a point, and takes affine forms below them.
        For a fit that is the Gauss-Newton model.
        """
        adjoints: dict[Any, Adjoint] = {}

        def give(place: int, y: Adjoint | None) -> None:
            step, result = self._program.steps[place], self._results[place]
            if y is not None and isinstance(result, Form):
                shape = result.centre.shape
                y = Adjoint(*(forms.spread(summed_to(x, shape), shape) for x in y))
                if is_brief and place not in self._after_choice:
                    return minorant.add_form(y.weight, self._settle(place))
                key = (*step.operands, step.detail) if step.name == "item" else place
                old = adjoints.get(key)
                adjoints[key] = (
                    y if old is None else Adjoint(old.weight + y.weight, old.stake + y.stake)
                )

        for place, output, y in zip(self._program.outputs, self.outputs, seeds, strict=True):
            if y is not None:
                minorant.add_constant(y.weight, xp.zeros_like(y.weight), output.size)
                give(place, y)
        for place in sorted(self._backs, reverse=True):
            step, own = self._program.steps[place], adjoints.pop(place, None)
            if step.name == "repeat":
                every: Any = [
                    adjoints.pop((place, k), None) for k in range(len(self._results[place]))
                ]
                own = every if any(every) else None
            if own is not None:
                for operand, y in zip(
                    step.operands, self._backs[place](minorant, own), strict=True
                ):
                    give(operand, y)
        return [adjoints.get(i) for i, x in enumerate(self._program.steps) if x.name == "input"]

    def _has_choice(self, place: int) -> bool:
        """A kink has one, and so has the square of what is not affine."""
        step = self._program.steps[place]
        is_square = step.detail == SQUARE and step.operands[0] in self._curved
        return place in self._backs and (is_square or step.detail == ABS or step.name == "maximum")

    def _form(self, place: int) -> Form:
        x = self._results[place]
        return x if isinstance(x, Form) else forms.of_constant(x, self._variables)

    def _settle(self, place: int) -> Settled:
        if place not in self._settled:
            self._settled[place] = forms.settled(self._form(place), self._roundings)
        return self._settled[place]

    def _passed(self, step: ArrayStep, operands: list[Any]) -> tuple[Any, Callable]:
        name, places = step.name, step.operands
        if name in ("sum", "cumsum", "scatter", "matmul"):
            self._roundings += self._terms(step)
        self._roundings += 2
        if _is_linear(step, operands):
            is_kept = {"take": 1, "scatter": 1, "matmul": 0, "select": 0}.get(name)
            given = (
                x if k == is_kept or name == "multiply" else self._form(places[k])
                for k, x in enumerate(operands)
            )
            return getattr(linear_steps, name)(step, *given)
        if name == "share":
            return smooth_steps.share(step, operands[0], self._settle(places[1]))
        if name == "repeat":
            return self._repeat(step)
        own, at = [*map(self._settle, places)], self._values and [self._values[i] for i in places]
        if step.detail == SQUARE and places[0] not in self._curved:
            return smooth_steps.affine_square(step, *own)
        if name == "curve":
            rule = _CURVES.get(step.detail, smooth_steps.curve)
            return rule(step, *own, at and at[0])
        if name == "maximum":
            return kinked_steps.maximum(step, own[0], own[1], at and at[0] - at[1])
        return (smooth_steps.product if name == "multiply" else getattr(kinked_steps, name))(
            step, *own
        )

    def _terms(self, step: ArrayStep) -> int:
        """The most that one element of a linear step adds up."""
        shape = self._program.steps[step.operands[0]].shape
        axes = {"matmul": [2], "scatter": [0], "cumsum": [step.detail]}.get(step.name, step.detail)
        return math.prod(shape[axis] for axis in axes)

    def _repeat(self, step: ArrayStep) -> tuple[list[Form], Callable]:
        loop, n = step.detail, self._variables
        operands = [
            self._results[place]
            if k >= loop.carried and not isinstance(self._results[place], Form)
            else self._settle(place).form.whole((*self._program.steps[place].shape, self._batch))
            for k, place in enumerate(step.operands)
        ]
        carried, stacked, fixed = loop.parts(operands)
        entries = np.arange(loop.length), [_turned(x) for x in stacked]

        def outputs(sweep: FormSweep) -> list[Form]:
            return [_untracked(x, n, self._batch) for x in sweep.outputs]

        def forward(carried: list[Form], entry: tuple) -> tuple[list[Form], Any]:
            results = outputs(
                FormSweep(loop.body, *_tracked(carried, [*entry[1], *fixed], n), is_inner=True)
            )
            return results[: loop.carried], (carried, results)

        last, (visited, results) = xp.scan(forward, carried, entries, reverse=loop.reverse)

        def back(minorant: Minorant, seeds: list[Adjoint | None]) -> list[Adjoint | None]:
            def or_zero(y: Adjoint | None, x: Any) -> Adjoint | None:
                return y or (
                    Adjoint(*[xp.zeros_like(x.centre)] * 2) if isinstance(x, Form) else None
                )

            def one(state: tuple[Sums, list, list], entry: tuple) -> tuple[tuple, list]:
                (sums, on_carried, on_fixed), (_, own, carried, centres, on_stacks) = state, entry
                inputs, inner = (
                    [*carried, *own, *fixed],
                    Minorant(sums, minorant.point, minorant.is_blamed),
                )
                sweep, given = (
                    FormSweep(loop.body, inputs, n, is_inner=True),
                    [*on_carried, *on_stacks],
                )
                for y, x, centre in zip(given, sweep.outputs, centres, strict=True):
                    if y is not None:
                        inner.add_constant(y.weight, x.centre - centre, xp.abs(centre))
                found = loop.parts([*map(or_zero, sweep.backward(inner, given), inputs)])
                return (inner.sums, found[0], xp.tree_map(xp.add, on_fixed, found[2])), found[1]

            on_last = [*map(or_zero, seeds, last)]
            start = minorant.sums, on_last, [or_zero(None, x) for x in fixed]
            every = *entries, visited, [x.centre for x in results], seeds[loop.carried :]
            (minorant.sums, on_first, on_fixed), on_stacks = xp.scan(
                one, start, every, reverse=not loop.reverse
            )
            found = [*on_first, *on_stacks, *on_fixed]
            for y, place in zip(found, step.operands, strict=True):
                if y is not None:
                    minorant.add_constant(y.weight, xp.zeros_like(y.weight), self._form(place).size)
            return found

        return [*last, *(_turned(x) for x in results[loop.carried :])], back


def _is_linear(step: ArrayStep, operands: list[Any]) -> bool:
    is_form = [isinstance(x, Form) for x in operands]
    if step.name in ("multiply", "select"):
        return not (all(is_form) if step.name == "multiply" else is_form[0])
    return step.name in linear_steps.NAMES or (step.name != "item" and not any(is_form))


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
    more: Array = xp.abs(x.slopes[n:]).sum(0) * (1 + (MAX_TRACKED + 2) * epsilon(x.rest))
    form = x.form._replace(slopes=x.slopes[:n], rest=x.rest + more)
    return form.whole((*x.centre.shape[:-1], batch))
