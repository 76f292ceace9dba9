"""Find the table in a file: its delimiter, its header, its first row and the notes around it."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import zip_longest
from typing import NamedTuple

from .cells import is_gap, is_number, looks_numeric, value_positions
from .names import (
    CURRENT,
    NAME_OF_NOTES,
    TIME,
    TITLE_WORDS,
    Rating,
    is_other_quantity,
    is_unit,
    names_current,
    rate,
    says_x_is_time,
    without_brackets,
    words_of,
)
from .text import DELIMITERS, Line, is_blank, is_comment, split_line

SAMPLE_LINES = 500
_TAIL_LINES = 9  # Enough to outvote a faulty row, and few enough to lie below a long preamble.
_FIRST_ROWS = 100  # Enough to judge a column by its values.
_CLOSING_QUOTE = re.compile(r'[^"]+"(?:[,;\t]|$)')
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\W*', re.I)
_QUOTED_LINE = re.compile(r'\s*"([^"]*(?:""[^"]*)*)"[,;\t ]*')
UNIT_LABEL = re.compile(r"(y|v|vert|vertical|channel)?[ _]?units?([ _]label)?:?", re.I)
# A name with its unit, as each of the two in "Test time, s Target speed (mph)".
_NAME_WITH_UNIT = re.compile(r"\S.*?(?:[)\]]|(?:,| in) \S+|$)")
# In brackets, a sign, or a few letters of another script.
_UNKNOWN_UNIT = re.compile(r"[(\[°%].*|-|[^\x00-\x7f]{1,3}")
# A declaration such as "double load(6,2)" names no column.
_DECLARED_SIZE = re.compile(r"\w[(\[]\d+, ?\d+[)\]]")


class _Fit(NamedTuple):
    """How well a delimiter splits some lines. The first field counts most."""

    splits_header: bool
    rows_of_several_values: int
    rows_with_a_value: int
    share_of_values: float


def detect_delimiter(content: list[Line], tail: list[str]) -> str:
    """Choose the delimiter that best splits the `tail` of the content into values."""
    first, second, *_ = [line.text for line in content[:2]] + ["", ""]
    delimiter = max(DELIMITERS, key=lambda delimiter: _fit(delimiter, tail, first))
    names_one_current = "," not in first and rate(first, CURRENT) >= Rating.SYMBOL
    names_follow = any(rate(cell, TIME) or rate(cell, CURRENT) for cell in second.split(","))
    if delimiter == "," and names_one_current and not names_follow:
        return ";"  # One column, so its commas are decimal marks.
    if delimiter != " " and not any(delimiter in text for text in tail):
        return next((mark for mark in DELIMITERS if mark != " " and mark in first), ",")
    return delimiter


def _fit(delimiter: str, tail: list[str], first_line: str) -> _Fit:
    rows = [[cell for cell in split_line(text, delimiter) if cell] for text in tail]
    counts = [len(value_positions(cells)) for cells in rows]
    names = split_line(first_line, delimiter)
    names_both = all(any(rate(name, quantity) for name in names) for quantity in (TIME, CURRENT))
    is_as_wide = all(len(cells) == len(names) for cells in rows)
    return _Fit(
        splits_header=delimiter != " " and names_both and is_as_wide,
        rows_of_several_values=sum(count > 1 for count in counts),
        rows_with_a_value=sum(count > 0 for count in counts),
        share_of_values=sum(counts) / max(1, sum(map(len, rows))),
    )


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


@dataclass(frozen=True)
class Layout:
    """Where the table is in a file."""

    shape: Shape
    names: list[str]  # One for each column, all empty if there is no header.
    # Those of the names and units, or the first of the data if there are none.
    header_lines: list[Line]
    data_line: int
    first_rows: list[list[str]]
    notes: list[Line]  # The other text above the data.
    indent: int  # A row with cells before this index belongs to a table around this one.

    def first_cell(self, index: int) -> str:
        """Return the cell of a column in the first whole row."""
        cells = self.first_rows[0]
        return cells[index] if index < len(cells) else ""

    def first_cells(self, index: int) -> list[str]:
        """Return the cells of a column in the first rows."""
        return [cells[index] if index < len(cells) else "" for cells in self.first_rows]

    def error(self, problem: str) -> ValueError:
        """Return an error about the header."""
        return ValueError(f"line {self.header_lines[0].number}: {problem}")


def read_sample(lines: Iterator[Line], header_line: int | None) -> list[Line]:
    """Take the lines from which to find the layout. Comments and empty lines do not count."""
    sample = []
    count = 0
    for line in lines:
        sample.append(line)
        if _has_content(line) and line.number > (header_line or 0):
            count += 1
        if count == SAMPLE_LINES:
            break
    return sample


def has_quoted_lines(sample: list[Line]) -> bool:
    """Tell whether each line is one quoted cell, as a spreadsheet saves a file whose delimiter it did not know."""
    content = [line for line in sample if _has_content(line)]
    tail = _tail(content)
    if 2 * sum(_QUOTED_LINE.fullmatch(text) is not None for text in tail) <= len(tail):
        return False
    # A single column of numbers such as "150,5" is rightly quoted.
    texts = (match[1] for line in content if (match := _QUOTED_LINE.fullmatch(line.text)))
    return any(_holds_several_columns(text) for text in texts if not is_number(text))


def _holds_several_columns(text: str) -> bool:
    if all(map(is_number, text.split())):
        return " " in text or "\t" in text
    rows = [split_line(text, delimiter) for delimiter in DELIMITERS if delimiter != " " and delimiter in text]
    return any(len(value_positions(cells)) > 1 or any(rate(cell, TIME) for cell in cells) for cells in rows)


def unquoted(line: Line) -> Line:
    """Return a line without the quotation marks around the whole of it."""
    match = _QUOTED_LINE.fullmatch(line.text)
    return line._replace(text=match[1].replace('""', '"')) if match else line


def find_layout(sample: list[Line], delimiter: str | None, header_line: int | None) -> Layout:
    """Work out the layout from the start of a file."""
    if sample and (declared := _DECLARED_DELIMITER.fullmatch(sample[0].text)):
        delimiter = delimiter or declared[1]
        sample = sample[1:]
    sample = _join_wrapped(sample)
    content = [line for line in sample if _has_content(line)]
    body = [line for line in content if line.number > (header_line or 0)]
    delimiter = delimiter or detect_delimiter(content, _tail(body))

    rows = [Row(line, split_line(line.text, delimiter)) for line in content]
    indent = _nested_indent(rows)
    summaries = {row.line for row in rows if any(row.cells[:indent]) and value_positions(row.cells)}
    sample = [line for line in sample if line not in summaries and not is_blank(line.text)]
    rows = [row for row in rows[len(content) - len(body) :] if row.line not in summaries]

    tail = _tail([row.line for row in rows])
    start = _first_whole_row(rows, [split_line(text, delimiter) for text in tail])
    if start is None:
        raise ValueError(
            f"line {header_line or 1}: found no rows of numbers from here on. Write a time and a "
            "current on each line, as plain numbers with no unit, "
            "or pass delimiter= or header_line=.",
        )
    whole_row = rows[start].cells
    shape = Shape(delimiter, required=max(value_positions(whole_row)) + 1, width=len(whole_row))
    # This leaves out remarks, repeated headers and a last line that is cut short.
    last_value = slice(shape.required - 1, shape.required)
    first_rows = [row.cells for row in rows[start : start + _FIRST_ROWS] if value_positions(row.cells[last_value])]
    first = _first_data_line(rows[: start + 1], shape, sample)

    above = [line for line in sample if line.number < first.number]
    header = find_header(above, shape, header_line)
    settings = []
    if header is None:
        # With no header to mark where the table starts, an earlier row of numbers is part of it.
        first = next((row.line for row in rows[:start] if value_positions(row.cells[:1])), first)
        header = Header([""] * len(trimmed(whole_row)), [first])
        # A setting such as "Vertical units,V" may stand to the left of the data.
        labelled = [row for row in rows[start:] if UNIT_LABEL.fullmatch(row.cells[0])]
        settings = [Line(line.number, " ".join(cells[:2])) for line, cells in labelled]
    notes = [line for line in above if line.number < first.number and line not in header.lines]
    notes += settings
    return Layout(shape, header.names, header.lines, first.number, first_rows, notes, indent)


def _tail(lines: list[Line]) -> list[str]:
    """Return some of the later lines with digits, which are past any preamble."""
    if len(lines) > _TAIL_LINES // 2 and not lines[-1].has_end:
        lines = lines[:-1]  # It may be cut off, and the others are enough.
    texts = [line.text for line in lines[len(lines) // 2 :] if re.search(r"\d", line.text)]
    return texts[-_TAIL_LINES:]


def _first_data_line(rows: list[Row], shape: Shape, sample: list[Line]) -> Line:
    """Go up from the last of `rows` over those with a fault, which must not pass for titles."""
    comments = {line.number for line in sample if is_comment(line.text)}
    first = rows[-1].line
    for line, cells in reversed(rows[:-1]):
        # "Run 3", above a commented header.
        is_title = cells[0].isalpha() and not is_gap(cells[0]) and line.number + 1 in comments
        if is_title or not shape.is_faulty_data(cells):
            break
        first = line
    return first


def _nested_indent(rows: list[Row]) -> int:
    """Return the empty cells before each record, if the records are nested in a table of steps.

    Such a file has a header for each table, one cell further in, and then the first step's row.
    """
    indents = [next((i for i, cell in enumerate(row.cells) if cell), 0) for row in rows]
    for inner in range(1, len(rows) - 1):
        indent = indents[inner]
        steps_in_and_out = indents[inner - 1] == indent - 1 and indents[inner + 1] < indent
        if steps_in_and_out and indent in indents[inner + 2 :]:
            headers = [trimmed(row.cells)[indent:] for row in rows[inner - 1 : inner + 1]]
            if all(len(names) > 1 and not value_positions(names) for names in headers):
                return indent
    return 0


def _join_wrapped(lines: list[Line]) -> list[Line]:
    """Join the lines of a row whose quoted cells hold line breaks."""
    joined: list[Line] = []
    for line in lines:
        if joined and joined[-1].text.count('"') % 2 and _CLOSING_QUOTE.match(line.text):
            joined[-1] = Line(joined[-1].number, f"{joined[-1].text} {line.text}")
        else:
            joined.append(line)
    return joined


def _first_whole_row(rows: list[Row], tail: list[list[str]]) -> int | None:
    """Return the position of the first row that has values where the later rows have them."""
    patterns = Counter(pattern for cells in tail if (pattern := value_positions(cells)))
    if not patterns:
        return None
    # In a short file, lines such as "Rig,3" can outnumber the data, but they hold only one value.
    usual = max(patterns, key=lambda pattern: (len(pattern) > 1, patterns[pattern], len(pattern)))
    # A title such as "2024-03-01,12:00" has values in the usual places, but they are not numbers.
    example = next(cells for cells in reversed(tail) if value_positions(cells) == usual)
    numeric = [index for index in usual if looks_numeric(example[index])]
    return next(
        position
        for position, row in enumerate(rows)
        if value_positions(row.cells) >= usual and all(looks_numeric(row.cells[i]) for i in numeric)
    )


def _has_content(line: Line) -> bool:
    return not is_blank(line.text) and not is_comment(line.text)
