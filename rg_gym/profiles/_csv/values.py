"""Telling the values in a row from its text."""

import re

from .numbers import looks_numeric
from .timestamps import looks_like_timestamp

_GAP = re.compile(r"|nan|n/?a|null|none|#\S+", re.I)


def value_positions(cells: list[str]) -> frozenset[int]:
    """Return the indices of the cells that look like numbers or timestamps."""
    return frozenset(index for index, cell in enumerate(cells) if _is_value(cell))


def _is_value(cell: str) -> bool:
    return looks_numeric(cell) or looks_like_timestamp(cell)


def is_gap(cell: str) -> bool:
    """Tell whether a cell is empty or marks a missing value."""
    return _GAP.fullmatch(cell) is not None
