"""The files beside an .nl file, and the names in its .col and .row files."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from jaxcut._formats.file_limits import line_of, load
from jaxcut._model.errors import ModelError


def beside(model_path: Path, suffix: str) -> Path:
    """The model's file of this suffix, which takes the place of .nl or .nl.gz."""
    return model_path.with_name(re.sub(r"(?i)\.nl(\.gz)?$", "", model_path.name) + suffix)


def read_names(model_path: Path, suffix: str, size: int, extra: int) -> Sequence[str | None]:
    """The first `size` names in the model's file of this suffix, or Nones if there is no such file.

    The file may go on to list `extra` more: objectives after rows, or defined variables after
    variables.
    """
    endings = (own for x in (suffix, f"{suffix}.gz") for own in (x, x.upper(), x.title()))
    # Unlike the method of `Path`, this takes a name that is too long for no file.
    path = next(filter(os.path.isfile, (beside(model_path, x) for x in endings)), None)
    if path is None:
        return [None] * size
    data = load(path)
    count = line_of(data, end) if (end := len(data.rstrip())) else 0
    if count not in (size, size + extra):
        expected = f"{size} or {size + extra}" if extra else size
        raise ModelError(
            f"{path}: has {count} name(s), but {model_path.name} needs {expected}: "
            "write both files again, or remove this one"
        )
    return [_decode(line) for line in re.split(rb"\r\n?|\n", data, maxsplit=size + 1)[:size]]


def _decode(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")
