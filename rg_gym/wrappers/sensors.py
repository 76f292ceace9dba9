"""Where a governor's wrapper gets the states and the measured signals from."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .. import checks
from ..checks import Array
from ..definition.plant import Plant, analysis_of
from ..envs.simulation import OperatingPoint
from ..governor.governor import checked_state
from ..model.model import Model, checked_values
from .state_function import StateFunction


class Sensors:
    """Reads a decision's states and measured signals, from our env itself or through the user's functions.

    `plant` is the governor's, and `simulated` the env's model if the env is ours.
    """

    def __init__(
        self, plant: Plant, simulated: Model | None, state: StateFunction | None, measured: StateFunction | None
    ) -> None:
        self._model = model = analysis_of(plant).model
        self._state_names = list(plant.states)
        self._state = state
        self._measured = measured
        wanted = [signal.name for signal in model.measured]
        driven = simulated.measured if simulated else ()
        self._driven_names = [signal.name for signal in driven]
        self._takes_envs_signals = measured is None and model.measured == driven
        if measured is not None and not wanted:
            raise ValueError("measured= has no use, since the plant declares no signal. Give Plant a measured= too.")
        missing = [name for name in wanted if name not in self._driven_names]
        if measured is None and missing:
            raise ValueError(
                f"The governor needs the measured signal {missing[0]!r} at each step: "
                f"GovernAction(env, measured=lambda env: {{{missing[0]!r}: ...}})."
            )
        if state is None and simulated and model.n_states != simulated.n_states:
            raise ValueError(f"plant= has {model.n_states} states and the env {simulated.n_states}. Give state= too.")

    def read_one(self, own: OperatingPoint) -> OperatingPoint:
        """For a single env. `own` is what the env or the wrapper knows without any function."""
        if self._state is None and self._takes_envs_signals:
            return own
        measured = own.measured
        if not self._takes_envs_signals:
            measured = checked_values(self._model.measured, self._signals(own))[None]
        return OperatingPoint(self.state_of_one(own), own.references, measured)

    def state_of_one(self, own: OperatingPoint) -> Array:
        """The state of a single env, in a row."""
        if self._state is None:
            return own.states
        return checked_state("The result of state=", self._state(), self._state_names)[None]

    def read_rows(self, own: OperatingPoint, rows: Array) -> OperatingPoint:
        """For the envs of a batch that `rows` lists. What the others report does not matter, even if it is NaN."""
        n_envs = len(own.references)
        states = own.states
        if self._state is not None:
            given = checks.numbers("The result of state=", self._state())
            if given.shape[:1] == (n_envs,):
                given[np.setdiff1d(np.arange(n_envs), rows)] = 0.0
            states = checked_state("The result of state=", given, self._state_names, (n_envs,))
        if self._takes_envs_signals:
            measured = own.measured.take(rows, axis=0)
        else:
            signals = _at_rows(self._signals(own), rows, n_envs)
            measured = checked_values(self._model.measured, signals, len(rows))
        return OperatingPoint(states.take(rows, axis=0), own.references.take(rows, axis=0), measured)

    def _signals(self, own: OperatingPoint) -> object:
        if self._measured is not None:
            return self._measured()
        columns = dict(zip(self._driven_names, own.measured.T, strict=True))
        return {signal.name: columns[signal.name] for signal in self._model.measured}


def _at_rows(signals: object, rows: Array, n_envs: int) -> object:
    """The measured signals of some envs only. What is no dict is left for `checked_values` to refuse."""
    if not isinstance(signals, Mapping):
        return signals
    chosen = {}
    for name, values in signals.items():
        array = checks.numbers(f"The measured signal {name!r}", values)
        if array.size != 1 and array.shape != (n_envs,):
            raise ValueError(f"The measured signal {name!r} must be one number, or {n_envs}, got shape {array.shape}.")
        chosen[name] = array if array.size == 1 else array[rows]
    return chosen
