"""Say what the analysis of a plant is doing, once it has taken long."""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Iterator

_log = logging.getLogger("rg_gym")

PATIENCE = 3.0  # seconds of processor time


class Progress:
    """Logs each stage of one plant's analysis: as INFO at first, and later as WARNING, which Python shows."""

    def __init__(self) -> None:
        self._spent = 0.0
        self._since: float | None = None  # when the outermost stage that is running began

    @contextlib.contextmanager
    def stage(self, doing: str) -> Iterator[None]:
        now = time.process_time()
        since = self._since
        spent = self._spent + (0.0 if since is None else now - since)
        level = logging.WARNING if spent >= PATIENCE else logging.INFO
        _log.log(level, "rg_gym is analysing the plant (%.0f s so far): %s.", spent, doing)
        if since is not None:
            yield
            return
        self._since = now
        try:
            yield
        finally:
            self._spent += time.process_time() - now
            self._since = None
