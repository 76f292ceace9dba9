"""The `rg-gym` command."""

from __future__ import annotations

import argparse
import re
import sys
import warnings
from collections.abc import Sequence

import numpy as np

from .. import __version__
from . import bench, check, run
from .options import in_flags

__all__ = ["main"]

# Each module has a docstring for the help, `add_arguments(parser)`, and `main(arguments)`, which may return a status.
_COMMANDS = {
    "run": run,
    "check": check,
    "bench": bench,
}

_BAD_INPUT = 2  # as argparse has it
_INTERRUPTED = 130  # as shells have it


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `rg-gym` command. Warnings and errors go to standard error, one line each, in terms of flags.

    Args:
        argv: The words after `rg-gym`. By default those of `sys.argv`.

    Returns:
        The exit status: 0 when all is well, 2 for bad input, 130 after Ctrl-C, or the status that `check` gives.

    Raises:
        SystemExit: After `--help` or `--version`, or if the words cannot be parsed.

    Examples:
        >>> main(["run", "--episodes", "0"])
        2
    """
    if argv is None:
        argv = sys.argv[1:]
    arguments = _parser().parse_args([_without_exponent(word) for word in argv])
    said: set[str] = set()

    def say(kind: str, message: object) -> None:
        line = f"rg-gym: {kind}: {in_flags(str(message), vars(arguments))}"
        if line not in said:
            said.add(line)
            print(line, file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            return arguments.command(arguments) or 0
    except (ValueError, OSError, RuntimeError, ImportError) as error:
        say("error", error)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("rg-gym: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("rg-gym", description="A robust reference governor for Gymnasium.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    for name, module in _COMMANDS.items():
        # No abbreviations: a flag added later would make one that works today ambiguous.
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(command=module.main)
    return parser


def _without_exponent(word: str) -> str:
    """argparse takes -0.001 for a number, but -1e-3 for a flag."""
    if re.fullmatch(r"-(\d+\.?\d*|\.\d+)[eE][-+]?\d+", word):
        return np.format_float_positional(float(word), trim="0")
    return word
