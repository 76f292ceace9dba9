"""The one test of whether a simulated probe has come to rest."""

from __future__ import annotations

import numpy as np

from ..checks import Array

LEFT_AT_REST = 0.02  # of a transient: the usual band for a settling time. The terminal set answers for the remainder.
_ROUNDING = 1e-9  # a state that a probe does not move may still tremble with the rounding of the others


def is_at_rest(left: Array, largest: Array, size: Array | float = 0.0, share: float = LEFT_AT_REST) -> Array:
    """Whether at most `share` is left of the motion of every state.

    Args:
        left: Each state's speed, or its distance from where it ends, along the last axis.
        largest: The most that this has been.
        size: The magnitude at which each state rounds.
        share: Less for a state that is to be stored as a steady one, and more to tell a slow approach from none.

    Returns:
        A truth value for each probe. False where anything is NaN.
    """
    rounding = _ROUNDING * (size + largest.max(axis=-1, keepdims=True))
    return np.asarray((left <= share * largest + rounding).all(axis=-1))
