"""The options of `from_csv`, and the choice of columns by their names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from numbers import Integral, Real
from typing import NamedTuple

from ...checks import choice
from ..profile import INTERPOLATIONS, Interpolation, time_span
from .cells import DATE_ORDERS, is_gap, looks_like_date, looks_like_date_and_time
from .layout import Layout
from .names import (
    CURRENT,
    TIME,
    Quantity,
    Rating,
    check_time_comes_first,
    clock_unit,
    fold,
    in_pieces,
    is_unit,
    other_subject,
    rate,
    says_x_is_time,
    words_of,
)

_CHOICES = {
    "time_unit": (*TIME.sizes, "hhmm", "hhmmss"),
    "current_unit": tuple(CURRENT.sizes),
    "decimal": (".", ","),
    "date_order": DATE_ORDERS,
}
NOT_CURRENT_FIX = (
    "For a demand that is not a current, pass column= with its name or index. "
    "To turn it into a current, pass current_column= with map_to=(low, high) "
    "to stretch it onto a range, or with scale= as the amperes in one of its units."
)


@dataclass(frozen=True)
class Options:
    """The arguments that the steps of reading share. None leaves a matter to the file."""

    time_column: str | int | None
    column: str | int | Sequence[str | int] | None
    current_column: str | int | Sequence[str | int] | None
    time_unit: str | None
    current_unit: str | None
    dt: float | None
    interpolation: Interpolation
    map_to: tuple[float, float] | None
    delimiter: str | None
    decimal: str | None
    date_order: str | None
    scale: float | None
    header_line: int | None

    def __post_init__(self) -> None:
        choice("interpolation", self.interpolation, INTERPOLATIONS)
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                choice(name, getattr(self, name), choices)
        if self.column is not None and self.current_column is not None:
            raise ValueError("column= and current_column= both choose the demands. Pass only one of them.")
        if self.dt is not None:
            time_span("dt", self.dt)
            if self.time_column is not None or self.time_unit is not None:
                raise ValueError("dt= replaces the time column. Drop it, or time_column= and time_unit=.")
        if self.map_to is not None and self.current_unit is not None:
            raise ValueError("map_to= sets the range whatever the unit. Drop it, or current_unit=.")
        is_delimiter = isinstance(self.delimiter, str) and re.fullmatch(r'[^"\r\n]', self.delimiter)
        if self.delimiter is not None and not is_delimiter:
            raise ValueError(f"delimiter= must be one character, or 'tab', not {self.delimiter!r}.")
        is_factor = isinstance(self.scale, Real) and isfinite(self.scale) and self.scale != 0
        if self.scale is not None and not is_factor:
            raise ValueError(f"scale= must be one finite number other than 0, not {self.scale!r}.")
        if self.header_line is not None and not (_is_integer(self.header_line) and self.header_line >= 1):
            raise ValueError(f"header_line= must be a line's number, from 1, not {self.header_line!r}.")

    @property
    def chosen_columns(self) -> str | int | Sequence[str | int] | None:
        """The columns of demands that were asked for, by either option."""
        return self.current_column if self.column is None else self.column

    @property
    def takes_any_unit(self) -> bool:
        """Whether the demands need not be currents. A `scale` converts a chosen column, but -1 only turns it over."""
        return self.column is not None or (self.current_column is not None and self.scale not in (None, -1))


def _is_integer(value: object) -> bool:
    """Tell an integer of Python's or NumPy's from a bool and all else."""
    return isinstance(value, Integral) and not isinstance(value, bool)


class Choice(NamedTuple):
    """Columns by index."""

    times: dict[int, Rating]  # All that could be the time. Their values decide.
    currents: list[int]


def choose_columns(layout: Layout, options: Options) -> Choice:
    """Return the columns that were asked for, or else those that the names suggest."""
    requested = options.chosen_columns
    option = "current_column" if options.column is None else "column"
    currents = []
    if isinstance(requested, list | tuple):
        currents = [_look_up(layout, key, option) for key in requested]
    elif requested is not None:
        currents = [_look_up(layout, requested, option)]
    times = {}
    if options.time_column is not None:
        times = {_look_up(layout, options.time_column, "time_column"): Rating.PLAIN}
        if times.keys() & currents:
            raise ValueError(f"time_column= and {option}= are the same column. Pass different ones.")
    elif options.dt is None:
        times = _time_candidates(layout, currents)
    return Choice(times, currents or [_recognise_current(layout, times, options)])


def date_column(layout: Layout, time_index: int) -> int | None:
    """Return the index of a column of dates that is kept apart from these times of day."""
    if not re.match(r"\d+:|\d{3,6}$", layout.first_cell(time_index)):  # 9:30:05, 93005 or 930
        return None
    # Whole timestamps are a time column of their own.
    others = [i for i in _filled(layout, without=[time_index]) if ":" not in layout.first_cell(i)]
    named = [index for index in others if words_of(layout.names[index]) in (["date"], ["datum"])]
    dates = named or [index for index in others if looks_like_date(layout.first_cell(index))]
    if len(dates) > 1 and ":" in layout.first_cell(time_index):
        raise layout.error(
            f"{len(dates)} columns could be the date. {_listing(layout)} "
            "Name only the right one 'date', or join it to the time in one column.",
        )
    return dates[0] if dates else None


def unit_column(layout: Layout, index: int) -> int | None:
    """Return the index of a column that gives the unit of this one row by row."""
    for other, name in enumerate(layout.names):
        if not re.search(r"unit|einheit|^$", name, re.I):
            continue
        unit = next(filter(None, layout.first_cells(other)), "").partition(" ")[0]  # As in "mA DC".
        if not is_unit(unit):
            continue
        subject = words_of(name)[:-1]  # As in "Current unit".
        if subject and subject == words_of(layout.names[index]):
            return other
        # A unit follows its value, unless it cannot be that of the time before it.
        leads = fold(unit) in CURRENT.spellings and rate(layout.names[other - 1], TIME)
        if index == (other + 1 if leads else other - 1):
            return other
    return None


def clock_columns(layout: Layout, times: dict[int, Rating], currents: list[int]) -> list[int]:
    """Return the columns that may show how fast time passes, against which the unit of time can be checked."""
    others = _filled(layout, without=currents)
    clocks = {index for index in others if re.search(r"\d:\d\d", layout.first_cell(index))}
    clocks |= {index for index in others if clock_unit(layout.names[index])}
    clocks |= {index for index in others if TIME.words.intersection(words_of(layout.names[index]))}
    clocks |= _ratings(layout, TIME, others).keys()
    return sorted(clocks) if times and len(clocks | times.keys()) > 1 else []


def unclear(layout: Layout, quantity: Quantity, count: int) -> ValueError:
    """Return the error for `count` columns, not one, that could be the quantity."""
    fix = f"{_listing(layout)} Pass {quantity.name}_column= with a name or an index"
    if count:
        return layout.error(f"{count} columns could be the {quantity.name}. {fix}.")
    fix += ", or header_line= if the names are on another line."
    last_resort = "If the rows have no times, pass dt=." if quantity is TIME else NOT_CURRENT_FIX
    return layout.error(f"no column is plainly the {quantity.name}. {fix} {last_resort}")


def _time_candidates(layout: Layout, currents: list[int]) -> dict[int, Rating]:
    free = _filled(layout, without=currents)
    if not any(layout.names):
        if len(free) != (1 if currents else 2):
            raise unclear(layout, TIME, 0)
        if not currents:
            check_time_comes_first(layout.notes)
        return {free[0]: Rating.PLAIN}
    ratings = _ratings(layout, TIME, free)
    if not ratings and says_x_is_time(layout.notes):
        called_x = [index for index in free if words_of(layout.names[index])[:1] == ["x"]]
        ratings = dict.fromkeys(called_x, Rating.SYMBOL)
    # A time of day needs no name if it has a date, in its own column or in another.
    ratings = {index: Rating.LOOSE for index in free if _is_dated_time(layout, index)} | ratings
    if not ratings:
        raise unclear(layout, TIME, 0)
    filled = {index: rating for index, rating in ratings.items() if not _is_empty(layout, index)}
    if any(rating >= Rating.SYMBOL for rating in filled.values()):
        ratings = filled
    _check_time_is_whole(layout, max(ratings, key=ratings.__getitem__))
    dates = {date_column(layout, index) for index in ratings}
    return {index: rating for index, rating in ratings.items() if index not in dates}


def _is_dated_time(layout: Layout, index: int) -> bool:
    cell = layout.first_cell(index)
    follows_date = index > 0 and looks_like_date(layout.first_cell(index - 1))
    return looks_like_date_and_time(cell) or (follows_date and ":" in cell)


def _recognise_current(layout: Layout, times: dict[int, Rating], options: Options) -> int:
    free = _filled(layout, without=list(times))
    logged = [index for index in free if not _may_count_rows(layout, index)]
    ratings = _ratings(layout, CURRENT, logged)
    top = max(ratings.values(), default=Rating.NONE)
    # Beside a measured current, a column of demands is as likely to be the one wanted.
    clear = [index for index in ratings if ratings[index] > Rating.LOOSE]
    demands = [index for index in clear if "demand" in words_of(layout.names[index])]
    best = [index for index in ratings if ratings[index] == top or index in demands]
    # A column with no values is no rival, and nor is an amplitude such as |I|, which has no sign.
    best = [index for index in best if not _is_empty(layout, index)] or best
    best = [index for index in best if not layout.names[index].startswith("|")] or best
    needs_no_name = options.map_to or options.current_unit or not any(layout.names)
    if not best and len(free) == 1 and needs_no_name:
        return free[0]
    if len(best) != 1:
        raise unclear(layout, CURRENT, len(best))
    return best[0]


def _filled(layout: Layout, without: list[int]) -> list[int]:
    indices = [index for index in range(len(layout.names)) if index not in without]
    return [index for index in indices if layout.names[index] or layout.first_cell(index)]


def _is_empty(layout: Layout, index: int) -> bool:
    return all(map(is_gap, layout.first_cells(index)))


def _ratings(layout: Layout, quantity: Quantity, indices: list[int]) -> dict[int, Rating]:
    # In a header of units alone, as in "s,A", a single letter is no accident.
    form = "({})" if len(layout.names) > 1 and all(map(is_unit, layout.names)) else "{}"
    ratings = {index: rate(form.format(layout.names[index]), quantity) for index in indices}
    return {index: rating for index, rating in ratings.items() if rating}


def _check_time_is_whole(layout: Layout, index: int) -> None:
    """Refuse to take one part of a time that is spread over columns, as in "min,sec"."""
    units = [other for other, name in enumerate(layout.names) if fold(name) in TIME.spellings]
    if "Ns" in layout.names or "ns changes" in map(fold, layout.names):  # BioLogic's number of the step.
        units = [other for other in units if fold(layout.names[other]) != "ns"]
    parts = [other for other in units if other != index and len(layout.names[other]) > 1]
    parts = [other for other in parts if _may_complete(layout.names[other], layout.first_cell(index))]
    if parts and (index in units or ":" in layout.first_cell(index)):
        raise layout.error(
            f"column {layout.names[parts[0]]!r} may hold a part of the time. Join the parts in one "
            f"column, or pass time_column={layout.names[index]!r} to use that alone.",
        )


def _may_complete(name: str, time: str) -> bool:
    """Tell whether a column that is named like a unit may hold a field that the cell `time` lacks."""
    size = TIME.sizes[TIME.spellings[fold(name)]]
    if size == TIME.sizes["d"]:
        return not looks_like_date_and_time(time)
    if time.count(":") < 2:
        return True
    return size < 1 and not re.search(r":\d\d[.,]\d", time)


def _look_up(layout: Layout, key: object, option: str) -> int:
    width = len(layout.names)
    matches = []
    if _is_integer(key) and key in range(-width, width):
        return range(width)[key]  # type: ignore[call-overload]
    if isinstance(key, str):
        for simplify in (str, fold, lambda name: fold(re.sub(r"[(\[].*", "", name))):
            names = map(simplify, layout.names)
            matches = [index for index, name in enumerate(names) if name == simplify(key)]
            if matches:
                break
    if len(matches) != 1:
        raise layout.error(
            f"{option}={key!r} matches {len(matches)} columns. {_listing(layout)} "
            "Pass a name or an index that matches one; a garbled name needs encoding=.",
        )
    return matches[0]


def _may_count_rows(layout: Layout, index: int) -> bool:
    """Tell whether a column named "i" may be a row index, not a current."""
    if fold(layout.names[index]) != "i" or len(layout.names) == 1:
        return False
    cells = layout.first_cells(index)[:5]  # Enough to tell a count from a current.
    counts = any(cells == [str(first + row) for row in range(len(cells))] for first in (0, 1))
    return index == 0 or (counts and len(layout.names) > 2)


def _listing(layout: Layout) -> str:
    """Describe the columns, with the nearest note that may say what they hold."""
    if any(layout.names):
        names = ", ".join(f"{index}: {name!r}" for index, name in enumerate(layout.names))
        listing = f"The columns are {names}."
    else:
        listing = f"There is no header, and the columns are numbered 0 to {len(layout.names) - 1}."
    for note in reversed(in_pieces(layout.notes)):
        if other_subject(note):
            return f"{listing} Line {note.number} says {note.quoted}."
    return listing
