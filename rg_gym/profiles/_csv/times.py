"""The time of each row, from the best of the columns that could hold it."""

import io
import re
from dataclasses import dataclass, replace

import numpy as np

from .._checks import Floats
from .._table import from_zero
from .bare_times import check_could_be_dates, check_could_be_seconds
from .choice import date_column, unclear
from .column import Column
from .names import TIME, Rating, clock_unit, stated_unit
from .numbers import parse_numbers
from .options import Options
from .rows import Table
from .timestamps import holds_timestamps, parse_timestamps
from .units import convert, unit_size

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
