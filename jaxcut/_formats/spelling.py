"""Numbers and names as the writers spell them."""

import re
import sys
from collections.abc import Iterable


def number(value: float) -> str:
    """The shortest text that reads back as the same float."""
    return repr(float(value) + 0.0).removesuffix(".0")


def escaped(name: str, forbidden: re.Pattern[str]) -> str:
    """With each match as %XX for its bytes in UTF-8, which `urllib.parse.unquote` undoes."""
    return forbidden.sub(
        lambda match: "".join(f"%{x:02X}" for x in match[0].encode(errors="surrogatepass")), name
    )


def distinct(names: Iterable[str], longest: int = sys.maxsize) -> list[str]:
    """A name that is empty, taken or too long ends in `~` and its position."""
    names, taken = list(names), set[str]()
    for position, name in enumerate(names):
        ending = ""
        while not name or name in taken or len(name) > longest:
            ending += f"~{position}"
            name = names[position][: longest - len(ending)] + ending
        taken.add(name)
        names[position] = name
    return names
