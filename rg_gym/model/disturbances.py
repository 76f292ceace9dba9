"""Distributions of disturbances, state-estimate errors and parameter errors."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .checks import Array
from .symbols import apply

GAUSSIAN_CORNER = 4.0  # standard deviations
MAX_RECORDED = 2**26

NextWord = Callable[[], Any]
Lookup = Callable[[Array, Any], Any]


def index_directly(table: Array, index: Array) -> Array:
    return table.reshape(-1)[index]


class Distribution(ABC):
    """A random vector, with the box whose corners the corner scenarios take."""

    def __init__(self, values: Array, low: Array, high: Array) -> None:
        self._values, self._low, self._high = map(checks.frozen, (values, low, high))

    @abstractmethod
    def _sample(self, next_word: NextWord, lookup: Lookup) -> list[Any]:
        """One value for each component, from random words that are arrays or symbols."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({np.array2string(self._values, separator=', ', threshold=50)})"


def _spreads(name: str, values: ArrayLike) -> Array:
    spreads = checks.vector(name, values)
    if (spreads < 0).any():
        raise ValueError(f"{name} must not be negative, got {spreads}. Give one ± size for each component.")
    return spreads


class Uniform(Distribution):
    """Independent components, each uniform within ± its half-width.

    Example:
        >>> Uniform([0.0, 0.5])
        Uniform([0. , 0.5])
    """

    def __init__(self, half_widths: ArrayLike) -> None:
        widths = _spreads("half_widths", half_widths)
        super().__init__(widths, -widths, widths)

    def _sample(self, next_word: NextWord, lookup: Lookup) -> list[Any]:
        return [apply("signed", next_word()) * (width * 2.0**-31) if width else 0.0 for width in self._values.tolist()]


class Gaussian(Distribution):
    """Independent normal components with zero mean. Having no bounds, they get corners at 4 standard deviations."""

    def __init__(self, std: ArrayLike) -> None:
        spreads = _spreads("std", std)
        super().__init__(spreads, -GAUSSIAN_CORNER * spreads, GAUSSIAN_CORNER * spreads)

    def _sample(self, next_word: NextWord, lookup: Lookup) -> list[Any]:
        spare: list[Any] = []

        def normal() -> Any:
            if not spare:  # Box-Muller gives two at a time
                radius = np.sqrt(-2.0 * np.log(apply("signed", (next_word() >> 1) | 1) * 2.0**-31))
                angle = apply("signed", next_word()) * (math.pi * 2.0**-31)
                spare.extend((radius * np.sin(angle), radius * np.cos(angle)))
            return spare.pop()

        return [normal() * std if std else 0.0 for std in self._values.tolist()]


class Recorded(Distribution):
    """Rows of recorded data, shape `(rows, components)`, drawn with replacement.

    Correlation between components is kept; correlation in time is not. The corners are those of the
    smallest box around the data.
    """

    def __init__(self, samples: ArrayLike) -> None:
        rows = checks.finite("samples", samples)
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or not 0 < rows.size <= MAX_RECORDED:
            raise ValueError(
                f"samples must have shape (rows, components) and hold 1 to {MAX_RECORDED:,} values, got {rows.shape}."
            )
        super().__init__(rows, rows.min(axis=0), rows.max(axis=0))

    def _sample(self, next_word: NextWord, lookup: Lookup) -> list[Any]:
        rows, width = self._values.shape
        start = apply("word_scale", next_word(), rows) * width
        return [lookup(self._values, start + column) for column in range(width)]


def draw(distribution: Distribution, generator: np.random.Generator, count: int) -> Array:
    """`count` rows from a NumPy generator: the noise of an env, which no governor sees."""
    rows = np.empty((count, distribution._low.size))
    columns = distribution._sample(lambda: generator.integers(2**32, size=count, dtype=np.uint32), index_directly)
    for index, column in enumerate(columns):
        rows[:, index] = column
    return rows
