"""`write`: the format that a file's suffix names."""

import os
from collections.abc import Collection
from pathlib import Path

from jaxcut._formats import atomic, lp_mps
from jaxcut._formats.nl import writer
from jaxcut._formats.nl.name_files import beside
from jaxcut._lp.program import LinearProgram
from jaxcut._model.model import Model

MODEL_SUFFIXES = (".nl",)
PROGRAM_TEXTS = {".lp": lp_mps.lp_text, ".mps": lp_mps.mps_text}


def checked_suffix(path: str | os.PathLike[str], allowed: Collection[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in allowed:
        raise ValueError(f"{path} must end in {' or '.join(allowed)}")
    return suffix


def write(content: Model | LinearProgram, path: str | os.PathLike[str]) -> None:
    """Write a model as .nl, with its names in .col and .row, or a program as .lp or .mps.

    Numbers are exact. Names are escaped as in URLs where the format needs it. An error leaves
    older files whole.

    Raises:
        ValueError: The suffix does not suit the content.
        ModelError: The format lacks one of the model's operators.
    """
    if not isinstance(content, Model | LinearProgram):
        raise TypeError(f"expected a Model or a LinearProgram, not {type(content).__name__}")
    path = Path(path)
    suffix = checked_suffix(path, MODEL_SUFFIXES if isinstance(content, Model) else PROGRAM_TEXTS)
    if isinstance(content, Model):
        texts = writer.texts(content)
        files = {beside(path, k): texts[k] for k in (".col", ".row")} | {path: texts[".nl"]}
    else:
        files = {path: PROGRAM_TEXTS[suffix](content)}
    atomic.replace({file: text.encode() for file, text in files.items()})
