"""The papers' mathematics on plain arrays, with the batch on the last axes.

"He" is Taotao He, New Relaxations for Composite Functions (2019). `lift` and `staircase` are the
two stages of `jaxcut.composite_cut`, and `transport` is their limit. `vertex_cut` and
`simultaneous_cut` serve the outer functions that no staircase does. `expansion` and `lovasz` derive
staircases by telescoping. The other functions are for covering rows, orthogonal disjunctions and
products with bounds of their own.
"""

from jaxcut._backend.bare_kernels import Cut
from jaxcut.envelopes._bilinear import switching
from jaxcut.envelopes._composite_cut import lift, staircase
from jaxcut.envelopes._covering_cut import covering_cut
from jaxcut.envelopes._integer_covering import integer_covering_cut
from jaxcut.envelopes._mixed_covering import covering_formulation, covering_minimum
from jaxcut.envelopes._orthogonal import orthogonal_cut
from jaxcut.envelopes._polynomial_covering import polynomial_covering_cut
from jaxcut.envelopes._product_cones import product_branching_point, product_cones, product_volume
from jaxcut.envelopes._product_hull import product_cut
from jaxcut.envelopes._split_cut import split_cut
from jaxcut.envelopes._telescoping import Difference, expansion, lovasz
from jaxcut.envelopes._transport_limit import Integral, marginal, transport
from jaxcut.envelopes._vertex_lp import SimultaneousCut, simultaneous_cut, vertex_cut

__all__ = [
    "Cut",
    "Difference",
    "Integral",
    "SimultaneousCut",
    "covering_cut",
    "covering_formulation",
    "covering_minimum",
    "expansion",
    "integer_covering_cut",
    "lift",
    "lovasz",
    "marginal",
    "orthogonal_cut",
    "polynomial_covering_cut",
    "product_branching_point",
    "product_cones",
    "product_cut",
    "product_volume",
    "simultaneous_cut",
    "split_cut",
    "staircase",
    "switching",
    "transport",
    "vertex_cut",
]
