"""From the numbers in a column to seconds or amperes."""

import numpy as np

from .._checks import Floats
from .choice import NOT_CURRENT_FIX, unit_column
from .names import CURRENT, TIME, Quantity, fold, rate, stated_unit
from .notes import names_current, names_foreign, names_other, other_unit
from .options import Options
from .rows import Table


def unit_size(table: Table, index: int, quantity: Quantity, options: Options) -> float | Floats:
    """Return the seconds or amperes in one unit of a column, or in that of each of its rows."""
    name = table.layout.names[index]
    unit = options.time_unit if quantity is TIME else options.current_unit
    unit = unit or stated_unit(name, quantity)
    if unit in quantity.sizes:
        return quantity.sizes[unit]
    fix = f"Pass {quantity.name}_unit= as one of {', '.join(map(repr, quantity.sizes))}."
    # A factor for a chosen column converts it from any unit, but -1 only turns it over.
    converted = quantity is CURRENT and options.current_column is not None and abs(options.scale or 1) != 1
    if quantity is CURRENT:
        fix += f" {NOT_CURRENT_FIX}"
    if unit == "?" and converted:
        return 1.0
    if unit == "?":
        raise table.layout.error(f"column {name!r} is not in a known unit of {quantity.name}. {fix}")
    if (beside := unit_column(table.layout, index)) is not None:
        units = table.columns[beside]
        sizes = {cell: quantity.sizes.get(quantity.spellings.get(fold(cell), ""), 0) for cell in set(units)}
        row_sizes = np.fromiter((sizes[cell] for cell in units), float)
        if row_sizes.all():
            return row_sizes
        if not converted:
            raise units.error(int(row_sizes.argmin()), f"is not a known unit of {quantity.name}. {fix}")
    for note in table.notes:
        mentioned = other_unit(note, quantity)
        if mentioned and not (converted and mentioned not in CURRENT.spellings):
            raise note.error(f"mentions {mentioned!r}, but the header states no unit. {fix}")
    if quantity is CURRENT and not converted:
        _check_nothing_says_otherwise(table, name, options)
    return 1.0


def convert(numbers: Floats, size: float | Floats) -> Floats:
    """Multiply by the size of a unit."""
    # Dividing by 1000 is correctly rounded; multiplying by 0.001 is not.
    with np.errstate(over="ignore"):  # Infinities are refused later.
        return numbers * np.maximum(size, 1) / np.maximum(np.round(1 / size), 1)


def _check_nothing_says_otherwise(table: Table, name: str, options: Options) -> None:
    """Refuse to take a column for a current, unless it is called one, when a note names something else."""
    is_the_only_subject = len(table.layout.names) <= 2 or not name
    if not is_the_only_subject or (rate(name, CURRENT) and "demand" not in fold(name)):
        return
    chosen = options.current_column is not None
    if chosen and any(map(names_current, table.notes)) and len(table.layout.names) > 2:
        return
    objects = names_foreign if chosen or name else names_other
    # The nearest note is the likeliest header.
    for note in sorted(table.notes, key=lambda note: abs(note.number - table.layout.data_line)):
        if objects(note):
            raise note.error(
                "may say that the table holds something other than current. If it does hold "
                f"amperes, pass current_unit='A'. {NOT_CURRENT_FIX}"
            )
