"""Files, Pyomo models and JAX functions in, and files out."""

from jaxcut._formats.nl.reader import read
from jaxcut._formats.pyomo_reader import from_pyomo
from jaxcut._formats.tracing.traced_model import trace
from jaxcut._formats.writing import write

__all__ = ["from_pyomo", "read", "trace", "write"]
