"""The `jaxcut` command. Each subcommand is a module with `ABOUT`, `add_arguments` and `run`."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from jaxcut.cli import ampl, bound, export, info, solve, strengthen, train
from jaxcut.model.errors import ModelError

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0 for any answer and 2 for bad input."""
    arguments = sys.argv[1:] if arguments is None else arguments
    options = ampl.parsed(arguments) if "-AMPL" in arguments else _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options.run(options)
    except (ModelError, argparse.ArgumentTypeError) as error:
        print(f"jaxcut: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("jaxcut: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    return 0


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
        command = commands.add_parser(name, help=module.ABOUT, description=module.ABOUT)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
