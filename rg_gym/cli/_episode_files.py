"""The files in which `rg-gym run` saves its episodes."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Collection
from pathlib import Path

from ..evaluation.trajectory import Rollout

_NAME = re.compile(r"(un)?governed-(0|[1-9]\d*)\.(npz|csv)")
_CSV_START = b'"time","demand'


def file_names(kind: str, episode: int) -> list[str]:
    return [f"{kind}-{episode}.npz", f"{kind}-{episode}.csv"]


def save_episode(run: Rollout, folder: Path, kind: str, episode: int) -> int:
    """Write an episode in both formats, and give the bytes that they take."""
    archive, spreadsheet = (folder / name for name in file_names(kind, episode))
    run.save(archive)
    run.to_csv(spreadsheet)
    return archive.stat().st_size + spreadsheet.stat().st_size


def is_episode_name(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def remove_earlier_episodes(folder: Path, current: Collection[str]) -> None:
    """So that `governed-*.csv` is the run that report.json describes. The user's own files stay."""
    for path in sorted(folder.iterdir()):
        if path.name in current or not is_episode_name(path.name):
            continue
        if _is_ours(path):
            path.unlink()
        else:
            warnings.warn(f"{path} is named like an episode, but is not from this run.", stacklevel=1)


def _is_ours(path: Path) -> bool:
    try:
        if path.suffix == ".csv":
            with path.open("rb") as file:
                return file.read(len(_CSV_START)) == _CSV_START
        with zipfile.ZipFile(path) as archive:
            return "format_version.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False
