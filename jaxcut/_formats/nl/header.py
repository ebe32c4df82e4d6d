"""The ten lines of text that open an .nl file in either form."""

import dataclasses

from jaxcut._formats import file_limits
from jaxcut._formats.nl.tokens import TextTokens, count, parse_integer
from jaxcut._formats.nl.variable_order import VariableOrder
from jaxcut._model.errors import ModelError

HEADER_LINES = 10

# By the header's arithmetic field. Zero leaves it unsaid, and nearly every machine is like 1.
_BYTE_ORDERS = {0: "<", 1: "<", 2: ">"}


@dataclasses.dataclass(frozen=True)
class Header:
    """What a header declares.

    Attributes:
        size: The bytes of the whole file.
        byte_order: "<" or ">" if the segments are binary, and None if they are text.
        options: Those for the solver, after their count.
        defined: The number of defined variables, which are numbered after the true ones.
        shift: How many numbers come before the first variable's, in an expression. CasADi puts the
            defined variables there.
        nonlinear_rows, wants_code: How many rows come before the linear ones, and whether the
            .sol file should end with the result's code.
        blocks: Where the integers are among the variables.
    """

    size: int
    byte_order: str | None
    options: tuple[str, ...]
    variables: int
    rows: int
    objectives: int
    defined: int
    shift: int
    jacobian_nonzeros: int
    gradient_nonzeros: int
    nonlinear_rows: int
    wants_code: bool
    blocks: VariableOrder


def read_header(tokens: TextTokens, file: bytes) -> Header:
    """Read the header, which may not declare more than the whole file could hold."""
    is_binary = tokens.key().lower() == "b"
    options = tuple(word.decode(errors="replace") for word in tokens.words())

    variables, rows, objectives, _, _, logical = _counts(tokens, 3, 6)
    if not variables:
        raise ModelError("the model has no variables")
    _check_limit({"variables": variables, "constraints": rows, "objectives": objectives})
    # In either form, the bounds of each variable and row start with one of these digits.
    has_bounds = variables + rows <= sum(map(file.count, b"01234"))
    if not has_bounds or rows > file.count(b"C") or objectives > file.count(b"O"):
        raise ModelError(
            f"the file cannot hold {variables} variables, {rows} constraints and "
            f"{objectives} objectives, and is probably truncated"
        )
    if logical:
        raise ModelError("logical constraints are not supported")

    nonlinear_rows, _, *complementarity = _counts(tokens, 2, 4)
    if any(complementarity):
        raise ModelError("complementarity constraints are not supported")

    _counts(tokens, 2, 2)  # Network constraints, which are stored like any other.
    nonlinear = _counts(tokens, 2, 3)

    _, _, arithmetic, flags = _counts(tokens, 2, 4)
    if is_binary and arithmetic not in _BYTE_ORDERS:
        raise ModelError(f"arithmetic of kind {arithmetic} is not supported: write a text .nl file")

    blocks = VariableOrder.of(variables, nonlinear, _counts(tokens, 2, 5))
    jacobian_nonzeros, gradient_nonzeros = _counts(tokens, 2, 2)
    # JuMP and CasADi each depart from the format, and are known by their bare headers.
    longest_names, is_bare = _counts(tokens, 2, 2), b"#" not in file[: tokens.mark]
    may_be_jumps = is_bare and flags == 1 and longest_names == [0, 0]
    own_names = [len(f"x[{variables - 1}]"), len(f"g[{rows - 1}]") if rows else 0]
    is_casadis = is_bare and not flags and longest_names == own_names
    is_casadis &= nonlinear == [variables] * 3 and nonlinear_rows == rows
    defined = sum(_counts(tokens, 3, 5))
    _check_limit({"defined variables": defined})
    return Header(
        size=len(file),
        byte_order=_BYTE_ORDERS[arithmetic] if is_binary else None,
        options=options,
        variables=variables,
        rows=rows,
        objectives=objectives,
        defined=defined,
        shift=defined if is_casadis else 0,
        jacobian_nonzeros=jacobian_nonzeros,
        gradient_nonzeros=gradient_nonzeros,
        nonlinear_rows=nonlinear_rows,
        wants_code=bool(flags & 1),
        blocks=blocks._replace(may_be_jumps=may_be_jumps),
    )


def _check_limit(counts: dict[str, int]) -> None:
    for name, declared in counts.items():
        if declared > file_limits.MAX_COUNT:
            raise ModelError(f"it declares more than the limit of {file_limits.MAX_COUNT:,} {name}")


def _counts(tokens: TextTokens, required: int, wanted: int) -> list[int]:
    """The first `wanted` counts of a line. Those after the `required` ones default to zero."""
    counts = [count(parse_integer(word)) for word in tokens.words()[:wanted]]
    if len(counts) < required:
        raise ModelError(f"expected at least {required} counts in the header, found {len(counts)}")
    return counts + [0] * (wanted - len(counts))
