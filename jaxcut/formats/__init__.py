"""Files, Pyomo models and JAX functions in, and files out."""

from jaxcut.formats.nl.reader import read
from jaxcut.formats.pyomo import from_pyomo
from jaxcut.formats.tracing.models import trace
from jaxcut.formats.writing import write

__all__ = ["from_pyomo", "read", "trace", "write"]
