"""The `jaxcut` command. Each subcommand is a module with `ABOUT`, `add_arguments` and `run`."""

import argparse
import contextlib
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from jaxcut.cli import ampl, bound, export, info, solve, strengthen, train
from jaxcut.model.errors import ModelError
from jaxcut.search import watch

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141
LEFT = (
    "jaxcut: the search was stopped in the middle of a step, which may have been compiling. "
    "Finished kernels are kept, so later runs get further."
)


def command() -> NoReturn:
    """The whole process. It does not wait for a search that overran its time limit."""
    status = main()
    if watch.is_any_left():
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            print(LEFT, file=sys.stderr, flush=True)
        os._exit(status)
    raise SystemExit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Its status is 0 for any answer, 1 for a refuted one, and 2 for bad input."""
    arguments = sys.argv[1:] if arguments is None else arguments
    options = ampl.parsed(arguments) if "-AMPL" in arguments else _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxcut",
        description="Cuts, proven bounds and global optima for nonconvex models.",
        epilog="As an AMPL solver: jaxcut STUB -AMPL [OPTION=VALUE ...]",
    )
    parser.add_argument("-v", "--version", action="version", version=f"jaxcut {version('jaxcut')}")
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (bound, solve, strengthen, export, train, info):
        name = module.__name__.rpartition(".")[2]
        own = commands.add_parser(name, help=module.ABOUT, description=module.ABOUT)
        module.add_arguments(own)
        own.set_defaults(run=module.run)
    return parser
