"""What follows a candidate reference in a prediction.

A candidate is applied for one step. The *plan* then says which reference comes next, what the governor falls back on
when no move is safe, and what is checked at the horizon's end. Its methods run on numbers and on symbols.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..checks import Array
from ..tracing.symbols import Value
from .model import Model


class Plan(ABC):
    """Attributes:
    holds: Whether the candidate stays. Then it has a steady state of its own, which is checked in place of the
        state at the horizon's end.
    """

    holds: bool

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def following(self, candidate: Sequence[Value]) -> list[Value]:
        """The reference at each predicted step after the first."""

    def applied(self, points: Array) -> Array:
        """A copy of the points, in which the plan has taken over from their references."""
        candidates = np.moveaxis(points[..., self.model.layout.columns.reference], -1, 0)
        return self.model.with_references(points, np.stack(np.broadcast_arrays(*self.following(list(candidates))), -1))

    def fallback(self, previous: Array) -> Array:
        """The reference at κ = 0: the last decision's plan, one step on."""
        return np.array(self.following(previous.tolist()))

    def end_share(self, epsilon: float) -> float:
        """The share of each nominal margin that a prediction must have left at its last step."""
        return 0.0 if self.holds else epsilon


class Hold(Plan):
    """Keep the candidate. This is the paper's plan, for a stable loop."""

    holds = True

    def following(self, candidate: Sequence[Value]) -> list[Value]:
        return list(candidate)


class Stop(Plan):
    """Return to the nominal reference, at which a plant that integrates comes to rest."""

    holds = False

    def following(self, candidate: Sequence[Value]) -> list[Value]:
        return self.model.nominal_reference.tolist()
