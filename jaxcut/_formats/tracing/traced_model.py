"""A model from functions written in `jax.numpy`."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxcut._backend.imports import jax
from jaxcut._backend.types import Array, ArrayLike
from jaxcut._formats.builder import ModelBuilder
from jaxcut._model.errors import ModelError
from jaxcut._model.model import Model, Sense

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
    from jaxcut._formats.tracing.interpreter import Interpreter  # It imports JAX.

    if sense not in ("min", "max"):
        raise ModelError(f"sense must be 'min' or 'max', not {sense!r}")
    given = {"lower": lower, "upper": upper, "integer": integer}
    lower, upper, integer, labels = _together(given | {"names": np.array(names, object)})
    _check_mask(np.asarray(given["integer"]), integer.size)
    if np.ndim(lower) != 1:
        raise ModelError(f"the bounds have shape {np.shape(lower)}, and must be vectors")
    builder = ModelBuilder()
    x = np.empty(len(labels), object)
    for i, name in enumerate(labels):
        x[i] = builder.variable(name, lower[i], upper[i], integer=integer[i])
    if not len(x):
        raise ModelError("the model has no variables")
    interpreter = Interpreter(x[0].registry)

    def call(function: Any, label: str) -> np.ndarray:
        if not callable(function):
            raise ModelError(f"{label} must be a function, not {type(function).__name__}")
        with jax.enable_x64(True):
            return interpreter.call(function, x, np.dtype(float), label)

    if objective is not None:
        if (value := call(objective, "the objective")).size != 1:
            raise ModelError(f"the objective has shape {value.shape}, and must be one number")
        (builder.minimize if sense == "min" else builder.maximize)(value.item())
    for index, each in enumerate([constraints] if callable(constraints) else constraints):
        label = f"constraint {index}"
        if isinstance(each, tuple | list) and len(each) != 3:
            raise ModelError(f"{label} must be a function, or (function, lower, upper)")
        g, least, most = each if isinstance(each, tuple | list) else (each, -math.inf, 0)
        rows = _together({label: call(g, label), "its lower": least, "its upper": most})
        for body, least, most in zip(*(side.flat for side in rows), strict=True):
            builder.constrain(body, least, most)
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
