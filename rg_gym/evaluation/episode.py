"""`Episode`: the data of a `Rollout`, which its files, tables and plots are made from."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator

import numpy as np

from ..checks import Array
from ..definition.plant import Limit

Path = str | os.PathLike[str]
SettingValues = dict[str, str | float | bool | None]

# Work on a long episode goes in blocks of this many steps, so that no temporary is as large as the episode.
BLOCK = 1024


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Episode:
    """`Rollout` describes the fields."""

    state: Array
    reference: Array
    demand: Array
    desired: Array
    reward: Array
    cost: Array
    kappa: Array
    intervened: Array
    feasible: Array
    recovered: Array
    decision_time: Array
    outputs: dict[str, Array]
    start_outputs: dict[str, Array]
    limits: dict[str, Limit]
    dt: float
    seed: int | None
    governed: bool
    diverged: bool
    episode_return: float
    state_units: dict[str, str]
    reference_units: dict[str, str]
    output_units: dict[str, str]
    settings: SettingValues | None = None

    @property
    def steps(self) -> int:
        """The number of plant steps."""
        return len(self.cost)

    @property
    def violations(self) -> int:
        """Steps with a limit broken at either end."""
        return int(np.count_nonzero(self.cost))

    @property
    def time(self) -> Array:
        """When each step starts."""
        return np.arange(self.steps) * self.dt

    @property
    def margins(self) -> dict[str, Array]:
        """For each limit, how far inside it each step stayed at both ends. Negative means broken."""
        return {name: margin(self, name, slice(None)) for name in self.limits}


def margin(episode: Episode, name: str, steps: slice) -> Array:
    """The margin of one limit over some of the steps."""
    low, high = episode.limits[name]
    ends = np.array([episode.start_outputs[name][steps], episode.outputs[name][steps]])
    sides = []
    if low is not None:
        sides.append(ends - low)
    if high is not None:
        sides.append(high - ends)
    return np.min(sides, axis=(0, 1))


def blocks(episode: Episode) -> Iterator[slice]:
    for start in range(0, episode.steps, BLOCK):
        yield slice(start, min(start + BLOCK, episode.steps))
