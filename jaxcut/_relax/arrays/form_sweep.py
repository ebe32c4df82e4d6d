"""An array program on forms: forward for enclosures, and backward for a quadratic minorant.

The forward sweep is of first order, and costs n numbers for each element. The backward one weighs
each operator's curvature by its effect on the output, as CROWN weighs its planes. So errors cancel
across layers and across data, and what is left shrinks with the cube of the box's width.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from jaxcut._backend.namespace import xp
from jaxcut._model.array_program import ArrayProgram, ArrayStep
from jaxcut._model.array_values import ArrayValues
from jaxcut._relax.arrays import forms, kinked_steps, linear_steps, smooth_steps
from jaxcut._relax.arrays.form_loops import repeated
from jaxcut._relax.arrays.forms import Form, Settled, summed_to
from jaxcut._relax.arrays.minorant import Adjoint, Minorant

# The roundings of one step, apart from those of its sums.
ROUNDINGS = 12

SQUARE, ABS = ("power", 2), ("abs", 0)
_CURVES: dict[tuple, Callable] = {SQUARE: smooth_steps.square, ABS: kinked_steps.absolute}
_VALUES = ArrayValues()


def backward_roundings(program: ArrayProgram) -> float:
    """A bound on those in any number of a backward sweep, each of whose sums is over one array."""
    return 2 * program.total(lambda step: step.size + ROUNDINGS)


class FormSweep:
    """A forward sweep, with what its backward sweeps need. A result that is no form is a constant.

    `values` are the results at one point of each box. With them, the backward sweep takes tangents.
    The inputs of a sweep that `is_inner` need not be affine in the variables.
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
                    minorant.add_form(y.weight, self._settle(place))
                    return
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
        own = [*map(self._settle, places)]
        at: Any = self._values and [self._values[i] for i in places]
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
        def operand(k: int, place: int) -> Any:
            if k >= step.detail.carried and not isinstance(self._results[place], Form):
                return self._results[place]
            return self._settle(place).form.whole((*self._program.steps[place].shape, self._batch))

        operands = [operand(*each) for each in enumerate(step.operands)]
        swept = functools.partial(FormSweep, step.detail.body, is_inner=True)
        results, through = repeated(step.detail, operands, self._variables, swept)

        def back(minorant: Minorant, seeds: list[Adjoint | None]) -> list[Adjoint | None]:
            found = through(minorant, seeds)
            for y, place in zip(found, step.operands, strict=True):
                if y is not None:
                    minorant.add_constant(y.weight, xp.zeros_like(y.weight), self._form(place).size)
            return found

        return results, back


def _is_linear(step: ArrayStep, operands: list[Any]) -> bool:
    is_form = [isinstance(x, Form) for x in operands]
    if step.name in ("multiply", "select"):
        return not (all(is_form) if step.name == "multiply" else is_form[0])
    return step.name in linear_steps.NAMES or (step.name != "item" and not any(is_form))
