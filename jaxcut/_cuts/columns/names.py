"""Names of columns, which give each one's operator and operands."""

from collections.abc import Iterable, Sequence

from jaxcut._formats.spelling import number
from jaxcut._model.domains import is_closed_log
from jaxcut._model.graph import MAXIMUM, PRODUCT, SUM, Subexpr
from jaxcut._operators.table import OPERATORS

# An auxiliary column whose name is longer is called #position inside other names.
LONGEST_OPERAND = 80


def column_names(
    variables: Sequence[str], subexprs: Sequence[Subexpr], grid_bases: Iterable[int], pieces: int
) -> tuple[str, ...]:
    """The variables' own names, then names such as `product(power(x,2),y)` and `grid(x,3)`."""
    names, taken = list(variables), set(variables)

    def operand(index: int) -> str:
        is_short = index < len(variables) or len(names[index]) <= LONGEST_OPERAND
        return names[index] if is_short else f"#{index}"

    def add(operator: str, arguments: list[str]) -> None:
        name = f"{operator}({','.join(arguments)})"
        while name in taken:
            name += f"#{len(names)}"
        taken.add(name)
        names.append(name)

    for subexpr in subexprs[len(variables) :]:
        arguments = list(map(operand, subexpr.operands))
        if subexpr.kind == SUM:
            weighted = zip(subexpr.weights, arguments, strict=True)
            arguments = [name if w == 1 else f"{number(w)}*{name}" for w, name in weighted]
        if (subexpr.parameter and not is_closed_log(subexpr)) or not arguments:
            arguments.append(number(subexpr.parameter))
        known = {SUM: "sum", PRODUCT: "product", MAXIMUM: "max"}
        add(known.get(subexpr.kind) or OPERATORS[subexpr.kind].name, arguments)
    for base in grid_bases:
        for piece in range(pieces):
            add("grid", [operand(base), str(piece + 1)])
    return tuple(names)
