"""The cases: the fixed predictions in which a move must keep the tightening.

They lie at corners of one box, which holds the disturbance, the state's error, the parameters' errors and the drifts.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..analysis.steady.corners import at_signs, box_corners
from ..checks import Array
from ..model.model import Box, Model
from ..model.scenarios import Corners


class Cases(NamedTuple):
    """The values of the unknowns in each prediction. The first is the nominal one.

    Attributes:
        parameters: A row for each case, as in the other arrays.
        drift: Of the measured signals, at each step.
        push: What is added to the state after a step, times that step's gain.
        state_error: The true state less the one that the governor and a backup controller see.
        offset: What is added to the state at the start.
        n_pushed: How many have a push or a state error. They come last.
        gains: For each step from 0 to the horizon, how much of its push a case gets.
    """

    parameters: Array
    drift: Array
    push: Array
    state_error: Array
    offset: Array
    n_pushed: int
    gains: Array

    @classmethod
    def at(cls, model: Model, signs: Array, gains: Array) -> Cases:
        """One for each row of signs, whose columns are those of `Corners`. The pushed rows must come last."""
        values = split_sources(model, at_signs(signs, *uncertainty_box(model)))
        opposite = split_sources(model, at_signs(-signs, *uncertainty_box(model)))
        return cls(
            parameters=model.nominal.parameters + values.parameters,
            drift=values.drift,
            push=values.disturbance,
            state_error=values.state_error,
            # The error counts in the estimate now, in a later estimate, and in that step's corner scenario.
            offset=2 * values.state_error - opposite.state_error,
            n_pushed=int(np.hstack(split_sources(model, signs)[:2]).any(axis=1).sum()),
            gains=gains,
        )

    @property
    def size(self) -> int:
        return len(self.drift)

    @property
    def is_pushed(self) -> Array:
        """A truth value for each case."""
        return np.arange(self.size) >= self.size - self.n_pushed

    @property
    def by_case(self) -> dict[str, Array]:
        """The arrays that have a row for each case, by their names."""
        return {name: getattr(self, name) for name in BY_CASE}

    def chosen(self, rows: Array) -> Cases:
        """Those that `rows` lists or marks."""
        arrays: dict[str, Any] = {name: values[rows] for name, values in self.by_case.items()}
        return self._replace(**arrays, n_pushed=int(self.is_pushed[rows].sum()))

    def without_noise(self) -> Cases:
        """The same parameters and drifts, with no push and no state error."""
        nothing = np.zeros_like(self.push)
        return self._replace(push=nothing, state_error=nothing, offset=nothing, n_pushed=0)

    def joined(self, pushed: Cases) -> Cases:
        """These and then the pushed ones, whose gains count."""
        arrays: dict[str, Any] = {name: np.vstack([rows, pushed.by_case[name]]) for name, rows in self.by_case.items()}
        return pushed._replace(**arrays, n_pushed=self.n_pushed + pushed.n_pushed)


BY_CASE = ("parameters", "drift", "push", "state_error", "offset")


def uncertainty_box(model: Model) -> Box:
    """The box that holds all sources of uncertainty together, in the order of `Corners`."""
    sources = (model.disturbance, model.state_error, model.parameter_errors, model.drift)
    return Box(np.concatenate([each.low for each in sources]), np.concatenate([each.high for each in sources]))


def split_sources(model: Model, rows: Array) -> Corners:
    edges = np.cumsum([model.n_states, model.n_states, len(model.parameters)])
    return Corners(*np.split(rows, edges, axis=-1))


def varying(model: Model, with_noise: bool = True) -> Array:
    """Which columns of the box have a width. Without the noise, only parameters and drifts count."""
    low, high = uncertainty_box(model)
    return (low < high) & (with_noise | (np.arange(low.size) >= 2 * model.n_states))


def corner_signs(varies: Array, count: int, wanted: Array | None, most: int = 0) -> Array:
    """`box_corners` of the columns that vary, as signs over all columns."""
    if not varies.any():
        return np.zeros((0, varies.size))
    chosen = box_corners(int(varies.sum()), count, None if wanted is None else wanted[:, varies], most)
    signs = np.zeros((len(chosen), varies.size))
    signs[:, varies] = np.where(chosen, 1.0, -1.0)
    return signs
