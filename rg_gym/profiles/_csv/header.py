"""Finding the names and units of the columns in the text above the data."""

import re
from dataclasses import dataclass
from enum import IntEnum
from itertools import zip_longest
from typing import NamedTuple

from .names import (
    CURRENT,
    NAME_OF_NOTES,
    TIME,
    Rating,
    is_other_quantity,
    is_unit,
    rate,
    without_brackets,
    words_of,
)
from .notes import TITLE_WORDS, names_current, says_x_is_time
from .text import DELIMITERS, Line, is_comment, split_line
from .values import is_gap, value_positions

UNIT_LABEL = re.compile(r"(y|v|vert|vertical|channel)?[ _]?units?([ _]label)?:?", re.I)
# A name with its unit, as each of the two in "Test time, s Target speed (mph)".
_NAME_WITH_UNIT = re.compile(r"\S.*?(?:[)\]]|(?:,| in) \S+|$)")
# In brackets, a sign, or a few letters of another script.
_UNKNOWN_UNIT = re.compile(r"[(\[°%].*|-|[^\x00-\x7f]{1,3}")
# A declaration such as "double load(6,2)" names no column.
_DECLARED_SIZE = re.compile(r"\w[(\[]\d+, ?\d+[)\]]")


class Row(NamedTuple):
    """A line and its cells."""

    line: Line
    cells: list[str]


class Header(NamedTuple):
    """The names of the columns with their units, and the lines that they came from."""

    names: list[str]
    lines: list[Line]  # The line of names comes first.


class _Claim(IntEnum):
    """How good a reason there is to take a line for the header."""

    NONE = 0
    TOO_FEW_NAMES = 1  # Reading the rows reports the mismatch.
    ONLY_UNITS = 2
    FITS = 3
    SPARE_NAMES = 4  # Rows often leave off a last column of comments.
    FITS_AND_KNOWN = 5


@dataclass(frozen=True)
class Shape:
    """The form of the data's rows, against which the lines above them are judged."""

    delimiter: str
    required: int  # The cells up to the last value. Only columns of notes may be left off a row.
    width: int

    def fits(self, cells: list[str]) -> bool:
        """Tell whether there is one cell for each column."""
        return self.required <= len(trimmed(cells)) <= self.width

    def is_faulty_data(self, cells: list[str]) -> bool:
        """Tell a row of data with a fault, which must be reported, from a title or a header."""
        if value_positions(cells[:1]):
            return True
        filled = [cell for cell in cells if not is_gap(cell)]
        has_values = bool(value_positions(filled)) and not _best_rating(filled)
        if len(trimmed(cells)) > self.width and not is_gap(cells[0]):  # "Sample rate,10,Hz"
            return False
        return len(cells) >= self.required and (has_values or not filled)


def find_header(above: list[Line], shape: Shape, header_line: int | None) -> Header | None:
    """Return the header on `header_line`, or else the best one in the text next to the data."""
    rows = [Row(line, _split_names(line, shape)) for line in above]
    if any(_has_label_before_units(row.cells, shape) for row in rows):
        rows = [Row(line, cells[1:] if len(cells) > shape.width else cells) for line, cells in rows]
    header = _requested_row(rows, shape, header_line) if header_line else _best_row(rows, shape)
    if header is None:
        return None
    names = header.cells
    spare = trimmed(names)[shape.width :]
    if not names[0] and not all(map(NAME_OF_NOTES.search, spare)):
        raise header.line.error(
            "starts with an empty name and has more names than the rows have cells, "
            "so they may be shifted. Give each column one name.",
        )
    lines = [header.line]
    for row in rows:
        if row is not header and (units := _units_in(row, header, shape)):
            pairs = zip_longest(names, [unit.strip("()[]") for unit in units], fillvalue="")
            names = [f"{name} ({unit})" if unit else name for name, unit in pairs]
            lines.append(row.line)
    return Header(trimmed(names), lines)


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells that trailing delimiters leave."""
    length = max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
    return cells[:length]


def _split_names(line: Line, shape: Shape) -> list[str]:
    """Split a line as the rows are split, or in another way that gives each column one name."""
    text = line.text.lstrip(" #%/~!*")
    cells = split_line(text, shape.delimiter)
    # An indent or a comment sign.
    if text.startswith(("\t", "; ")) and len(trimmed(cells)) > shape.width:
        text = text[1:].strip()
        cells = split_line(text, shape.delimiter)
    at_wide_gaps = re.split(r"\s{2,}|\t", text.strip())
    if shape.delimiter == " " and shape.fits(at_wide_gaps):
        return at_wide_gaps
    if shape.delimiter != " " and len(trimmed(cells)) >= shape.required:
        return cells
    in_quotes = re.findall(r'"([^"]*)"', text)
    after_units = _NAME_WITH_UNIT.findall(text.replace(";", " "))
    at_delimiters = [split_line(text, delimiter) for delimiter in DELIMITERS]
    for names in (at_wide_gaps, in_quotes, *at_delimiters, after_units):
        if shape.fits(names) and _reads_as_names(names, text):
            return names
    return cells


def _has_label_before_units(cells: list[str], shape: Shape) -> bool:
    """Tell a row such as "Units,s,A" over two columns. The names then have a label too."""
    return len(trimmed(cells)) == shape.width + 1 and bool(UNIT_LABEL.fullmatch(cells[0]))


def _reads_as_names(cells: list[str], text: str) -> bool:
    """Tell names of columns from a title that happens to split into as many pieces."""
    if cells[0].endswith(":"):  # "Date: 2024-03-01"
        return False
    names_time = any(rate(cell, TIME) >= Rating.SYMBOL for cell in cells)
    known = [rate(cell, CURRENT) >= Rating.SYMBOL or is_other_quantity(cell) for cell in cells]
    if cells == text.split():
        return (names_time or all(known)) and not TITLE_WORDS.intersection(words_of(text))
    # Something else may stand where the time should, as in "distance (m), speed (km/h)".
    starts_with_one_word = len(without_brackets(cells[0]).split()) == 1
    return names_time or (starts_with_one_word and len(cells) > 1 and all(known[1:]))


def _requested_row(rows: list[Row], shape: Shape, header_line: int) -> Row | None:
    for row in rows:
        if row.line.number == header_line:
            # A line that cannot be split into names is still a note on the columns.
            return row if len(row.cells) >= shape.required else None
    raise ValueError(f"line {header_line}: this is empty. Count header_line= from 1.")


def _best_row(rows: list[Row], shape: Shape) -> Row | None:
    nearest_first = []
    for row in reversed(rows):
        has_values = bool(value_positions(row.cells[: shape.required]))
        if not has_values or (shape.fits(row.cells) and _best_rating(row.cells)):
            nearest_first.append(row)
        # What lies above a row of settings, or above the line that names the time, is preamble.
        ends_search = has_values or TIME.words.intersection(words_of(row.line.text))
        if ends_search and not is_comment(row.line.text):
            break
    claimants = [row for row in nearest_first if _claim(row, shape)]
    return max(claimants, key=lambda row: _claim(row, shape), default=None)


def _claim(row: Row, shape: Shape) -> _Claim:
    cells = trimmed(row.cells)
    is_title = len(cells) == 1 and shape.width > 1
    if not cells or is_title or _DECLARED_SIZE.search(row.line.text):
        return _Claim.NONE
    if says_x_is_time([row.line]) and len(words_of(cells[0])) > 1 and not names_current(row.line):
        return _Claim.NONE  # "X axis, time" is about a column.
    rating = _best_rating(cells)
    commented = is_comment(row.line.text)
    if cells[0].endswith(":") and (commented or not _best_rating(cells[:1])):
        return _Claim.NONE  # The label of a setting.
    if _is_unit_row(cells):
        return _Claim.ONLY_UNITS if shape.fits(cells) and (rating or not commented) else _Claim.NONE
    if commented:
        is_known = rating >= Rating.SYMBOL or all(map(is_other_quantity, cells))
        return _Claim.FITS if shape.fits(cells) and is_known else _Claim.NONE
    if shape.fits(cells):
        return _Claim.FITS_AND_KNOWN if rating else _Claim.FITS
    is_known = rating >= Rating.SYMBOL or words_of(cells[0])[:1] == ["x"]
    if not is_known or shape.delimiter == " ":  # Any sentence splits at spaces.
        return _Claim.NONE
    return _Claim.SPARE_NAMES if len(cells) > shape.width > 1 else _Claim.TOO_FEW_NAMES


def _units_in(row: Row, header: Row, shape: Shape) -> list[str]:
    """Return the unit that a row gives each column, or nothing if it is not a row of units."""
    if shape.fits(row.cells) and UNIT_LABEL.fullmatch(row.cells[0]):
        units = ["", *row.cells[1:]]  # The label stands in place of the first unit.
        return [] if any(map(_is_time_unit, units)) else units
    if not _is_unit_row(row.cells):
        return []
    distance = row.line.number - header.line.number
    if distance > 0 and not is_comment(row.line.text):
        return row.cells
    # A comment, or the line before the names, must be plainer to count.
    is_plain = any(map(_is_time_unit, row.cells)) and sum(map(is_unit, row.cells)) > 1
    return row.cells if distance >= -1 and shape.fits(row.cells) and is_plain else []


def _is_unit_row(cells: list[str]) -> bool:
    if _best_rating([cell for cell in cells if not is_unit(cell)]):
        return False
    return any(map(is_unit, cells)) or all(map(_UNKNOWN_UNIT.fullmatch, filter(None, cells)))


def _is_time_unit(cell: str) -> bool:
    return " ".join(words_of(cell)) in TIME.spellings


def _best_rating(cells: list[str]) -> Rating:
    ratings = [rate(cell, quantity) for cell in cells for quantity in (TIME, CURRENT)]
    return max(ratings, default=Rating.NONE)
