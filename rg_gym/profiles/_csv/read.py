"""The reader's entry point."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from .._checks import Floats, demand_rows, interval, one_of, positive
from .._profile import Profile
from .._table import INTERPOLATIONS, Interpolation, from_array, from_zero, timed_table
from .columns import choose_columns, date_column, unit_size
from .layout import Layout, find_layout, read_columns
from .names import CURRENT, TIME, leading_clock_unit, stated_unit
from .numbers import detect_decimal, parse_numbers
from .text import Column, read_lines
from .timestamps import DATE_ORDERS, looks_like_timestamp, parse_timestamps


def from_csv(
    path: str | os.PathLike[str],
    *,
    time_column: str | int | None = None,
    current_column: str | int | Sequence[str | int] | None = None,
    time_unit: str | None = None,
    current_unit: str | None = None,
    dt: float | None = None,
    interpolation: Interpolation = "hold",
    map_to: tuple[float, float] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
) -> Profile:
    r"""Read a profile from a delimited text file of up to 256 MiB.

    The profile starts at the first row's time and ends at the last row's. What an option leaves open is taken
    from the file where the file makes it plain; otherwise the error names the option to pass.

    Args:
        path: The file.
        time_column: The name, or index from 0, of the column of times or timestamps.
        current_column: The name or index of the column of demands, or a list of them for several references.
        time_unit: "ns", "us", "ms", "s", "min", "h" or "d". It overrides the header; with neither, seconds.
            For times like 01:30, the unit of the first field.
        current_unit: "uA", "mA", "A" or "kA". It overrides the header; with neither, amperes.
        dt: Seconds that each row lasts, in place of a time column.
        interpolation: "hold" keeps a demand until the next row; "linear" joins the rows with straight lines.
        map_to: The demands onto which a column's lowest and highest values are mapped, linearly.
        encoding: The text encoding, such as "cp1251".
        delimiter: The character between cells. A space stands for any run of white space.
        decimal: The decimal mark. The other mark may then separate thousands.
        date_order: The order of day, month and year in dates such as 01/02/2024.

    Raises:
        ValueError: The file is ambiguous or faulty. The message names the line and the fix.
        OSError: The file cannot be opened.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "load.csv")
        ...     _ = path.write_text("Time (ms);Current (A)\n0;150,5\n500;200\n2000;200\n")
        ...     profile = from_csv(path)
        >>> profile.duration, profile(0.4), profile(0.5)
        (2.0, 150.5, 200.0)
    """
    one_of("interpolation", interpolation, INTERPOLATIONS)
    for option, value, choices in (
        ("time_unit", time_unit, tuple(TIME.sizes)),
        ("current_unit", current_unit, tuple(CURRENT.sizes)),
        ("decimal", decimal, (".", ",")),
        ("date_order", date_order, DATE_ORDERS),
    ):
        if value is not None:
            one_of(option, value, choices)
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, such as ',', ';', '\\t' or ' ', not {delimiter!r}.")
    if dt is not None and (time_column is not None or time_unit is not None):
        raise ValueError("dt= is in seconds and replaces the time column. Drop it, or time_column= and time_unit=.")
    if map_to is not None and current_unit is not None:
        raise ValueError("map_to= sets the range whatever the unit. Drop it, or current_unit=.")
    dt = None if dt is None else positive("dt", dt)
    map_to = None if map_to is None else interval("map_to", map_to)

    try:
        lines = read_lines(Path(path).expanduser(), encoding)
        layout = find_layout(lines, delimiter)
        time_index, indices = choose_columns(lines, layout, time_column, current_column, timed=dt is None)
        columns = read_columns(lines, layout, indices if time_index is None else [*indices, time_index])
        mark = decimal or detect_decimal([c for c in columns if not _holds_timestamps(c)], layout.delimiter)
        demands = [
            _stretch(column, parse_numbers(column, mark), map_to)
            if map_to
            else _convert(parse_numbers(column, mark), unit_size(lines, layout, index, CURRENT, current_unit))
            for index, column in zip(indices, columns, strict=False)
        ]
        values = demand_rows(np.column_stack(demands))
        if time_index is None:
            return from_array(values, dt, interpolation=interpolation)
        times = columns[-1]
        if _holds_timestamps(times):
            seconds = _stamped_seconds(lines, layout, time_index, times, time_unit, date_order)
        else:
            numbers = parse_numbers(times, mark)
            if not (time_unit or stated_unit(layout.names[time_index], TIME)):
                _check_could_be_seconds(times, numbers)
            seconds = _convert(from_zero(numbers), unit_size(lines, layout, time_index, TIME, time_unit))
        return timed_table(seconds, values, interpolation, lambda row: f"line {times.lines[row]}")
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _holds_timestamps(column: Column) -> bool:
    return ":" in column.cells[0] or looks_like_timestamp(column.cells[0])


def _stamped_seconds(
    lines: list[str], layout: Layout, index: int, times: Column, unit: str | None, date_order: str | None
) -> Floats:
    if times.cells[0].partition(":")[0].isdigit() and (date_index := date_column(layout, index)) is not None:
        (dates,) = read_columns(lines, layout, [date_index])
        stamps = [f"{date} {time}" for date, time in zip(dates.cells, times.cells, strict=True)]
        times = Column(f"{dates.name} with {times.name}", stamps, times.lines)
    return parse_timestamps(times, date_order, unit or leading_clock_unit(layout.names[index]))


def _check_could_be_seconds(column: Column, numbers: Floats) -> None:
    """Refuse times with no unit that look like a count of something else since a calendar epoch."""
    if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?", column.cells[0]):
        raise column.error(0, "may be a date. Write it like 2024-03-01 12:00:05, or pass time_unit= if it is a count.")
    if numbers[0] > 1e10:
        raise column.error(0, "is too large for a Unix time in seconds. Pass time_unit=, such as 'ms'.")
    if 30_000 < numbers[0] < 60_000 and 0 < numbers[-1] - numbers[0] < len(numbers) - 1:
        raise column.error(0, "may be a spreadsheet's count of days. Pass time_unit='d' or time_unit='s'.")


def _convert(numbers: Floats, size: float) -> Floats:
    # Dividing by 1000 is correctly rounded; multiplying by 0.001 is not.
    with np.errstate(over="ignore"):  # Infinities are refused later.
        return numbers * size if size >= 1 else numbers / round(1 / size)


def _stretch(column: Column, numbers: Floats, onto: tuple[float, float]) -> Floats:
    if numbers.min() == numbers.max():
        raise column.error(0, "never changes, so there is no range to map. Pass another column, or drop map_to=.")
    return np.interp(numbers, (numbers.min(), numbers.max()), onto)
