"""What a user already knows of the optimum: a start, and a cutoff."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcut._backend.types import Float
from jaxcut._model.model import Model, check_type, sign_of


def starts_of(model: Model, start: Any) -> list[Float[np.ndarray, " variables"]]:
    """The given point, or else the model's own, if there is one. A missing value is NaN."""
    check_type(model)
    if start is None:
        return [] if model.start is None else [model.start]
    if isinstance(start, Mapping):
        if unknown := start.keys() - {*model.names}:
            raise ValueError(f"start names {min(unknown, key=str)!r}, which is no variable")
        start = [start.get(name, math.nan) for name in model.names]
    try:
        x = np.array(start, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"start must hold numbers: {error}") from None
    if x.shape != (len(model.names),):
        raise ValueError(f"start has shape {x.shape}, and the model {len(model.names)} variables")
    if np.isinf(x).any():
        raise ValueError(f"start is infinite for {model.names[np.isinf(x).argmax()]!r}")
    return [x]


def least_of(model: Model, cutoff: float | None) -> float:
    """The cutoff of the minimisation, which is infinite if there is none."""
    if cutoff is not None and not (isinstance(cutoff, numbers.Real) and math.isfinite(cutoff)):
        raise ValueError(f"cutoff must be a finite number, not {cutoff!r}")
    return math.inf if cutoff is None else sign_of(model.sense) * float(cutoff)
