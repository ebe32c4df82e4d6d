"""The list of cut families. Each is a file here, which defines its `FAMILY`."""

import importlib
from collections.abc import Iterable, Sequence

from jaxcut._cuts.columns.added_columns import Lifting
from jaxcut._cuts.columns.factoring import Factoring
from jaxcut._cuts.interface import Family, Layout, Terms
from jaxcut._model.model import Model

# The seeded rows of this one are in every relaxation.
BASE = "factorable"
# Families run in this order.
_NAMES = (
    BASE,
    "composite",
    "grid",
    "covering",
    "product",
    "split",
    "monomial",
    "rlt",
    "quadratic",
    "signomial",
    "expansion",
    "transport",
    "outer",
    "envelope",
    "cone",
    "cycle",
    "gomory",
    "implied",
    "estimator",
)
FAMILIES: dict[str, Family] = {x: importlib.import_module(f"{__name__}.{x}").FAMILY for x in _NAMES}
# Those that a user can choose for a `Separator`, and those that only a search can run.
AT_POINTS = tuple(name for name, family in FAMILIES.items() if family.find or family.lift)
FROM_LP = tuple(name for name, family in FAMILIES.items() if family.from_lp)


def choose(cuts: Iterable[str] | None, columns: str) -> tuple[str, ...]:
    """The names of the families to separate, checked and in the list's order."""
    if columns not in ("all", "factorable", "variables"):
        raise ValueError(f"columns must be 'all', 'factorable' or 'variables', not {columns!r}")
    allowed = [name for name in AT_POINTS if columns == "all" or not FAMILIES[name].adds_columns]
    if columns == "variables":
        allowed = [name for name in allowed if FAMILIES[name].method]
    default = [name for name in allowed if FAMILIES[name].is_default]
    wanted = default if cuts is None else [cuts] if isinstance(cuts, str) else list(cuts)
    for name in wanted:
        if name not in AT_POINTS:
            cause = f"there is no cut family {name!r}"
            if name in FROM_LP:
                cause = f"the family {name!r} needs a solved LP, and runs at any effort above 0"
            raise ValueError(f"{cause}: choose from {', '.join(AT_POINTS)}")
        if name not in allowed:
            need = "adds" if FAMILIES[name].adds_columns else "needs the terms'"
            raise ValueError(
                f"the family {name!r} {need} columns, which columns={columns!r} forbids"
            )
    chosen = tuple(name for name in allowed if name in wanted)
    # In the variables, each family's cuts are at least as deep as those of the one before.
    return chosen[-1:] if columns == "variables" else chosen


def lifted(model: Model, names: Sequence[str]) -> Factoring:
    """The model's graph, with the subexpressions that these families add."""
    lifts = [family.lift for name, family in FAMILIES.items() if family.lift and name in names]
    if not lifts:
        return Factoring(model)
    lifting = Lifting(model, Factoring(model))
    for lift in lifts:
        lifting.renew_room()
        lift(lifting)
    return lifting.finished()


def find(layout: Layout, separated: Sequence[str]) -> list[tuple[Terms, int | None]]:
    """All terms, each with the place of its family in `separated` if it is separated."""
    found = []
    for name, family in FAMILIES.items():
        place = separated.index(name) if name in separated else None
        if family.find and (place is not None or name == BASE):
            found += [(terms, place if terms.separated else None) for terms in family.find(layout)]
    return found
