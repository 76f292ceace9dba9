"""The counts of an episode, and of many."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..trajectory import Rollout

# More steps than this with no certified reference call for another setting, even if no limit broke.
UNCERTIFIED_SHARE = 0.001


class Score(NamedTuple):
    steps: int
    violations: int
    infeasible: int
    uncertified: int
    squares: float  # of the reference less the command, in physical units
    relative_squares: float  # the same in halves of the reference range

    @property
    def is_sound(self) -> bool:
        return not self.violations and self.uncertified <= UNCERTIFIED_SHARE * self.steps

    @property
    def tracking_error(self) -> float:
        return float(np.sqrt(self.squares / self.steps))

    @property
    def relative_error(self) -> float:
        return float(np.sqrt(self.relative_squares / self.steps))


def score_of(episode: Rollout) -> Score:
    n_references = len(episode.reference_units)
    return Score(
        steps=episode.steps,
        violations=episode.violations,
        infeasible=int((~episode.feasible).sum()),
        uncertified=int((~episode.feasible & ~episode.recovered).sum()),
        squares=float(np.square(episode.reference - episode.desired).sum()) / n_references,
        relative_squares=-episode.episode_return / n_references,
    )


def total(scores: Iterable[Score]) -> Score:
    return Score(*map(sum, zip(*scores, strict=True)))
