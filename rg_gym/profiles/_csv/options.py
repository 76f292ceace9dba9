"""The options of `from_csv`, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from numbers import Integral, Real

from .._checks import one_of, positive
from .._table import INTERPOLATIONS, Interpolation
from .names import CURRENT, TIME
from .timestamps import DATE_ORDERS

_CHOICES = {
    "time_unit": (*TIME.sizes, "hhmmss"),
    "current_unit": tuple(CURRENT.sizes),
    "decimal": (".", ","),
    "date_order": DATE_ORDERS,
}


@dataclass(frozen=True)
class Options:
    """The arguments that the steps of reading share. None leaves a matter to the file."""

    time_column: str | int | None
    current_column: str | int | Sequence[str | int] | None
    time_unit: str | None
    current_unit: str | None
    dt: float | None
    interpolation: Interpolation
    map_to: tuple[float, float] | None
    delimiter: str | None
    decimal: str | None
    date_order: str | None
    scale: float | None
    header_line: int | None

    def __post_init__(self) -> None:
        one_of("interpolation", self.interpolation, INTERPOLATIONS)
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                one_of(name, getattr(self, name), choices)
        if self.dt is not None:
            positive("dt", self.dt)
            if self.time_column is not None or self.time_unit is not None:
                raise ValueError(
                    "dt= replaces the time column. Drop it, or time_column= and time_unit=.",
                )
        if self.map_to is not None and self.current_unit is not None:
            raise ValueError("map_to= sets the range whatever the unit. Drop it, or current_unit=.")
        if self.delimiter is not None and not _is_delimiter(self.delimiter):
            raise ValueError(f"delimiter= must be one character, or 'tab', not {self.delimiter!r}.")
        if self.scale is not None and not _is_factor(self.scale):
            raise ValueError(f"scale= must be one finite number other than 0, not {self.scale!r}.")
        if self.header_line is not None and not (is_integer(self.header_line) and self.header_line >= 1):
            raise ValueError(
                f"header_line= must be a line's number, from 1, not {self.header_line!r}.",
            )

    @property
    def scale_converts(self) -> bool:
        """Whether `scale` converts a chosen column from any unit. -1 only turns it over."""
        return self.current_column is not None and self.scale not in (None, -1)


def is_integer(value: object) -> bool:
    """Tell an integer of Python's or NumPy's from a bool and all else."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_delimiter(value: object) -> bool:
    return isinstance(value, str) and len(value) == 1 and value not in '"\r\n'


def _is_factor(value: object) -> bool:
    return isinstance(value, Real) and isfinite(value) and value != 0
