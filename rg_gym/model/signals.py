"""Measured signals: parameters whose values are given at each decision."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import checks
from ..checks import Array
from ..tracing.symbols import Value


class Signal(NamedTuple):
    name: str
    nominal: float
    low: float
    high: float
    rate: float  # the most that it changes in a unit of time

    def drifted(self, value: Value, drift: Value) -> Value:
        """Its value one step later."""
        return np.minimum(np.maximum(value + drift, self.low), self.high)


def checked_values(signals: Sequence[Signal], given: object, rows: int | None = None) -> Array:
    """The values in a user's dict, along the last axis. With `rows`, each may be one number or one for each row."""
    names = [signal.name for signal in signals]
    if given is None:
        given = {}
    if not isinstance(given, Mapping):
        raise ValueError(f"measured must be a dict with a value for each of {names}, got {given!r:.100}.")
    checks.known("measured signal", given, names)
    shape = () if rows is None else (rows,)
    values = np.empty((*shape, len(signals)))
    for index, signal in enumerate(signals):
        label = f"The measured signal {signal.name!r}"
        if signal.name not in given:
            raise ValueError(f"{label} has no value. Give it as measured={{{signal.name!r}: ...}}.")
        value = checks.finite(label, given[signal.name])
        if value.size != 1 and value.shape != shape:
            wanted = "one number" if rows is None else f"one number, or {rows} of them"
            raise ValueError(f"{label} must be {wanted}, got shape {value.shape}.")
        outside = value[(value < signal.low) | (value > signal.high)]
        if outside.size:
            raise ValueError(
                f"{label} is {outside[0].item()!r}, outside its range of {signal.low:g} to {signal.high:g}. "
                "Widen its Measured(low, high), or check what produced it."
            )
        values[..., index] = value.item() if value.size == 1 else value
    return values
