"""Drive a plant with hostile policies behind the governor. Exits with 1 if a limit is broken."""

from __future__ import annotations

import argparse
import contextlib
import json
import sys
from pathlib import Path

from ..evaluation.report import finite_only
from ..evaluation.stress.report import StressReport
from ..evaluation.stress.run import DEFAULT_STEPS, stress
from ._advice import in_flags
from ._output import staged
from ._plants import find_plant
from ._settings import add_governor_flags, governor_settings

_VIOLATION = 1
_PICTURES = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plant", metavar="FILE.py:NAME|ENV_ID", help="a plant in a file, a function there that returns one, or an env")
    add("--steps", type=int, default=DEFAULT_STEPS, help="of all policies together (default: %(default)s)")
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--plot", type=Path, metavar="FILE", help="save a figure of the worst episode, as .png, .pdf or .svg")
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add_governor_flags(parser)


def main(arguments: argparse.Namespace) -> int:
    picture = arguments.plot
    if picture is not None and picture.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}, got {str(picture)!r}.")
    with contextlib.ExitStack() as stack:
        if picture is not None:
            stage = stack.enter_context(staged(picture.parent, [picture.name], flag="--plot"))
        with contextlib.redirect_stdout(sys.stderr):  # the user's file may print, and must not spoil our output
            plant = find_plant(arguments.plant)
        report = stress(plant, arguments.steps, arguments.seed, **governor_settings(arguments))
        if picture is not None:
            report.plot(stage / picture.name)

    if arguments.json:
        print(json.dumps(_as_json(report), indent=2))
    else:
        print(in_flags(str(report), vars(arguments)))
    return 0 if report.passed else _VIOLATION


def _as_json(report: StressReport) -> dict[str, object]:
    return {
        "passed": report.passed,
        "steps": report.steps,
        "violations": report.violations,
        "infeasible_steps": report.infeasible_steps,
        "uncertified_steps": report.uncertified_steps,
        "tracking_error": report.tracking_error,
        "worst_margins": finite_only(report.worst_margins),
        "verdict": report.verdict,
    }
