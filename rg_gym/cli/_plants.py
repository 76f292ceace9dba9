"""Find the plant that a command line names."""

from __future__ import annotations

import contextlib
import runpy
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path

import gymnasium as gym

from .. import checks
from ..definition.plant import Plant
from ..envs import ENV_IDS, PlantEnv

_FORMS = f"Give FILE.py:NAME, or the id of an env such as {ENV_IDS[0]}."


def find_plant(words: str) -> Plant:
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


def _from_file(path: Path, name: str) -> Plant:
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
    if not isinstance(found, Plant):
        raise ValueError(f"{name} must be an rg_gym.Plant or a function that returns one, but gave {found!r:.100}.")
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
