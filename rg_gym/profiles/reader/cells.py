"""The cells of a column: numbers with a decimal point or comma, dates and clock times."""

import math
import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import islice

import numpy as np

from ..profile import Floats

DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"\d{1,4}[-/. ]+(?:\d\d?|[a-z]{3,9})[-/., ]+\d{1,4}|[a-z]{3,9}\.? \d\d?,? \d{4}"
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:T|_|,?\s+))?"
    r"(?P<hours>\d+):(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?))?"
    r"(?:(?:[.,]|:(?=\d{3}\b))(?P<fraction>\d+))?"  # Some loggers put a colon before milliseconds.
    r"(?:\s*(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?",
    re.I,
)
_DATE_ALONE = re.compile(r"\d{1,4}([-/.])(?:\d\d?|[a-z]{3})\1\d{1,4}", re.I)
_ELAPSED_DAYS = re.compile(r"(\d+)(?: ?d(?:ays?)?,? +|[-.])(\d+)(:\d\d:.*)")
_FIX = "Write it like 2024-03-01 12:00:05.25 or 12:00:05, or delete the row."
_GAP = re.compile(r"|nan|n/?a|null|none|#\S+", re.I)
_EXPONENT = r"(?:(?:[eE][-+−]?|D[-+])\d+)?"  # Fortran writes D.
_LOOKS_NUMERIC = re.compile(rf"[-+−]?[.,]?\d(?:[\d.,'’\u00a0\u202f]*\d)?\.?{_EXPONENT}")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}'’ \u00a0\u202f]\d{{3}})+|\d+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("−D", "-e", ",'’ \u00a0\u202f"),
    ",": str.maketrans("−D,", "-e.", ".'’ \u00a0\u202f"),
}
_NOT_PLAIN = {mark: re.compile(rf"[^-+0-9eE\n{mark}]") for mark in ".,"}


@dataclass(frozen=True)
class Column:
    """Cells, and the line of the file that each is on."""

    label: str
    text: str  # Each cell with a line end. A list of strings would take ten times the memory.
    lines: Sequence[int]

    def __iter__(self) -> Iterator[str]:
        return (match[1] for match in re.finditer(r"(.*)\n", self.text))

    def cell(self, row: int) -> str:
        """Return one cell, in a time that grows with `row`."""
        return next(islice(self, row, None))

    def error(self, row: int, problem: str) -> ValueError:
        """Return an error that names a cell and then states its `problem`."""
        if cell := self.cell(row):
            return ValueError(f"line {self.lines[row]}: {cell[:60]!r} in column {self.label} {problem}")
        return ValueError(f"line {self.lines[row]}: column {self.label} has no value. Fill the gap, or delete the row.")


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell could be a number under either decimal mark."""
    return _LOOKS_NUMERIC.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Tell whether a cell is a well-formed number under one of the decimal marks."""
    return any(number.fullmatch(cell) for number in _NUMBER.values())


def detect_decimal(columns: list[Column], delimiter: str) -> str:
    """Return the decimal mark, as shown by the first cell that can be read in only one way."""
    doubt = None
    for column in columns:
        if "." not in column.text and "," not in column.text:
            continue
        # Points that group thousands come with semicolons, or leave small numbers without one.
        some_lack_a_point = column.text.count(".") != len(column.lines)
        points_may_group = delimiter == ";" or (delimiter != "," and some_lack_a_point)
        for row, cell in enumerate(column):
            if "." in cell or "," in cell:
                marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(cell)]
                if len(marks) == 1:
                    return marks[0]
                if marks and doubt is None and ("," in cell or points_may_group):
                    doubt = column.error(
                        row,
                        "may hold decimals or thousands. Pass decimal='.' or decimal=','.",
                    )
    if doubt:
        raise doubt
    return "."


def parse_numbers(column: Column, decimal: str) -> Floats:
    """Return the finite numbers in a column."""
    if not _NOT_PLAIN[decimal].search(column.text):
        with suppress(ValueError):  # The slow path finds the line at fault.
            numbers = np.fromiter((float(cell.replace(",", ".")) for cell in column), float)
            if np.isfinite(numbers).all():
                return numbers
    return np.fromiter(
        (_parse_cell(column, row, cell, decimal) for row, cell in enumerate(column)),
        float,
    )


def _parse_cell(column: Column, row: int, cell: str, decimal: str) -> float:
    if _NUMBER[decimal].fullmatch(cell):
        number = float(cell.translate(_TO_PYTHON[decimal]))
        if math.isfinite(number):
            return number
    elif is_number(cell):
        raise column.error(
            row,
            f"does not have the decimal mark {decimal!r}. Use one mark throughout, or set decimal=.",
        )
    raise column.error(row, "is not a finite number. Write a plain number with no unit, or delete the row.")


def holds_timestamps(column: Column) -> bool:
    """Tell a column of timestamps from one of numbers."""
    return ":" in column.cell(0) or looks_like_timestamp(column.cell(0))


def looks_like_timestamp(cell: str) -> bool:
    """Tell whether a cell is a clock time, a date or both."""
    return bool(_STAMP.fullmatch(_days_as_hours(cell))) or looks_like_date(cell)


def looks_like_date_and_time(cell: str) -> bool:
    """Tell whether a cell is a date with a time of day."""
    stamp = _STAMP.fullmatch(cell)
    return stamp is not None and stamp["date"] is not None


def looks_like_date(cell: str) -> bool:
    """Tell whether a cell is a date with no time of day."""
    return _DATE_ALONE.fullmatch(cell) is not None


def parse_timestamps(column: Column, date_order: str | None, leading_unit: str | None) -> Floats:
    """Return the seconds from the first row. `leading_unit` says if 01:30 starts with h or min."""
    first_rows: dict[str, int] = {}  # The row on which each date first appears.
    date_rows = array("I")
    seconds = array("d")
    fractions = array("d")  # Kept apart, so that large counts of seconds do not round them.
    first_form = None
    for row, cell in enumerate(column):
        text = cell if ":" in cell else f"{cell} 0:00:00"
        stamp = _STAMP.fullmatch(_days_as_hours(text))
        if stamp is None:
            raise column.error(row, f"is not a timestamp. {_FIX}")
        form = (stamp["date"] is None, stamp["zone"] is None)
        first_form = first_form or form
        if form != first_form:
            raise column.error(row, "differs from the first row in having a date or time zone. Write all alike.")
        try:
            seconds.append(_whole_seconds(stamp, leading_unit))
        except ValueError as problem:
            raise column.error(row, str(problem)) from None
        fractions.append(float("." + (stamp["fraction"] or "0")))
        if stamp["date"]:
            date_rows.append(first_rows.setdefault(stamp["date"], row))
    elapsed = np.array(seconds) - seconds[0]
    if first_rows:
        days = _days_since_first(column, first_rows, date_order)
        elapsed += 86400 * np.interp(date_rows, list(first_rows.values()), days)
    return elapsed + (np.array(fractions) - fractions[0]).round(9)


def _whole_seconds(stamp: re.Match[str], leading_unit: str | None) -> int:
    day, hours, minutes, seconds, fraction, half, zone = stamp.groups()
    if seconds is None and not (day or half or zone):
        if (leading_unit == "min" or fraction) and int(minutes) < 60:
            return 60 * int(hours) + int(minutes)
        if leading_unit is None:
            raise ValueError("may be hh:mm or mm:ss. Pass time_unit='h' or time_unit='min'.")
        if leading_unit != "h":
            raise ValueError("is not a valid time. Correct it, or pass time_unit='h' or time_unit='min'.")
    if seconds is None and fraction:
        raise ValueError(f"has a fraction but no seconds. {_FIX}")
    hour = int(hours)
    if int(minutes) > 59 or int(seconds or 0) > 59 or (day and hour > 24) or (half and hour > 12):
        raise ValueError(f"is not a valid time. {_FIX}")
    if half:
        hour %= 12
        if half in "pP":
            hour += 12
    return 3600 * hour + 60 * int(minutes) + int(seconds or 0) - _zone_seconds(zone)


def _days_as_hours(cell: str) -> str:
    """Turn "1 days 02:00:00", "1d 02:00:00", "1-02:00:00" or "1.02:00:00" into "26:00:00"."""
    match = _ELAPSED_DAYS.fullmatch(cell)
    return f"{24 * int(match[1]) + int(match[2])}{match[3]}" if match else cell


def _zone_seconds(zone: str | None) -> int:
    if zone is None or zone.isalpha():
        return 0
    seconds = 3600 * int(zone[1:3]) + 60 * int(zone[3:].lstrip(":") or 0)
    return -seconds if zone[0] == "-" else seconds


def _days_since_first(
    column: Column,
    first_rows: dict[str, int],
    date_order: str | None,
) -> tuple[int, ...]:
    """Read the dates in every order that fits them all, and accept them if those readings agree."""
    rows = list(first_rows.values())
    readings = set()
    invalid_row = 0
    for order in [date_order] if date_order else DATE_ORDERS:
        ordinals = [_ordinal(text, order) for text in first_rows]
        if 0 in ordinals:
            invalid_row = max(invalid_row, rows[ordinals.index(0)])
        else:
            readings.add(tuple(ordinal - ordinals[0] for ordinal in ordinals))
    if not readings:
        raise column.error(invalid_row, "is not a valid date. Correct it, or pass date_order=.")
    if len(readings) > 1:
        raise column.error(rows[1], "could have its day or month first. Pass date_order='dmy', 'mdy' or 'ymd'.")
    return readings.pop()


def _ordinal(text: str, order: str) -> int:
    """Return the number of a day, or 0 if there is no such date."""
    # A leading year or the name of a month settles the order.
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if parts[0].isalpha():
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif parts[1].isalpha() and order == "mdy":
        order = "dmy"
    year, month, day = (parts[order.index(field)] for field in "ymd")
    try:
        month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        century = 2000 if len(year) <= 2 else 0
        return date(century + int(year), month_number, int(day)).toordinal()
    except ValueError:
        return 0


def value_positions(cells: list[str]) -> frozenset[int]:
    """Return the indices of the cells that look like numbers or timestamps."""
    return frozenset(index for index, cell in enumerate(cells) if looks_numeric(cell) or looks_like_timestamp(cell))


def is_gap(cell: str) -> bool:
    """Tell whether a cell is empty or marks a missing value."""
    return _GAP.fullmatch(cell) is not None
