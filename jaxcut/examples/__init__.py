"""Small models that come with jaxcut, as .nl files with names.

| name | model |
|---|---|
| camel | the six-hump camel function on [-3, 3] × [-2, 2] |
| monomial | x1² x2² x3² on [1, 2]³, from He's Example 1.0.1 |
| polynomial | eight products of powers of five variables, less a linear part |
| tank | the most volume from a whole number of cylindrical tanks, on a budget |

`cutting_stock` builds a bilinear model from a file of lengths and demands.
"""

from pathlib import Path

from jaxcut._formats import read
from jaxcut._model.model import Model
from jaxcut.examples._cutting_stock import cutting_stock

__all__ = ["NAMES", "cutting_stock", "load", "path"]

NAMES = ("camel", "monomial", "polynomial", "tank")


def path(name: str) -> Path:
    """The .nl file of an example."""
    if name not in NAMES:
        raise ValueError(f"there is no example {name!r}: choose from {', '.join(NAMES)}")
    return Path(__file__).with_name(f"{name}.nl")


def load(name: str) -> Model:
    """An example's model."""
    return read(path(name))
