"""One pass over the rows, which keeps only the columns that are wanted."""

import csv
import io
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .column import Column
from .layout import Layout, is_all_gaps, value_positions
from .text import Line, is_comment, split_line

_NAME_OF_NOTES = re.compile(r"note|comment|remark|label|descr|event|text|kommentar|bemerkung", re.I)
_STARTS_AS_NUMBER = re.compile(r"[-+−.]?\d")


@dataclass(frozen=True)
class Table:
    """Some columns of a file, by index, and all the text above, among and below its rows."""

    layout: Layout
    columns: dict[int, Column]
    notes: list[Line]


def read_table(lines: Iterable[Line], layout: Layout, indices: set[int], decimal: str | None) -> Table:
    """Read some columns, refusing rows whose cells may have slipped."""
    width = len(layout.names)
    # Spaces cannot mark an empty cell, so in a short row there is no telling which one is missing.
    needed = width if layout.delimiter == " " else layout.required_cells
    notes = list(layout.notes)
    numbers = array("I")
    texts = {index: io.StringIO() for index in indices}
    spills = _Spills(layout, last_read=max(indices))
    footer = None
    for line, cells in _split_rows(lines, layout, notes):
        if width > 1 and not cells[0][:1].isdigit() and _is_text(cells, indices):
            footer = footer or line
            notes.append(line)
            continue
        if footer:
            raise footer.error(
                "interrupts the rows. Delete it or start it with #. To read only the table "
                "below it, pass header_line= with the line of that table's names."
            )
        if len(cells) < needed or (len(cells) > width and "".join(cells[width:]).strip()):
            raise ValueError(
                f"line {line.number}: found {len(cells)} cells where line {layout.header_line} has "
                f"{width}. Give every row the same columns, quote cells that hold the delimiter, "
                "start a note with #, or pass delimiter= or header_line=."
            )
        if layout.delimiter == "," and decimal != ".":
            spills.watch(line, cells)
        numbers.append(line.number)
        for index, text in texts.items():
            cell = cells[index] if index < len(cells) else ""
            text.write(cell.strip().replace("\n", " ") + "\n")
    if not numbers:
        raise layout.error("no rows follow. Add rows of time and current.")
    spills.check()
    if width == 1:
        _check_no_empty_lines(numbers, notes)
    labels = [repr(name) if name else str(index) for index, name in enumerate(layout.names)]
    columns = {index: Column(labels[index], texts.pop(index).getvalue(), numbers) for index in indices}
    return Table(layout, columns, notes)


class _Spills:
    """Finds an unquoted decimal comma, whose decimals land in a column that is otherwise left off."""

    def __init__(self, layout: Layout, last_read: int) -> None:
        self._names = layout.names
        self._last_read = last_read
        self._fewest_cells = len(layout.first_rows[0])
        self._suspects: dict[tuple[int, int], Line] = {}

    def watch(self, line: Line, cells: list[str]) -> None:
        last = len(cells) - 1
        if last < self._fewest_cells:
            self._fewest_cells = len(cells)
        while not cells[last]:
            last -= 1
        if last > self._last_read and cells[last].isdigit() and "." not in cells[self._last_read]:
            self._suspects.setdefault((len(cells), last), line)

    def check(self) -> None:
        for (count, last), line in self._suspects.items():
            if count > self._fewest_cells or _NAME_OF_NOTES.search(self._names[last]):
                raise line.error(
                    f"may hold a decimal comma that spills into column {self._names[last] or last!r}. "
                    "Quote such numbers or write them with a point. If there are none, pass decimal='.'."
                )


def _split_rows(lines: Iterable[Line], layout: Layout, notes: list[Line]) -> Iterator[tuple[Line, list[str]]]:
    """Yield the first line and the cells of each row that is not empty. Comments go to `notes`."""
    row_lines: list[Line] = []  # A quoted cell can span several.

    def texts() -> Iterator[str]:
        for line in lines:
            if not row_lines and is_comment(line.text):
                notes.append(line)
            else:
                row_lines.append(line)
                yield line.text + "\n"

    delimiter = layout.delimiter
    rows: Iterable[list[str]] = (split_line(text, " ") for text in texts())
    if delimiter != " ":
        rows = csv.reader(texts(), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in rows:
            joined = "".join(cells)
            if "\n" in joined:  # Reading strictly finds a stray quotation mark, which would swallow rows.
                trimmed = (line.text.strip() for line in row_lines)
                list(csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=True))
            if joined.strip():
                yield row_lines[0], cells
            row_lines.clear()
    except csv.Error:
        raise ValueError(
            f"line {row_lines[0].number}: a quoted cell is not closed. Add or remove a quotation mark."
        ) from None


def _is_text(cells: list[str], indices: set[int]) -> bool:
    """Tell a line such as "End of test" or "Samples: 6" from a row with a fault."""
    read = [cells[index].strip() for index in indices if index < len(cells)]
    if cells[0].endswith(":"):
        return True
    if any(map(_STARTS_AS_NUMBER.match, read)) or value_positions(read):
        return False
    return not is_all_gaps(cells) and len(value_positions(cells)) < 2


def _check_no_empty_lines(numbers: "array[int]", notes: list[Line]) -> None:
    """In a single column an empty line is a missing value, and skipping it would move later rows in time."""
    if len(numbers) > 2 and (np.diff(numbers) == 2).all():
        return  # Double spacing.
    filled = np.append(numbers, [note.number for note in notes])
    empty = np.setdiff1d(np.arange(numbers[0], numbers[-1]), filled)
    if empty.size:
        raise ValueError(f"line {empty[0]}: the only column has no value. Fill the gap, or delete the line.")
