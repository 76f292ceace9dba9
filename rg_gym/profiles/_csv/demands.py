"""The demand in each row: converted to amperes, scaled, or stretched onto a range."""

import warnings

import numpy as np

from .._checks import Floats
from .column import Column
from .names import CURRENT, rate
from .numbers import parse_numbers
from .options import Options
from .rows import Table
from .units import convert, unit_size

_OVERLOAD = 9.9e37  # What instruments that follow SCPI write for a reading out of range.


def read_demands(table: Table, index: int, decimal: str, options: Options) -> Floats:
    """Return the demands in one column."""
    column = table.columns[index]
    numbers = parse_numbers(column, decimal)
    overloads = np.flatnonzero(np.abs(numbers) >= _OVERLOAD)
    if overloads.size:
        raise column.error(int(overloads[0]), "marks an overload. Correct it, or delete the row.")
    if options.map_to is None:
        numbers = convert(numbers, unit_size(table, index, CURRENT, options))
    if options.scale is not None:
        numbers = numbers * float(options.scale) + 0.0  # Adding turns -0.0 into 0.0.
    if options.map_to is None:
        return numbers
    if numbers.min() == numbers.max():
        raise column.error(
            0,
            "never changes, so there is no range to map. Pass another column, or drop map_to=.",
        )
    if options.scale is None and numbers.mean() < 0:
        _question_sign(column, numbers, is_current=bool(rate(table.layout.names[index], CURRENT)))
    return np.interp(numbers, (numbers.min(), numbers.max()), options.map_to)


def _question_sign(column: Column, numbers: Floats, is_current: bool) -> None:
    """Mapping a log whose discharge is negative would turn its heaviest load into the lightest."""
    doubt = column.error(
        int(numbers.argmin()),
        "is negative, and maps to the lowest demand. If discharge is negative in this file, "
        "pass scale=-1 to turn it over; if not, pass scale=1.",
    )
    if is_current and numbers.max() <= 0:
        raise doubt
    warnings.warn(str(doubt), stacklevel=2)
