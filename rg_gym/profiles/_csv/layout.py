"""Finding the delimiter and the first row of data."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .header import Header, Row, Shape, find_header, trimmed
from .names import CURRENT, TIME, Rating, rate
from .numbers import looks_numeric
from .text import DELIMITERS, Line, is_blank, is_comment, split_line
from .values import is_gap, value_positions

SAMPLE_LINES = 500

_TAIL_LINES = 9  # Enough to outvote a faulty row, and few enough to lie below a long preamble.
_FIRST_ROWS = 5  # Enough to tell a count of rows from a current.
_CLOSING_QUOTE = re.compile(r'[^"]+"(?:[,;\t]|$)')
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\W*', re.I)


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

    def first_cell(self, index: int) -> str:
        """Return the cell of a column in the first whole row."""
        cells = self.first_rows[0]
        return cells[index] if index < len(cells) else ""

    def error(self, problem: str) -> ValueError:
        """Return an error about the header."""
        return ValueError(f"line {self.header_lines[0].number}: {problem}")


class _Fit(NamedTuple):
    """How well a delimiter splits some lines. The first field counts most."""

    splits_header: bool
    rows_of_several_values: int
    rows_with_a_value: int
    share_of_values: float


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


def find_layout(sample: list[Line], delimiter: str | None, header_line: int | None) -> Layout:
    """Work out the layout from the start of a file."""
    if sample and (declared := _DECLARED_DELIMITER.fullmatch(sample[0].text)):
        delimiter = delimiter or declared[1]
        sample = sample[1:]
    sample = _join_wrapped(sample)
    content = [line for line in sample if _has_content(line)]
    body = [line for line in content if line.number > (header_line or 0)]
    # The later lines are past any preamble.
    tail = [line.text for line in body[len(body) // 2 :] if re.search(r"\d", line.text)]
    tail = tail[-_TAIL_LINES:]
    delimiter = delimiter or _detect_delimiter(tail, [line.text for line in content])

    rows = [Row(line, split_line(line.text, delimiter)) for line in body]
    start = _first_whole_row(rows, [split_line(text, delimiter) for text in tail])
    if start is None:
        raise ValueError(
            f"line {header_line or 1}: found no rows of numbers from here on. Write a time and a "
            "current on each line, as plain numbers with no unit, "
            "or pass delimiter= or header_line=.",
        )
    first_rows = [row.cells for row in rows[start : start + _FIRST_ROWS]]
    whole_row = first_rows[0]
    shape = Shape(delimiter, required=max(value_positions(whole_row)) + 1, width=len(whole_row))
    comments = {line.number for line in sample if is_comment(line.text)}
    while start and shape.is_faulty_data(rows[start - 1].cells):
        previous = rows[start - 1]
        is_title = previous.cells[0].isalpha() and not is_gap(previous.cells[0])
        if is_title and previous.line.number + 1 in comments:  # "Run 3", above a commented header.
            break
        start -= 1
    first = rows[start].line

    above = [line for line in sample if line.number < first.number and not is_blank(line.text)]
    header = find_header(above, shape, header_line)
    if header is None:
        # With no header to mark where the table starts, an earlier row of numbers is part of it.
        first = next((row.line for row in rows[:start] if value_positions(row.cells[:1])), first)
        header = Header([""] * len(trimmed(whole_row)), [first])
    notes = [line for line in above if line.number < first.number and line not in header.lines]
    return Layout(shape, header.names, header.lines, first.number, first_rows, notes)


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


def _detect_delimiter(tail: list[str], content: list[str]) -> str:
    """Choose the delimiter that best splits the later lines into values."""
    first, second, *_ = [*content, "", ""]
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


def _has_content(line: Line) -> bool:
    return not is_blank(line.text) and not is_comment(line.text)
