"""The .sol file, in which a solver answers an .nl file."""

from collections.abc import Sequence

from jaxcut._formats.nl.header import Header
from jaxcut._formats.spelling import number


def text(header: Header, message: str, x: Sequence[float], result: tuple[int, int] | None) -> str:
    """`result` is the objective's place and the code. There are no multipliers.

    A caller that takes no result counts lines from the end, so it gets a NaN for each multiplier.
    """
    options = header.options
    count = int(options[0]) if options and options[0].isdecimal() else 0
    own = [*options[1 : count + 1]] if 3 <= count < len(options) else ["1", "1", "0"]
    # If the second option is 3, a tolerance follows the counts, and itself counts as two options.
    tolerance = [*options[count + 1 : count + 2]] if own[1] == "3" else []
    multipliers = ["nan"] * (header.rows if result is None else 0)
    counts = header.rows, len(multipliers), header.variables, len(x)
    head = [message, "", "Options", len(own) + 2 * len(tolerance), *own, *counts, *tolerance]
    tail = [] if result is None else ["objno {} {}".format(*result)]
    return "\n".join(map(str, [*head, *multipliers, *map(number, x), *tail, ""]))
