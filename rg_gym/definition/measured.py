"""`Measured`: a parameter whose value is given at each decision."""

from __future__ import annotations

import dataclasses

from .. import checks


@dataclasses.dataclass(frozen=True)
class Measured:
    """Declares that a parameter is measured, such as a load, an ambient temperature or a moving limit.

    Args:
        low: The lowest value that it can take.
        high: The highest.
        rate: The most that it changes in a unit of time. With 0, predictions take it as constant.

    Examples:
        >>> Measured(0.0, 1.0, rate=0.05)
        Measured(low=0.0, high=1.0, rate=0.05)
    """

    low: float
    high: float
    rate: float = 0.0

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, checks.finite(name, getattr(self, name), ()).item())
        object.__setattr__(self, "rate", checks.real("rate", self.rate, 0, allow_low=True))
        if not self.low < self.high:
            raise ValueError(f"A measured signal needs low below high, got low={self.low:g} and high={self.high:g}.")
