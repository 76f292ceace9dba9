"""Finding the delimiter, the header and the first row of data."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from .names import CURRENT, TIME, is_unit, plainness
from .numbers import looks_numeric
from .text import Column, is_comment, split_line, split_rows
from .timestamps import looks_like_timestamp

_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 500
_GAP = re.compile(r"nan|n/?a|null|none|#\S+", re.I)

_Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Layout:
    """Where the table is in a file.

    Attributes:
        delimiter: The character between cells; a space stands for any run of white space.
        names: One name for each column, all empty if there is no header.
        required_cells: The fewest cells in a row. Only columns of notes may be left off its end.
        header_line: The line of the header, or the first line of data if there is none.
        data_line: The first line of data.
        first_rows: The cells of a few complete rows from the start of the data.
    """

    delimiter: str
    names: list[str]
    required_cells: int
    header_line: int
    data_line: int
    first_rows: list[list[str]]

    def first_cells(self, index: int) -> list[str]:
        """Return the first few cells of a column."""
        return [row[index] if index < len(row) else "" for row in self.first_rows]


def find_layout(lines: list[str], delimiter: str | None) -> Layout:
    """Work out the layout from the start of a file."""
    content, comments = _sample(lines)
    if content and (declared := re.fullmatch(r'"?sep=(.)"?\W*', content[0][1], re.I)):
        delimiter = delimiter or declared[1]
        del content[0]
    delimiter = delimiter or _detect_delimiter([line for _, line in content])
    rows = [(number, split_line(line, delimiter)) for number, line in content]

    shapes = Counter(shape for _, cells in rows[len(rows) // 2 :] if (shape := _value_positions(cells)))
    if not shapes:
        raise ValueError(
            f"line {rows[-1][0] if rows else 1}: found no rows of numbers. "
            "Write a time and a current on each line, as plain numbers, or pass delimiter=."
        )
    # In a short file, lines such as "Rig,3" can outnumber the data, but they hold only one value.
    usual = max(shapes, key=lambda shape: (len(shape) > 1, shapes[shape], len(shape)))
    # A title such as "2024-03-01,12:00" has values in the usual places, but they are not numbers.
    numeric = _number_positions(next(cells for _, cells in reversed(rows) if _value_positions(cells) == usual))
    start = next(
        position
        for position, (_, cells) in enumerate(rows)
        if _value_positions(cells) >= usual and _number_positions(cells) >= numeric
    )
    above, (typical_line, typical) = rows[:start], rows[start]
    first_rows = [cells for _, cells in rows[start : start + 5]]
    required = max(usual | _value_positions(typical)) + 1
    if delimiter == " ":
        above = [(number, _aligned_cells(lines[number - 1], cells, len(typical))) for number, cells in above]
    commented = [(n, split_line(line.lstrip(" #%/"), delimiter)) for n, line in comments if n < typical_line]

    header = _find_header(above, commented, len(typical), required)
    if header is None:
        data_line = next((number for number, cells in above if _is_damaged_data(cells, typical)), typical_line)
        return Layout(delimiter, [""] * len(_trimmed(typical)), required, data_line, data_line, first_rows)
    header_line, names = header
    below = next((row for row in above if row[0] > header_line), None)
    if below and not _value_positions(below[1]) and _is_unit_row(below[1]):
        units = [unit.strip("()[]") for unit in below[1]]
        names = [f"{name} ({unit})" if unit else name for name, unit in zip_longest(names, units, fillvalue="")]
        return Layout(delimiter, _trimmed(names), required, header_line, below[0] + 1, first_rows)
    return Layout(delimiter, _trimmed(names), required, header_line, header_line + 1, first_rows)


def read_columns(lines: list[str], layout: Layout, indices: list[int]) -> list[Column]:
    """Return the cells of some columns, refusing gaps and rows whose cells may have slipped."""
    width = len(layout.names)
    numbers: list[int] = []
    labels = [repr(layout.names[index]) if layout.names[index] else str(index) for index in indices]
    columns = [Column(label, [], numbers) for label in labels]
    targets = [(index, column.cells) for index, column in zip(indices, columns, strict=True)]
    # Spaces cannot mark an empty cell, so in a short row there is no telling which one is missing.
    needed = width if layout.delimiter == " " else max(layout.required_cells, max(indices) + 1)
    for number, cells in split_rows(lines, layout.delimiter, layout.data_line):
        if len(cells) < needed or (len(cells) > width and "".join(cells[width:]).strip()):
            raise ValueError(
                f"line {number}: found {len(cells)} cells where line {layout.header_line} has {width}. Give every row "
                "the same columns, quote cells that hold the delimiter, start a note with #, or pass delimiter=."
            )
        numbers.append(number)
        for index, target in targets:
            target.append(cells[index].strip())
    if not numbers:
        raise ValueError(f"line {layout.header_line}: no rows follow. Add rows of time and current.")
    if width == 1:
        _check_no_empty_lines(lines, numbers)
    for column in columns:
        if "" in column.cells:
            raise ValueError(
                f"line {numbers[column.cells.index('')]}: column {column.name} has no value. "
                "Fill the gap, or delete the row."
            )
    return columns


def _sample(lines: list[str]) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
    """Return the first lines that have content, and the comments among them, with their numbers."""
    content: list[tuple[int, str]] = []
    comments: list[tuple[int, str]] = []
    for number, line in enumerate(lines, 1):
        if line.strip(' \t,;|"'):
            (comments if is_comment(line) else content).append((number, line))
        if len(content) == _SAMPLE_LINES:
            break
    return content, comments


def _aligned_cells(line: str, cells: list[str], width: int) -> list[str]:
    """Split at wide gaps only, where that gives each column one name, as in "Elapsed time   Stack current"."""
    wide = re.split(r"\s{2,}|\t", line.strip())
    return wide if len(cells) > len(wide) == width else cells


def _check_no_empty_lines(lines: list[str], numbers: list[int]) -> None:
    """In a single column an empty line is a missing value, and skipping it would move all later rows in time."""
    if all(later - earlier == 2 for earlier, later in pairwise(numbers)) and len(numbers) > 2:
        return  # Double spacing.
    for number in range(numbers[0], numbers[-1]):
        if not lines[number - 1].strip(' \t,;"'):
            raise ValueError(f"line {number}: the only column has no value. Fill the gap, or delete the line.")


def _detect_delimiter(lines: list[str]) -> str:
    """Choose the delimiter that best splits the later lines, which are past any title, into values."""
    body = lines[len(lines) // 2 :][-50:]

    def fit(delimiter: str) -> tuple[int, int, float]:
        rows = [[cell for cell in split_line(line, delimiter) if cell] for line in body]
        counts = [len(_value_positions(cells)) for cells in rows]
        share_of_values = sum(counts) / max(1, sum(map(len, rows)))
        return sum(count > 1 for count in counts), sum(count > 0 for count in counts), share_of_values

    delimiter = max(_DELIMITERS, key=fit)
    if delimiter == "," and lines and _is_lone_current_header(lines[0]):
        return ";"  # One column, so its commas are decimal marks.
    if not any(delimiter in line for line in body) and delimiter != " ":
        return next((mark for mark in _DELIMITERS[:-1] if all(mark in line for line in lines[:1])), ",")
    return delimiter


def _is_lone_current_header(line: str) -> bool:
    return "," not in line and plainness(line, CURRENT) > 0


def _find_header(above: list[_Row], commented: list[_Row], width: int, filled_width: int) -> _Row | None:
    """Choose the row of names among the rows and comments above the data."""

    def is_title(cells: list[str]) -> bool:
        return width > 1 and not any(cells[1:])

    def fits(cells: list[str]) -> bool:
        return filled_width <= len(_trimmed(cells)) <= width

    def recognised(cells: list[str]) -> int:
        return sum(max(plainness(cell, quantity) for cell in cells) for quantity in (TIME, CURRENT))

    texts = [row for row in above if not (is_title(row[1]) or _starts_with_value(row[1]) or _is_all_gaps(row[1]))]
    notes = [row for row in commented if fits(row[1]) and recognised(row[1]) and not _value_positions(row[1])]
    candidates = [row for row in texts if recognised(row[1]) and not all(is_unit(cell) for cell in row[1] if cell)]
    wordy = [row for row in texts if not _value_positions(row[1])]
    if named := [row for row in candidates if row in wordy] or [row for row in candidates if fits(row[1])]:
        return max(reversed(named), key=lambda row: (fits(row[1]), recognised(row[1])))
    if len(wordy) > 1 and _is_unit_row(wordy[-1][1]):
        return wordy[-2]
    return next(reversed(notes + [row for row in wordy if fits(row[1])]), None)


def _is_unit_row(cells: list[str]) -> bool:
    return any(map(is_unit, cells)) or all(cell[0] in "([°%" or cell == "-" for cell in cells if cell)


def _is_damaged_data(cells: list[str], typical: list[str]) -> bool:
    """Tell a row of data with a fault, which must be reported, from a title."""
    if len(cells) == len(typical) and (_value_positions(cells) or _is_all_gaps(cells)):
        return True
    return _starts_with_value(cells)


def _is_all_gaps(cells: list[str]) -> bool:
    return all(_GAP.fullmatch(cell) for cell in cells if cell)


def _starts_with_value(cells: list[str]) -> bool:
    return 0 in _value_positions(cells[:1])


def _value_positions(cells: list[str]) -> frozenset[int]:
    return frozenset(index for index, cell in enumerate(cells) if looks_numeric(cell) or looks_like_timestamp(cell))


def _number_positions(cells: list[str]) -> frozenset[int]:
    return frozenset(index for index, cell in enumerate(cells) if looks_numeric(cell))


def _trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells that trailing delimiters leave."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]
