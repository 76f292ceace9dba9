"""The tracking task on a plant: its spaces, observation, reward and step, as one program for all envs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from .. import checks
from ..checks import Array
from ..definition.plant import Plant, analysis_of
from ..profiles import Profile
from ..tracing.program import Program
from ..tracing.symbols import symbols
from .actions import middle_and_half

OBSERVED_RANGE = 10.0  # scaled observations are clipped here, so that their space is bounded
_DIVERGED = 1e6  # times a state's usual size

# What the env and the governor put into `info`, beside the outputs.
INFO_KEYS = (
    *("reference", "demand", "cost", "diverged", "total_violations"),
    *("desired", "kappa", "intervened", "feasible", "recovered"),
    *("total_decisions", "total_interventions", "total_infeasible", "total_correction"),
    *("episode", "final_obs", "final_info", "terminal_observation"),
)


def _slices(**sizes: int) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


class Task:
    """`transition` maps a row of `inputs` to a row of `outputs`; both name their columns."""

    def __init__(self, plant: Plant, profile: Profile, normalize: bool, preview: Sequence[float], scale: Array) -> None:
        model = analysis_of(plant).model
        self.plant, self.profile, self.normalize = plant, profile, normalize
        self.preview = np.array([0.0, *preview])
        for name in model.output_names:
            if name in INFO_KEYS or name.startswith("_"):
                raise ValueError(f"An output cannot be named {name!r} in an env, whose info uses that key. Rename it.")
        self._check_profile()

        n, m = model.n_states, model.n_references
        middle, self._half = middle_and_half(model.low, model.high)
        self._centre = np.concatenate([plant.nominal_state, np.tile(middle, 1 + len(self.preview))])
        self._scale = np.concatenate([scale, np.tile(self._half, 1 + len(self.preview))])
        self._largest = _DIVERGED * np.maximum(np.maximum(scale, np.abs(plant.nominal_state)), 1.0)
        self.inputs = _slices(state=n, reference=m, noise=n, demand=m, ahead=m * len(self.preview))
        self.outputs = _slices(state=n, observation=len(self._scale), outputs=len(model.output_names), verdict=3)
        self.transition = self._record_transition()

    def same_as(self, other: Task) -> bool:
        """Whether one governor can serve both."""
        return (analysis_of(self.plant).model.fingerprint, self.normalize) == (
            analysis_of(other.plant).model.fingerprint,
            other.normalize,
        )

    def observation_space(self) -> gym.spaces.Box:
        low, high = (self.observe(np.full(len(self._scale), end)) for end in (-np.inf, np.inf))
        return gym.spaces.Box(low, high)

    def observe(self, signals: Array) -> Array:
        """The observation of a state, a reference and the demands, laid end to end."""
        return np.array(self._observe(signals.tolist()), np.float32)

    def worst_reward(self, profile: Profile) -> float:
        model, (lowest, highest) = analysis_of(self.plant).model, profile.bounds
        return -float(np.square(np.maximum(model.high - lowest, highest - model.low) / self._half).sum())

    def _observe(self, signals: Sequence[Any]) -> list[Any]:
        observed = []
        for signal, centre, scale in zip(signals, self._centre.tolist(), self._scale.tolist(), strict=True):
            signal = np.minimum(np.maximum(signal, centre - OBSERVED_RANGE * scale), centre + OBSERVED_RANGE * scale)
            observed.append((signal - centre) / scale if self.normalize else signal)
        return observed

    def _record_transition(self) -> Program:
        model, inputs = analysis_of(self.plant).model, symbols(self.inputs["ahead"].stop)
        state, reference, noise, demand, ahead = (inputs[columns] for columns in self.inputs.values())
        before = model.point(state=state, reference=reference)
        moved = [x + d for x, d in zip(model.step.run(before), noise, strict=True)]
        after = model.point(state=moved, reference=reference)
        outputs = model.outputs.run(after)

        sound = met = inputs[0] == inputs[0]
        for value, largest in zip(moved + outputs, self._largest.tolist() + [math.inf] * len(outputs), strict=True):
            sound = sound & (abs(value) < largest)
        for margin in model.margins.run(before) + model.margins.run(after):
            met = met & (margin >= 0) & (margin < math.inf)

        # A model that diverges stays at its last sound state.
        kept: list[Any] = [
            np.where(sound, *pair) for pair in zip(moved + outputs, state + model.outputs.run(before), strict=True)
        ]
        state, outputs = kept[: len(state)], kept[len(state) :]
        reward = -sum(((v - d) / half) ** 2 for v, d, half in zip(reference, demand, self._half.tolist(), strict=True))
        verdict = [reward, np.where(sound & met, 0.0, 1.0), np.where(sound, 0.0, 1.0)]
        return Program.record(inputs, [*state, *self._observe(state + reference + ahead), *outputs, *verdict])

    def _check_profile(self) -> None:
        model = analysis_of(self.plant).model
        lowest, highest = (np.atleast_1d(bound) for bound in self.profile.bounds)
        if lowest.shape != model.low.shape:
            raise ValueError(
                f"The profile has {lowest.size} demand(s) at a time, but the plant has {model.n_references} "
                "reference(s). Give the profile one column for each reference."
            )
        if (lowest < model.low).any() or (highest > model.high).any():
            span = "{} to {}".format
            warnings.warn(
                f"The profile demands {span(*map(checks.plain, (lowest, highest)))}, outside the plant's range of "
                f"{span(*self.plant.reference_range)}. The reference stops at the edge, and the rest counts as "
                "tracking error. To rescale a file, use profiles.from_csv(path, map_to=plant.steady_range).",
                stacklevel=4,
            )
