"""A linear program as plain arrays."""

import dataclasses
from typing import Literal

import numpy as np
import scipy.sparse

from jaxcut._backend.types import Bool, Float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LinearProgram:
    """Optimise `cost @ y + offset` with `row_lower <= A @ y <= row_upper`, `lower <= y <= upper`.

    `sense` is "min" or "max". A missing bound is infinite. `integer` marks the columns that the
    model requires to be whole, and `names` has one entry for each column. `row_names` names the
    first rows, which are the model's own.
    """

    cost: Float[np.ndarray, " columns"]
    offset: float
    sense: Literal["min", "max"]
    A: scipy.sparse.csr_array
    row_lower: Float[np.ndarray, " rows"]
    row_upper: Float[np.ndarray, " rows"]
    lower: Float[np.ndarray, " columns"]
    upper: Float[np.ndarray, " columns"]
    integer: Bool[np.ndarray, " columns"]
    names: tuple[str, ...]
    row_names: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"LinearProgram({self.sense}, {self.A.shape[1]} columns, {self.A.shape[0]} rows)"
