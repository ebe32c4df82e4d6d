"""Mixed-integer formulations of products of functions (He, section 4.3)."""

from jaxcut.formulations._chains import Chain, Formulation

__all__ = ["Chain", "Formulation"]
