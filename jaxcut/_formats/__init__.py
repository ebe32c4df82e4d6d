"""Files, Pyomo models and JAX functions in, and files out."""

from jaxcut._formats.by_suffix import write
from jaxcut._formats.nl.reader import read
from jaxcut._formats.pyomo_reader import from_pyomo
from jaxcut._formats.tracing.traced_model import trace

__all__ = ["from_pyomo", "read", "trace", "write"]
