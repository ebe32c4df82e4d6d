"""From SCIP's problem to a model, by way of the .nl file that SCIP writes."""

import collections
import dataclasses
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxcut.formats.nl import reader
from jaxcut.model.errors import ModelError
from jaxcut.model.folding import folded, own_language
from jaxcut.model.graph import SUM, Node, ancestry
from jaxcut.model.model import Model, ModelBuilder


def translated(scip: Any) -> tuple[Model, list[Any]]:
    """The model and SCIP's variables. A constraint that .nl lacks is left out, which relaxes it."""
    variables = {variable.name: variable for variable in scip.getVars()}
    for name, count in collections.Counter(x.name for x in scip.getVars()).items():
        if count > 1 or not name.strip() or len(name.splitlines()) > 1:
            raise ModelError(
                f"each variable needs a name of its own, on one line, and not {name!r}"
            )
    with tempfile.TemporaryDirectory() as scratch:
        scip.writeProblem(str(path := Path(scratch, "scip.nl")), verbose=False)
        path.with_suffix(".row").unlink(missing_ok=True)
        header, tokens = reader.opened(path)
        # The file is whole, even if it has no objective to show that its short count is no cut.
        model = reader.parsed(path, dataclasses.replace(header, jacobian_nonzeros=None), tokens)
    return model, [variables[name] for name in model.names]


def linear(model: Model, index: int) -> tuple[dict[int, float], float]:
    """A node's weight for each of its terms, and its constant."""
    node = model.graph.nodes[index]
    node = node if node.kind == SUM else Node(SUM, (index,), (1.0,))
    return dict(zip(node.operands, node.weights, strict=True)), node.parameter


def without_epigraph(model: Model) -> Model | None:
    """SCIP states min f(x) as min t with t ≥ f(x). This undoes that, if it is the only row.

    The new objective is nowhere worse than the old one, and t is fixed at zero.
    """
    if len(model.rows) != 1:
        return None
    nodes, size, row = model.graph.nodes, len(model.names), int(model.rows[0])
    costs, terms = linear(model, model.objective)[0], linear(model, row)[0]
    inside = set(ancestry(nodes, (i for i in terms if i >= size)))
    free = [t for t in costs.keys() & terms.keys() - inside if abs(terms[t]) == abs(costs[t]) == 1]
    if not (free := [t for t in sorted(free) if model.upper[t] - model.lower[t] > 1e9]):
        return None
    t, builder = free[0], ModelBuilder()
    is_from_below = (costs[t] * terms[t] > 0) == (model.sense == "min")
    if not np.isfinite(side := (model.row_lower if is_from_below else model.row_upper)[0]):
        return None
    ends = np.where(np.arange(size) == t, 0, [model.lower, model.upper]).T
    variables = [builder.variable(name, *own) for name, own in zip(model.names, ends, strict=True)]
    goal, body = folded(
        nodes, variables, [model.objective, row], own_language(variables[0].registry)
    )
    objective = goal + costs[t] * terms[t] * (float(side) - body)
    (builder.minimize if model.sense == "min" else builder.maximize)(objective)
    return builder.build()
