"""From the bytes of a file to lines, and from lines to cells."""

import codecs
import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

MAX_BYTES = 256 * 2**20

_COMMENT_MARKS = ("#", "%", "//", "```")
_ERROR_CELL = re.compile(r"\s*#(N/A|NV\b|[A-Z/0]+[!?]|#{3,}[,;\t])")

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
)
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"

# Between spaces, a quoted text, a date with its time, and a name with its unit each stay one cell.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|((?:\d+[-/.]\w+[-/.]\d+ +(?=\d+:)|date +(?=time\b))?\S+(?: +(?:[AP]M\b|\(.*?\)|\[.*?\]))?)', re.I
)


@dataclass(frozen=True)
class Column:
    """The cells of one column, and the line of the file that each is on."""

    name: str
    cells: list[str]
    lines: list[int]

    def error(self, row: int, problem: str) -> ValueError:
        """Return an error that names a cell and then states its `problem`."""
        cell = self.cells[row]
        return ValueError(f"line {self.lines[row]}: {cell[:60]!r} in column {self.name} {problem}")


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """Return the lines of a file, whatever its encoding and line ends."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"the file is over the limit of {MAX_BYTES / 2**20:g} MiB. "
            "Drop the columns that are not needed, or load it yourself and use from_array."
        )
    if data.startswith(_ARCHIVE_SIGNATURES):
        raise ValueError("this is a workbook or an archive, not text. Save or unpack it as CSV.")
    text = _decode(data, encoding)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line}: this holds a NUL byte. Remove it, save the file as CSV, or pass encoding=.")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return re.sub(r"\r\r\n|\r\n?", "\n", text).split("\n")


def _decode(data: bytes, encoding: str | None) -> str:
    stated = encoding or _marked_encoding(data)
    try:
        return data.decode(stated or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Pass a codec name such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if stated is None:
            # Code pages agree on digits and separators, so the wrong one can garble a name but not a number.
            return data.decode("cp1252", errors="replace")
        line = data[: error.start].decode(stated, errors="replace").count("\n") + 1
        raise ValueError(f"line {line}: this is not valid {stated}. Pass the file's encoding=.") from None


def _marked_encoding(data: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(marks):
            return encoding
    # In UTF-16 without a mark, every other byte of digits and separators is zero.
    start = data[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def split_rows(lines: list[str], delimiter: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each row from `first_line` on, skipping comments and empty rows."""
    remaining = ("\n" if is_comment(line) else line + "\n" for line in lines[first_line - 1 :])
    if delimiter == " ":
        for number, line in enumerate(remaining, first_line):
            if cells := split_line(line, delimiter):
                yield number, cells
        return
    reader = csv.reader(remaining, delimiter=delimiter, skipinitialspace=True)
    number = first_line
    try:
        for cells in reader:
            joined = "".join(cells)
            if "\n" in joined:
                _check_quotes(lines[number - 1 : first_line - 1 + reader.line_num], delimiter)
            if joined.strip():
                yield number, cells
            number = first_line + reader.line_num
    except csv.Error:
        raise ValueError(f"line {number}: a quoted cell is not closed. Add or remove a quotation mark.") from None


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the trimmed cells of one line."""
    if delimiter != " ":
        cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True), [])
        return [cell.strip() for cell in cells]
    return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]


def is_comment(line: str) -> bool:
    """Tell a comment from data. A spreadsheet's #N/A or #REF! is a gap in the data."""
    return line.lstrip().startswith(_COMMENT_MARKS) and not _ERROR_CELL.match(line)


def _check_quotes(lines: list[str], delimiter: str) -> None:
    """Raise csv.Error if a cell spans these lines because of a stray quotation mark, which would swallow rows."""
    list(csv.reader((line.strip() for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True))
