"""The references that an env's actions can stand for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..checks import Array


class ActionGrid(NamedTuple):
    """An action `a`, of type `dtype` and from `low` to `high`, stands for the reference `offset + scale * a`.

    A governor that is given one tests only references on it, so that what it certifies is what the
    env receives. The previous and the desired reference are tested as they are given.
    """

    offset: Array
    scale: Array
    low: Array  # both ends are values of `dtype`, held in float64
    high: Array
    dtype: np.dtype

    def actions(self, references: Array) -> Array:
        """The nearest actions."""
        exact = (references - self.offset) / self.scale
        return np.minimum(np.maximum(exact, self.low), self.high).astype(self.dtype)

    def references(self, actions: Array) -> Array:
        return self.offset + self.scale * actions.astype(np.float64)

    def snap(self, references: Array) -> Array:
        return self.references(self.actions(references))
