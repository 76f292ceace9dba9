"""An unquoted decimal comma between commas, whose decimals land in the next column."""

import re
from typing import NamedTuple

from .names import NAME_OF_NOTES, is_other_quantity
from .text import Line

DECIMAL_COMMA_FIX = "Quote numbers with a decimal comma, or write them with a point."

_DECIMAL_POINT = re.compile(r"(?:^|,) *[-+]?\d*\.\d+ *,")


class _RowEnd(NamedTuple):
    cells: int
    last_filled: int
    has_leading_zero: bool  # As the decimals of 150,05 have, and a measurement has not.


class Spills:
    """Watches how the rows end, for digits in a column that should be empty."""

    def __init__(self, names: list[str], last_read: int) -> None:
        self._names = names
        self._last_read = last_read
        self._ends: set[_RowEnd] = set()
        self._suspects: dict[_RowEnd, Line] = {}

    def watch(self, line: Line, cells: list[str]) -> None:
        """Take note of one row."""
        last = len(cells) - 1
        while not cells[last]:
            last -= 1
        cell = cells[last]
        end = _RowEnd(len(cells), last, has_leading_zero=cell[0] == "0" and cell[1:].isdigit())
        self._ends.add(end)
        is_new_suspect = last > self._last_read and cell.isdigit() and end not in self._suspects
        # One row does not use both marks.
        if is_new_suspect and not _DECIMAL_POINT.search(line.text):
            self._suspects[end] = line

    def check(self) -> None:
        """Refuse the first row whose last cell may be the decimals of another."""
        for end, line in self._suspects.items():
            name = self._names[end.last_filled]
            is_longer = any(other.cells < end.cells for other in self._ends)
            is_sparse = any(other.last_filled < end.last_filled for other in self._ends)
            is_odd = is_sparse or (end.has_leading_zero and is_other_quantity(name))
            is_next_column = end.last_filled == self._last_read + 1
            if is_longer or (is_next_column and is_odd) or NAME_OF_NOTES.search(name):
                raise line.error(
                    f"may hold a decimal comma that spills into column {name or end.last_filled!r}. "
                    f"{DECIMAL_COMMA_FIX} If there are none, pass decimal='.'.",
                )
