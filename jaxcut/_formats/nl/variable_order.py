"""Which variables of an .nl file are integers. Only their order says so."""

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple, Self

from jaxcut._model.errors import ModelError

BOTH, ROWS, OBJECTIVES, LINEAR = range(4)


class VariableOrder(NamedTuple):
    """Variables come in four blocks, each with its integers last.

    They are nonlinear in both rows and objectives, in rows only, in objectives only, or nowhere.
    The header gives where the first three end, so its count for the objectives takes in the rows'
    block whenever the third block is not empty. JuMP leaves that block out of the count, and puts
    the third before the second unless it is the larger.

    Attributes:
        nonlinear: The header's counts for both, for rows and for objectives.
        discrete: The integers of each block, among which are the last one's `binary` variables.
        may_be_jumps: Whether the header is spelled as JuMP's are.
    """

    variables: int
    nonlinear: tuple[int, int, int]
    discrete: tuple[int, ...]
    binary: int
    may_be_jumps: bool = False

    @classmethod
    def of(cls, variables: int, nonlinear: Sequence[int], discrete: Sequence[int]) -> Self:
        (rows, objectives, both), (binary, integer, *others) = nonlinear, discrete
        own = cls(variables, (both, rows, objectives), (*others, binary + integer), binary)
        if not (own._fits(own._usual()) or own._fits(own._jumps())):
            raise ModelError(_MISFIT)
        return own

    @property
    def binaries(self) -> range:
        """The linear ones, whose bounds a file need not state."""
        first = self.variables - self.discrete[LINEAR]
        return range(first, first + self.binary)

    def integers(self, in_rows: Collection[int], in_objective: Collection[int]) -> list[int]:
        """From the variables that the J segments of nonlinear rows list, and the G segment."""
        blocks = self._jumps()
        listed = ({*blocks[BOTH], *blocks[own]} for own in (ROWS, OBJECTIVES))
        is_jumps = self.may_be_jumps and self._fits(blocks)
        if not (is_jumps and [*listed] == [{*in_rows}, {*in_objective}]):
            blocks = self._usual()
        if not self._fits(blocks):
            raise ModelError(_MISFIT)
        pairs = zip(blocks, self.discrete, strict=True)
        return [i for block, count in pairs for i in block[len(block) - count :]]

    def _usual(self) -> list[range]:
        both, rows, objectives = self.nonlinear
        ends = 0, both, rows, max(rows, objectives), self.variables
        return [*itertools.starmap(range, itertools.pairwise(ends))]

    def _jumps(self) -> list[range]:
        both, rows, objectives = self.nonlinear
        last = rows + objectives - both
        if objectives > rows:
            middle = range(both, rows), range(rows, last)
        else:
            middle = range(objectives, last), range(both, objectives)
        return [range(both), *middle, range(last, self.variables)]

    def _fits(self, blocks: Sequence[range]) -> bool:
        pairs = zip(blocks, self.discrete, strict=True)
        return all(block.start + count <= block.stop <= self.variables for block, count in pairs)


_MISFIT = "the counts of nonlinear and integer variables do not fit together"
