"""Batched cutting planes and proven bounds for nonconvex models.

Each name is imported when it is first used, so that a program waits only for what it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcut import branching, envelopes, examples, formulations, learning, plot
    from jaxcut._backend.choice import use_backend
    from jaxcut.envelopes.composite import CompositeCut, composite_cut
    from jaxcut.formats import from_pyomo, read, trace, write
    from jaxcut.formats.builder import ModelBuilder
    from jaxcut.lp.program import LinearProgram
    from jaxcut.model.errors import ModelError
    from jaxcut.model.model import Model
    from jaxcut.relaxation.functions import relax
    from jaxcut.relaxation.nodes.calls import NodeBound, node_bound
    from jaxcut.relaxation.tangents import Relaxation
    from jaxcut.search.exporting import export
    from jaxcut.search.loop import bound
    from jaxcut.search.results import (
        BoundResult,
        Progress,
        Round,
        SolveResult,
        Status,
        Verification,
    )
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
    "use_backend",
    "write",
]

_HOMES = {
    "_backend.choice": ("use_backend",),
    "envelopes.composite": ("CompositeCut", "composite_cut"),
    "formats": ("from_pyomo", "read", "trace", "write"),
    "formats.builder": ("ModelBuilder",),
    "lp.program": ("LinearProgram",),
    "model.errors": ("ModelError",),
    "model.model": ("Model",),
    "relaxation.functions": ("relax",),
    "relaxation.nodes.calls": ("NodeBound", "node_bound"),
    "relaxation.tangents": ("Relaxation",),
    "search.exporting": ("export",),
    "search.loop": ("bound",),
    "search.results": ("BoundResult", "Progress", "Round", "SolveResult", "Status", "Verification"),
    "search.strengthening": ("strengthen",),
    "search.tree.solving": ("solve",),
    "separation.cuts": ("Cuts",),
    "separation.separator": ("Separator",),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxcut' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(importlib.import_module(f"jaxcut.{home}"), name)
            return value
    return importlib.import_module(f"jaxcut.{name}")


def __dir__() -> list[str]:
    return sorted({*__all__, *globals()})
