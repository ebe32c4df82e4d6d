"""Batched cutting planes and proven bounds for nonconvex models.

Each name is imported when it is first used, so that a program waits only for what it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcut import _released

if TYPE_CHECKING:
    from jaxcut import branching, envelopes, examples, formulations, learning, plot
    from jaxcut._backend.choice import use_backend
    from jaxcut._cuts.box_programs import LinearPrograms
    from jaxcut._cuts.returned_cuts import Cuts
    from jaxcut._cuts.separator import Separator
    from jaxcut._formats import from_pyomo, read, trace, write
    from jaxcut._formats.builder import ModelBuilder
    from jaxcut._lp.program import LinearProgram
    from jaxcut._model.errors import ModelError
    from jaxcut._model.model import Model
    from jaxcut._relax.box_bounds.node_bound import NodeBound, node_bound
    from jaxcut._relax.relax import relax
    from jaxcut._relax.tangents import Relaxation
    from jaxcut._search.minimize import MinimizeResult, minimize
    from jaxcut._search.other_solvers.export import export
    from jaxcut._search.other_solvers.strengthen import strengthen
    from jaxcut._search.points.best_point import LocalPoint, local_search
    from jaxcut._search.results import (
        BoundResult,
        Progress,
        Round,
        SolveResult,
        Status,
        Verification,
    )
    from jaxcut._search.root.bound import bound
    from jaxcut._search.tree.solve import solve
    from jaxcut.envelopes._composite_cut import CompositeCut, composite_cut

__all__ = [
    "BoundResult",
    "CompositeCut",
    "Cuts",
    "LinearProgram",
    "LinearPrograms",
    "LocalPoint",
    "MinimizeResult",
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
    "local_search",
    "minimize",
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
    "envelopes._composite_cut": ("CompositeCut", "composite_cut"),
    "_formats": ("from_pyomo", "read", "trace", "write"),
    "_formats.builder": ("ModelBuilder",),
    "_lp.program": ("LinearProgram",),
    "_model.errors": ("ModelError",),
    "_model.model": ("Model",),
    "_relax.relax": ("relax",),
    "_relax.box_bounds.node_bound": ("NodeBound", "node_bound"),
    "_relax.tangents": ("Relaxation",),
    "_search.other_solvers.export": ("export",),
    "_search.minimize": ("MinimizeResult", "minimize"),
    "_search.root.bound": ("bound",),
    "_search.results": (
        "BoundResult",
        "Progress",
        "Round",
        "SolveResult",
        "Status",
        "Verification",
    ),
    "_search.other_solvers.strengthen": ("strengthen",),
    "_search.tree.solve": ("solve",),
    "_search.points.best_point": ("LocalPoint", "local_search"),
    "_cuts.box_programs": ("LinearPrograms",),
    "_cuts.returned_cuts": ("Cuts",),
    "_cuts.separator": ("Separator",),
}


_released.install()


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
