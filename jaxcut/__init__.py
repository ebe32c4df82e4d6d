"""Batched cutting planes and proven bounds for nonconvex models."""

from jaxcut import branching, envelopes, examples, formulations, learning, plot
from jaxcut.envelopes.composite import CompositeCut, composite_cut
from jaxcut.formats import from_pyomo, read, trace, write
from jaxcut.lp.program import LinearProgram
from jaxcut.model.errors import ModelError
from jaxcut.model.model import Model, ModelBuilder
from jaxcut.relaxation.functions import relax
from jaxcut.relaxation.nodes.calls import NodeBound, node_bound
from jaxcut.relaxation.tangents import Relaxation
from jaxcut.search.exporting import export
from jaxcut.search.loop import bound
from jaxcut.search.results import BoundResult, Progress, Round, SolveResult, Status, Verification
from jaxcut.search.strengthening import strengthen
from jaxcut.search.tree.solving import solve
from jaxcut.separation.cuts import Cuts
from jaxcut.separation.separator import Separator

__all__ = [
    "BoundResult",
    "CompositeCut",
    "Cuts",
    "LinearProgram",
    "Model",
    "ModelBuilder",
    "ModelError",
    "NodeBound",
    "Progress",
    "Relaxation",
    "Round",
    "Separator",
    "SolveResult",
    "Status",
    "Verification",
    "bound",
    "branching",
    "composite_cut",
    "envelopes",
    "examples",
    "export",
    "formulations",
    "from_pyomo",
    "learning",
    "node_bound",
    "plot",
    "read",
    "relax",
    "solve",
    "strengthen",
    "trace",
    "write",
]
