"""Files in, models out."""

from jaxcut.formats.nl.reader import read

__all__ = ["read"]
