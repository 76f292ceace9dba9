"""The flags that commands share, advice in terms of those flags, and the folder that a command writes into."""

from __future__ import annotations

import argparse
import contextlib
import inspect
import os
import re
import shlex
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from .. import profiles
from ..checks import GovernorWarning
from ..evaluation.results import Rollout
from ..governor.settings import DECLARATIONS, Values

_PROFILE_NAMES = ("random", "paper", "steps", "fc-dlc")
_FILE_OPTIONS = [name for name in inspect.signature(profiles.from_csv).parameters if name != "path"]
# White space is hard to type in a shell, which also passes \t on as two characters.
_DELIMITERS = {r"\t": "\t", "tab": "\t", "space": " "}

_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_VALUE = rf"{_QUOTED}|\([^()]*\)|\[[^\[\]]*\]|{_NUMBER}|(?:True|False)\b"
# Quoted text on its own comes from the user's file, and stays as it is.
_KEYWORD = re.compile(rf"(?<!\w)(?:{_QUOTED})|\b(?P<name>[a-z_]+)=(?P<value>{_VALUE})?")

_EPISODE_NAME = re.compile(r"(un)?governed-(0|[1-9]\d*)\.(npz|csv)")
_CSV_START = b'"time","demand'


def add_governor_flags(parser: argparse.ArgumentParser) -> None:
    """Declare a flag for each setting of the governor."""
    add = parser.add_argument_group("governor").add_argument
    add("--preset", choices=["paper"], help="the paper's algorithm and sizes; other flags override it")
    for name, declared in DECLARATIONS.items():
        values = declared.values
        meaning = declared.meaning.replace("%", "%%")  # argparse formats its help with %
        if values.parse is bool:
            add(flag(name), action=argparse.BooleanOptionalAction, help=meaning)
        elif values.options:
            add(flag(name), choices=values.options, help=meaning)
        else:
            metavar = "N" if values.parse is int else "X"
            add(flag(name), type=_parser_of(values), metavar=metavar, help=f"{meaning} ({_in_words(values)})")


def _in_words(values: Values) -> str:
    """Without the Markdown that the manual's table needs."""
    return values.described.replace("`", "").replace('"', "")


def _parser_of(values: Values) -> Callable[[str], object]:
    def parse(text: str) -> object:
        try:
            return values.parse(text)
        except ValueError:  # argparse's own message would name the function
            kind = "a whole number, " if values.parse is int else ""
            raise argparse.ArgumentTypeError(f"must be {kind}{_in_words(values)}, got {text!r}") from None

    return parse


def governor_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments for a governor. One whose flag is left out is None, which stands for its default."""
    return {name: getattr(arguments, name) for name in ("preset", *DECLARATIONS)}


def _column(text: str) -> str | int:
    if text.isdecimal():
        return int(text)
    return text


def _delimiter(text: str) -> str:
    return _DELIMITERS.get(text.lower(), text)


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    """Declare a flag for each option of `profiles.from_csv`."""
    flags: dict[str, dict[str, Any]] = {
        "time_column": {"type": _column, "help": "name, or index from 0"},
        "column": {"type": _column, "nargs": "+", "help": "the demand's name or index; one for each reference"},
        "current_column": {"type": _column, "nargs": "+", "help": "the same as --column, for a current"},
        "time_unit": {"help": "such as ms, s, min or h"},
        "current_unit": {"help": "such as mA, A or kA"},
        "dt": {"type": float, "help": "seconds for each row, if there is no time column"},
        "interpolation": {"choices": ("hold", "linear"), "help": "between rows (default: hold)"},
        "map_to": {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH"), "help": "stretch the column onto this range"},
        "scale": {
            "type": float,
            "help": "multiply the column by this; -1 turns over a log whose discharge is negative",
        },
        "header_line": {"type": int, "metavar": "N", "help": "the line with the columns' names, counted from 1"},
        "sheet": {"help": "the name of a sheet in an .xlsx workbook"},
        "encoding": {"help": "such as cp1252"},
        "delimiter": {"type": _delimiter, "help": r"one character, or \t, tab or space"},
        "decimal": {"help": "the decimal mark: a point or a comma"},
        "date_order": {"help": "dmy, mdy or ymd"},
    }
    add = parser.add_argument_group("profile from a file", "for what the file leaves open").add_argument
    for name in _FILE_OPTIONS:
        add(flag(name), **flags.get(name, {}))


def chosen_profile(arguments: argparse.Namespace, default: str) -> profiles.Profile | str | None:
    """What to give the env as its profile. None leaves the choice to the env."""
    name = arguments.profile or default
    options = {option: getattr(arguments, option) for option in _FILE_OPTIONS}
    options = {option: value for option, value in options.items() if value is not None}
    if name in _PROFILE_NAMES:
        if options:
            raise ValueError(f"{flag(next(iter(options)))} applies to a CSV file. Give one with --profile.")
        return None if name == "random" else name
    if not options:
        return profiles.load(name)
    for option in ("column", "current_column"):
        if len(options.get(option, ())) == 1:
            (options[option],) = options[option]
    return profiles.from_csv(name, **options)


def flag(name: str) -> str:
    """The flag for a keyword, such as `--n-scenarios` for `n_scenarios`."""
    return "--" + name.replace("_", "-")


def in_flags(message: str, options: Collection[str]) -> str:
    """The message with `name=value` as `--name value`, for each of a command's options.

    A switch has no value: `name=True` is `--name`, and `name=False` is `--no-name`. This is the only rewording, so
    write advice in that form wherever a command may show it.
    """

    def reworded(match: re.Match[str]) -> str:
        if match["name"] not in options:
            return match[0]
        if match["value"] == "True":
            return flag(match["name"])
        if match["value"] == "False":
            return flag(f"no_{match['name']}")
        return " ".join([flag(match["name"]), *_shell_words(match["value"] or "")])

    return _KEYWORD.sub(reworded, message)


def _shell_words(value: str) -> list[str]:
    """A Python value as the words to type after its flag."""
    words = []
    for item in re.findall(rf"{_QUOTED}|[^\s,()\[\]]+", value):
        if item.startswith(("'", '"')):
            text = item[1:-1]
            # A lone mark keeps its quotes, or it would read as the end of the sentence.
            words.append(shlex.quote(text) if any(map(str.isalnum, text)) else item)
        elif item.isalpha():  # a placeholder
            words.append(item.upper())
        else:
            words.append(item)
    return words


@contextlib.contextmanager
def staged(folder: Path, names: Iterable[str], flag: str = "--output") -> Iterator[Path]:
    """A place to write files, which move into `folder` once all are done. On an error, `folder` stays as it was.

    Entering proves that the folder can be written, so do it before any long work.
    """
    advice = f"Give another {flag}."
    _check_the_way(folder, names, advice)
    missing = [path for path in (folder, *folder.parents) if not os.path.exists(path)]
    try:
        with contextlib.ExitStack() as cleanup:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                stage = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix=".unfinished-", dir=folder)))
            except OSError as error:
                raise ValueError(f"Cannot write into {folder}: {error.strerror}. {advice}") from error
            yield stage
            for file in stage.iterdir():
                file.replace(folder / file.name)
    except BaseException:
        for path in missing:
            with contextlib.suppress(OSError):  # it was never made, or someone else has put a file there
                path.rmdir()
        raise


def _check_the_way(folder: Path, names: Iterable[str], advice: str) -> None:
    for path in (folder, *folder.parents):
        if os.path.islink(path) and not os.path.exists(path):
            raise ValueError(f"{path} is a link to {os.readlink(path)}, which does not exist. {advice}")
        if os.path.exists(path) and not os.path.isdir(path):
            raise ValueError(f"{folder} cannot be a folder, since a file is in its way. {advice}")
    for name in names:
        target = folder / name
        if os.path.isdir(target):
            raise ValueError(f"{target} is a folder, where a file must go. {advice}")
        if os.path.exists(target) and not os.access(target, os.W_OK):
            raise ValueError(f"{target} is read-only, and would be replaced. {advice}")


def require_room(folder: Path, size: int) -> None:
    """Raise a ValueError unless the folder's disk has `size` bytes free."""
    free = shutil.disk_usage(folder).free
    if size > free:
        raise ValueError(
            f"The files would take about {readable(size)}, and the disk has {readable(free)} free. "
            "Give an --output on another disk, or run less."
        )


def readable(size: int) -> str:
    """A number of bytes in MB or GB."""
    if size >= 1e9:
        return f"{size / 1e9:,.1f} GB"
    return f"{size / 1e6:.0f} MB"


def file_names(kind: str, episode: int) -> list[str]:
    """Of an episode's archive and spreadsheet. `kind` is "governed" or "ungoverned"."""
    return [f"{kind}-{episode}.npz", f"{kind}-{episode}.csv"]


def save_episode(run: Rollout, folder: Path, kind: str, episode: int) -> int:
    """Write an episode in both formats, and give the bytes that they take."""
    archive, spreadsheet = (folder / name for name in file_names(kind, episode))
    run.save(archive)
    run.to_csv(spreadsheet)
    return archive.stat().st_size + spreadsheet.stat().st_size


def is_episode_name(name: str) -> bool:
    """Whether a run might write a file of this name."""
    return _EPISODE_NAME.fullmatch(name) is not None


def remove_earlier_episodes(folder: Path, current: Collection[str]) -> None:
    """So that `governed-*.csv` is the run that report.json describes. The user's own files stay."""
    for path in sorted(folder.iterdir()):
        if path.name in current or not is_episode_name(path.name):
            continue
        if _is_ours(path):
            path.unlink()
        else:
            warnings.warn(f"{path} is named like an episode, but is not from this run.", GovernorWarning, stacklevel=1)


def _is_ours(path: Path) -> bool:
    """Whether the file's content is that of a saved episode."""
    try:
        if path.suffix == ".csv":
            with path.open("rb") as file:
                return file.read(len(_CSV_START)) == _CSV_START
        with zipfile.ZipFile(path) as archive:
            return "format_version.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False
