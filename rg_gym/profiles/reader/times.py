"""From the columns that could be the time to seconds, checked against any other clock in the file."""

import io
import re
from dataclasses import dataclass, replace

import numpy as np

from ..profile import Floats, from_zero
from .cells import Column, holds_timestamps, parse_numbers, parse_timestamps
from .columns import Options, date_column, unclear
from .convert import convert, unit_size
from .names import TIME, Rating, clock_unit, fold, stated_unit
from .rows import Table

_DRIFT = 1e-3  # The share by which two clocks of one bench may run apart.
_TIMESTAMPS = np.inf  # As a unit. A count of time is preferred, since it ignores summer time.
_MOST_PLACES = 9
_HALF_A_DAY = 12 * 3600
_LATEST_UNIX_TIME = 1e10  # The year 2286.
_RECENT_UNIX_TIMES = (1e9, 2.2e9)  # The years 2001 to 2039.
_SPREADSHEET_DAYS = range(30_000, 60_000)  # The years 1982 to 2064.
# Factors by which the pace of a column may be off, and still fit a unit. The nearest units are 24 times apart.
_ROUGH_FIT = 2  # Against a clock, which may tick only once in several rows.
_CLOSE_FIT = 1.02  # Against another count, which may measure something else, such as processor time.
_NOT_SECONDS = 8  # A count with no unit that is this far from the clock may be in tenths, or in samples.

_MONTH_AND_DAY = r"(0[1-9]|1[0-2])[0-3]\d"
_DATE = re.compile(rf"(19|20)\d\d{_MONTH_AND_DAY}(\d{{4}}|\d{{6}})?|\d\d{_MONTH_AND_DAY}\d{{6}}")
# Of 09.30.05 and 09.30.06, the last field is no year.
_TICKING_DATES = re.compile(r"(\d\d?[-.])\d\d[-.](\d\d)\n(?:\1\d\d[-.]\2\n)*\1\d\d[-.](?!\2)\d\d\n")
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)")
_WITHOUT_COLONS = {
    "hhmm": re.compile(r"^(?:\d\d?[-.]\d\d$|\d{1,4}(?=([.,]0)?$))", re.M),
    "hhmmss": re.compile(r"^(?:\d\d?[-.]\d\d[-.]\d\d|\d{1,6})\b(?!:)", re.M),
}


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

    def pace_of(self, other: "Clock") -> float | None:
        """How many times as fast `other` runs, over the rows that it has. None means that they do not show it."""
        start = replace(self, seconds=self.seconds[: len(other.seconds)])
        # Only the rows at which the coarser of the two ticks are exact on both.
        ticks = min((np.flatnonzero(np.diff(clock.seconds)) + 1 for clock in (start, other)), key=len)
        own, others = (np.diff(clock.seconds[ticks], prepend=0) for clock in (start, other))
        advances = (own > 0) & (others > 0)
        if 2 * np.count_nonzero(advances) <= len(ticks):
            return None
        # The median passes over pauses of the test, restarts, midnight and summer time.
        return 1.0 if start.agrees(other) else float(np.median(others[advances] / own[advances]))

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

    rivals = [clock for clock in running if clock.rating == best.rating]
    for clock in rivals:
        _check_unit(table, clock, options)
    if not all(clock.agrees(best) for clock in rivals):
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
    if form in _WITHOUT_COLONS or holds_timestamps(column):
        stamps = _whole_stamps(table, index, form, options.date_order)
        seconds = parse_timestamps(stamps, options.date_order, form)
        has_no_seconds = stamps.cell(0).count(":") == 1 and not (seconds % 60).any()
        resolution = 60 if has_no_seconds else 1
        return Clock(index, rating, seconds, resolution, _TIMESTAMPS, assumed=False)

    numbers = parse_numbers(column, table.decimal([*currents, index]))
    assumed = not (options.time_unit or stated_unit(name, TIME))
    if assumed:
        _check_could_be_seconds(column, numbers, has_date=date_column(table.layout, index) is not None)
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
    column = _with_colons(table.columns[index], form)
    if date_order is None and _TICKING_DATES.match(column.text):
        raise column.error(0, "may be a time of day. Pass time_unit='hhmmss', or date_order= if it is a date.")
    date_index = date_column(table.layout, index)
    if date_index is None:
        return column
    dates = table.columns[date_index]
    joined = io.StringIO()
    joined.writelines(f"{date} {time}\n" for date, time in zip(dates, column, strict=True))
    return Column(f"{dates.label} with {column.label}", joined.getvalue(), column.lines)


def _with_colons(column: Column, form: str | None) -> Column:
    """Write 930 or 93005 as a clock does, if that is the form of the column."""
    if form not in _WITHOUT_COLONS:
        return column

    def rewritten(match: re.Match[str]) -> str:
        digits = re.sub(r"\D", "", match[0]).zfill(len(form))
        return f"{digits[:2]}:{digits[2:4]}:{digits[4:] or '00'}"

    return replace(column, text=_WITHOUT_COLONS[form].sub(rewritten, column.text))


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


def _check_could_be_seconds(column: Column, numbers: Floats, has_date: bool) -> None:
    """Refuse a column with no unit whose numbers look like a date or a time of day."""
    start = numbers[0]
    if _DATE.fullmatch(column.cell(0)):
        raise column.error(0, "may be a date. Write it like 2024-03-01 12:00:05, or pass time_unit= for a count.")
    if start > _LATEST_UNIX_TIME:
        unit = _unix_unit(start) or "us"
        raise column.error(0, f"is too large for Unix seconds. Pass its unit, probably time_unit={unit!r}.")
    if _may_be_time_of_day(column.cell(0), numbers, has_date):
        raise column.error(
            0,
            "may be a time of day. Pass time_unit='hhmm' if 930 means 09:30, "
            "time_unit='hhmmss' if 93005 means 09:30:05, or time_unit='s' for a count.",
        )
    is_dense = 0 < numbers[-1] - start < len(numbers) - 1  # Less than a day lies between rows.
    if int(start) in _SPREADSHEET_DAYS and is_dense:
        raise column.error(0, "may be a spreadsheet's count of days. Pass time_unit='d' or time_unit='s'.")


def _may_be_time_of_day(first_cell: str, numbers: Floats, has_date: bool) -> bool:
    """Tell a clock without colons from a count. Such a clock skips from 59 to 100, where a count goes on to 60."""
    start = numbers[0]
    if not 0 <= start < 240_000 or (numbers % 100 >= 60).any() or (numbers % 10_000 >= 6000).any():
        return False
    is_whole = not (numbers % 1).any()
    is_hhmm = is_whole and start >= 100 and numbers.max() <= 2400
    if is_hhmm and (has_date or first_cell.startswith("0")):
        return True
    if np.ptp(numbers // 100) == 0:
        return False
    if re.fullmatch(r"0\d{3}|\d{5,6}([.,]\d+)?", first_cell):
        return True
    # Round counts, such as 100, 150 and 200, also leave out the numbers from 60 to 99. 900 and 1000 may be hours.
    steps = np.diff(numbers)
    if np.ptp(steps) == 0 and steps[0] % 50 == 0:
        return bool(is_hhmm and steps[0] == 100 and start > 100)
    clock_steps = np.diff(60 * (numbers // 100) + numbers % 100)
    ticks_evenly = np.ptp(clock_steps) == 0 and len(numbers) > 3 and (start > 0 or numbers[-2] >= 100)
    is_beyond_chance = is_whole and len(np.unique(numbers % 100)) >= 20
    return bool(is_hhmm or ticks_evenly or is_beyond_chance)


def _check_unit(table: Table, clock: Clock, options: Options) -> None:
    """Refuse a unit of time that another clock in the file contradicts, unless a third confirms it."""
    name = table.layout.names[clock.index]
    size = clock.unit
    if size == _TIMESTAMPS:
        if not re.fullmatch(r"\d+:\d+", table.columns[clock.index].cell(0)):
            return  # Of timestamps, only those like 01:30 depend on a unit.
        size = TIME.sizes.get(options.time_unit or clock_unit(name) or "", 3600.0)
    stated = stated_unit(name, TIME)
    if stated and stated == options.time_unit:
        return  # The header and the caller agree, as they must for a simulation that outruns the wall clock.
    objections: list[str] = []
    for index in sorted(table.clocks.keys() - {clock.index}):
        other = _other_clock(table, index, options)
        # Signals that each have their own count of time may be sampled at any rates.
        if other is None or (stated and other.unit != _TIMESTAMPS) or (pace := clock.pace_of(other)) is None:
            continue
        if _is_within(pace, _ROUGH_FIT):
            return
        factor = _ROUGH_FIT if other.unit == _TIMESTAMPS else _CLOSE_FIT
        fitting = [unit for unit, seconds in TIME.sizes.items() if _is_within(pace * size / seconds, factor)]
        rounded = np.format_float_positional(pace, precision=3, fractional=False, trim="-")
        problem = f"column {table.clocks[index].label} runs {rounded} times as fast as column {name or clock.index!r}"
        if fitting:
            objections.insert(0, f"{problem}, so the unit of time is wrong. Pass time_unit={fitting[0]!r}.")
        elif clock.assumed and other.unit == _TIMESTAMPS and not _is_within(pace, _NOT_SECONDS):
            objections.append(f"{problem}, which states no unit. Pass time_column={index}, or time_unit=.")
    if objections:
        raise table.layout.error(objections[0])


def _is_within(ratio: float, factor: float) -> bool:
    return 1 / factor < ratio < factor


def _other_clock(table: Table, index: int, options: Options) -> Clock | None:
    """Read the first rows of a column that may show how fast time passes. None means that it does not."""
    column = table.clocks[index]
    name = table.layout.names[index]
    try:
        if ":" in column.cell(0) or clock_unit(name):
            seconds = _seconds_of_timestamps(column, options.date_order, clock_unit(name))
            return Clock(index, Rating.NONE, seconds, 1 if (seconds % 60).any() else 60, _TIMESTAMPS, assumed=False)
        numbers = parse_numbers(column, replace(table, columns=table.clocks).decimal([index]))
    except ValueError:
        return None
    stated = stated_unit(name, TIME)
    counts_days = int(numbers[0]) in _SPREADSHEET_DAYS and re.search(r"dat[eu]|stamp|dpt", fold(name))
    dated = "d" if counts_days else _unix_unit(numbers[0])
    size = TIME.sizes.get(stated or dated or "")
    if size is None:
        return None
    seconds = convert(from_zero(numbers), size)
    unit = _TIMESTAMPS if dated and stated in (None, dated) else size
    return Clock(index, Rating.NONE, seconds, _resolution(numbers, size), unit, assumed=False)


def _seconds_of_timestamps(column: Column, date_order: str | None, form: str | None) -> Floats:
    """Read timestamps, or else their times of day alone: a doubtful date or one bad cell must not stop the check."""
    try:
        return parse_timestamps(_with_colons(column, form), date_order, form)
    except ValueError:
        matches = map(_TIME_OF_DAY.search, column)
        fields = [match.expand(r"\1 \2 \3").replace(",", ".").split() if match else [np.nan] * 3 for match in matches]
        seconds = np.array(fields, float) @ [3600, 60, 1]
        return seconds - seconds[0]


def _unix_unit(start: float) -> str | None:
    """Return the unit in which a number would be a recent Unix time."""
    earliest, latest = _RECENT_UNIX_TIMES
    return next((unit for unit in ("s", "ms", "us", "ns") if earliest < start * TIME.sizes[unit] < latest), None)
