"""The unit of a column, and its demands: in amperes if they are currents, then scaled and mapped."""

import warnings
from collections.abc import Callable

import numpy as np

from ...checks import GovernorWarning
from ..profile import Floats
from .cells import Column, parse_numbers
from .columns import NOT_CURRENT_FIX, Options, unit_column
from .names import (
    CURRENT,
    TIME,
    UNKNOWN_UNIT,
    Quantity,
    current_not_in_amperes,
    fold,
    foreign_subject,
    names_current,
    other_subject,
    other_unit,
    rate,
    stated_unit,
)
from .rows import Table
from .text import Line

_OVERLOAD = 9.9e37  # What instruments that follow SCPI write for a reading out of range.


def unit_size(table: Table, index: int, quantity: Quantity, options: Options) -> float | Floats:
    """Return the seconds or amperes in one unit of a column, or in that of each of its rows."""
    name = table.layout.names[index]
    requested = options.time_unit if quantity is TIME else options.current_unit
    if quantity is CURRENT and options.column is not None and not (requested or rate(name, CURRENT)):
        return 1.0
    unit = requested or stated_unit(name, quantity)
    if unit in quantity.sizes:
        return quantity.sizes[unit]
    converted = quantity is CURRENT and options.takes_any_unit
    if unit == UNKNOWN_UNIT:
        if converted:
            return 1.0
        raise table.layout.error(f"column {name!r} is not in a known unit of {quantity.name}. {_fix(quantity)}")
    if (beside := unit_column(table.layout, index)) is not None:
        units = table.columns[beside]
        stated = {cell: stated_unit(cell, quantity) or UNKNOWN_UNIT for cell in set(units)}
        row_sizes = np.fromiter((quantity.sizes.get(stated[cell], 0) for cell in units), float)
        if row_sizes.all():
            return row_sizes
        if not converted:
            raise units.error(int(row_sizes.argmin()), f"is not a known unit of {quantity.name}. {_fix(quantity)}")
    _check_notes(table, quantity, lambda note: other_unit(note, quantity))
    if quantity is CURRENT and not converted:
        _check_is_current(table, name, chosen=options.chosen_columns is not None)
    return 1.0


def convert(numbers: Floats, size: float | Floats) -> Floats:
    """Multiply by the size of a unit."""
    # Dividing by 1000 is correctly rounded; multiplying by 0.001 is not.
    multiplier = np.maximum(size, 1)
    divisor = np.maximum(np.round(1 / size), 1)
    with np.errstate(over="ignore"):  # Infinities are refused later.
        return numbers * multiplier / divisor


def _check_is_current(table: Table, name: str, chosen: bool) -> None:
    """Refuse to take a column with no unit for amperes when a note says otherwise."""
    _check_notes(table, CURRENT, current_not_in_amperes)
    if rate(name, CURRENT) and "demand" not in fold(name):
        return
    # In a wider table, a note on something else may be about another column.
    if len(table.layout.names) > 2 and (name or any(map(names_current, table.notes))):
        return
    _check_notes(table, CURRENT, foreign_subject if chosen or name else other_subject)


def _check_notes(table: Table, quantity: Quantity, find: Callable[[Line], str | None]) -> None:
    # The nearest note is the likeliest header.
    for note in sorted(table.notes, key=lambda note: abs(note.number - table.layout.data_line)):
        if mentioned := find(note):
            raise note.error(
                f"mentions {mentioned!r}, and no header states the unit of the {quantity.name}. {_fix(quantity)}",
            )


def _fix(quantity: Quantity) -> str:
    option = f"{quantity.name}_unit= as one of {', '.join(map(repr, quantity.sizes))}"
    if quantity is TIME:
        return f"Pass {option}."
    return f"For currents, pass {option}. {NOT_CURRENT_FIX}"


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
        raise column.error(0, "never changes, so there is no range to map. Pass another column, or drop map_to=.")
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
    warnings.warn(str(doubt), GovernorWarning, stacklevel=2)
