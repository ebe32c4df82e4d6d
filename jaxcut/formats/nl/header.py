"""The ten lines of text that open an .nl file in either form."""

import dataclasses

from jaxcut.formats import limits
from jaxcut.formats.nl.tokens import TextTokens, count, parse_integer
from jaxcut.model.errors import ModelError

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
        jacobian_nonzeros, gradient_nonzeros: None leaves that count unchecked.
        binaries, integers: The positions of the linear binary variables and of all integer ones.
    """

    size: int
    byte_order: str | None
    options: tuple[str, ...]
    variables: int
    rows: int
    objectives: int
    defined: int
    jacobian_nonzeros: int | None
    gradient_nonzeros: int | None
    binaries: range
    integers: frozenset[int]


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

    if any(_counts(tokens, 2, 4)[2:]):
        raise ModelError("complementarity constraints are not supported")

    _counts(tokens, 2, 2)  # Network constraints, which are stored like any other.
    nonlinear = _counts(tokens, 2, 3)

    _, _, arithmetic = _counts(tokens, 2, 3)
    if is_binary and arithmetic not in _BYTE_ORDERS:
        raise ModelError(f"arithmetic of kind {arithmetic} is not supported: write a text .nl file")

    binaries, integers = _discrete(variables, nonlinear, _counts(tokens, 2, 5))
    jacobian_nonzeros, gradient_nonzeros = _counts(tokens, 2, 2)
    _counts(tokens, 2, 2)  # The lengths of the longest names.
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
        jacobian_nonzeros=jacobian_nonzeros,
        gradient_nonzeros=gradient_nonzeros,
        binaries=binaries,
        integers=integers,
    )


def _check_limit(counts: dict[str, int]) -> None:
    for name, declared in counts.items():
        if declared > limits.MAX_COUNT:
            raise ModelError(f"it declares more than the limit of {limits.MAX_COUNT:,} {name}")


def _counts(tokens: TextTokens, required: int, wanted: int) -> list[int]:
    """The first `wanted` counts of a line. Those after the `required` ones default to zero."""
    counts = [count(parse_integer(word)) for word in tokens.words()[:wanted]]
    if len(counts) < required:
        raise ModelError(f"expected at least {required} counts in the header, found {len(counts)}")
    return counts + [0] * (wanted - len(counts))


def _discrete(
    variables: int, nonlinear: list[int], discrete: list[int]
) -> tuple[range, frozenset[int]]:
    """The positions of the linear binary variables, and of all integer variables.

    Variables come in four blocks, each with its integers last: those that are nonlinear in both
    rows and objectives, in rows only, in objectives only, and nowhere. The header gives where the
    first three end, so its count for the objectives takes in the rows' block whenever the third
    block is not empty.
    """
    in_rows, in_objectives, in_both = nonlinear
    binary, integer, *nonlinear_integer = discrete
    ends = [in_both, in_rows, max(in_rows, in_objectives), variables]
    positions: list[range] = []
    for start, end, size in zip(
        [0, *ends[:-1]], ends, [*nonlinear_integer, binary + integer], strict=True
    ):
        if start + size > end or end > variables:
            raise ModelError("the counts of nonlinear and integer variables do not fit together")
        positions.append(range(end - size, end))
    return positions[-1][:binary], frozenset().union(*positions)
