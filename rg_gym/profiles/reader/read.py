"""`from_csv`: the reader's entry point, for text files and for sheets of .xlsx workbooks."""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..profile import Interpolation, Profile, demand_rows, from_array, interval, timed_table
from .cells import value_positions
from .columns import Options, choose_columns, date_column, unit_column
from .convert import read_demands, read_times
from .layout import SAMPLE_LINES, find_layout, read_sample
from .rows import read_table
from .text import Line, text_lines

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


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
            09:30:05.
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

    Raises:
        ValueError: The file is ambiguous or faulty. The message names the line and the fix.
        OSError: The file cannot be opened.
        ImportError: The file is a workbook, and the extra `xlsx` is not installed.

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
        if workbook:
            return _read(sheet_lines(file, sheet), options)
        if sheet is not None:
            raise ValueError("this is not an .xlsx workbook. Drop sheet=.")
        return _read(text_lines(file, encoding), options)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _read(lines: Iterator[Line], options: Options) -> Profile:
    sample = read_sample(lines, options.header_line)
    layout = find_layout(sample, options.delimiter, options.header_line)

    times, currents = choose_columns(layout, options)
    dates = [date_column(layout, index) for index in times]
    units = [unit_column(layout, index) for index in (*times, *currents)]
    wanted = {index for index in (*times, *currents, *dates, *units) if index is not None}
    rows = chain(sample[layout.data_line - 1 :], lines)
    table = read_table(rows, layout, wanted, options.decimal)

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


def is_workbook(path: Path) -> bool:
    """Tell a workbook by its contents, whatever its name."""
    try:
        return path.is_file() and zipfile.Path(path, "xl/workbook.xml").exists()
    except zipfile.BadZipFile:
        return False


def sheet_lines(path: Path, name: str | None) -> Iterator[Line]:
    """Yield the rows of the sheet called `name`, or of the only one that holds a table."""
    try:
        import openpyxl
    except ImportError:
        raise ImportError(
            f"Reading {path} needs openpyxl. Install rg_gym[xlsx], or save the sheet as CSV.",
        ) from None
    with path.open("rb") as file:
        try:
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                sheets = [sheet for sheet in book.worksheets if name in (None, sheet.title)]
                # Beside a table, a sheet of notes or an empty one is no rival.
                ranks = [_rank(sheet) for sheet in sheets]
                tables = [sheet for sheet, rank in zip(sheets, ranks, strict=True) if rank == max(ranks)]
                if len(tables) == 1:
                    yield from _lines(tables[0])
                    return
                titles = ", ".join(repr(sheet.title) for sheet in tables or book.worksheets)
        except Exception as error:  # openpyxl passes on whatever its ZIP and XML readers raise.
            raise ValueError(
                f"the workbook is damaged ({error}). Save it again, or as CSV.",
            ) from None
    raise ValueError(f"the table could be on any of these sheets. Pass sheet= as one of {titles}.")


def _rank(sheet: ReadOnlyWorksheet) -> int:
    """Return 2 if at least two rows hold several values, 1 if they hold one, and otherwise 0."""
    lines = islice(_lines(sheet), SAMPLE_LINES)
    counts = sorted(len(value_positions(line.text.split("\t"))) for line in lines)
    *_, second_fullest, _ = [0, 0, *counts]
    return min(second_fullest, 2)


def _lines(sheet: ReadOnlyWorksheet) -> Iterator[Line]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table short.
    width = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        # A sheet leaves off the empty cells at the end of a row, which would look like a slip.
        width = max(width, len(row))
        yield Line(number, "\t".join(map(_text, row)) + "\t" * (width - len(row)))


def _text(cell: ReadOnlyCell) -> str:
    if cell.value is None:
        return ""
    if type(cell.value) not in (int, float):
        # Quotation marks, tabs and line ends would be taken for the table's own.
        return " ".join(str(cell.value).replace('"', "'").split())
    if "%" in cell.number_format:
        return f"{100 * cell.value:g}%"
    # A fourth decimal shows that the point in 152.125 does not separate thousands.
    return re.sub(r"\.\d{3}$", r"\g<0>0", repr(cell.value))
