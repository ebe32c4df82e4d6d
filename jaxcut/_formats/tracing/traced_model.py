"""A model from functions written in `jax.numpy`."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxcut._backend.imports import jax
from jaxcut._backend.types import Array, ArrayLike
from jaxcut._formats.builder import ModelBuilder
from jaxcut._formats.tracing import scalars
from jaxcut._model.array_program import ArrayFunction
from jaxcut._model.errors import ModelError
from jaxcut._model.model import Model, Sense, with_arrays

Function = Callable[[Array], Any]


def trace(
    objective: Function | None,
    lower: ArrayLike,
    upper: ArrayLike,
    constraints: Iterable[Function | tuple[Function, ArrayLike, ArrayLike]] = (),
    *,
    sense: Sense = "min",
    integer: ArrayLike = False,
    names: Sequence[str] | None = None,
) -> Model:
    """The model that optimises `objective(x)` over a box, under constraints. It traces in float64.

    >>> import jax.numpy as jnp
    >>> trace(lambda x: jnp.prod(jnp.sin(x)), [0, 0], [4, 5], [(lambda x: x @ x, 1, 9)])
    Model(min, 2 variables, 1 rows)

    Args:
        objective: Maps the vector of variables to a number. None stands for zero.
        lower, upper: The variables' bounds, which may be infinite. One may be a single number.
        constraints: Each is `(g, lower, upper)` for `lower <= g(x) <= upper`, or g alone for
            `g(x) <= 0`. If g gives an array, each element is a row.
        sense: "min" or "max".
        integer: Whether the variables are integers: one boolean, or one for each.
        names: The variables' names. The default is x0, x1 and so on.

    Raises:
        ModelError: A function uses an unsupported primitive, or a shape does not fit.
    """
    from jaxcut._formats.tracing import recording  # It imports JAX.

    if sense not in ("min", "max"):
        raise ModelError(f"sense must be 'min' or 'max', not {sense!r}")
    given = {"lower": lower, "upper": upper, "integer": integer}
    lower, upper, integer, labels = _together(given | {"names": np.array(names, object)})
    _check_mask(np.asarray(given["integer"]), integer.size)
    if np.ndim(lower) != 1:
        raise ModelError(f"the bounds have shape {np.shape(lower)}, and must be vectors")
    builder, size = ModelBuilder(), len(labels)
    for i, name in enumerate(labels):
        builder.variable(name, lower[i], upper[i], integer=integer[i])
    if not size:
        raise ModelError("the model has no variables")
    (builder.minimize if sense == "min" else builder.maximize)(0)

    def shape_of(function: Any, label: str, traces: dict[str, Any]) -> tuple[int, ...]:
        if not callable(function):
            raise ModelError(f"{label} must be a function, not {type(function).__name__}")
        try:
            traces[label] = recording.traced(function, size, np.float64, label)
        except TypeError:
            # A convolution or a loop refuses to mix float64 with the user's float32.
            traces[label] = recording.traced(function, size, np.float32, label)
        return traces[label].out_avals[0].shape

    first: dict[str, Any] = {}
    rows: dict[str, Any] = {}
    with jax.enable_x64(True):
        objective = (lambda _: 0.0) if objective is None else objective
        if math.prod(shape := shape_of(objective, "the objective", first)) != 1:
            raise ModelError(f"the objective has shape {shape}, and must be one number")
        for index, each in enumerate([constraints] if callable(constraints) else constraints):
            label = f"constraint {index}"
            if isinstance(each, tuple | list) and len(each) != 3:
                raise ModelError(f"{label} must be a function, or (function, lower, upper)")
            g, least, most = each if isinstance(each, tuple | list) else (each, -math.inf, 0)
            body = np.zeros(shape_of(g, label, rows))
            _, *sides = _together({label: body, "its lower": least, "its upper": most})
            if (shape := sides[0].shape) != body.shape:
                shape_of(lambda x, g=g, to=shape: jax.numpy.broadcast_to(g(x), to), label, rows)
            for ends in zip(*(side.flat for side in sides), strict=True):
                builder.constrain(0, *ends)
        arrays = recording.array_function([first, rows], size, "arrays", sense == "max")
        if not all(isinstance(x, np.ndarray) for x in arrays.data):
            raise ModelError("a model's constants must be concrete, and some are being traced")
        written = recording.array_function([first, rows], size, "scalars")
    return with_arrays(builder.build(), arrays, functools.partial(_unrolled, written))


def _unrolled(function: ArrayFunction, outline: Model) -> Model:
    """The model with a graph of scalars."""
    builder, x = ModelBuilder(), np.empty(len(outline.names), object)
    for i, name in enumerate(outline.names):
        x[i] = builder.variable(
            name, outline.lower[i], outline.upper[i], integer=outline.integer[i]
        )
    objective, rows = scalars.expressions(function, x, "the model")
    (builder.minimize if outline.sense == "min" else builder.maximize)(objective.item())
    for row in zip(rows, outline.row_lower, outline.row_upper, strict=True):
        builder.constrain(*row)
    return builder.build()


def _check_mask(integer: np.ndarray, variables: int) -> None:
    """A list of places or names would else be read as flags, and a single one as that of all."""
    is_one_place = integer.dtype != bool and integer.shape == (1,) and variables > 1
    if is_one_place or not all(flag in (0, 1, None) for flag in integer.ravel().tolist()):
        raise ModelError(
            "integer must be True, False, or one of those for each variable, "
            f"and not a list of places or names such as {integer.ravel()[:3].tolist()}"
        )


def _together(arrays: dict[str, Any]) -> Sequence[np.ndarray]:
    try:
        return np.broadcast_arrays(*arrays.values())
    except ValueError:
        shapes = [f"{name} {shape}" for name, x in arrays.items() if (shape := np.shape(x))]
        raise ModelError(f"these shapes do not fit together: {', '.join(shapes)}") from None
