"""What keeps jaxcut out of one of SCIP's solves."""

import collections
from typing import Any

from jaxcut._model.errors import ModelError

# With one of these settings, a bound on the stated objective does not close a node.
_SETTINGS = (
    ("constraints/benders/active", True, "Benders' decomposition changes the objective"),
    ("reoptimization/enable", True, "reoptimisation keeps the tree for other objectives"),
    ("misc/allowweakdualreds", False, "misc/allowweakdualreds is off"),
)


def variables_by_name(scip: Any) -> dict[str, Any]:
    variables = scip.getVars()
    for name, count in collections.Counter(x.name for x in variables).items():
        if count > 1 or not name.strip() or len(name.splitlines()) > 1:
            raise ModelError(
                f"each variable needs a name of its own, on one line, and not {name!r}"
            )
    return {variable.name: variable for variable in variables}


def obstacle(scip: Any) -> str | None:
    rows = scip.getConss(False)
    if not any(row.isNonlinear() for row in rows):
        return "the model is linear"
    if any(row.isModifiable() for row in rows):
        return "a constraint is modifiable, so a pricer may add variables"
    return next((cause for name, value, cause in _SETTINGS if scip.getParam(name) == value), None)
