"""The list of cut families. Each is a module with `find`, from a layout to terms, or `lift`."""

from collections.abc import Iterable, Sequence

from jaxcut.model.model import Model
from jaxcut.separation.factoring import Factoring
from jaxcut.separation.families import (
    composite,
    covering,
    expansion,
    factorable,
    grid,
    monomial,
    outer,
    product,
    quadratic,
    rlt,
    signomial,
    split,
    transport,
)
from jaxcut.separation.lifting import Lifting
from jaxcut.separation.terms import Family, Layout, Terms

# The first is the base: its seeded rows are in every relaxation.
FAMILIES = (
    Family("factorable", factorable.find),
    Family("composite", composite.find),
    Family("grid", grid.find, adds_columns=True),
    Family("covering", covering.find, uses_rows=True),
    Family("product", product.find),
    Family("split", split.find, uses_rows=True),
    Family("monomial", monomial.find, lift=monomial.lift),
    Family("rlt", rlt.find, uses_rows=True),
    Family("quadratic", adds_columns=True, lift=quadratic.lift),
    Family("signomial", signomial.find),
    Family("expansion", adds_columns=True, lift=expansion.lift),
    Family("transport", transport.find, is_default=False),
    Family("outer", outer.find, is_default=False),
)
# The method of `relax` that stands for a family when the variables are the only columns.
METHODS = {"factorable": "mccormick", "composite": "composite", "transport": "transport"}
# A grid cut costs the square of this, and LPs slow down long before it.
MAX_PIECES = 256


def choose(cuts: Iterable[str] | None, columns: str) -> tuple[str, ...]:
    """The names of the families to separate, checked and in the list's order."""
    if columns not in ("all", "factorable", "variables"):
        raise ValueError(f"columns must be 'all', 'factorable' or 'variables', not {columns!r}")
    allowed = [family for family in FAMILIES if columns == "all" or not family.adds_columns]
    if columns == "variables":
        allowed = [family for family in allowed if family.name in METHODS]
    default = [family.name for family in allowed if family.is_default]
    wanted = default if cuts is None else [cuts] if isinstance(cuts, str) else list(cuts)
    for name in wanted:
        if name not in (known := [family.name for family in FAMILIES]):
            raise ValueError(f"there is no cut family {name!r}: choose from {', '.join(known)}")
        if name not in (family.name for family in allowed):
            need = "adds" if FAMILIES[known.index(name)].adds_columns else "needs the terms'"
            raise ValueError(
                f"the family {name!r} {need} columns, which columns={columns!r} forbids"
            )
    chosen = tuple(family.name for family in allowed if family.name in wanted)
    # In the variables, each family's cuts are at least as deep as those of the one before.
    return chosen[-1:] if columns == "variables" else chosen


def lifted(model: Model, names: Sequence[str]) -> Factoring:
    """The model's graph, with the nodes that these families add."""
    lifts = [family.lift for family in FAMILIES if family.lift and family.name in names]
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
    for family in FAMILIES:
        place = separated.index(family.name) if family.name in separated else None
        if place is not None or family is FAMILIES[0]:
            found += [(terms, place if terms.separated else None) for terms in family.find(layout)]
    return found
