"""`jaxcut STUB -AMPL`, as AMPL, JuMP and Pyomo call a solver: STUB.nl in, and STUB.sol out."""

import argparse
import os
import re
import sys
import time
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from jaxcut.cli import compiling, shared, solve
from jaxcut.formats import atomic
from jaxcut.formats.nl import reader, solutions
from jaxcut.formats.nl.files import beside
from jaxcut.search.results import Status

# AMPL's `solve_result_num`, whose hundreds say solved, infeasible, limit and failure.
CODES = {
    Status.OPTIMAL: 0,
    Status.INFEASIBLE: 200,
    Status.TIME_LIMIT: 400,
    Status.NODE_LIMIT: 401,
    Status.INTERRUPTED: 402,
    Status.STALLED: 403,
    Status.UNBOUNDED: 404,
}
VARIABLE = "jaxcut_options"
# A name, an equals sign or a space, and a value that may be quoted.
_OPTION = re.compile(r"""([^\s=]+)\s*=?\s*(?:"([^"]*)"|'([^']*)'|(\S*))""")


def parsed(arguments: Sequence[str]) -> argparse.Namespace:
    """The options of `solve`, from the environment and then from the arguments."""
    parser = argparse.ArgumentParser(
        "jaxcut", "%(prog)s STUB -AMPL [OPTION=VALUE ...]", allow_abbrev=False
    )
    parser.add_argument("stub")
    parser.add_argument("--time-limit", type=shared.seconds)
    parser.add_argument("--wantsol", help="is ignored, since the solution is always written")
    solve.add_search_arguments(parser)
    words = [word for word in arguments if word != "-AMPL"]
    pairs = [(x[1], x[x.lastindex or 0]) for x in _OPTION.finditer(os.environ.get(VARIABLE, ""))]
    pairs += [(name, value.strip('"')) for name, _, value in (x.partition("=") for x in words[1:])]
    flags = (f"--{name.replace('_', '-')}={value}" for name, value in pairs)
    return parser.parse_args([*flags, "--", *words[:1]], argparse.Namespace(run=run))


def run(options: argparse.Namespace) -> None:
    stub, start = options.stub, time.monotonic()
    path = Path(stub if stub.lower().endswith((".nl", ".nl.gz")) else f"{stub}.nl")
    header, tokens = reader.opened(path)
    model, answer = reader.parsed(path, header, tokens), shared.writable(beside(path, ".sol"))
    shared.charge(options, start)
    compiling.prepare()
    result = solve.solved(model, options, sys.stdout)
    message = f"jaxcut {version('jaxcut')}: {shared.MEANINGS[result.status]}\n"
    message += f"objective {result.objective!r}, bound {result.bound!r}, {result.nodes} nodes"
    x = [] if result.x is None else result.x.tolist()
    text = solutions.text(model, header.options, message, x, CODES[result.status])
    with shared.saving(answer):
        atomic.replace({answer: text.encode()})
