"""Files and JAX functions in, models out."""

from jaxcut.formats.nl.reader import read
from jaxcut.formats.tracing.models import trace

__all__ = ["read", "trace"]
