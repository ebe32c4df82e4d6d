"""Batched cutting planes and proven bounds for nonconvex models."""

from jaxcut.model.errors import ModelError
from jaxcut.model.model import Model, ModelBuilder

__all__ = ["Model", "ModelBuilder", "ModelError"]
