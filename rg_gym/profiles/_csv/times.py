"""The time of each row, from the best of the columns that could hold it."""

import re
from dataclasses import dataclass, replace

import numpy as np

from .._checks import Floats
from .._table import from_zero
from .choice import date_column, unclear
from .column import Column
from .names import TIME, Rating, clock_unit, stated_unit
from .numbers import detect_decimal, parse_numbers
from .options import Options
from .rows import Table
from .timestamps import looks_like_timestamp, parse_timestamps
from .units import convert, unit_size

_DRIFT = 1e-3  # The share by which two clocks of one bench may run apart.


@dataclass(frozen=True)
class Clock:
    """One column's account of the time."""

    index: int
    rating: Rating
    seconds: Floats
    resolution: float  # In seconds.
    unit: float  # In seconds; infinite for timestamps, which a count of time is preferred to.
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
        return bool(np.isclose(np.diff(self.seconds)[gaps >= 0].sum(), gaps[gaps >= 0].sum(), rtol=0.1))


def read_times(table: Table, candidates: dict[int, Rating], currents: list[Column], options: Options) -> Clock:
    """Take the best-named column that never restarts. Others named as well must agree with it."""
    clocks = []
    faults = {}
    for index in sorted(candidates, key=lambda index: -candidates[index]):
        try:
            clocks.append(_read_clock(table, index, candidates[index], currents, options))
        except ValueError as fault:
            faults[index] = fault
    running = [clock for clock in clocks if clock.runs]
    best = next(iter(running or clocks), None)
    # A vague name, which may be a temperature's, must not stand in for a time that has a fault.
    for index, error in faults.items():
        if best is None or (candidates[index] >= best.rating and not (running and best.rating == Rating.PLAIN)):
            raise error
    assert best is not None
    for clock in clocks:
        rivals_best = clock.rating >= best.rating and best.rating < Rating.PLAIN
        if not clock.runs and (not running or (rivals_best and not best.keeps_pace(clock))):
            return _check_midnight(table, clock)  # The caller reports where it goes backwards.
    agreeing = [clock for clock in running if clock.agrees(best)]
    for clock in running:
        # Timestamps show up a count that was wrongly taken for seconds: other units are 60 times off, or more.
        ratio = float(clock.seconds[-1]) / float(best.seconds[-1])
        belies_unit = best.assumed and clock.unit == np.inf and not 1 / 30 < ratio < 30
        if not clock.agrees(best) and (clock.rating == best.rating or belies_unit):
            raise unclear(table.layout, TIME, len(running))
    return max(agreeing, key=lambda clock: (np.count_nonzero(np.diff(clock.seconds)), clock.rating, -clock.unit))


def holds_timestamps(column: Column) -> bool:
    """Tell timestamps from counts of time."""
    return ":" in column.cell(0) or looks_like_timestamp(column.cell(0))


def _read_clock(table: Table, index: int, rating: Rating, currents: list[Column], options: Options) -> Clock:
    column = table.columns[index]
    name = table.layout.names[index]
    form = options.time_unit or clock_unit(name)
    if form == "hhmmss":
        column = replace(column, text=re.sub(r"(?m)^\d{1,6}\b(?!:)", _with_colons, column.text))
    if form == "hhmmss" or holds_timestamps(column):
        if (date_index := date_column(table.layout, index)) is not None:
            dates = table.columns[date_index]
            days = iter(dates)
            stamps = re.sub(r"(?m)^(?=.*\n)", lambda _: f"{next(days)} ", column.text)
            column = Column(f"{dates.label} with {column.label}", stamps, column.lines)
        seconds = parse_timestamps(column, options.date_order, form)
        resolution = 60 if column.cell(0).count(":") == 1 and not (seconds % 60).any() else 1
        return Clock(index, rating, seconds, resolution, unit=np.inf, assumed=False)
    decimal = options.decimal or detect_decimal([*currents, column], table.layout.delimiter)
    numbers = parse_numbers(column, decimal)
    assumed = not (options.time_unit or stated_unit(name, TIME))
    if assumed:
        _check_could_be_seconds(column, numbers)
    size = unit_size(table, index, TIME, options)
    seconds = from_zero(convert(numbers, size)) if np.ndim(size) else convert(from_zero(numbers), size)
    places = next((places for places in range(9) if (numbers.round(places) == numbers).all()), 9)
    unit = float(np.max(size))
    # Whole minutes or hours are more likely exact than rounded, so they excuse no more than seconds do.
    resolution = unit / 10**places if places else min(unit, 1)
    return Clock(index, rating, seconds, resolution, unit, assumed)


def _with_colons(match: re.Match[str]) -> str:
    digits = match[0].zfill(6)
    return f"{digits[:2]}:{digits[2:4]}:{digits[4:]}"


def _check_midnight(table: Table, clock: Clock) -> Clock:
    wraps = np.diff(clock.seconds) < -12 * 3600
    if clock.unit == np.inf and wraps.any():
        raise table.columns[clock.index].error(
            int(wraps.argmax()) + 1,
            "makes time go backwards. If it is past midnight, add dates; if not, sort the rows.",
        )
    return clock


def _check_could_be_seconds(column: Column, numbers: Floats) -> None:
    """Refuse times with no unit that look like a date, a clock or a count of something else."""
    first = column.cell(0)
    if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?", first):
        raise column.error(0, "may be a date. Write it like 2024-03-01 12:00:05, or pass time_unit= if it is a count.")
    if numbers[0] > 1e10:  # The year 2286.
        raise column.error(0, "is too large for a Unix time in seconds. Pass time_unit=, such as 'ms'.")
    # Within one minute, both readings give the same profile.
    could_be_clock = re.fullmatch(r"([01]?\d|2[0-3])\d{4}([.,]\d+)?", first) and np.ptp(numbers // 100) > 0
    if could_be_clock and (numbers % 100 < 60).all() and (numbers % 10_000 < 6000).all():
        raise column.error(0, "may be a time of day. Pass time_unit='hhmmss', or time_unit='s' if it is a count.")
    # The years 1982 to 2064, with less than a day between rows.
    if 30_000 < numbers[0] < 60_000 and 0 < numbers[-1] - numbers[0] < len(numbers) - 1:
        raise column.error(0, "may be a spreadsheet's count of days. Pass time_unit='d' or time_unit='s'.")
