"""A sheet of an .xlsx workbook, as the lines of a table with tabs."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from .layout import SAMPLE_LINES
from .text import Line
from .values import value_positions

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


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
