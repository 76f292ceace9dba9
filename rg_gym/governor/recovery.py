"""The references to try when no κ passes."""

from __future__ import annotations

import itertools

import numpy as np

from ..checks import Array
from ..model.model import Model

# As shares of the reference range: 20 fine steps (0.25 A to 5 A for the fuel cell), then ever wider ones.
_DISTANCES = np.concatenate([np.arange(1, 21) / 800, 0.025 * 1.5 ** np.arange(1, 10)])
_MOST_FOR_DIAGONALS = 3


def recovery_offsets(model: Model) -> Array:
    """Moves away from the previous reference, nearest first. Each is followed by its opposite."""
    directions = list(np.eye(model.n_references))
    if model.n_references <= _MOST_FOR_DIAGONALS:
        directions += [(a + s * b) / np.sqrt(2) for a, b in itertools.combinations(directions, 2) for s in (1, -1)]
    both_ways = np.array([sign * direction for direction in directions for sign in (1, -1)])
    return (_DISTANCES[:, None, None] * both_ways).reshape(-1, model.n_references) * (model.high - model.low)


def recovery_candidates(model: Model, offsets: Array, previous: Array, desired: Array) -> Array:
    """References on all sides of the previous one, nearest first, and of two opposite ones that toward the demand."""
    toward = (desired - previous) / (model.high - model.low) ** 2
    signs = np.where(offsets[::2] @ toward < 0, -1.0, 1.0).repeat(2)
    return (previous + signs[:, None] * offsets).clip(model.low, model.high)


def retreat(model: Model, previous: Array) -> Array:
    """The finest step toward the nominal point. Without it, a reference that nothing certifies could stay for ever."""
    step = _DISTANCES[0] * (model.high - model.low)
    return previous + (model.nominal_reference - previous).clip(-step, step)
