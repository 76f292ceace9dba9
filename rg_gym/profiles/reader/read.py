"""`from_csv`: the reader's entry point, for text files and for sheets of .xlsx workbooks."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np

from ..profile import Interpolation, Profile, demand_rows, from_array, interval, timed_table
from .columns import Options, choose_columns, clock_columns, date_column, unit_column
from .convert import read_demands
from .layout import find_layout, has_quoted_lines, read_sample, unquoted
from .rows import read_table
from .text import Line, text_lines
from .times import read_times
from .workbook import is_workbook, sheet_lines


def from_csv(
    path: str | os.PathLike[str],
    *,
    time_column: str | int | None = None,
    column: str | int | Sequence[str | int] | None = None,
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
    scale: float | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
) -> Profile:
    r"""Read a profile from a table in a text file or an .xlsx workbook.

    The profile starts at the first row's time and ends at the last row's. What an option leaves
    open is taken from the file where the file makes it plain; otherwise the error names the option
    to pass.

    Args:
        path: The file.
        time_column: The name, or index from 0, of the column of times or timestamps.
        column: The name or index of the column of demands, or a list of them for several references. It may hold
            any quantity. A current is converted to amperes, and anything else is taken as it is written.
        current_column: The same for demands that must be currents, so that a column in another unit is refused.
        time_unit: "ns", "us", "ms", "s", "min", "h" or "d". It overrides the header; with neither,
            seconds. For times like 01:30, the unit of the first field. "hhmmss" reads 93005 as
            09:30:05, and "hhmm" reads 930 as 09:30. If the file also has a clock, the unit is checked against it.
        current_unit: "nA", "uA", "mA", "A" or "kA". It overrides the header; with neither, amperes.
        dt: Seconds that each row lasts, in place of a time column.
        interpolation: "hold" keeps a demand until the next row; "linear" joins the rows with
            straight lines.
        map_to: The demands onto which a column's lowest and highest values are mapped, linearly.
        encoding: The text encoding, such as "cp1251".
        delimiter: The character between cells, or "tab". A space stands for any run of white space.
        decimal: The decimal mark. The other mark may then separate thousands.
        date_order: The order of day, month and year in dates such as 01/02/2024.
        scale: A factor on the demands, applied after their unit and before `map_to`. -1 turns over
            a log whose discharge is negative. With `current_column`, any other factor also converts
            a column that is not in a unit of current.
        header_line: The line, or the row of a sheet, that names the columns, counted from 1.
        sheet: The name of the sheet, in a workbook that holds several tables.

    Returns:
        A profile that holds the rows, and no longer needs the file.

    Raises:
        ValueError: The file is ambiguous, faulty or over a limit on size. The message names the line and the fix.
        OSError: The file cannot be opened.
        ImportError: The file is a workbook, and the extra `xlsx` is not installed.

    Warns:
        GovernorWarning: The last line was cut off, or a sign or a comma may have been misread.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "load.csv")
        ...     _ = path.write_text("Time (ms);Current (A)\n0;150,5\n500;200\n2000;200\n")
        ...     profile = from_csv(path)
        >>> profile.duration, profile(0.4), profile(0.5)
        (2.0, 150.5, 200.0)
    """
    file = Path(path).expanduser()
    workbook = is_workbook(file)
    if workbook or delimiter in ("tab", r"\t"):  # A tab is hard to type in a shell.
        delimiter = "\t"
    if map_to is not None:
        map_to = interval("map_to", map_to, "To turn a column over, pass scale=-1.")
    options = Options(
        time_column=time_column,
        column=column,
        current_column=current_column,
        time_unit=time_unit,
        current_unit=current_unit,
        dt=dt,
        interpolation=interpolation,
        map_to=map_to,
        delimiter=delimiter,
        decimal=decimal,
        date_order=date_order,
        scale=scale,
        header_line=header_line,
    )
    try:
        if sheet is not None and not workbook:
            raise ValueError("this is not an .xlsx workbook. Drop sheet=.")
        with closing(sheet_lines(file, sheet) if workbook else text_lines(file, encoding)) as lines:
            return _read(lines, options)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _read(lines: Iterator[Line], options: Options) -> Profile:
    sample = read_sample(lines, options.header_line)
    if has_quoted_lines(sample):
        sample = [unquoted(line) for line in sample]
        lines = map(unquoted, lines)
    layout = find_layout(sample, options.delimiter, options.header_line)

    times, currents = choose_columns(layout, options)
    dates = [date_column(layout, index) for index in times]
    units = [unit_column(layout, index) for index in (*times, *currents)]
    wanted = {index for index in (*times, *currents, *dates, *units) if index is not None}
    clocks = clock_columns(layout, times, currents)
    rows = chain((line for line in sample if line.number >= layout.data_line), lines)
    table = read_table(rows, layout, wanted, clocks, options.decimal)

    clock = read_times(table, times, currents, options) if times else None
    decimal = table.decimal([*currents, clock.index] if clock else currents)
    columns = [read_demands(table, index, decimal, options) for index in currents]
    demands = demand_rows(np.column_stack(columns))

    if clock is None:
        return from_array(demands, options.dt, interpolation=options.interpolation)
    line_numbers = table.columns[clock.index].lines
    return timed_table(
        clock.seconds,
        demands,
        options.interpolation,
        lambda row: f"line {line_numbers[row]}",
    )
