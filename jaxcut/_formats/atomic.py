"""Writing files so that an error leaves the older ones whole."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path


def replace(contents: Mapping[Path, bytes]) -> None:
    """Files of one folder. All are written in full before the first takes its place."""
    with tempfile.TemporaryDirectory(dir=next(iter(contents)).parent) as scratch:
        for path, content in contents.items():
            if path.is_dir():
                raise IsADirectoryError(0, f"{path.name} is a folder", os.fspath(path))
            Path(scratch, path.name).write_bytes(content)
        for path in contents:
            Path(scratch, path.name).replace(path)
