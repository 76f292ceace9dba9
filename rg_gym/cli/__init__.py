"""The `rg-gym` command."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from . import _bench, _run

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("rg-gym", description="A robust reference governor for Gymnasium.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    for name, module in (("run", _run), ("bench", _bench)):
        # No abbreviations: a flag added later would make one that works today ambiguous.
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(command=module.main)
    arguments = parser.parse_args(argv)
    said: set[str] = set()

    def say_once(message: object, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            print(f"rg-gym: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = say_once
            arguments.command(arguments)
    except (ValueError, OSError, RuntimeError, ModuleNotFoundError) as error:
        print(f"rg-gym: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("rg-gym: interrupted", file=sys.stderr)
        return 130
    return 0
