"""A per-user disk cache for compiled code. It is only ever an aid: any fault in it means compiling again."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import re
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import platformdirs

MAX_BYTES = 256 * 2**20
_BLOCK = 4096  # what the smallest file takes on most disks
_DIGEST = 16  # hex digits in the name of a folder of ours
_CHECKSUM = 32  # bytes

# Pruning deletes a file only if both it and its folder are named as we name them: users keep other things nearby.
_PREFIX = "rg_gym_"
_OUR_FOLDER = re.compile(f"{_PREFIX}[0-9a-f]{{{_DIGEST}}}")
_OUR_FILE = re.compile(rf"{_PREFIX}[0-9a-f]{{32}}\.(bin|py|[0-9a-f]{{32}}|kernel-.+\.nb[ci])")

_PACKAGE = Path(__file__).parent.parent
_COMPILED_FROM = ("tracing", "model", "analysis", "backends", "governor")


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(path for name in _COMPILED_FROM for path in (_PACKAGE / name).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:_DIGEST]


def folder() -> Path:
    """Named after our own source, so that editing any helper leaves the old code behind."""
    root = os.environ.get("RG_GYM_CACHE_DIR") or platformdirs.user_cache_dir("rg_gym")
    return Path(root) / f"{_PREFIX}{_source_digest()}"


def name_for(key: str) -> str:
    return _PREFIX + hashlib.sha256(key.encode()).hexdigest()[:32]


def fetch(key: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives, from disk if it is there and whole."""
    path = folder() / f"{name_for(key)}.bin"

    def checksum(content: bytes) -> bytes:
        return hashlib.sha256(path.name.encode() + content).digest()

    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_CHECKSUM] == checksum(stored[_CHECKSUM:]):
            mark_used(path)
            return stored[_CHECKSUM:]
    content = build()
    if store(path, checksum(content) + content):
        prune()
    return content


def store(path: Path, content: bytes) -> bool:
    """Write a file in one piece, so that processes may start at once. False if there is nowhere to write."""
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        path.parent.mkdir(exist_ok=True)
        draft.write_bytes(content)
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        return False
    return True


def mark_used(path: Path) -> None:
    """Set the time of access ourselves, since many disks are mounted not to."""
    with contextlib.suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


class _Entry(NamedTuple):
    used: int
    size: int
    path: Path


def prune() -> None:
    """Drop the least recently used files, of any version of rg_gym, until the rest fit in `MAX_BYTES`."""
    entries = []
    with contextlib.suppress(OSError):
        ours = [path for path in folder().parent.iterdir() if _OUR_FOLDER.fullmatch(path.name)]
        entries = [entry for top in ours for entry in _entries(top)]
    excess = sum(entry.size for entry in entries) - MAX_BYTES
    for entry in sorted(entries):
        if excess <= 0:
            break
        excess -= entry.size
        with contextlib.suppress(OSError):
            entry.path.unlink()
            for parent in entry.path.parents:
                if parent in (folder(), folder().parent):
                    break
                parent.rmdir()  # fails unless that was its last file


def _entries(top: Path) -> list[_Entry]:
    entries = []
    for parent, _, names in os.walk(top) if not top.is_symlink() else ():
        for name in filter(_OUR_FILE.fullmatch, names):
            path = Path(parent, name)
            with contextlib.suppress(OSError):  # another process may be pruning too
                status = path.lstat()
                entries.append(_Entry(max(status.st_atime_ns, status.st_mtime_ns), max(status.st_size, _BLOCK), path))
    return entries
