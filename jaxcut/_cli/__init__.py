"""The `jaxcut` command. Each subcommand is a file NAME_command.py, with `add_arguments` and `run`.

Only the one that is asked for is imported.
"""

import argparse
import contextlib
import importlib.metadata
import io
import os
import sys
import time
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxcut._backend import stopping
from jaxcut._model.errors import ModelError

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141
COMMANDS = {
    "bound": "Prove a bound on a model's optimum, by cuts. Ctrl-C gives the best so far.",
    "solve": "Find a model's global optimum, by branch and bound. Ctrl-C gives the best so far.",
    "strengthen": "Write the model with tighter bounds and the cuts that matter, for any solver.",
    "export": "Write the model's linear or mixed-integer relaxation, for any LP or MIP solver.",
    "train": "Learn a branching rule on a folder of models. Ctrl-C saves what is learned so far.",
    "info": "Show the devices that jaxcut would use, their precision, and what is installed.",
    "check": "Test a GPU's cuts and bounds in exact arithmetic, and time it beside the CPU.",
}


def command() -> NoReturn:
    """The whole process. It does not wait for a search that was left in the middle of a step."""
    status = main()
    if stopping.is_any_left():
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)
    raise SystemExit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Its status is 0 for any answer, 1 for a refuted one, and 2 for bad input."""
    arguments, start = sys.argv[1:] if arguments is None else arguments, time.monotonic()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = (_module("ampl").parsed if _is_for_ampl(arguments) else _parsed)(arguments)
        options.start = start
        return options.run(options) or 0
    except (ModelError, argparse.ArgumentTypeError) as error:
        print(f"jaxcut: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print("jaxcut: error: the model is too large for this machine's memory", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("jaxcut: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE


def _is_for_ampl(arguments: Sequence[str]) -> bool:
    """Whether this is how an AMPL solver is called, which takes a file in place of a command."""
    if any(word.startswith("-AMPL") for word in arguments):
        return True
    first = arguments[0] if arguments else ""
    is_file = first.lower().endswith((".nl", ".nl.gz")) or os.access(f"{first}.nl", os.F_OK)
    return first not in COMMANDS and (is_file or first[:2] in ("-s", "-e", "-o", "-=", "-?"))


def _module(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{name}_command")


def _parsed(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="jaxcut",
        description="Cuts, proven bounds and global optima for nonconvex models.",
        epilog="As an AMPL solver: jaxcut STUB -AMPL [OPTION=VALUE ...]. `jaxcut -=` lists those.",
    )
    version = f"jaxcut {importlib.metadata.version('jaxcut')}"
    parser.add_argument("-v", "--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, about in COMMANDS.items():
        own = commands.add_parser(name, help=about, description=about)
        if name in arguments[:1]:
            _module(name).add_arguments(own)
            own.set_defaults(run=_module(name).run)
    return parser.parse_args(arguments)
