"""How much a file may hold, and how to read one without taking memory for more."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from jaxcut._model.errors import ModelError

# The bytes of a file, before and after it is unpacked.
MAX_BYTES = 2**30
# The variables, rows, objectives or defined variables that a file declares.
MAX_COUNT = 10**7
# The operators that wait for their operands at one time.
MAX_NESTING = 10**6
# A sum is written out wherever it is used. All may have this many terms, and one for each byte.
MAX_GROWTH = 5 * 10**7


def load(path: Path, most: int | None = None) -> bytes:
    """A file's bytes, unpacked and without a byte-order mark. Windows's UTF-16 becomes UTF-8."""
    most = MAX_BYTES if most is None else most
    try:
        with path.open("rb") as stream:
            _check_size(path, os.fstat(stream.fileno()).st_size, most)
            data = b"".join(_pieces(path, stream, most))
    except ModelError:
        raise
    except OSError as error:
        reason = "it is a folder" if isinstance(error, IsADirectoryError) else error.strerror
        raise ModelError(f"{path}: cannot be read: {reason}") from None
    except ValueError as error:
        raise ModelError(f"{path}: cannot be read: {error}") from None
    if data.startswith(b"\x1f\x8b"):
        data = _unpacked(path, data, most)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def line_of(data: bytes, offset: int) -> int:
    """Counted from 1, with any kind of line break."""
    feeds, returns, both = (data.count(end, 0, offset) for end in (b"\n", b"\r", b"\r\n"))
    return 1 + feeds + returns - both


def _unpacked(path: Path, data: bytes, most: int) -> bytes:
    """A first pass keeps nothing, so that a file that holds too much takes no memory."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            size = sum(map(len, _pieces(path, stream, most)))
            stream.seek(0)
            return stream.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"{path}: its gzip data is damaged or truncated: {error}") from None


def _pieces(path: Path, stream: IO[bytes] | gzip.GzipFile, most: int) -> Iterator[bytes]:
    size = 0
    while piece := stream.read(2**20):
        _check_size(path, size := size + len(piece), most)
        yield piece


def _check_size(path: Path, size: int, most: int) -> None:
    if size > most:
        raise ModelError(f"{path}: holds more than the limit of {most:,} bytes")
