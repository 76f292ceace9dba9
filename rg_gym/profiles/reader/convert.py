"""From columns of cells to seconds and amperes, with the checks on times that state no form."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...checks import GovernorWarning
from ..profile import Floats, from_zero
from .cells import Column, holds_timestamps, parse_numbers, parse_timestamps
from .columns import NOT_CURRENT_FIX, Options, date_column, unclear, unit_column
from .names import (
    CURRENT,
    TIME,
    UNKNOWN_UNIT,
    Quantity,
    Rating,
    clock_unit,
    current_not_in_amperes,
    fold,
    foreign_subject,
    names_current,
    other_subject,
    other_unit,
    rate,
    stated_unit,
)
from .rows import Table
from .text import Line


def unit_size(table: Table, index: int, quantity: Quantity, options: Options) -> float | Floats:
    """Return the seconds or amperes in one unit of a column, or in that of each of its rows."""
    name = table.layout.names[index]
    requested = options.time_unit if quantity is TIME else options.current_unit
    if quantity is CURRENT and options.column is not None and not (requested or rate(name, CURRENT)):
        return 1.0
    unit = requested or stated_unit(name, quantity)
    if unit in quantity.sizes:
        return quantity.sizes[unit]
    converted = quantity is CURRENT and options.takes_any_unit
    if unit == UNKNOWN_UNIT:
        if converted:
            return 1.0
        raise table.layout.error(
            f"column {name!r} is not in a known unit of {quantity.name}. {_fix(quantity)}",
        )
    if (beside := unit_column(table.layout, index)) is not None:
        units = table.columns[beside]
        stated = {cell: stated_unit(cell, quantity) or UNKNOWN_UNIT for cell in set(units)}
        row_sizes = np.fromiter((quantity.sizes.get(stated[cell], 0) for cell in units), float)
        if row_sizes.all():
            return row_sizes
        if not converted:
            raise units.error(
                int(row_sizes.argmin()),
                f"is not a known unit of {quantity.name}. {_fix(quantity)}",
            )
    _check_notes(table, quantity, lambda note: other_unit(note, quantity))
    if quantity is CURRENT and not converted:
        _check_is_current(table, name, chosen=options.chosen_columns is not None)
    return 1.0


def convert(numbers: Floats, size: float | Floats) -> Floats:
    """Multiply by the size of a unit."""
    # Dividing by 1000 is correctly rounded; multiplying by 0.001 is not.
    multiplier = np.maximum(size, 1)
    divisor = np.maximum(np.round(1 / size), 1)
    with np.errstate(over="ignore"):  # Infinities are refused later.
        return numbers * multiplier / divisor


def _check_is_current(table: Table, name: str, chosen: bool) -> None:
    """Refuse to take a column with no unit for amperes when a note says otherwise."""
    _check_notes(table, CURRENT, current_not_in_amperes)
    if rate(name, CURRENT) and "demand" not in fold(name):
        return
    # In a wider table, a note on something else may be about another column.
    if len(table.layout.names) > 2 and (name or any(map(names_current, table.notes))):
        return
    _check_notes(table, CURRENT, foreign_subject if chosen or name else other_subject)


def _check_notes(table: Table, quantity: Quantity, find: Callable[[Line], str | None]) -> None:
    # The nearest note is the likeliest header.
    for note in sorted(table.notes, key=lambda note: abs(note.number - table.layout.data_line)):
        if mentioned := find(note):
            raise note.error(
                f"mentions {mentioned!r}, and no header states the unit of the {quantity.name}. {_fix(quantity)}",
            )


def _fix(quantity: Quantity) -> str:
    option = f"{quantity.name}_unit= as one of {', '.join(map(repr, quantity.sizes))}"
    if quantity is TIME:
        return f"Pass {option}."
    return f"For currents, pass {option}. {NOT_CURRENT_FIX}"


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


_DRIFT = 1e-3  # The share by which two clocks of one bench may run apart.
_TIMESTAMPS = np.inf  # As a unit. A count of time is preferred, since it ignores summer time.
_MOST_PLACES = 9
_WITHOUT_COLONS = re.compile(r"^(?:\d\d?[-.]\d\d[-.]\d\d|\d{1,6})\b(?!:)", re.M)
_HALF_A_DAY = 12 * 3600


@dataclass(frozen=True)
class Clock:
    """One column's account of the time."""

    index: int
    rating: Rating
    seconds: Floats
    resolution: float  # In seconds.
    unit: float  # In seconds, or _TIMESTAMPS.
    assumed: bool  # Nothing stated the unit.

    @property
    def runs(self) -> bool:
        """Whether it advances and never restarts."""
        return bool(self.seconds[-1] > 0 and (self.seconds[1:] >= self.seconds[:-1]).all())

    def agrees(self, other: "Clock") -> bool:
        """Whether both give the same times, as nearly as they are written."""
        tolerance = max(self.resolution, other.resolution)
        return np.allclose(self.seconds, other.seconds, rtol=_DRIFT, atol=tolerance)

    def keeps_pace(self, other: "Clock") -> bool:
        """Whether both advance alike, to a tenth, between the restarts of `other`."""
        gaps = np.diff(other.seconds)
        advance = np.diff(self.seconds)[gaps >= 0].sum()
        return bool(np.isclose(advance, gaps[gaps >= 0].sum(), rtol=0.1))

    def is_contradicted_by(self, other: "Clock") -> bool:
        """Whether `other` differs, and is as well named or shows that this unit is not seconds."""
        if self.agrees(other):
            return False
        ratio = float(other.seconds[-1]) / float(self.seconds[-1])
        # The units nearest to seconds are 60 times off.
        belies_unit = self.assumed and other.unit == _TIMESTAMPS and not 1 / 30 < ratio < 30
        return other.rating == self.rating or belies_unit

    def precision(self) -> tuple[int, Rating, float]:
        """Rank clocks that agree: by the rows that they tell apart, by name, then by finer unit."""
        return int(np.count_nonzero(np.diff(self.seconds))), self.rating, -self.unit


def read_times(
    table: Table,
    candidates: dict[int, Rating],
    currents: list[int],
    options: Options,
) -> Clock:
    """Take the best-named column that never restarts. Others named as well must agree with it."""
    clocks = []
    faults = {}
    for index in sorted(candidates, key=lambda index: -candidates[index]):
        try:
            clocks.append(_read_clock(table, index, candidates[index], currents, options))
        except ValueError as fault:
            faults[index] = fault
    if not clocks:
        raise next(iter(faults.values()))
    running = [clock for clock in clocks if clock.runs]
    best = (running or clocks)[0]

    # A vague name, which may be a temperature's, must not stand in for a time that has a fault.
    if best.rating < Rating.PLAIN or not running:
        for index, error in faults.items():
            if candidates[index] >= best.rating:
                name = table.layout.names[best.index]
                fix = f"To use column {name!r} instead, pass time_column={best.index}."
                raise ValueError(f"{error} {fix}")
        for clock in clocks:
            if clock.rating >= best.rating and not (running and best.keeps_pace(clock)):
                _check_runs_forward(table, clock)

    if any(best.is_contradicted_by(clock) for clock in running):
        raise unclear(table.layout, TIME, len(running))
    # If none runs, the best spans no time, which the caller reports.
    agreeing = [clock for clock in running if clock.agrees(best)]
    return max(agreeing, key=Clock.precision, default=best)


def _read_clock(
    table: Table,
    index: int,
    rating: Rating,
    currents: list[int],
    options: Options,
) -> Clock:
    column = table.columns[index]
    name = table.layout.names[index]
    form = options.time_unit or clock_unit(name)
    if form == "hhmmss" or holds_timestamps(column):
        stamps = _whole_stamps(table, index, form, options.date_order)
        seconds = parse_timestamps(stamps, options.date_order, form)
        has_no_seconds = stamps.cell(0).count(":") == 1 and not (seconds % 60).any()
        resolution = 60 if has_no_seconds else 1
        return Clock(index, rating, seconds, resolution, _TIMESTAMPS, assumed=False)

    numbers = parse_numbers(column, table.decimal([*currents, index]))
    assumed = not (options.time_unit or stated_unit(name, TIME))
    if assumed:
        check_could_be_seconds(column, numbers)
    size = unit_size(table, index, TIME, options)
    unit = float(np.max(size))
    # Shifting before converting keeps the digits of a large count of nanoseconds.
    seconds = convert(from_zero(numbers * (size / unit)), unit)
    return Clock(index, rating, seconds, _resolution(numbers, unit), unit, assumed)


def _resolution(numbers: Floats, unit: float) -> float:
    """Return the seconds that the last written digit stands for."""
    places = 0
    while places < _MOST_PLACES and (numbers.round(places) != numbers).any():
        places += 1
    # Whole minutes or hours are more likely exact than rounded.
    return unit / 10**places if places else min(unit, 1)


def _whole_stamps(table: Table, index: int, form: str | None, date_order: str | None) -> Column:
    """Return times with colons between their fields, and with any dates that stand apart."""
    column = table.columns[index]
    if form == "hhmmss":
        column = replace(column, text=_WITHOUT_COLONS.sub(_with_colons, column.text))
    elif date_order is None:
        check_could_be_dates(column)
    date_index = date_column(table.layout, index)
    if date_index is None:
        return column
    dates = table.columns[date_index]
    joined = io.StringIO()
    joined.writelines(f"{date} {time}\n" for date, time in zip(dates, column, strict=True))
    return Column(f"{dates.label} with {column.label}", joined.getvalue(), column.lines)


def _with_colons(match: re.Match[str]) -> str:
    digits = re.sub(r"\D", "", match[0]).zfill(6)
    return f"{digits[:2]}:{digits[2:4]}:{digits[4:]}"


def _check_runs_forward(table: Table, clock: Clock) -> None:
    gaps = np.diff(clock.seconds)
    if not (gaps < 0).any():
        return
    row = int(np.argmax(gaps < 0))
    # Sorting a time that restarts would shuffle the steps, so that advice comes last.
    fix = "If it restarts at each step, pass time_column= for one that does not, or dt= if the rows are evenly spaced."
    if clock.unit == _TIMESTAMPS and gaps[row] < -_HALF_A_DAY:
        fix = "If it is past midnight, add dates."
    column = table.columns[clock.index]
    raise ValueError(
        f"line {column.lines[row + 1]}: time goes backwards in column {column.label}, "
        f"by {-gaps[row]:g} s. {fix} Otherwise correct this row, or sort the rows by time.",
    )


_OVERLOAD = 9.9e37  # What instruments that follow SCPI write for a reading out of range.


def read_demands(table: Table, index: int, decimal: str, options: Options) -> Floats:
    """Return the demands in one column."""
    column = table.columns[index]
    numbers = parse_numbers(column, decimal)
    overloads = np.flatnonzero(np.abs(numbers) >= _OVERLOAD)
    if overloads.size:
        raise column.error(int(overloads[0]), "marks an overload. Correct it, or delete the row.")
    if options.map_to is None:
        numbers = convert(numbers, unit_size(table, index, CURRENT, options))
    if options.scale is not None:
        numbers = numbers * float(options.scale) + 0.0  # Adding turns -0.0 into 0.0.
    if options.map_to is None:
        return numbers
    if numbers.min() == numbers.max():
        raise column.error(
            0,
            "never changes, so there is no range to map. Pass another column, or drop map_to=.",
        )
    if options.scale is None and numbers.mean() < 0:
        _question_sign(column, numbers, is_current=bool(rate(table.layout.names[index], CURRENT)))
    return np.interp(numbers, (numbers.min(), numbers.max()), options.map_to)


def _question_sign(column: Column, numbers: Floats, is_current: bool) -> None:
    """Mapping a log whose discharge is negative would turn its heaviest load into the lightest."""
    doubt = column.error(
        int(numbers.argmin()),
        "is negative, and maps to the lowest demand. If discharge is negative in this file, "
        "pass scale=-1 to turn it over; if not, pass scale=1.",
    )
    if is_current and numbers.max() <= 0:
        raise doubt
    warnings.warn(str(doubt), GovernorWarning, stacklevel=2)
