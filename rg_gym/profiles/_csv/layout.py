"""Finding the table in a file: its first row, its header and the notes around it."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from .delimiter import detect_delimiter
from .header import UNIT_LABEL, Header, Row, Shape, find_header, trimmed
from .numbers import looks_numeric
from .text import Line, is_blank, is_comment, split_line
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
    indent: int  # A row with cells before this index belongs to a table around this one.

    def first_cell(self, index: int) -> str:
        """Return the cell of a column in the first whole row."""
        cells = self.first_rows[0]
        return cells[index] if index < len(cells) else ""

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
    first_rows = [row.cells for row in rows[start : start + _FIRST_ROWS]]
    whole_row = first_rows[0]
    shape = Shape(delimiter, required=max(value_positions(whole_row)) + 1, width=len(whole_row))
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
