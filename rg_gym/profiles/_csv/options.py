"""The options of `from_csv` that the steps of reading share."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite
from numbers import Real

from .._checks import one_of, positive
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
    """Checked arguments. None leaves a matter to the file."""

    time_column: str | int | None
    current_column: str | int | Sequence[str | int] | None
    time_unit: str | None
    current_unit: str | None
    dt: float | None
    map_to: tuple[float, float] | None
    scale: float | None
    decimal: str | None
    date_order: str | None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None:
                one_of(name, getattr(self, name), choices)
        if self.dt is not None:
            positive("dt", self.dt)
            if self.time_column is not None or self.time_unit is not None:
                raise ValueError("dt= replaces the time column. Drop it, or time_column= and time_unit=.")
        if self.map_to is not None and self.current_unit is not None:
            raise ValueError("map_to= sets the range whatever the unit. Drop it, or current_unit=.")
        if self.scale is not None and not (isinstance(self.scale, Real) and isfinite(self.scale) and self.scale):
            raise ValueError(f"scale must be one finite number other than 0, not {self.scale!r}.")
