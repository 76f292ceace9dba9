"""What every back end is asked, and in what form."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from ..checks import Array

# The columns of a plan. Each row is a trial: which of `references[START:STOP]` survives longest from `states[ENV]`?
# A reference's survival is the number of steps from j = 0 on at which every scenario meets every limit,
# so at most STEPS + 1. Less than NEEDED does not count.
ENV, START, STOP, STEPS, NEEDED = range(5)


class Ensemble(NamedTuple):
    """The scenarios of a decision. Each is a lane: the corners come first."""

    n_corners: int
    n_sampled: int
    vertex_steps: int
    given: Array | None = None  # (n_sampled, horizon, n_states), in place of sampled disturbances

    @property
    def lanes(self) -> int:
        return self.n_corners + self.n_sampled

    @property
    def given_steps(self) -> int:
        return 0 if self.given is None else self.given.shape[1]


class Backend(Protocol):
    """`states` has a row for each env, and `keys` the uint64 from which that env's scenarios are computed."""

    def best(
        self, ensemble: Ensemble, states: Array, keys: Array, plan: Array, references: Array, eligible: Array
    ) -> list[int]:
        """For each trial, the first eligible reference of those that survive longest, counted from START; or -1."""

    def table(self, ensemble: Ensemble, states: Array, keys: Array, steps: int, references: Array) -> Array:
        """Whether each reference survives each lane to the end, for one env."""
