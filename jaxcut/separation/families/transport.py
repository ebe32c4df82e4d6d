"""Staircase cuts from many tangents of each factor, which approach the limit of He's section 3.3.

The nodes are the tangents' bounds, which the box fixes. So a cut is a finite staircase, and is
valid for any number of them.
"""

from jaxcut.model.graph import PRODUCT
from jaxcut.propagation.estimators import Derivation
from jaxcut.separation.families.composite import Products
from jaxcut.separation.terms import Layout, Terms


def find(layout: Layout) -> list[Terms]:
    """The products in which a factor is a univariate operator, and so has a family of tangents."""
    nodes = layout.graph.nodes
    factors = {t: nodes[t].operands for t in layout.graph.of_kind(PRODUCT)}
    factors = {t: own for t, own in factors.items() if any(nodes[i].kind >= 0 for i in own)}
    return [Products(nodes, factors, Derivation(nodes, factors, layout.nodes))] if factors else []
