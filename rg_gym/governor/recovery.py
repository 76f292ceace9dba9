"""The references to try when neither a move nor the hold passes."""

from __future__ import annotations

import itertools

import numpy as np

from ..checks import Array
from ..model.model import Model

# As shares of the reference range: 20 fine steps (0.25 A to 5 A for the fuel cell), then ever wider ones.
_DISTANCES = np.concatenate([np.arange(1, 21) / 800, 0.025 * 1.5 ** np.arange(1, 10)])
_MOST_FOR_DIAGONALS = 3  # references; beyond that there are too many pairs

# If a move keeps the reserve but fails the scenarios, these shares of it are tried before the hold.
# Without them a plant whose reserve is underestimated would be offered the same move for ever.
BACK_OFFS = (15 / 16, 3 / 4, 1 / 2, 1 / 8)


def recovery_offsets(model: Model) -> Array:
    """Moves away from the previous reference, nearest first. Each is tried both ways."""
    axes = list(np.eye(model.n_references))
    diagonals = []
    if model.n_references <= _MOST_FOR_DIAGONALS:
        for first, second in itertools.combinations(axes, 2):
            diagonals += [(first + second) / np.sqrt(2), (first - second) / np.sqrt(2)]
    shares = _DISTANCES[:, None, None] * np.array(axes + diagonals)
    return shares.reshape(-1, model.n_references) * (model.high - model.low)
