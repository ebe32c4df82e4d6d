"""The .sol file, in which a solver answers an .nl file."""

from collections.abc import Sequence

from jaxcut.formats.text import number
from jaxcut.model.model import Model


def text(model: Model, options: Sequence[str], message: str, x: Sequence[float], code: int) -> str:
    """`options` are those of the .nl file's first line, which go back. There are no multipliers."""
    count = int(options[0]) if options and options[0].isdecimal() else 0
    own = [*options[1 : count + 1]] if 3 <= count < len(options) else ["1", "1", "0"]
    # If the second option is 3, a tolerance follows the counts, and itself counts as two options.
    tolerance = [*options[count + 1 : count + 2]] if own[1] == "3" else []
    counts = len(model.rows), 0, len(model.names), len(x)
    head = [message, "", "Options", len(own) + 2 * len(tolerance), *own, *counts, *tolerance]
    return "\n".join(map(str, [*head, *map(number, x), f"objno 0 {code}\n"]))
