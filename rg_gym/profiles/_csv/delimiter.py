"""Finding the character between the cells."""

from typing import NamedTuple

from .names import CURRENT, TIME, Rating, rate
from .text import DELIMITERS, Line, split_line
from .values import value_positions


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
