"""Functions of one vector, recorded as one array program."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcut._backend.namespace import on_numpy
from jaxcut._formats.tracing.interpreter import recorded
from jaxcut._formats.tracing.symbols import Symbol, joined
from jaxcut._formats.tracing.tape import Purpose, Tape
from jaxcut._model.array_program import ArrayFunction, ArrayStep
from jaxcut._model.array_values import ArrayValues
from jaxcut._model.errors import ModelError

# Each trace under the words that an error calls it by.
Traces = dict[str, Any]


def traced(function: Callable[..., Any], size: int, dtype: Any, label: str) -> Any:
    """The trace of a function of one vector."""
    trace, result = jax.make_jaxpr(lambda x: function(x), return_shape=True)(
        jax.ShapeDtypeStruct((size,), dtype)
    )
    if not isinstance(result, jax.ShapeDtypeStruct) or result.dtype.kind in "bc":
        got = result.dtype if isinstance(result, jax.ShapeDtypeStruct) else type(result).__name__
        raise ModelError(f"{label} must return one array of real numbers, not {got}")
    return trace


def array_function(
    outputs: Sequence[Traces], size: int, purpose: Purpose, is_negated: bool = False
) -> ArrayFunction:
    """Each output joins the results of its traces. The first may be negated."""
    tape = Tape(purpose)
    x = Symbol(tape, tape.input((size,)), (size,))
    vectors = [joined(tape, [recorded(y, x, label) for label, y in own.items()]) for own in outputs]
    vectors[0] = -vectors[0] if is_negated else vectors[0]
    counts = joined(tape, [y.undefined for y in vectors if y.undefined])
    vectors.append(counts.reduced("sum", [0]).ravel())
    program, data = tape.program([x.slot], [y.whole for y in vectors])
    function = ArrayFunction(program, tuple(data))
    if tape.first_nan and all(isinstance(y, np.ndarray) for y in data):
        with on_numpy():
            if program(_AtBest(), function.inputs(np.zeros((size, 1)), float))[-1].item() > 0.5:
                raise ModelError(
                    f"a NaN in the data at {tape.first_nan} reaches the result: "
                    "drop those entries, or mask them with where"
                )
    return function


class _AtBest(ArrayValues):
    """Counts undefined operators as if each choice on the variables went the better way."""

    def greater(self, step: ArrayStep, p: Any, q: Any) -> Any:
        return np.full(np.broadcast_shapes(p.shape, q.shape), 1e-30)

    def select(self, step: ArrayStep, test: Any, yes: Any, no: Any) -> Any:
        return np.where(test == 1, yes, np.where(test == 0, no, np.minimum(yes, no)))
