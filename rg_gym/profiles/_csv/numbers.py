"""Numbers with a decimal point or comma, and perhaps thousands separators."""

import math
import re
from contextlib import suppress

import numpy as np

from .._checks import Floats
from .column import Column

_EXPONENT = r"(?:(?:[eE][-+−]?|D[-+])\d+)?"  # Fortran writes D.
_LOOKS_NUMERIC = re.compile(rf"[-+−]?[.,]?\d(?:[\d.,'’\u00a0\u202f]*\d)?\.?{_EXPONENT}")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}'’ \u00a0\u202f]\d{{3}})+|\d+)"
    return re.compile(rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("−D", "-e", ",'’ \u00a0\u202f"),
    ",": str.maketrans("−D,", "-e.", ".'’ \u00a0\u202f"),
}
_NOT_PLAIN = {mark: re.compile(rf"[^-+0-9eE\n{mark}]") for mark in ".,"}


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell could be a number under either decimal mark."""
    return _LOOKS_NUMERIC.fullmatch(cell) is not None


def detect_decimal(columns: list[Column], delimiter: str) -> str:
    """Return the decimal mark, as shown by the first cell that can be read in only one way."""
    doubt = None
    for column in columns:
        if "." not in column.text and "," not in column.text:
            continue
        # Points that group thousands come with semicolons, or leave small numbers without one.
        some_lack_a_point = column.text.count(".") != len(column.lines)
        points_may_group = delimiter == ";" or (delimiter != "," and some_lack_a_point)
        for row, cell in enumerate(column):
            if "." in cell or "," in cell:
                marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(cell)]
                if len(marks) == 1:
                    return marks[0]
                if marks and doubt is None and ("," in cell or points_may_group):
                    doubt = column.error(
                        row,
                        "may hold decimals or thousands. Pass decimal='.' or decimal=','.",
                    )
    if doubt:
        raise doubt
    return "."


def parse_numbers(column: Column, decimal: str) -> Floats:
    """Return the finite numbers in a column."""
    if not _NOT_PLAIN[decimal].search(column.text):
        with suppress(ValueError):  # The slow path finds the line at fault.
            numbers = np.fromiter((float(cell.replace(",", ".")) for cell in column), float)
            if np.isfinite(numbers).all():
                return numbers
    return np.fromiter(
        (_parse_cell(column, row, cell, decimal) for row, cell in enumerate(column)),
        float,
    )


def _parse_cell(column: Column, row: int, cell: str, decimal: str) -> float:
    if _NUMBER[decimal].fullmatch(cell):
        number = float(cell.translate(_TO_PYTHON[decimal]))
        if math.isfinite(number):
            return number
    elif any(number.fullmatch(cell) for number in _NUMBER.values()):
        raise column.error(
            row,
            f"does not have the decimal mark {decimal!r}. Use one mark throughout, or set decimal=.",
        )
    raise column.error(
        row,
        "is not a finite number. Write a plain number with no unit, or delete the row.",
    )
