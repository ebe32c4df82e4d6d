"""Other paths at which the public names can be imported: those of the release 996f396.

A pickle names each class by its module, so results and models that were pickled there open here.
"""

import importlib
import importlib.abc
import sys
from collections.abc import Iterable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that defined a public name, or a part of a public result, and where that is.
MOVED = {
    "cli": "_cli",
    "envelopes.bilinear": "envelopes._bilinear",
    "envelopes.calls": "_backend.bare_kernels",
    "envelopes.composite": "envelopes._composite_cut",
    "envelopes.conic": "envelopes._product_cones",
    "envelopes.coupling": "envelopes._transport_limit",
    "envelopes.covering": "envelopes._covering_cut",
    "envelopes.expansions": "envelopes._telescoping",
    "envelopes.lattice": "envelopes._integer_covering",
    "envelopes.mixed": "envelopes._mixed_covering",
    "envelopes.monomials": "envelopes._polynomial_covering",
    "envelopes.orthogonal": "envelopes._orthogonal",
    "envelopes.product_hull": "envelopes._product_hull",
    "envelopes.splits": "envelopes._split_cut",
    "envelopes.vertices": "envelopes._vertex_lp",
    "examples.cutting": "examples._cutting_stock",
    "formats": "_formats",
    "formats.builder": "_formats.builder",
    "formats.nl.reader": "_formats.nl.reader",
    "formats.pyomo": "_formats.pyomo_reader",
    "formats.tracing.models": "_formats.tracing.traced_model",
    "formats.writing": "_formats.by_suffix",
    "formulations.chains": "formulations._chains",
    "learning.inputs": "learning._features",
    "learning.policy": "learning._policy",
    "learning.training": "learning._training",
    "lp.program": "_lp.program",
    "model.errors": "_model.errors",
    "model.graph": "_model.graph",
    "model.model": "_model.model",
    "relaxation.functions": "_relax.relax",
    "relaxation.nodes.calls": "_relax.box_bounds.node_bound",
    "relaxation.tangents": "_relax.tangents",
    "scip.plugin": "scip._plugin",
    "search.exporting": "_search.other_solvers.export",
    "search.loop": "_search.root.bound",
    "search.pool": "_search.cut_pool",
    "search.results": "_search.results",
    "search.strengthening": "_search.other_solvers.strengthen",
    "search.tree.nodes": "_search.nodes.node_batch",
    "search.tree.rules": "_search.tree.branching_rules",
    "search.tree.solving": "_search.tree.solve",
    "separation.cuts": "_cuts.returned_cuts",
    "separation.separator": "_cuts.separator",
}
RENAMED = {"Node": "Subexpr", "_Rows": "_Listed"}


def _parents(modules: Iterable[str]) -> set[str]:
    """These, and the packages around them."""
    return {x.rsplit(".", k)[0] for x in modules for k in range(x.count(".") + 1)}


_PATHS = _parents(MOVED) - _parents(MOVED.values())


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes an empty package for each such path, which looks its names up where they are."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package == "jaxcut" and rest in _PATHS:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        def find(name: str) -> Any:
            home = MOVED.get(module.__name__.partition(".")[2])
            if home is None or name.startswith("__"):
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return getattr(importlib.import_module(f"jaxcut.{home}"), RENAMED.get(name, name))

        vars(module)["__getattr__"] = find


def install() -> None:
    """It goes first, since a clone may still have such a folder, with only bytecode in it."""
    sys.meta_path.insert(0, _Finder())
