"""One pass over the rows, which keeps the wanted columns and notices cells that have slipped or been cut off."""

import csv
import io
import re
import warnings
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...checks import GovernorWarning
from .cells import Column, detect_decimal, holds_timestamps, is_gap, value_positions
from .layout import Layout
from .names import NAME_OF_NOTES, in_pieces, is_other_quantity, word_set, words_of
from .text import Line, is_comment, split_line

_CLOCK_ROWS = 20_000  # Of the other clocks, this many rows are kept: two seconds, even at 10 kHz.
_CALLER = 4  # The stack level of the call to `from_csv`.
_STARTS_AS_NUMBER = re.compile(r"[-+−.]?\d")
_SUMMARY_LABEL = re.compile(r"totals?|sum|mean|average|m(in|ax)(imum)?", re.I)
_FIXED_WIDTH = re.compile(r"[.,]\d+0(?!\d)|:")  # Decimals that are padded with zeros, or a clock.

_DECIMAL_COMMA_FIX = "Quote numbers with a decimal comma, or write them with a point."
_DECIMAL_POINT = re.compile(r"(?:^|,) *[-+]?\d*\.\d+ *,")
_COUNTERS = word_set("step cycle index mode state status flag count counter no number id rec record ns line channel")
_SMOOTH_QUANTITIES = word_set("voltage volt volts v mv u potential spannung temperature temp t c degc pressure bar kpa")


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
                raise line.error(_spill_problem(name or end.last_filled))


def _spill_problem(column: str | int) -> str:
    return (
        f"may hold a decimal comma that spills into column {column!r}. "
        f"{_DECIMAL_COMMA_FIX} If there are none, pass decimal='.'."
    )


def _check_whole_numbers(layout: Layout, last_read: int) -> None:
    """Question a table with no decimal point, whose rows would look whole if a comma spilled in each of them.

    Only the values can tell. Decimals are no counter, do not stay near one level, and do not follow the demand.
    """
    name = layout.names[last_read + 1]
    words = set(words_of(name))
    read, beside = layout.first_cells(last_read), layout.first_cells(last_read + 1)
    are_whole = all(re.fullmatch(r"[-+]?\d+", cell) for cell in read) and all(map(str.isdecimal, beside))
    has_point = any(_DECIMAL_POINT.search(",".join([*row, ""])) for row in layout.first_rows)
    if not are_whole or has_point or words & _COUNTERS:
        return
    demands, values = np.array([read, beside], float)
    is_level = values.max() <= 1 or (values.min() >= 10 and values.max() < 2 * values.min())
    doubt = f"line {layout.data_line}: each row from here on {_spill_problem(name or last_read + 1)}"
    if len(values) > 4 and np.ptp(values) and np.ptp(demands) and abs(np.corrcoef(values, demands)[0, 1]) > 0.95:
        return
    if not is_level:
        jumps = (np.diff(values) > 0).any() and (np.diff(values) < 0).any()
        is_smooth = not words.isdisjoint(_SMOOTH_QUANTITIES)
        if (is_smooth and jumps) or ((is_smooth or is_other_quantity(name)) and _look_like_decimals(beside)):
            raise ValueError(doubt)
    # The spill of an earlier column would have pushed its decimals into the one that is read.
    if not is_level or _look_like_decimals(read):
        warnings.warn(doubt, GovernorWarning, stacklevel=_CALLER + 1)


def _look_like_decimals(cells: list[str]) -> bool:
    are_quarters = "5" in cells and set(cells) <= {"0", "25", "5", "75"}
    return are_quarters or any(re.fullmatch(r"0\d{1,2}", cell) for cell in cells)


@dataclass(frozen=True)
class Table:
    """Some columns of a file, by index, and all the text above, among and below its rows."""

    layout: Layout
    columns: dict[int, Column]
    clocks: dict[int, Column]  # The first rows of each column that may show how fast time passes.
    notes: list[Line]
    stated_decimal: str | None

    def decimal(self, indices: list[int]) -> str:
        """Return the decimal mark that was stated, or else the one that these columns show."""
        columns = [self.columns[index] for index in indices]
        numeric = [column for column in columns if not holds_timestamps(column)]
        return self.stated_decimal or detect_decimal(numeric, self.layout.shape.delimiter)


def read_table(
    lines: Iterable[Line],
    layout: Layout,
    indices: set[int],
    clock_indices: list[int],
    decimal: str | None,
) -> Table:
    """Read some columns, refusing rows whose cells may have slipped."""
    width = len(layout.names)
    delimiter = layout.shape.delimiter
    # Spaces cannot mark an empty cell, so in a short row there is no telling which one is missing.
    needed = width if delimiter == " " else layout.shape.required
    spills = Spills(layout.names, last_read=max(indices))
    may_spill = delimiter == "," and decimal != "." and max(indices) < width - 1
    notes = list(layout.notes)
    line_numbers = array("I")
    texts = {index: io.StringIO() for index in indices}
    clock_texts = {index: io.StringIO() for index in clock_indices}
    kept = [*texts.items(), *clock_texts.items()]
    footer = None
    for line, cells in _split_rows(lines, delimiter, notes):
        if layout.indent and any(cells[: layout.indent]):
            continue
        if width > 1 and not cells[0][:1].isdigit() and _is_text(cells, indices):
            # Some programs repeat the header on each page.
            if all(line.text != header.text for header in layout.header_lines):
                footer = footer or line
                notes.append(line)
            continue
        if not line.has_end and (len(cells) < needed or _is_cut(cells, layout, indices)):
            problem = "is cut off, as when a file is copied while it is written, and is left out."
            warnings.warn(str(line.error(problem)), GovernorWarning, stacklevel=_CALLER)
            break
        if footer:
            raise footer.error(
                "interrupts the rows. If it is only a remark, start it with #. If another table "
                "follows, delete one of them, or pass header_line= with the line of the later "
                "one's names.",
            )
        if len(cells) < needed or (len(cells) > width and "".join(cells[width:]).strip()):
            raise _wrong_width(line, cells, layout)
        if may_spill:
            spills.watch(line, cells)
        line_numbers.append(line.number)
        for index, text in kept:
            cell = cells[index] if index < len(cells) else ""
            text.write(cell.strip().replace("\n", " ") + "\n")
        if len(line_numbers) == _CLOCK_ROWS:
            kept = list(texts.items())
    if not line_numbers:
        raise layout.error("no rows follow. Add rows of time and current.")
    spills.check()
    if may_spill:
        _check_whole_numbers(layout, last_read=max(indices))
    if width == 1:
        _check_no_empty_lines(line_numbers, notes)
    columns = _columns(texts, layout, line_numbers)
    clocks = _columns(clock_texts, layout, line_numbers[:_CLOCK_ROWS])
    return Table(layout, columns, clocks, in_pieces(notes), decimal)


def _columns(texts: dict[int, io.StringIO], layout: Layout, line_numbers: Sequence[int]) -> dict[int, Column]:
    columns = {}
    for index, text in texts.items():
        with text:  # Closing it frees its memory before the next is copied.
            columns[index] = Column(repr(layout.names[index] or index), text.getvalue(), line_numbers)
    return columns


def _is_cut(cells: list[str], layout: Layout, indices: set[int]) -> bool:
    """Tell whether a row stops before a cell that is read, or lacks digits or a value that all rows above it have."""
    last = len(cells) - 1
    above = layout.first_cells(last)[:-1]  # In a short file, the first rows include this one.
    lengths = set(map(_length_from_mark, above))
    is_fixed = len(above) > 2 and len(lengths) == 1 and any(map(_FIXED_WIDTH.search, above))
    lacks_digits = last in indices and is_fixed and _length_from_mark(cells[last]) < min(lengths)
    lacks_value = not cells[last].strip() and len(above) > 0 and all(above)
    return last < max(indices) or lacks_digits or lacks_value


def _length_from_mark(cell: str) -> int:
    """Count the characters from the first decimal mark or colon on."""
    return len(re.sub(r"^[^.,:]*", "", cell.strip()))


def _split_rows(
    lines: Iterable[Line],
    delimiter: str,
    notes: list[Line],
) -> Iterator[tuple[Line, list[str]]]:
    """Yield the first line and the cells of each row that is not empty. Comments go to `notes`."""
    row_lines: list[Line] = []  # A quoted cell can span several.

    def texts() -> Iterator[str]:
        for line in lines:
            if not row_lines and is_comment(line.text):
                notes.append(line)
            else:
                row_lines.append(line)
                yield line.text + "\n"

    rows: Iterable[list[str]]
    if delimiter == " ":
        rows = (split_line(text, " ") for text in texts())
    else:
        rows = csv.reader(texts(), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in rows:
            joined = "".join(cells)
            if "\n" in joined and not row_lines[0].has_end:
                cells[-1] = ""  # The file stops inside a quoted cell.
            elif "\n" in joined:
                # Reading strictly finds a stray quotation mark, which would swallow rows.
                stripped = (line.text.strip() for line in row_lines)
                list(csv.reader(stripped, delimiter=delimiter, skipinitialspace=True, strict=True))
            if joined.strip():
                yield row_lines[0], cells
            row_lines.clear()
    except csv.Error:
        raise ValueError(
            f"line {row_lines[0].number}: a quoted cell is not closed, or a cell is longer than the limit of "
            f"{csv.field_size_limit():,} characters. Add or remove a quotation mark, or shorten the cell.",
        ) from None


def _is_text(cells: list[str], indices: set[int]) -> bool:
    """Tell a line such as "End of test" or "Total,1217" from a row with a fault."""
    # A column that is not read may well hold "max" in a row of data.
    first = next((index for index, cell in enumerate(cells) if cell), 0)
    if cells[0].endswith(":") or (first in indices and _SUMMARY_LABEL.fullmatch(cells[first])):
        return True
    read = [cells[index].strip() for index in indices if index < len(cells)]
    if any(map(_STARTS_AS_NUMBER.match, read)):
        return False
    return not all(map(is_gap, cells)) and len(value_positions(cells)) < 2


def _wrong_width(line: Line, cells: list[str], layout: Layout) -> ValueError:
    message = (
        f"line {line.number}: found {len(cells)} cells where line {layout.header_lines[0].number} has "
        f"{len(layout.names)}. Give every row the same columns, start a note with #, or pass "
        "delimiter= or header_line=."
    )
    if layout.shape.delimiter == ",":
        message += f" {_DECIMAL_COMMA_FIX}"
    return ValueError(message)


def _check_no_empty_lines(line_numbers: Sequence[int], notes: list[Line]) -> None:
    """In a single column an empty line is a gap. Skipping it would move later rows in time."""
    if len(line_numbers) > 2 and (np.diff(line_numbers) == 2).all():
        return  # Double spacing.
    filled = np.append(line_numbers, [note.number for note in notes])
    empty = np.setdiff1d(np.arange(line_numbers[0], line_numbers[-1]), filled)
    if empty.size:
        raise ValueError(f"line {empty[0]}: the only column has no value. Fill the gap, or delete the line.")
