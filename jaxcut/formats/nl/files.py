"""The bytes of an .nl file, and the names in the .col and .row files beside it."""

import codecs
from collections.abc import Sequence
from pathlib import Path

from jaxcut.model.errors import ModelError


def load(path: Path) -> bytes:
    """A file's bytes without a byte-order mark. UTF-16, which Windows writes, becomes UTF-8."""
    try:
        data = path.read_bytes()
    except OSError as error:
        reason = "it is a folder" if isinstance(error, IsADirectoryError) else error.strerror
        raise ModelError(f"{path}: cannot be read: {reason}") from None
    except ValueError as error:
        raise ModelError(f"{path}: cannot be read: {error}") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def read_names(model_path: Path, suffix: str, size: int, extra: int) -> Sequence[str | None]:
    """The first `size` names in the model's file of this suffix, or Nones if there is no such file.

    The file may go on to list `extra` more: objectives after rows, or defined variables after
    variables.
    """
    stem = model_path.stem if model_path.suffix.lower() == ".nl" else model_path.name
    candidates = (model_path.with_name(stem + ending) for ending in (suffix, suffix.upper()))
    path = next(filter(Path.is_file, candidates), None)
    if path is None:
        return [None] * size
    lines = load(path).splitlines()
    while lines and not lines[-1].strip():
        lines.pop()
    if len(lines) not in (size, size + extra):
        expected = f"{size} or {size + extra}" if extra else size
        raise ModelError(
            f"{path}: has {len(lines)} name(s), but {model_path.name} needs {expected}: "
            "write both files again, or remove this one"
        )
    return [_decode(line) for line in lines[:size]]


def _decode(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")
