"""The one-dimensional cutting-stock problem as a bilinear model.

Pattern i cuts x[i, j] pieces of length j from each of y[i] rolls. The rolls are to be few, and each
demand is a covering row. This is the model (CS) of Rahman and Mahajan.
"""

import os
import re
from pathlib import Path

from jaxcut._formats import file_limits
from jaxcut._formats.builder import ModelBuilder
from jaxcut._model.errors import ModelError
from jaxcut._model.model import Model

NUMBER = r"(\d{1,15}(?:\.\d*)?)"
# A piece fits if it is too long by less than this share, as 3 * 0.1 is for 0.3.
FITS = 1e-12
# The limits on a file, and on the patterns times the lengths.
MAX_BYTES, MAX_PIECES = 2**20, 10**6


def cutting_stock(file: str | os.PathLike[str], patterns: int | None = None) -> Model:
    """The model of a cutting-stock file, by default with as many patterns as lengths.

    The file has the lines `L= <length of a roll>` and `m= <number of lengths>`, and then one line
    `<length> <demand>` for each. The variables are `x[i,j]` by pattern, and then `y[i]`.

    Raises:
        ModelError: The file cannot be read, a line is wrong, or the model is too large.
    """
    roll, lengths, demands = read_orders(file)
    if patterns is not None and (not isinstance(patterns, int) or patterns < 1):
        raise ValueError(f"patterns must be a whole number, at least 1, not {patterns!r}")
    builder, each = ModelBuilder(), range(patterns := patterns or len(lengths))
    if patterns * len(lengths) > MAX_PIECES:
        raise ModelError(
            f"{file}: {patterns} patterns of {len(lengths)} lengths are more than the limit of "
            f"{MAX_PIECES:,} variables: ask for fewer patterns"
        )
    x = [
        [
            builder.variable(f"x[{i},{j}]", 0, roll * (1 + FITS) // size, integer=True)
            for j, size in enumerate(lengths)
        ]
        for i in each
    ]
    y = [builder.variable(f"y[{i}]", 0) for i in each]
    for j, demand in enumerate(demands):
        builder.constrain(sum(x[i][j] * y[i] for i in each), demand, name=f"demand[{j}]")
    for i in each:
        used = sum(size * count for size, count in zip(lengths, x[i], strict=True))
        builder.constrain(used, upper=roll, name=f"roll[{i}]")
    builder.minimize(sum(y))
    return builder.build()


def read_orders(file: str | os.PathLike[str]) -> tuple[float, list[float], list[float]]:
    """The length of a roll, and the lengths that are ordered with their demands."""
    path = Path(file)
    text = file_limits.load(path, MAX_BYTES).decode(errors="replace")
    records = enumerate((line.partition("#")[0].strip() for line in text.splitlines()), 1)
    lines = [(number, line) for number, line in records if line]

    def numbers(place: int, pattern: str, wanted: str) -> list[float]:
        if place >= len(lines):
            raise ModelError(f"{path}: the file ends before {wanted}")
        number, line = lines[place]
        if not (match := re.fullmatch(pattern, line, re.IGNORECASE)):
            raise ModelError(f"{path}, line {number}: expected {wanted}, not {line[:60]!r}")
        return [float(group) for group in match.groups()]

    (roll,) = numbers(0, rf"L\s*=\s*{NUMBER}", "`L= <length of a roll>`")
    (count,) = numbers(1, r"m\s*=\s*0*([1-9]\d{0,14})", "`m= <number of lengths>`")
    if len(lines) > 2 + count:
        raise ModelError(
            f"{path}, line {lines[2 + int(count)][0]}: there are more than {count:.0f} lengths"
        )
    lengths, demands = [], []
    for k in range(2, 2 + int(count)):
        length, demand = numbers(k, rf"{NUMBER}\s+{NUMBER}", f"length {k - 1} and its demand")
        if not 0 < length <= roll:
            raise ModelError(
                f"{path}, line {lines[k][0]}: a length must be above 0 and at most {roll:g}"
            )
        lengths.append(length)
        demands.append(demand)
    return roll, lengths, demands
