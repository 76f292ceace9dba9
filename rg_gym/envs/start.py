"""Where an episode starts: the options of `reset`, and the steady state that stands in for those left out."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .. import checks
from ..analysis.steady import SteadyStates
from ..checks import Array
from ..definition.plant import Plant, analysis_of, open_model_of
from .task import Task

_OPTIONS = ("state", "reference", "parameters")


class Start(NamedTuple):
    """What the options of `reset` ask for."""

    state: Array | None = None
    reference: Array | None = None
    parameters: Mapping[int, float] = {}  # by their place among the model's


def checked_references(plant: Plant, value: object, rows: tuple[int, ...] = ()) -> Array:
    model = analysis_of(plant).model
    references = checks.finite("reference", value, (*rows, model.n_references))
    if ((references < model.low) | (references > model.high)).any():
        low, high = plant.reference_range
        raise ValueError(f"reference must be in physical units from {low} to {high}, got {checks.plain(references)}.")
    return references


class Starter:
    def __init__(self, task: Task) -> None:
        self._task = task
        self._analysis = analysis_of(task.plant)
        # Solving takes far longer than a step, and episodes often start alike.
        self._last_solved: dict[bytes, Array] = {}

    def checked(self, options: object) -> Start:
        if options is None:
            return Start()
        if not isinstance(options, Mapping):
            raise ValueError(f'options must be a dict with "state", "reference" or "parameters", got {options!r:.100}.')
        checks.known("reset option", options, _OPTIONS)
        model = self._task.model
        state = options.get("state")
        reference = options.get("reference")
        if state is not None:
            state = checks.finite("state", state, (model.n_states,))
        if reference is not None:
            reference = checked_references(self._task.plant, reference)
            if state is None and not model.measured:  # refuse it before anything has been drawn
                self._nominal_states(reference[None], model.nominal.measured[None])
        return Start(state, reference, self._checked_parameters(options.get("parameters")))

    def reference(self, demand: Array, measured: Array) -> Array:
        reference = self._analysis.start_reference(demand, measured)
        if np.isnan(reference).any():
            raise ValueError(
                f"No reference keeps the plant within its limits{self._describe(measured)}. "
                'Start the signals at other values, or give reset the options "state" and "reference".'
            )
        return reference

    def states(self, references: Array, measured: Array, parameters: Array) -> Array:
        """The steady state for each row, under its own parameters. If they allow none, that under the nominal ones.

        All rows are solved together, which takes hardly longer than one.
        """
        model = self._task.model
        states = self._nominal_states(references, measured)
        changed = np.flatnonzero((parameters != model.nominal.parameters).any(axis=1))
        if changed.size:
            held = model.points(
                reference=references[changed],
                parameters=parameters[changed],
                measured=measured[changed],
            )
            own = self._open_steady_states.solve(held, states[changed])
            found = np.isfinite(own).all(axis=1)
            states[changed[found]] = own[found]
        return states

    @functools.cached_property
    def _open_steady_states(self) -> SteadyStates:
        return SteadyStates(self._task.model)

    def _nominal_states(self, references: Array, measured: Array) -> Array:
        key = references.tobytes() + measured.tobytes()
        if key not in self._last_solved:
            held = self._analysis.model.points(reference=references, measured=measured)
            self._last_solved = {key: self._analysis.steady.solve(held)}
        states = self._last_solved[key]
        lost = np.isnan(states).any(axis=1)
        if lost.any():
            row = lost.argmax()
            raise ValueError(
                f"The plant has no stable steady state at {checks.plain(references[row])}"
                f"{self._describe(measured[row])}. "
                'Stay within plant.steady_range, or give reset the option "state" too.'
            )
        return states.copy()

    def _checked_parameters(self, given: object) -> dict[int, float]:
        if given is None:
            return {}
        if not isinstance(given, Mapping):
            raise ValueError(f'The option "parameters" must be a dict from names to numbers, got {given!r:.100}.')
        model = self._task.model
        names = [parameter.name for parameter in model.parameters]
        for name in given:
            if name in [signal.name for signal in model.measured]:
                raise ValueError(f"The parameter {name!r} is measured. Give its value to the env's measured=.")
            if name not in names and open_model_of(self._task.plant) is None:
                raise ValueError(
                    f"The parameter {name!r} cannot be set: the plant's equations need some parameters as plain "
                    f"numbers, in an `if` or a loop. Only those with an uncertainty can be set, which are {names}."
                )
        checks.known("parameter", given, names)
        return {
            names.index(name): checks.finite(f"The parameter {name!r}", value, ()).item()
            for name, value in given.items()
        }

    def _describe(self, measured: Array) -> str:
        pairs = zip(self._task.model.measured, measured.tolist(), strict=True)
        return "".join(f", with {signal.name} = {value:g}" for signal, value in pairs)
