"""The papers' mathematics on plain arrays, with the batch on the last axes.

"He" is Taotao He, New Relaxations for Composite Functions (2019). `lift` and `staircase` are the
two stages of `jaxcut.composite_cut`, and `transport` is their limit. `vertex_cut` and
`simultaneous_cut` serve the outer functions that no staircase does.
"""

from jaxcut.envelopes.bilinear import switching
from jaxcut.envelopes.composite import lift, staircase
from jaxcut.envelopes.coupling import Integral, marginal, transport
from jaxcut.envelopes.vertices import SimultaneousCut, simultaneous_cut, vertex_cut

__all__ = [
    "Integral",
    "SimultaneousCut",
    "lift",
    "marginal",
    "simultaneous_cut",
    "staircase",
    "switching",
    "transport",
    "vertex_cut",
]
