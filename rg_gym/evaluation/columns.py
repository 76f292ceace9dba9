"""A table that grows by rows and takes no more memory than its numbers do."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array


class Columns:
    """Arrays by name. Joining blocks at the end would need their memory twice, so each grows in place."""

    def __init__(self) -> None:
        self._bytes: dict[str, bytearray] = {}
        self._empty: dict[str, Array] = {}  # of each column's type and row shape

    def extend(self, block: Mapping[str, ArrayLike]) -> None:
        for name, values in block.items():
            rows = np.asarray(values)
            empty = self._empty.setdefault(name, rows[:0].copy())
            self._bytes.setdefault(name, bytearray()).extend(rows.astype(empty.dtype).tobytes())

    def arrays(self) -> dict[str, Array]:
        """No rows can be added after this."""
        return {
            name: np.frombuffer(self._bytes[name], empty.dtype).reshape(-1, *empty.shape[1:])
            for name, empty in self._empty.items()
        }
