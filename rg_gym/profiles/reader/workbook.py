"""From a sheet of an .xlsx workbook to numbered lines, with a tab between cells."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from .cells import value_positions
from .layout import SAMPLE_LINES
from .text import MAX_BYTES, Line, check_length

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_MAX_EXPANSION = 100  # A sheet of measurements unpacks to about ten times its size.
_MAX_EXPANDED_BYTES = 10 * 2**20  # For all the parts that expand more than that.
_MAX_HELD_BYTES = 256 * 2**20  # For all but the sheets, which alone are read a row at a time.
_LAST_ROW = 2**20  # Of any sheet, in the .xlsx format.


def is_workbook(path: Path) -> bool:
    """Tell a workbook by its contents, whatever its name."""
    if not path.is_file():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def sheet_lines(path: Path, name: str | None) -> Generator[Line, None, None]:
    """Yield the rows that hold anything, of the sheet called `name` or of the only one with a table."""
    try:
        import openpyxl
    except ImportError:
        raise ImportError(f"Reading {path} needs openpyxl. Install rg_gym[xlsx], or save the sheet as CSV.") from None
    _check_unpacked_size(path)
    with path.open("rb") as file:
        try:
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                sheets = [sheet for sheet in book.worksheets if name in (None, sheet.title)]
                # Beside a table, a sheet of notes or an empty one is no rival.
                ranks = [_rank(sheet) if len(sheets) > 1 else 0 for sheet in sheets]
                tables = [sheet for sheet, rank in zip(sheets, ranks, strict=True) if rank == max(ranks)]
                if len(tables) == 1:
                    yield from _lines(tables[0])
                    return
                titles = ", ".join(repr(sheet.title) for sheet in tables or book.worksheets)
        except Exception as error:  # openpyxl passes on whatever its ZIP and XML readers raise.
            raise ValueError(f"the workbook is damaged or too large ({error}). Save it again, or as CSV.") from None
    raise ValueError(f"the table could be on any of these sheets. Pass sheet= as one of {titles}.")


def _check_unpacked_size(path: Path) -> None:
    """Judge by the sizes that the archive states, since `zipfile` unpacks no more than those."""
    with zipfile.ZipFile(path) as archive:
        parts = archive.infolist()
    size = sum(part.file_size for part in parts)
    expanded = sum(part.file_size for part in parts if part.file_size > _MAX_EXPANSION * part.compress_size)
    held = sum(part.file_size for part in parts if "worksheets/" not in part.filename)
    if size > MAX_BYTES or held > _MAX_HELD_BYTES or expanded > _MAX_EXPANDED_BYTES:
        raise ValueError(
            f"the workbook unpacks to {size / 2**20:,.0f} MiB. The limit is {MAX_BYTES / 2**30:g} GiB, "
            f"with {_MAX_HELD_BYTES / 2**20:g} MiB of texts and styles, "
            f"and {_MAX_EXPANSION} times the packed size. Save the sheet as CSV.",
        )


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
        if number > _LAST_ROW:
            raise ValueError(f"a sheet has more than {_LAST_ROW:,} rows")
        # A stray format can put thousands of empty cells in a row, and a million empty rows in a sheet.
        texts = row and {cell.column: text for cell in row if cell.value is not None and (text := _text(cell))}
        if texts:
            # A sheet leaves off the empty cells at the end of a row, which would look like a slip.
            width = max(width, *texts)
            text = "\t".join(texts.get(column, "") for column in range(1, max(texts) + 1))
            check_length(text, number)
            yield Line(number, text + "\t" * (width - max(texts)))


def _text(cell: ReadOnlyCell) -> str:
    if type(cell.value) not in (int, float):
        # Quotation marks, tabs and line ends would be taken for the table's own.
        return " ".join(str(cell.value).replace('"', "'").split())
    if "%" in cell.number_format:
        return f"{100 * cell.value:g}%"
    # A fourth decimal shows that the point in 152.125 does not separate thousands.
    return re.sub(r"\.\d{3}$", r"\g<0>0", repr(cell.value))
