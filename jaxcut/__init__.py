"""Batched cutting planes and proven bounds for nonconvex models."""

from jaxcut import envelopes, examples, plot
from jaxcut.envelopes.composite import CompositeCut, composite_cut
from jaxcut.formats import read, trace
from jaxcut.lp.program import LinearProgram
from jaxcut.model.errors import ModelError
from jaxcut.model.model import Model, ModelBuilder
from jaxcut.relaxation.functions import relax
from jaxcut.relaxation.tangents import Relaxation
from jaxcut.search.loop import bound
from jaxcut.search.results import BoundResult, Round, Status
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
    "Relaxation",
    "Round",
    "Separator",
    "Status",
    "bound",
    "composite_cut",
    "envelopes",
    "examples",
    "plot",
    "read",
    "relax",
    "trace",
]
