"""From a file to numbered lines, and from a line to cells."""

import codecs
import csv
import io
import re
from collections.abc import Generator
from functools import partial
from pathlib import Path
from typing import NamedTuple

MAX_BYTES = 2 * 2**30
MAX_LINE_LENGTH = 1_000_000  # In characters.
DELIMITERS = ("\t", ";", "|", ",", " ")  # Of two that fit alike, the earlier wins.

_BINARY_FORMATS = {
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x89HDF|CDF[\x01\x02]": "an HDF5 or NetCDF file",
    rb"\xd0\xcf\x11\xe0": "an old (.xls) or encrypted Excel workbook",
    rb"PK\x03\x04": "a ZIP archive, such as .npz, or a workbook other than .xlsx, such as .ods",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf": "a compressed archive (gzip, bzip2, xz or 7z)",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"PAR1\x15|ARROW1\0": "a Parquet or Arrow file",
    rb"TDSm": "a TDMS file",
    rb"MDF {5}": "an ASAM MDF file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"%PDF-": "a PDF document",
}
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_UNDECODED = re.compile("[\udc80-\udcff]")
# A spreadsheet's #N/A or #REF! is a gap in the data, not a comment.
_COMMENT = re.compile(r"\s*(?:%|//|```|#(?!N/A|NV\b|[A-Z/0]+[!?]|#{3,}[,;\t]))")
# Between spaces, a quoted text, a date with its time, and a name with its unit each stay one cell.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|((?:(?:\d+[-/.]\w+[-/.]\d+|\d+d) +(?=\d+:)|date +(?=time\b))?'
    r"\S+(?: +(?:[AP]M\b|\(.{0,100}?\)|\[.{0,100}?\]|/ ?[^\W\d]\S*))?)",
    re.I,
)


class Line(NamedTuple):
    """A line without its end, numbered from 1."""

    number: int
    text: str
    has_end: bool = True  # Only the last line can lack one. It may then have been cut off.

    @property
    def quoted(self) -> str:
        """The text, cut to a length that suits a message."""
        return repr(self.text.strip()[:120])

    def error(self, problem: str) -> ValueError:
        """Return an error that quotes the line and then states its `problem`."""
        return ValueError(f"line {self.number}: {self.quoted} {problem}")


def text_lines(path: Path, encoding: str | None) -> Generator[Line, None, None]:
    """Yield the lines of a file one at a time, whatever its encoding and line ends."""
    with path.open("rb") as file:
        start = file.peek()
        _check_is_text(path, start)
        stated = encoding or _marked_encoding(start)
        number = 0
        previous = ""
        try:
            with io.TextIOWrapper(file, stated or "utf-8", "surrogateescape", newline="") as decoded:
                # Reading stops just past the limit, so that a line of any length is refused at once.
                for text in iter(partial(decoded.readline, MAX_LINE_LENGTH + len("\r\n")), ""):
                    # Python's csv module on Windows can end each line with \r\r\n.
                    if text != "\r\n" or not previous.endswith("\r"):
                        number += 1
                        yield Line(number, _cleaned(text, number, stated), text[-1] in "\r\n")
                    previous = text
        except LookupError:
            raise ValueError(f"encoding={encoding!r} is unknown. Pass a name such as 'cp1252'.") from None
        except UnicodeError:
            raise ValueError(f"this is not valid {stated}. Pass the file's encoding=.") from None


def split_line(text: str, delimiter: str) -> list[str]:
    """Return the trimmed cells of one line. A space stands for any run of white space."""
    if delimiter == " ":
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(text)]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # A cell is too long for the csv module, as when the delimiter is not the file's.
        cells = text.split(delimiter)
    return [cell.strip() for cell in cells]


def check_length(text: str, number: int) -> None:
    """Refuse a line that is over the limit."""
    if len(text.rstrip("\r\n")) > MAX_LINE_LENGTH:
        raise ValueError(
            f"line {number}: this is longer than the limit of {MAX_LINE_LENGTH:,} characters. "
            "Write one row on each line, drop the columns that are not needed, or use from_array.",
        )


def is_blank(text: str) -> bool:
    """Tell whether a line holds nothing but delimiters."""
    return not text.strip(' \t,;|"')


def is_comment(text: str) -> bool:
    """Tell a comment from data."""
    return _COMMENT.match(text) is not None


def _check_is_text(path: Path, start: bytes) -> None:
    kinds = [kind for signature, kind in _BINARY_FORMATS.items() if re.match(signature, start)]
    if path.suffix.lower() == ".mat" and b"\0" in start:
        kinds.append("a MATLAB file")  # Version 4 has no signature.
    if kinds:
        raise ValueError(
            f"this is {kinds[0]}, not text. Export or unpack the table as CSV or .xlsx, "
            "or load it yourself and use from_array.",
        )
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"the file is over the limit of {MAX_BYTES / 2**30:g} GiB. "
            "Drop the columns that are not needed, or load it yourself and use from_array.",
        )


def _marked_encoding(start: bytes) -> str | None:
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return encoding
    # In UTF-16 without a mark, every other byte of digits and separators is zero.
    odd_zeros_over_even = start[1::2].count(0) - start[0::2].count(0)
    if abs(odd_zeros_over_even) > len(start) / 8:
        return "utf-16-le" if odd_zeros_over_even > 0 else "utf-16-be"
    return None


def _cleaned(text: str, number: int, stated_encoding: str | None) -> str:
    if len(text) > MAX_LINE_LENGTH:  # Saves a call for each ordinary line.
        check_length(text, number)
    text = text.rstrip("\0")  # A logger that loses power can leave the rest of its last block empty.
    if "\0" in text:
        raise ValueError(
            f"line {number}: this holds a NUL byte, as binary files do. "
            "Remove it, export the table as CSV, or pass encoding=.",
        )
    if not text.isascii():
        if _UNDECODED.search(text):
            if stated_encoding:
                raise ValueError(f"line {number}: this is not valid {stated_encoding}. Pass the file's encoding=.")
            # Code pages agree on digits and separators: the wrong one garbles names, not numbers.
            text = text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        text = text.translate(_INVISIBLE)
    if '="' in text:  # ="00:01:30" keeps a spreadsheet from converting the cell.
        text = re.sub(r'(?<![^,;\t])=(?="[^"]*")', "", text)
    return text.strip("\r\n\x1a")
