"""Drive a plant or a governed env with hostile policies behind the governor. Exits with 1 if a limit is broken."""

from __future__ import annotations

import argparse
import contextlib
import json
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path

import gymnasium as gym

from .. import checks
from ..definition.plant import Plant
from ..envs import ENV_IDS, PlantEnv
from ..evaluation.results import finite_only
from ..verification.stress.run import DEFAULT_STEPS, StressReport, stress
from ..wrappers import GovernAction
from ..wrappers.base import layers
from .options import add_governor_flags, governor_settings, in_flags, staged

_VIOLATION = 1
_PICTURES = (".png", ".pdf", ".svg")
_FORMS = f"Give FILE.py:NAME, or the id of an env such as {ENV_IDS[0]}."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "plant",
        metavar="FILE.py:NAME|ENV_ID",
        help="a plant or a governed env in a file, a function there that returns one, or the id of an env",
    )
    add(
        "--steps",
        type=int,
        help=f"of all policies together (default: {DEFAULT_STEPS}, or 32 episodes of a governed env)",
    )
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
            subject = find_subject(arguments.plant)
            with _stepping(subject):
                report = stress(subject, arguments.steps, arguments.seed, **governor_settings(arguments))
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
        "command_error": report.command_error,
        "tracking_error": report.command_error,  # its earlier name
        "worst_margins": finite_only(report.worst_margins),
        "interventions_by_limit": report.interventions_by_limit,
        "terms": [term._asdict() for term in report.terms],
        "verdict": report.verdict,
    }


@contextlib.contextmanager
def _stepping(subject: Plant | gym.Env) -> Iterator[None]:
    """Close an env afterwards. An error of its simulator must not exit with the status of a violation."""
    if isinstance(subject, Plant):
        yield
        return
    try:
        with subject:
            yield
    except ValueError:
        raise
    except (Exception, SystemExit) as error:
        raise ValueError(f"The env failed during the test: {type(error).__name__}: {error}") from error


def find_subject(words: str) -> Plant | gym.Env:
    """The plant or the governed env that the command's argument names."""
    file, _, name = words.rpartition(":")  # the last colon, since a path may have one too
    if file.endswith(".py"):
        return _from_file(Path(file), name)
    if words.endswith(".py"):
        return _from_file(Path(words), "")
    return _from_env(words)


def _from_env(env_id: str) -> Plant:
    try:
        env = gym.make(env_id)
    except gym.error.Error as error:
        raise ValueError(f"{error} {_FORMS}") from None
    env.close()
    if not isinstance(env.unwrapped, PlantEnv):
        raise ValueError(f"{env_id} is not an rg_gym env, so it has no plant. {_FORMS}")
    return env.unwrapped.plant


def _from_file(path: Path, name: str) -> Plant | gym.Env:
    if not path.is_file():
        raise ValueError(f"There is no file {path}. {_FORMS}")
    with _users_code(path):
        names = runpy.run_path(str(path), run_name=path.stem)  # not as __main__, so a script's own run stays out
    if not name:
        name = _only_plant(path, names)
    checks.known(f"name in {path}", [name], [each for each in names if not each.startswith("__")])
    found = names[name]
    if callable(found):
        with _users_code(path):
            found = found()
    is_governed = isinstance(found, gym.Env) and any(isinstance(layer, GovernAction) for layer in layers(found))
    if not isinstance(found, Plant) and not is_governed:
        raise ValueError(
            f"{name} must be an rg_gym.Plant, an env inside GovernAction, or a function that returns one, "
            f"but gave {found!r:.100}."
        )
    return found


def _only_plant(path: Path, names: dict[str, object]) -> str:
    plants = [name for name, value in names.items() if isinstance(value, Plant) or name == "plant"]
    if len(plants) != 1:
        choices = f" It has {', '.join(plants)}." if plants else ""
        raise ValueError(f"Say which plant to check, as {path}:NAME.{choices}")
    return plants[0]


@contextlib.contextmanager
def _users_code(path: Path) -> Iterator[None]:
    """It may import its neighbours and read its own flags. Nothing that it raises may pass for a verdict."""
    arguments = sys.argv
    folder = str(path.resolve().parent)
    sys.argv = [str(path)]
    sys.path.insert(0, folder)
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error
    finally:
        sys.argv = arguments
        with contextlib.suppress(ValueError):
            sys.path.remove(folder)
