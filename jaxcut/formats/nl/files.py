"""The bytes of an .nl file, and the names in the .col and .row files beside it."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from jaxcut.model.errors import ModelError

# A compressed file may hold this many bytes.
MAX_UNPACKED = 2**30


def load(path: Path) -> bytes:
    """A file's bytes, unpacked and without a byte-order mark. Windows's UTF-16 becomes UTF-8."""
    try:
        data = path.read_bytes()
    except OSError as error:
        reason = "it is a folder" if isinstance(error, IsADirectoryError) else error.strerror
        raise ModelError(f"{path}: cannot be read: {reason}") from None
    except ValueError as error:
        raise ModelError(f"{path}: cannot be read: {error}") from None
    if data.startswith(b"\x1f\x8b"):
        data = _unpacked(path, data)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _unpacked(path: Path, data: bytes) -> bytes:
    """In pieces, so that memory is taken only for what the file holds."""
    unpacked = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            while unpacked.write(stream.read(2**20)):
                if unpacked.tell() > MAX_UNPACKED:
                    raise ModelError(
                        f"{path}: holds more than {MAX_UNPACKED} bytes: unpack it first"
                    )
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"{path}: its gzip data is damaged or truncated: {error}") from None
    return unpacked.getvalue()


def beside(model_path: Path, suffix: str) -> Path:
    """The model's file of this suffix, which takes the place of .nl or .nl.gz."""
    return model_path.with_name(re.sub(r"(?i)\.nl(\.gz)?$", "", model_path.name) + suffix)


def read_names(model_path: Path, suffix: str, size: int, extra: int) -> Sequence[str | None]:
    """The first `size` names in the model's file of this suffix, or Nones if there is no such file.

    The file may go on to list `extra` more: objectives after rows, or defined variables after
    variables.
    """
    candidates = (beside(model_path, ending) for ending in (suffix, suffix.upper(), f"{suffix}.gz"))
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
