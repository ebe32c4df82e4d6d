"""From an .nl file to a model."""

import contextlib
import io
import itertools
import operator
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxcut._formats import file_limits
from jaxcut._formats.builder import ModelBuilder
from jaxcut._formats.nl.header import HEADER_LINES, Header, read_header
from jaxcut._formats.nl.name_files import read_names
from jaxcut._formats.nl.segments import SegmentReader
from jaxcut._formats.nl.tokens import SKIPPED, BinaryTokens, TextTokens, Tokens
from jaxcut._model.errors import ModelError
from jaxcut._model.gc_pause import collector_paused
from jaxcut._model.model import Model, with_start

# Blank lines and comments, then the letter of the form (g is text) and a number.
_SIGNATURE = re.compile(SKIPPED + rb"(?:(g)|b)[ \t]*+[\d#\r\n]", re.IGNORECASE)


def read(path: str | os.PathLike[str], *, objective: int | None = None) -> Model:
    """Read an AMPL .nl file, text, binary or gzipped. Variables and rows keep the file's order.

    Names come from the .col and .row files beside it, where those exist.

    Args:
        path: The file.
        objective: Which of the file's objectives to use, counted from zero. The default is the
            first, or the constant zero if there is none.

    Raises:
        ModelError: The file is unreadable, malformed or too large, or uses an unsupported feature.
            The message names the file and the line, or the byte offset in binary data.
    """
    header, tokens = opened(path := Path(path))
    return parsed(path, header, tokens, _choose_objective(path, header, objective))


@collector_paused()
def parsed(path: Path, header: Header, tokens: Tokens, chosen: int | None) -> Model:
    """With the chosen objective, or with none."""
    names = read_names(path, ".col", header.variables, header.defined)
    row_names = read_names(path, ".row", header.rows, max(header.objectives, 1))

    builder = ModelBuilder()
    variables = [builder.variable(name) for name in names]
    variables[0].registry.room = file_limits.MAX_GROWTH + header.size
    with _located(path, tokens):
        contents = SegmentReader(tokens, header, variables).read()
        for row, bounds, name in zip(contents.rows, contents.row_bounds, row_names, strict=True):
            tokens.mark = row.mark
            builder.constrain(row.total(), *bounds, name=name)
        if chosen is not None:
            goal = contents.objectives[chosen]
            tokens.mark = goal.mark
            (builder.maximize if goal.maximize else builder.minimize)(goal.total())

    # The bounds are set last, because a file may give them after it has used the variables.
    lower, upper = np.array(contents.bounds).T.copy()
    lower[header.blocks.binaries] = np.maximum(lower[header.blocks.binaries], 0)
    upper[header.blocks.binaries] = np.minimum(upper[header.blocks.binaries], 1)
    integer = np.zeros(header.variables, bool)
    try:
        integer[header.blocks.integers(contents.in_rows, contents.in_objectives)] = True
        builder._restate(lower, upper, integer)
        return with_start(builder.build(), contents.start)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def opened(path: Path) -> tuple[Header, Tokens]:
    """The file's header, and the records that follow it."""
    data = file_limits.load(path)
    if not data or data.isspace():
        raise ModelError(f"{path}: the file is empty")
    signature = _SIGNATURE.match(data)
    if signature is None:
        raise ModelError(f"{path}, line 1: not an .nl file, which begins like 'g3' or 'b3'")
    is_text = signature[1] is not None
    text = data if is_text else b"".join(itertools.islice(io.BytesIO(data), HEADER_LINES))
    tokens = TextTokens(text)
    with _located(path, tokens):
        header = read_header(tokens, data)
    if header.byte_order is None:
        return header, tokens
    return header, BinaryTokens(data, len(text), header.byte_order)


def _choose_objective(path: Path, header: Header, objective: int | None) -> int | None:
    if objective is None:
        return 0 if header.objectives else None
    if not 0 <= operator.index(objective) < header.objectives:
        raise ModelError(
            f"{path}: there is no objective {objective}: the file has {header.objectives}, "
            "counted from 0"
        )
    return objective


@contextlib.contextmanager
def _located(path: Path, tokens: Tokens) -> Iterator[None]:
    """Put the file and the place in front of any error's message."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{path}, {tokens.place()}: {error}") from None
