"""The folder that a command writes into."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path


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
    free = shutil.disk_usage(folder).free
    if size > free:
        raise ValueError(
            f"The files would take about {readable(size)}, and the disk has {readable(free)} free. "
            "Give an --output on another disk, or run less."
        )


def readable(size: int) -> str:
    if size >= 1e9:
        return f"{size / 1e9:,.1f} GB"
    return f"{size / 1e6:.0f} MB"
