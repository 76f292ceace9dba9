"""Times with no stated form, which may not be the seconds or the dates that they seem."""

import re

import numpy as np

from .._checks import Floats
from .column import Column
from .names import TIME

_MONTH_AND_DAY = r"(0[1-9]|1[0-2])[0-3]\d"
_DATE = re.compile(rf"(19|20)\d\d{_MONTH_AND_DAY}(\d{{4}}|\d{{6}})?|\d\d{_MONTH_AND_DAY}\d{{6}}")
_HHMMSS = re.compile(r"([01]?\d|2[0-3])\d{4}([.,]\d+)?")
_HHMM = re.compile(r"0\d[0-5]\d")  # Only a leading zero tells it from a count.
# Of 09.30.05 and 09.30.06, the last field is no year.
_TICKING_DATES = re.compile(r"(\d\d?[-.])\d\d[-.](\d\d)\n(?:\1\d\d[-.]\2\n)*\1\d\d[-.](?!\2)\d\d\n")
_LATEST_UNIX_TIME = 1e10  # The year 2286.


def check_could_be_dates(column: Column) -> None:
    """Refuse dates that may be times of day, written with points or hyphens."""
    if _TICKING_DATES.match(column.text):
        fix = "Pass time_unit='hhmmss', or date_order= if it is a date."
        raise column.error(0, f"may be a time of day. {fix}")


def check_could_be_seconds(column: Column, numbers: Floats) -> None:
    """Refuse a column that may not count seconds."""
    if doubt := _doubt(column.cell(0), numbers):
        raise column.error(0, doubt)


def _doubt(first_cell: str, numbers: Floats) -> str | None:
    start = numbers[0]
    if _DATE.fullmatch(first_cell):
        return "may be a date. Write it like 2024-03-01 12:00:05, or pass time_unit= for a count."
    if start > _LATEST_UNIX_TIME:
        fitting = (unit for unit in ("ms", "us") if start * TIME.sizes[unit] < _LATEST_UNIX_TIME)
        unit = next(fitting, "ns")
        return f"is too large for Unix seconds. Pass its unit, probably time_unit={unit!r}."

    # A clock skips from 59 to 100. Until it does, both readings give the same profile.
    skips_like_a_clock = np.ptp(numbers // 100) > 0 and (numbers % 100 < 60).all()
    if skips_like_a_clock and _HHMMSS.fullmatch(first_cell) and (numbers % 10_000 < 6000).all():
        return "may be a time of day. Pass time_unit='hhmmss', or time_unit='s' for a count."
    if skips_like_a_clock and _HHMM.fullmatch(first_cell):
        return "may be a time of day. Write it like 09:30:00, or pass time_unit='s' for a count."

    # The years 1982 to 2064, with less than a day between rows.
    if 30_000 < start < 60_000 and 0 < numbers[-1] - start < len(numbers) - 1:
        return "may be a spreadsheet's count of days. Pass time_unit='d' or time_unit='s'."
    return None
