"""Random vectors: as users declare them, and their bounds, moments and samples."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, frozen
from ..tracing.symbols import Value, apply

MAX_RECORDED = 2**26  # values; the kernels index them with 32 bits


class Distribution:
    """A random vector: `Uniform`, `Gaussian` or `Recorded`."""

    def __init__(self, noise: Noise) -> None:
        self._noise = noise

    def __repr__(self) -> str:
        values = np.array2string(self._noise.values, separator=", ", threshold=50)
        return f"{type(self).__name__}({values})"


class Uniform(Distribution):
    """Independent components, each uniform within ± its half-width.

    Examples:
        >>> Uniform([0.0, 0.5])
        Uniform([0. , 0.5])
    """

    def __init__(self, half_widths: ArrayLike) -> None:
        super().__init__(UniformNoise(_spreads("half_widths", half_widths)))


class Gaussian(Distribution):
    """Independent normal components with zero mean.

    Having no bounds, they get corners at 4 standard deviations.
    """

    def __init__(self, std: ArrayLike) -> None:
        super().__init__(GaussianNoise(_spreads("std", std)))


class Recorded(Distribution):
    """Rows of recorded data, shape `(rows, components)`, drawn with replacement.

    Correlation between components is kept; correlation in time is not. The corners are those of the
    smallest box around the data.
    """

    def __init__(self, samples: ArrayLike) -> None:
        rows = checks.finite("samples", samples)
        if rows.ndim == 1:
            rows = rows[:, None]
        if rows.ndim != 2 or not 0 < rows.size <= MAX_RECORDED:
            raise ValueError(
                f"samples must have shape (rows, components) and hold 1 to {MAX_RECORDED:,} values, got {rows.shape}."
            )
        super().__init__(RecordedNoise(rows))


def noise_of(distribution: Distribution) -> Noise:
    """What the rest of the package works with. Its members are no part of the public interface."""
    return distribution._noise


def _spreads(name: str, values: ArrayLike) -> Array:
    spreads = checks.vector(name, values)
    if (spreads < 0).any():
        raise ValueError(f"{name} must not be negative, got {spreads}. Give one ± size for each component.")
    return spreads


GAUSSIAN_CORNER = 4.0  # standard deviations
_WORD_TO_UNIT = 2.0**-31  # scales a signed 32-bit word to [-1, 1)

NextWord = Callable[[], Value]
Lookup = Callable[[Array, Value], Value]


def index_directly(table: Array, index: Array) -> Array:
    return table.reshape(-1)[index]


class Noise(ABC):
    """A random vector, with the box from `low` to `high` whose corners the corner scenarios take."""

    bounded = True  # whether every sample lies in the box

    def __init__(self, values: Array, low: Array, high: Array) -> None:
        self.values = frozen(values)
        self.low = frozen(low)
        self.high = frozen(high)

    @property
    def size(self) -> int:
        return self.low.size

    @property
    def extent(self) -> Array:
        """How far from zero the box reaches."""
        return np.maximum(self.high, -self.low)

    @property
    def mean(self) -> Array:
        return np.zeros(self.size)

    @property
    @abstractmethod
    def covariance(self) -> Array: ...

    @abstractmethod
    def sample(self, next_word: NextWord, lookup: Lookup) -> list[Value]:
        """One value for each component, from random words that are arrays or symbols."""

    def padded(self, size: int) -> Noise:
        """The same noise with more components, which are always zero."""
        wider = copy.copy(self)
        for name in ("values", "low", "high"):
            array = getattr(self, name)
            setattr(wider, name, frozen(np.concatenate([array, np.zeros((*array.shape[:-1], size - self.size))], -1)))
        return wider

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        """`count` rows from a NumPy generator: the noise of an env, which no governor sees."""

        def next_word() -> Array:
            return generator.integers(2**32, size=count, dtype=np.uint32)

        rows = np.empty((count, self.size))
        for index, column in enumerate(self.sample(next_word, index_directly)):
            rows[:, index] = column
        return rows


class UniformNoise(Noise):
    def __init__(self, half_widths: Array) -> None:
        super().__init__(half_widths, -half_widths, half_widths)

    @property
    def covariance(self) -> Array:
        return np.diag(self.values**2 / 3)

    def sample(self, next_word: NextWord, lookup: Lookup) -> list[Value]:
        def uniform(half_width: float) -> Value:
            return apply("signed", next_word()) * (half_width * _WORD_TO_UNIT)

        return [uniform(width) if width else 0.0 for width in self.values.tolist()]


class GaussianNoise(Noise):
    def __init__(self, std: Array) -> None:
        super().__init__(std, -GAUSSIAN_CORNER * std, GAUSSIAN_CORNER * std)
        self.bounded = not std.any()

    @property
    def covariance(self) -> Array:
        return np.diag(self.values**2)

    def sample(self, next_word: NextWord, lookup: Lookup) -> list[Value]:
        spare: list[Value] = []

        def normal() -> Value:
            if not spare:  # Box-Muller gives two at a time
                above_zero = apply("signed", (next_word() >> 1) | 1) * _WORD_TO_UNIT
                radius = np.sqrt(-2.0 * np.log(above_zero))
                angle = apply("signed", next_word()) * (math.pi * _WORD_TO_UNIT)
                spare.extend((radius * np.sin(angle), radius * np.cos(angle)))
            return spare.pop()

        return [normal() * std if std else 0.0 for std in self.values.tolist()]


class RecordedNoise(Noise):
    def __init__(self, rows: Array) -> None:
        super().__init__(rows, rows.min(axis=0), rows.max(axis=0))

    @property
    def mean(self) -> Array:
        return self.values.mean(axis=0)

    @property
    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.values, rowvar=False, bias=True))

    def sample(self, next_word: NextWord, lookup: Lookup) -> list[Value]:
        rows, width = self.values.shape
        start = apply("word_scale", next_word(), rows) * width
        return [lookup(self.values, start + column) for column in range(width)]


def no_noise(size: int) -> Noise:
    return UniformNoise(np.zeros(size))
