"""Finding the delimiter, the header and the first row of data."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from .names import CURRENT, TIME, Rating, is_unit, rate, words_of
from .notes import TITLE_WORDS
from .numbers import looks_numeric
from .text import Line, is_comment, split_line
from .timestamps import looks_like_timestamp

SAMPLE_LINES = 500

_DELIMITERS = ("\t", ";", "|", ",", " ")
_TAIL_LINES = 9  # Enough to outvote a faulty row, and few enough to lie below a long preamble.
_GAP = re.compile(r"nan|n/?a|null|none|#\S+", re.I)
_UNIT_LABEL = re.compile(r"(y|vertical|channel)?[ _]?units?([ _]label)?:?", re.I)


class _Row(NamedTuple):
    line: Line
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    """Where the table is in a file."""

    delimiter: str
    names: list[str]  # One for each column, all empty if there is no header.
    required_cells: int  # Only columns of notes may be left off the end of a row.
    header_line: int  # The first line of data, if there is no header.
    data_line: int
    first_rows: list[list[str]]
    notes: list[Line]  # The other text above the data.

    def first_cells(self, index: int) -> list[str]:
        """Return the first few cells of a column."""
        return [row[index] if index < len(row) else "" for row in self.first_rows]

    def error(self, problem: str) -> ValueError:
        """Return an error about the header."""
        return ValueError(f"line {self.header_line}: {problem}")


def read_sample(lines: Iterator[Line], header_line: int | None) -> list[Line]:
    """Take the lines from which to find the layout. Comments and empty lines do not count."""
    sample = []
    count = 0
    for line in lines:
        sample.append(line)
        count += _has_content(line) and line.number > (header_line or 0)
        if count == SAMPLE_LINES:
            break
    return sample


def find_layout(sample: list[Line], delimiter: str | None, header_line: int | None) -> Layout:
    """Work out the layout from the start of a file."""
    content = [line for line in sample[header_line or 0 :] if _has_content(line)]
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\W*', sample[0].text, re.I)):
        delimiter = delimiter or declared[1]
        content = [line for line in content if line.number > 1]
    # The later lines are past any preamble.
    tail = [line.text for line in content[len(content) // 2 :] if re.search(r"\d", line.text)]
    tail = tail[-_TAIL_LINES:]
    delimiter = delimiter or _detect_delimiter(tail, sample)
    rows = [_Row(line, split_line(line.text, delimiter)) for line in content]
    start, required = _find_full_row(rows, [split_line(text, delimiter) for text in tail], header_line)
    first_rows = [row.cells for row in rows[start : start + 5]]
    shape = _Shape(delimiter, required, width=len(first_rows[0]))
    while start and shape.is_faulty_data(rows[start - 1].cells):
        start -= 1
    data_line = rows[start].line.number
    above = [shape.split(line) for line in sample[: data_line - 1] if line.text.strip(' \t,;|"')]

    header = shape.find_header(above, header_line)
    if header is None:
        # With no header to mark where the table starts, an earlier row of numbers is part of it.
        data_line = next((row.line.number for row in rows if value_positions(row.cells[:1])), data_line)
        data_line = min(data_line, rows[start].line.number)
        notes = [row.line for row in above if row.line.number < data_line]
        names = [""] * len(_trimmed(first_rows[0]))
        return Layout(delimiter, names, required, data_line, data_line, first_rows, notes)
    names = header.cells
    notes = []
    for row in above:
        if units := shape.units_in(row, header, above):
            pairs = zip_longest(names, [unit.strip("()[]") for unit in units], fillvalue="")
            names = [f"{name} ({unit})" if unit else name for name, unit in pairs]
        elif row is not header:
            notes.append(row.line)
    return Layout(delimiter, _trimmed(names), required, header.line.number, data_line, first_rows, notes)


def value_positions(cells: list[str]) -> frozenset[int]:
    """Return the indices of the cells that look like numbers or timestamps."""
    return frozenset(i for i, cell in enumerate(cells) if looks_numeric(cell) or looks_like_timestamp(cell))


def is_all_gaps(cells: list[str]) -> bool:
    """Tell whether each cell is empty or marks a missing value."""
    return all(_GAP.fullmatch(cell) for cell in cells if cell)


@dataclass(frozen=True)
class _Shape:
    """The form of the data's rows, against which the lines above them are judged."""

    delimiter: str
    required: int
    width: int

    def fits(self, cells: list[str]) -> bool:
        return self.required <= len(_trimmed(cells)) <= self.width

    def is_faulty_data(self, cells: list[str]) -> bool:
        """Tell a row of data with a fault, which must be reported, from a title or a header."""
        if value_positions(cells[:1]):
            return True
        has_values = value_positions(cells) and not _rating(cells)
        return len(cells) >= self.required and bool(has_values or is_all_gaps(cells))

    def split(self, line: Line) -> _Row:
        """Split a line as the rows are split, or in another way that gives each column one name."""
        text = line.text.lstrip(" #%/~!*")
        cells = split_line(text, self.delimiter)
        if self.delimiter == " " or len(_trimmed(cells)) < self.required or text.startswith("\t"):
            at_wide_gaps = re.split(r"\s{2,}|\t", text.strip())
            for other in (at_wide_gaps, *(split_line(text, mark) for mark in _DELIMITERS)):
                is_title = len(other) == len(text.split()) and TITLE_WORDS.intersection(words_of(text))
                names_time = any(rate(cell, TIME) >= Rating.SYMBOL for cell in other)
                is_aligned = self.delimiter == " " and other is at_wide_gaps
                if self.fits(other) and (is_aligned or (names_time and not is_title)):
                    return _Row(line, other)
        return _Row(line, cells)

    def find_header(self, above: list[_Row], header_line: int | None) -> _Row | None:
        """Choose the row of names: the one asked for, or the best in the text next to the data."""
        if header_line:
            asked = [row for row in above if row.line.number == header_line]
            if not asked:
                raise ValueError(f"line {header_line}: this is empty. Count header_line= from 1.")
            return asked[0] if len(asked[0].cells) >= self.required else None
        nearest_first = []
        for row in reversed(above):
            if not value_positions(row.cells) or (self.fits(row.cells) and _rating(row.cells)):
                nearest_first.append(row)
            names_time = TIME.words.intersection(words_of(row.line.text))
            if (value_positions(row.cells) or names_time) and not is_comment(row.line.text):
                break
        best = max(nearest_first, key=self._claim, default=None)
        return best if best and self._claim(best) else None

    def units_in(self, row: _Row, header: _Row, above: list[_Row]) -> list[str]:
        """Return the unit that a row gives each column, or nothing if it is not a row of units."""
        if row is header:
            return []
        if self.fits(row.cells) and _UNIT_LABEL.fullmatch(row.cells[0]) and len(header.cells) > 1:
            units = ["", *row.cells[1:]]  # The label stands in place of the first unit.
            return units if not any(rate(f"({unit})", TIME) for unit in units) else []
        is_below = row.line.number > header.line.number
        if is_below and not is_comment(row.line.text):
            return row.cells if _is_unit_row(row.cells) else []
        is_beside = is_below or above[above.index(header) - 1] is row
        has_time_unit = any(is_unit(cell) and rate(f"({cell})", TIME) for cell in row.cells)
        is_whole = self.fits(row.cells) and _is_unit_row(row.cells) and sum(map(is_unit, row.cells)) > 1
        return row.cells if is_beside and is_whole and has_time_unit else []

    def _claim(self, row: _Row) -> int:
        """Rank a row's claim to be the header, with 0 for none."""
        cells = _trimmed(row.cells)
        if not cells or (self.width > 1 and len(cells) == 1):
            return 0
        fits = self.fits(cells)
        rating = _rating(cells)
        in_table = not is_comment(row.line.text)
        if _is_unit_row(cells) and (in_table or rating):
            return 2 * fits
        # A declaration of the table's size, as in "double load(6,2)", names no column.
        declares_size = re.search(r"\w[(\[]\d+, ?\d+[)\]]", row.line.text)
        weakest_first = [
            in_table and rating >= Rating.SYMBOL,  # It does not fit, which reading the rows reports.
            False,  # Units alone rank here.
            fits and rating >= Rating.SYMBOL and not cells[0].endswith(":"),
            fits and in_table and not declares_size,
            len(cells) > self.width > 1 and in_table and (rating >= Rating.SYMBOL or words_of(cells[0])[:1] == ["x"]),
            fits and in_table and rating > 0,
        ]
        return max((rank for rank, holds in enumerate(weakest_first, 1) if holds), default=0)


def _find_full_row(rows: list[_Row], tail: list[list[str]], header_line: int | None) -> tuple[int, int]:
    """Return the position of the first row that is like the later ones, and the cells that a row needs."""
    shapes = Counter(shape for cells in tail if (shape := value_positions(cells)))
    if not shapes:
        raise ValueError(
            f"line {header_line or 1}: found no rows of numbers from here on. Write a time and a current "
            "on each line, as plain numbers, or pass delimiter= or header_line=."
        )
    # In a short file, lines such as "Rig,3" can outnumber the data, but they hold only one value.
    usual = max(shapes, key=lambda shape: (len(shape) > 1, shapes[shape], len(shape)))
    # A title such as "2024-03-01,12:00" has values in the usual places, but they are not numbers.
    example = next(cells for cells in reversed(tail) if value_positions(cells) == usual)
    numeric = [index for index in usual if looks_numeric(example[index])]
    start = next(
        position
        for position, row in enumerate(rows)
        if value_positions(row.cells) >= usual and all(looks_numeric(row.cells[i]) for i in numeric)
    )
    return start, max(value_positions(rows[start].cells)) + 1


def _detect_delimiter(tail: list[str], sample: list[Line]) -> str:
    """Choose the delimiter that best splits the later lines into values."""

    def fit(delimiter: str) -> tuple[int, int, float]:
        rows = [[cell for cell in split_line(text, delimiter) if cell] for text in tail]
        counts = [len(value_positions(cells)) for cells in rows]
        share_of_values = sum(counts) / max(1, sum(map(len, rows)))
        return sum(count > 1 for count in counts), sum(count > 0 for count in counts), share_of_values

    delimiter = max(_DELIMITERS, key=fit)
    first, second = ([line.text for line in sample if _has_content(line)] + ["", ""])[:2]
    names_one_current = "," not in first and rate(first, CURRENT) >= Rating.SYMBOL
    if delimiter == "," and names_one_current and not _rating(second.split(",")):
        return ";"  # One column, so its commas are decimal marks.
    if delimiter != " " and not any(delimiter in text for text in tail):
        return next((mark for mark in _DELIMITERS[:-1] if mark in first), ",")
    return delimiter


def _has_content(line: Line) -> bool:
    return bool(line.text.strip(' \t,;|"')) and not is_comment(line.text)


def _rating(cells: list[str]) -> Rating:
    return max((rate(cell, quantity) for cell in cells for quantity in (TIME, CURRENT)), default=Rating.NONE)


def _is_unit_row(cells: list[str]) -> bool:
    if _rating([cell for cell in cells if not is_unit(cell)]):
        return False
    return any(map(is_unit, cells)) or all(cell[0] in "([°%" or cell == "-" for cell in cells if cell)


def _trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells that trailing delimiters leave."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]
