"""`jaxcut STUB -AMPL`, as AMPL, JuMP, Pyomo and CasADi call a solver: STUB.nl in, STUB.sol out."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from jaxcut._cli import common, kernel_cache, solve_command
from jaxcut._formats import atomic
from jaxcut._formats.nl import reader, sol_file
from jaxcut._formats.nl.header import Header
from jaxcut._formats.nl.name_files import beside
from jaxcut._model.errors import ModelError
from jaxcut._model.model import Model
from jaxcut._search.results import Status

# AMPL's `solve_result_num`, with a point and without. From 400 to 449 it takes there to be one.
CODES = {
    Status.OPTIMAL: (0, 0),
    Status.INFEASIBLE: (200, 200),
    Status.TIME_LIMIT: (400, 472),
    Status.NODE_LIMIT: (401, 474),
    Status.INTERRUPTED: (402, 471),
    Status.STALLED: (403, 470),
    Status.UNBOUNDED: (404, 470),
    Status.CUTOFF: (405, 470),
}
# The bits of `wantsol`.
WRITES, SHOWS_POINT, HIDES_MESSAGE = 1, 2, 8
VARIABLE = "jaxcut_options"
USAGE = "%(prog)s [-s] [-oFILE] [-=] STUB [-AMPL] [OPTION=VALUE ...]"
# A name, an equals sign or a space, and a value that may be quoted.
_OPTION = re.compile(r"""([^\s=]+)\s*=?\s*(?:"([^"]*)"|'([^']*)'|(\S*))""")


def parsed(arguments: Sequence[str]) -> argparse.Namespace:
    """The protocol's flags, and then the options from the environment and from the arguments."""
    line = argparse.ArgumentParser("jaxcut", USAGE, allow_abbrev=False)
    line.add_argument("stub", nargs="?")
    line.add_argument("words", nargs="*", metavar="OPTION=VALUE")
    line.add_argument("-?", action="help", help="the same")
    line.add_argument("-s", action="store_true", help="write STUB.sol, also without -AMPL")
    line.add_argument("-o", metavar="FILE", type=Path, help="write this in place of STUB.sol")
    line.add_argument("-e", action="store_true", help="is ignored, since no option is echoed")
    words = [word for word in arguments if not word.startswith("-AMPL")]
    is_called, parser = len(words) < len(arguments), _options()
    if "-=" in words:
        for action in parser._actions:
            print(f"{action.dest:12} {action.help}")
        raise SystemExit(0)
    given = line.parse_intermixed_args(words, argparse.Namespace(run=run, is_called=is_called))
    if given.stub is None:
        line.error("the following arguments are required: stub")
    pairs = _pairs(os.environ.get(VARIABLE, ""))
    for word in given.words:  # Pyomo does not quote a value that has spaces.
        name, _, value = word.partition("=")
        pairs += [(name.strip(), value.strip('" '))] if word.count("=") == 1 else _pairs(word)
    return parser.parse_args([f"--{name.replace('_', '-')}={x}" for name, x in pairs], given)


def _options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("jaxcut", USAGE, allow_abbrev=False, add_help=False)
    parser.add_argument("--time-limit", type=common.seconds, help="in seconds")
    solve_command.add_search_arguments(parser)
    text = f"1: {solve_command.PROVEN}"
    parser.add_argument("--proven", type=common.count(1, least=0), default=0, help=text)
    text = "the objective's number: 1 is the first (default), and 0 is none"
    parser.add_argument("--objno", type=common.count(least=0), help=text)
    text = "without -AMPL, the sum of 1: write STUB.sol, 2: show the point, 8: show no message"
    parser.add_argument("--wantsol", type=common.count(least=0), default=0, help=text)
    return parser


def _pairs(text: str) -> list[tuple[str, str]]:
    return [(x[1], x[x.lastindex or 0]) for x in _OPTION.finditer(text)]


def run(options: argparse.Namespace) -> int:
    """The status is 1 if the caller takes no result's code, and there is no point to give it."""
    stub, headers = options.stub, list[Header]()
    path = Path(stub if stub.lower().endswith((".nl", ".nl.gz")) else f"{stub}.nl")
    writes = options.is_called or options.s or options.o or options.wantsol & WRITES
    model = common.read_in_time(options, lambda: _read(path, options.objno, headers))
    if not headers:
        raise ModelError(f"{path}: time ran out before its header was read")
    answer = common.writable(options.o or beside(path, ".sol")) if writes else None
    status, x, details = Status.TIME_LIMIT, list[float](), "while the file was read"
    if model is not None:
        kernel_cache.prepare()
        result = solve_command.solved(model, options, sys.stdout)
        status, x = result.status, [] if result.x is None else result.x.tolist()
        details = f"objective {result.objective!r}, bound {result.bound!r}, {result.nodes} nodes"
    message = f"jaxcut {version('jaxcut')}: {common.MEANINGS[status]}\n{details}"
    if not options.is_called and not options.wantsol & HIDES_MESSAGE:
        print(message)
    if not options.is_called and options.wantsol & SHOWS_POINT and model is not None:
        print(
            *(f"{name} = {value!r}" for name, value in zip(model.names, x, strict=False)), sep="\n"
        )
    if answer is None:
        return 0
    takes_code = options.is_called or headers[0].wants_code
    code = (1 if options.objno is None else options.objno) - 1, CODES[status][not x]
    text = sol_file.text(headers[0], message, x, code if takes_code else None)
    with common.saving(answer):
        atomic.replace({answer: text.encode()})
    return int(not (x or takes_code))


def _read(path: Path, objno: int | None, headers: list[Header]) -> Model:
    header, tokens = reader.opened(path)
    headers.append(header)
    if objno is not None and objno > max(header.objectives, 1):
        raise ModelError(f"{path}: objno is {objno}, but it has {header.objectives} objective(s)")
    chosen = (1 if objno is None else objno) - 1
    return reader.parsed(path, header, tokens, chosen if 0 <= chosen < header.objectives else None)
