"""The references that recovery tries, when neither a move nor the fallback passes."""

from __future__ import annotations

import itertools

import numpy as np

from ..checks import Array
from ..model.model import Model

# As shares of the reference range: 20 fine steps (0.25 A to 5 A for the fuel cell), then ever wider ones.
_DISTANCES = np.concatenate([np.arange(1, 21) / 800, 0.025 * 1.5 ** np.arange(1, 10)])
_MOST_FOR_DIAGONALS = 3  # references; beyond that there are too many pairs

HARMLESS = 5e-5  # of a nominal margin: no worse than the fallback, but for the rounding of an action

# Where nothing is certified, each reference goes on toward the command as far as that does no more harm.
NEARER_POINTS = 15  # on the way there: one block of predictions
SAME_SHORTFALL = 1e-6  # a share of it that only rounding adds


def recovery_rounds(model: Model) -> int:
    """Most candidates change one reference. So while none is certified, recovery starts again from the best."""
    return model.n_references if model.actions is None else 1


def recovery_shares(model: Model) -> Array:
    """Points on the line from the previous reference to the nominal one, and beyond, on which all back off together."""
    return 2.0 ** (np.arange(-12, 3) / 2) if model.n_references > 1 else np.zeros(0)


def recovery_size(model: Model) -> int:
    """How many references recovery tries, beside the previous and the desired one."""
    if model.actions is not None:
        return len(model.actions)
    return 2 * len(recovery_offsets(model)) + len(recovery_shares(model))


def recovery_offsets(model: Model) -> Array:
    """Moves away from the previous reference, nearest first. Each is tried both ways."""
    axes = list(np.eye(model.n_references))
    diagonals = []
    if model.n_references <= _MOST_FOR_DIAGONALS:
        for first, second in itertools.combinations(axes, 2):
            diagonals += [(first + second) / np.sqrt(2), (first - second) / np.sqrt(2)]
    shares = _DISTANCES[:, None, None] * np.array(axes + diagonals)
    return shares.reshape(-1, model.n_references) * (model.high - model.low)
