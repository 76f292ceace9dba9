"""Dates and clock times, as seconds since the first."""

import re
from datetime import date

import numpy as np

from .._checks import Floats
from .text import Column

DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"\d{1,4}[-/. ]+(?:\d\d?|[a-z]{3,9})[-/., ]+\d{1,4}|[a-z]{3,9}\.? \d\d?,? \d{4}"
_STAMP = re.compile(
    rf"(?:({_DATE})(?:T|_|,?\s+))?(\d+):(\d\d?)(?::(\d\d?))?(?:[.,](\d+))?"
    r"\s*(?:([ap])\.?m\.?)?\s*(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?",
    re.I,
)
_DATE_ALONE = re.compile(r"\d{1,4}([-/.])(?:\d\d?|[a-z]{3})\1\d{1,4}", re.I)
_ELAPSED_DAYS = re.compile(r"(\d+) days?,? (\d+)(:.*)")
_FIX = "Write it like 2024-03-01 12:00:05.25 or 12:00:05, or delete the row."


def looks_like_timestamp(cell: str) -> bool:
    """Tell whether a cell is a clock time, a date or both."""
    return bool(_STAMP.fullmatch(_days_as_hours(cell))) or looks_like_date(cell)


def looks_like_date(cell: str) -> bool:
    """Tell whether a cell is a date with no time of day."""
    return _DATE_ALONE.fullmatch(cell) is not None


def parse_timestamps(column: Column, date_order: str | None, leading_unit: str | None) -> Floats:
    """Return the seconds from the first row to each. `leading_unit` says whether 01:30 starts with "h" or "min"."""
    dates, seconds, fractions = [], [], []
    first_form = None
    for row, cell in enumerate(column.cells):
        match = _STAMP.fullmatch(cell + " 0:00:00" if ":" not in cell else _days_as_hours(cell))
        if match is None:
            raise column.error(row, f"is not a timestamp. {_FIX}")
        day, hour, minute, second, fraction, half, zone = match.groups()
        form = (day is None, zone is None)
        first_form = first_form or form
        if form != first_form:
            raise column.error(row, "differs from the first row in having a date or time zone. Write all rows alike.")
        if second is None:
            if day or half or zone or (leading_unit == "h" and not fraction):
                if fraction:
                    raise column.error(row, f"has a fraction but no seconds. {_FIX}")
                second = 0
            elif leading_unit == "min" or fraction:
                hour, minute, second = *divmod(int(hour), 60), minute
            else:
                raise column.error(row, "may be hh:mm or mm:ss. Pass time_unit='h' or time_unit='min'.")
        hour, minute, second = int(hour), int(minute), int(second)
        if minute > 59 or second > 59 or (day and hour > 24) or (half and hour > 12):
            raise column.error(row, f"is not a valid time. {_FIX}")
        if half:
            hour = hour % 12 + (12 if half in "pP" else 0)
        dates.append(day)
        seconds.append(3600 * hour + 60 * minute + second - (_zone_seconds(zone) if zone else 0))
        fractions.append(float("." + fraction) if fraction else 0.0)
    whole = np.array(seconds, dtype=np.float64) - seconds[0]
    if dates[0] is None and (wraps := np.diff(whole) < -43200).any():
        raise column.error(
            int(np.argmax(wraps)) + 1,
            "makes time go backwards. If it is past midnight, add dates; if not, sort the rows.",
        )
    if dates[0] is not None:
        whole += 86400 * _days_since_first(column, dates, date_order)
    return whole + (np.array(fractions) - fractions[0]).round(9)


def _days_as_hours(cell: str) -> str:
    """Turn "1 days 02:00:00", as pandas and timedelta write it, into "26:00:00"."""
    match = "day" in cell and _ELAPSED_DAYS.fullmatch(cell)
    return f"{24 * int(match[1]) + int(match[2])}{match[3]}" if match else cell


def _zone_seconds(zone: str) -> int:
    if zone.isalpha():
        return 0
    seconds = 3600 * int(zone[1:3]) + 60 * int(zone[3:].lstrip(":") or 0)
    return -seconds if zone[0] == "-" else seconds


def _days_since_first(column: Column, dates: list[str], date_order: str | None) -> Floats:
    """Read the dates in every order that fits them all, and accept them if those readings agree."""
    distinct = list(dict.fromkeys(dates))
    readings = set()
    first_invalid = 0
    for order in [date_order] if date_order else DATE_ORDERS:
        ordinals = [_ordinal(text, order) for text in distinct]
        if 0 in ordinals:
            first_invalid = max(first_invalid, ordinals.index(0))
        else:
            readings.add(tuple(ordinal - ordinals[0] for ordinal in ordinals))
    if not readings:
        raise column.error(
            dates.index(distinct[first_invalid]), "is not a valid date. Correct it, or pass date_order=."
        )
    if len(readings) > 1:
        raise column.error(
            dates.index(distinct[1]), "could have its day or month first. Pass date_order='dmy', 'mdy' or 'ymd'."
        )
    days = dict(zip(distinct, readings.pop(), strict=True))
    return np.array([days[text] for text in dates], dtype=np.float64)


def _ordinal(text: str, order: str) -> int:
    """Return the number of a day, or 0 if there is no such date. A leading year or month name settles the order."""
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
        return date(int(year) + (2000 if len(year) <= 2 else 0), month_number, int(day)).toordinal()
    except ValueError:
        return 0
