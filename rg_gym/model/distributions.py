"""The distributions that users give for disturbances, state errors and parameter errors."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from .noise import GaussianNoise, Noise, RecordedNoise, UniformNoise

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
