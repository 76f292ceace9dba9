"""Choosing the time and current columns, and their units."""

import re
from collections.abc import Sequence
from numbers import Integral

from .layout import Layout
from .names import CURRENT, TIME, Quantity, fold, plainness, stated_unit, words_of
from .timestamps import looks_like_date

_MAP_FIX = ", or map_to=(low, high) to stretch values that are not currents onto a range of current"

# Units that are too short, or too common in prose, to count in a note unless they stand where a unit would.
_UNIT_IN_NOTE = {
    "time": re.compile(r"(?:^|[,;\t(\[]|\b(?:in|units?|t|time)\b[ :=/]+) *(h|(?-i:us))(?= *(?:$|[,;.\t)\]]))", re.I),
    "current": re.compile(r"\b(?:current|demand|load)\b[^\d,;]{0,20}?(%|percent|A ?/ ?c?m)", re.I),
}


def choose_columns(
    lines: list[str],
    layout: Layout,
    time: str | int | None,
    current: str | int | Sequence[str | int] | None,
    *,
    timed: bool,
) -> tuple[int | None, list[int]]:
    """Return the index of the time column, which is None unless `timed`, and those of the current columns."""
    time_index = None if time is None else _look_up(layout, time, "time_column")
    keys = [] if current is None else list(current) if isinstance(current, list | tuple) else [current]
    currents = [_look_up(layout, key, "current_column") for key in keys]
    if timed and time_index is None:
        time_index = _recognise(layout, TIME, currents, expected_width=max(len(currents), 1) + 1)
        _check_time_is_whole(layout, time_index)
        if not currents and not any(layout.names):
            _check_time_comes_first(lines[: layout.data_line - 1])
    if not currents:
        currents = [_recognise(layout, CURRENT, [time_index], expected_width=1 + timed)]
    if time_index in currents:
        raise ValueError(f"time_column and current_column are both column {time_index}. Pass different columns.")
    return time_index, currents


def date_column(layout: Layout, time_index: int) -> int | None:
    """Return the index of a column of dates that is kept apart from the times of day."""
    others = [index for index in range(len(layout.names)) if index != time_index]
    named = [index for index in others if words_of(layout.names[index]) in (["date"], ["datum"])]
    dates = named or [index for index in others if looks_like_date(layout.first_cells(index)[0])]
    if len(dates) > 1:
        raise ValueError(
            f"line {layout.header_line}: {len(dates)} columns could be the date. {_listing(layout)} "
            "Name only the right one 'date', or join it to the time in one column."
        )
    return dates[0] if dates else None


def unit_size(lines: list[str], layout: Layout, index: int, quantity: Quantity, unit: str | None) -> float:
    """Return the seconds or amperes in one unit of a column. An explicit `unit` overrides the header."""
    name = layout.names[index]
    unit = unit or stated_unit(name, quantity)
    fix = f"Pass {quantity.name}_unit= as one of {', '.join(map(repr, quantity.sizes))}"
    fix += _MAP_FIX if quantity is CURRENT else ""
    if unit == "?":
        raise ValueError(
            f"line {layout.header_line}: column {name!r} is not in a known unit of {quantity.name}. {fix}."
        )
    if unit is not None:
        return quantity.sizes[unit]
    for number, line in enumerate(lines[: layout.data_line - 1], 1):
        if (number != layout.header_line) and (mentioned := _mentioned_unit(line, quantity)):
            raise ValueError(f"line {number}: this mentions {mentioned!r}, but the header states no unit. {fix}.")
    return 1.0


def _mentioned_unit(note: str, quantity: Quantity) -> str | None:
    """Find a unit other than seconds or amperes in a note. An amount, as in "a 5 min test", does not count."""
    for word in words_of(re.sub(r"\d\s*[^\W\d]+", "", note)):
        if len(word) > 1 and word not in ("us", "day") and quantity.sizes.get(quantity.spellings.get(word, ""), 1) != 1:
            return word
    match = _UNIT_IN_NOTE[quantity.name].search(note)
    return match[1] if match else None


def _check_time_is_whole(layout: Layout, index: int) -> None:
    """Refuse to take one part of a time that is spread over columns, as in "min,sec" or "day,time"."""
    bare = [other for other, name in enumerate(layout.names) if fold(name) in TIME.spellings]
    parts = [other for other in bare if other != index and fold(layout.names[other]) not in ("s", "h", "d")]
    if parts and (index in bare or ":" in layout.first_cells(index)[0]):
        raise ValueError(
            f"line {layout.header_line}: column {layout.names[parts[0]]!r} may hold a part of the time. "
            f"Join the parts in one column, or pass time_column={layout.names[index]!r} to use that alone."
        )


def _check_time_comes_first(notes: list[str]) -> None:
    """With no header the time is taken to come first, unless the notes list the current before it."""
    current_line = None
    for number, note in enumerate(notes, 1):
        for word in words_of(note):
            if word in TIME.words and current_line:
                raise ValueError(
                    f"line {current_line}: this names the current before the time, but is not a header that fits "
                    "the rows. Pass time_column= and current_column= as indices from 0."
                )
            if word in TIME.words or word in ("vs", "versus", "over", "against"):
                return
            if word in CURRENT.words:
                current_line = current_line or number


def _look_up(layout: Layout, key: object, option: str) -> int:
    width = len(layout.names)
    matches = []
    if isinstance(key, Integral) and not isinstance(key, bool):
        matches = [int(key) % width] if -width <= int(key) < width else []
    elif isinstance(key, str):
        for simplify in (str, fold, lambda name: fold(re.sub(r"[(\[].*", "", name))):
            matches = matches or [index for index, name in enumerate(layout.names) if simplify(name) == simplify(key)]
    if len(matches) != 1:
        raise ValueError(
            f"line {layout.header_line}: {option}={key!r} matches {len(matches)} columns. {_listing(layout)} "
            "Pass a name or an index that matches one; a garbled name needs encoding=."
        )
    return matches[0]


def _recognise(layout: Layout, quantity: Quantity, taken: Sequence[int | None], expected_width: int) -> int:
    free = [index for index in range(len(layout.names)) if index not in taken]
    if not any(layout.names):
        best = free[:1] if len(layout.names) == expected_width else []
    else:
        ratings = {index: plainness(layout.names[index], quantity) for index in free}
        ratings = {index: rating for index, rating in ratings.items() if rating and not _may_count_rows(layout, index)}
        top = max(ratings.values(), default=0)
        # Beside a measured current, a column of demands is as likely to be the one wanted.
        best = [
            index for index, rating in ratings.items() if rating == top or "demand" in words_of(layout.names[index])
        ]
    if len(best) == 1:
        return best[0]
    problem = f"{len(best)} columns could be" if best else "no column is plainly"
    other_fix = ", or dt= if the rows have no times" if quantity is TIME else ", and" + _MAP_FIX.removeprefix(", or")
    raise ValueError(
        f"line {layout.header_line}: {problem} the {quantity.name}. {_listing(layout)} "
        f"Pass {quantity.name}_column= with a name or an index{'' if best else other_fix}."
    )


def _may_count_rows(layout: Layout, index: int) -> bool:
    """Tell whether a column named "i" may be a row index, not a current."""
    if fold(layout.names[index]) != "i" or len(layout.names) == 1:
        return False
    cells = layout.first_cells(index)
    counts = any(cells == [str(first + row) for row in range(len(cells))] for first in (0, 1))
    return index == 0 or (counts and len(layout.names) > 2)


def _listing(layout: Layout) -> str:
    if not any(layout.names):
        return f"There is no header, and the columns are numbered 0 to {len(layout.names) - 1}."
    return f"The columns are {', '.join(f'{index}: {name!r}' for index, name in enumerate(layout.names))}."
