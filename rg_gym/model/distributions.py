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
GAUSSIAN_CORNER = 4.0  # standard deviations
_WORD_TO_UNIT = 2.0**-31  # scales a signed 32-bit word to [-1, 1)

# The test for correlation in time.
_FEWEST_ROWS = 16
_TESTED_ROWS = 2**20
_LAGS = range(1, 33)
_FALSE_ALARMS = 1e-3


class Distribution:
    """A random vector: `Uniform`, `Gaussian` or `Recorded`."""

    def __init__(self, noise: Noise) -> None:
        self._noise = noise

    def __repr__(self) -> str:
        values = np.array2string(self._noise.values, separator=", ", threshold=50)
        return f"{type(self).__name__}({values})"


class Uniform(Distribution):
    """Independent components, each uniform within ± its half-width.

    Args:
        half_widths: One for each component, in that component's unit. Give 0 where there is no noise.

    Raises:
        ValueError: If one is negative or not finite.

    Examples:
        >>> Uniform([0.0, 0.5])
        Uniform([0. , 0.5])
    """

    def __init__(self, half_widths: ArrayLike) -> None:
        super().__init__(UniformNoise(_spreads("half_widths", half_widths)))


class Gaussian(Distribution):
    """Independent normal components with zero mean. Having no bounds, they get corners at 4 standard deviations.

    Args:
        std: The standard deviation of each component, in that component's unit. Give 0 where there is no noise.

    Raises:
        ValueError: If one is negative or not finite.

    Examples:
        >>> Gaussian([0.0, 0.1])
        Gaussian([0. , 0.1])
    """

    def __init__(self, std: ArrayLike) -> None:
        super().__init__(GaussianNoise(_spreads("std", std)))


class Recorded(Distribution):
    """Rows of recorded data. The correlation between components is kept, and the corners are those of the data's box.

    A log that is correlated in time, as gusts and waves are, is replayed in runs of rows from a random start.
    The rows of any other are drawn one by one, with replacement.

    Args:
        samples: The log, of shape `(rows, components)`, with one row for each sample time of the plant.
        correlated: Whether the order of the rows matters. By default, the log is tested for that.

    Raises:
        ValueError: If a value is not finite, or there are none or more than 2²⁶.

    Examples:
        >>> waves = Recorded(0.01 * np.sin(np.arange(500) / 10))
        >>> waves.correlated
        True
    """

    def __init__(self, samples: ArrayLike, *, correlated: bool | None = None) -> None:
        rows = checks.finite("samples", samples)
        if rows.ndim == 1:
            rows = rows[:, None]
        if rows.ndim != 2 or not 0 < rows.size <= MAX_RECORDED:
            raise ValueError(
                f"samples must have shape (rows, components) and hold 1 to {MAX_RECORDED:,} values, got {rows.shape}."
            )
        is_correlated = _is_correlated(rows) if correlated is None else checks.flag("correlated", correlated)
        super().__init__(RecordedNoise(rows, is_correlated))

    @property
    def correlated(self) -> bool:
        """Whether the log is replayed in runs of rows."""
        return self._noise.is_correlated


def _is_correlated(rows: Array) -> bool:
    """Whether the order of the rows shows, in the values or in their sizes. A shuffled log seldom passes for one."""
    rows = rows[:_TESTED_ROWS]
    varying = rows[:, np.ptp(rows, axis=0) > 0]
    if len(rows) < _FEWEST_ROWS or not varying.size:
        return False
    deviations = varying - varying.mean(axis=0)
    sizes = np.abs(deviations)
    series = np.hstack([deviations, (sizes - sizes.mean(axis=0))[:, np.ptp(sizes, axis=0) > 1e-9 * sizes.max(axis=0)]])
    series /= np.sqrt(np.square(series).sum(axis=0))

    # Each frequency of white noise has an exponential power with a mean of 1. A slow drift or a hum stands out.
    spectra = np.fft.rfft(series, axis=0)
    if np.square(np.abs(spectra)).max() > math.log(series.size / _FALSE_ALARMS):
        return True
    # Each correlation of white noise, with itself or another, is about normal with a variance of 1 / rows.
    lags = [lag for lag in _LAGS if 4 * lag <= len(rows)]
    correlations = np.array([series[lag:].T @ series[:-lag] for lag in lags])
    return bool(np.abs(correlations).max() > math.sqrt(2 * math.log(correlations.size / _FALSE_ALARMS) / len(rows)))


def noise_of(distribution: Distribution) -> Noise:
    """What the rest of the package works with. Its members are no part of the public interface."""
    return distribution._noise


def _spreads(name: str, values: ArrayLike) -> Array:
    spreads = checks.vector(name, values)
    if (spreads < 0).any():
        raise ValueError(f"{name} must not be negative, got {spreads}. Give one ± size for each component.")
    return spreads


NextWord = Callable[[], Value]
Lookup = Callable[[Array, Value], Value]


def index_directly(table: Array, index: Array) -> Array:
    return table.reshape(-1)[index]


class Noise(ABC):
    """A random vector, with the box from `low` to `high` whose corners the corner scenarios take."""

    bounded = True  # whether every sample lies in the box
    is_correlated = False  # whether a sample depends on those before it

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
    def __init__(self, rows: Array, is_correlated: bool) -> None:
        super().__init__(rows, rows.min(axis=0), rows.max(axis=0))
        self.is_correlated = is_correlated

    @property
    def mean(self) -> Array:
        return self.values.mean(axis=0)

    @property
    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.values, rowvar=False, bias=True))

    def sample(self, next_word: NextWord, lookup: Lookup) -> list[Value]:
        return self.read(self.random_row(next_word), lookup)

    def random_row(self, next_word: NextWord) -> Value:
        return apply("word_scale", next_word(), len(self.values))

    def row_after(self, row: Value) -> Value:
        """A run goes on from the start of the log when it comes to the end."""
        return apply("word_where", row + 1 < len(self.values), row + 1, 0)

    def read(self, row: Value, lookup: Lookup) -> list[Value]:
        return [lookup(self.values, row * self.size + column) for column in range(self.size)]

    def draw(self, generator: np.random.Generator, count: int) -> Array:
        if not self.is_correlated:
            return super().draw(generator, count)
        first = generator.integers(len(self.values))
        return self.values.take(first + np.arange(count), axis=0, mode="wrap")


def no_noise(size: int) -> Noise:
    return UniformNoise(np.zeros(size))
