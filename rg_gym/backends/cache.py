"""A per-user disk cache for compiled code. It is only ever an aid: any fault in it means compiling again."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import uuid
from collections.abc import Callable
from pathlib import Path

import platformdirs

_PACKAGE = Path(__file__).parent.parent
_COMPILED_FROM = ("tracing", "model", "analysis", "backends")


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(path for name in _COMPILED_FROM for path in (_PACKAGE / name).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def folder() -> Path:
    """Named after our own source, so that editing any helper leaves the old code behind."""
    return Path(os.environ.get("RG_GYM_CACHE_DIR") or platformdirs.user_cache_dir("rg_gym")) / _source_digest()


def fetch(key: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives, from disk if it is there and whole."""
    name = hashlib.sha256(key.encode()).hexdigest()[:32]
    path = folder() / f"{name}.bin"

    def checksum(content: bytes) -> bytes:
        return hashlib.sha256(name.encode() + content).digest()

    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == checksum(stored[32:]):
            return stored[32:]
    content = build()
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft.write_bytes(checksum(content) + content)
        draft.replace(path)  # atomic, so that processes may start at once
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
    return content
