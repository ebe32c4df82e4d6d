"""A function as operations on whole arrays. Its length does not depend on the arrays' sizes.

Each operation's result has a place in the program, and its operands are earlier places. When a
program runs, every array has one more axis at the end for the batch. A constant's has length 1.

| name | operands | `detail` | result |
|---|---|---|---|
| input | | | The variables, or data. Inputs come first. |
| negative, add, maximum | 1 or 2 | | By element, with broadcasting at one rank. |
| multiply | p, q | whether one is data | The same. |
| curve | x | name, exponent | An operator of `ARRAY_OPERATORS`. |
| greater | p, q | | 1 where p > q, and else 0. |
| select | test, yes, no | | The test is 1 or 0. |
| reshape, join | x, or vectors | | The same elements in order. |
| take | a vector, places | | Its elements at those places. |
| scatter | x, places | | A vector, with each element of x added at its place. |
| sum, largest | x | axes | They keep the axes, at length 1. |
| cumsum, sort | x | an axis | Along that axis. |
| matmul | constant (g, m, k), (g, k, r) | | g matrix products. |
| anchor | x | axes | Any one number near the largest: the function does not depend on it. |
| share | a quotient, x | axes | The quotient, which is x over its sum along those axes. |
| repeat, item | see `Repeat` | | A loop's results, and the one at the place `detail`. |

A program that is to become a graph of scalars also has divide, power and signed_power.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcut._backend.pytrees import STATIC, pytree
from jaxcut._backend.types import Array
from jaxcut._model.errors import ModelError

Dimensions = tuple[int, ...]

# The version of the steps above, which a pickled model stores.
FORMAT = 1


@dataclasses.dataclass(frozen=True)
class ArrayStep:
    """One operation. `place` is the user's line that it comes from."""

    name: str
    operands: tuple[int, ...]
    shape: Dimensions
    detail: Any = None
    place: str = dataclasses.field(default="", compare=False)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True)
class ArrayProgram:
    steps: tuple[ArrayStep, ...]
    outputs: tuple[int, ...]

    def run(self, apply: Callable[..., Any], inputs: Sequence[Any]) -> list[Any]:
        """The results at all places, each from `apply(step, *operands)`."""
        results = list(inputs)
        for step in self.steps[len(results) :]:
            results.append(apply(step, *(results[i] for i in step.operands)))
        return results

    def __call__(self, apply: Callable[..., Any], inputs: Sequence[Any]) -> list[Any]:
        results = self.run(apply, inputs)
        return [results[i] for i in self.outputs]

    def total(self, cost: Callable[[ArrayStep], float], is_run: bool = True) -> float:
        """The sum over all steps. Those of a loop count once, or each time that they are run."""
        return sum(
            (x.detail.length if is_run else 1) * x.detail.body.total(cost, is_run) + cost(x)
            if x.name == "repeat"
            else cost(x)
            for x in self.steps
        )

    @functools.cached_property
    def elements(self) -> int:
        """Those that one run computes."""
        return int(self.total(lambda x: x.size * (x.name not in ("input", "reshape", "item"))))

    def uses(self, *names: str) -> bool:
        return self.total(lambda x: x.name in names) > 0


class Repeat(NamedTuple):
    """A loop. Its operands are the `carried` arrays, the `stacked` ones, and those that stay.

    The body takes the same, with one entry of each stack. Its outputs are the next carried arrays,
    and then an entry of each stack that the loop returns.
    """

    body: ArrayProgram
    length: int
    carried: int
    stacked: int
    reverse: bool

    def parts(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        first, second = self.carried, self.carried + self.stacked
        return [*operands[:first]], [*operands[first:second]], [*operands[second:]]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class ArrayFunction:
    """A program whose first input is the variables, and the data that are its other inputs.

    Its outputs are vectors. The last has one element, which is 0 where the others are defined and
    at least 1 elsewhere.
    """

    program: ArrayProgram = dataclasses.field(metadata=STATIC)
    data: tuple[Array, ...]

    def __reduce__(self) -> tuple:
        return _unpickled, (FORMAT, self.program, self.data)

    @property
    def sizes(self) -> list[int]:
        """Those of the outputs."""
        return [self.program.steps[i].size for i in self.program.outputs]

    def inputs(self, x: Any, dtype: Any) -> list[Any]:
        typed = (y if y.dtype in (np.int32, dtype) else y.astype(dtype) for y in self.data)
        return [x, *(y[..., None] for y in typed)]


def _unpickled(version: int, program: ArrayProgram, data: tuple) -> ArrayFunction:
    if version > FORMAT:
        raise ModelError(
            f"this model's arrays have the format {version}: upgrade jaxcut to open it"
        )
    return ArrayFunction(program, data)
