"""Episodes of one task, stepped together. A single env is a batch of one, so both follow the same trajectory."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from .. import checks
from ..backends.cpu.rowwise import Rowwise
from ..checks import Array
from ..definition.plant import analysis_of
from .actions import ActionScale
from .task import Task

_TAPE = 256  # steps of noise and demand prepared at a time


class Episode:
    """One env's demand and noise, and how far it has come."""

    def __init__(self, task: Task, generator: np.random.Generator) -> None:
        self._task, self._generator = task, generator
        self.profile = task.profile.draw(generator)
        self.length = max(math.ceil(self.profile.duration / task.plant.dt * (1 - 1e-12)), 1)
        self.steps = self.violations = 0
        self._tape, self._tape_start = np.zeros((0, 0)), 0

    def demands(self, steps: Any) -> Array:
        """For each step, the demand then and at each preview time, end to end."""
        times = np.asarray(steps)[..., None] * self._task.plant.dt + self._task.preview
        return self.profile(times).reshape(*times.shape[:-1], -1)

    def demand(self) -> Array:
        """The demand at the step about to be taken."""
        model = analysis_of(self._task.plant).model
        return self.row()[model.n_states : model.n_states + model.n_references]

    def row(self) -> Array:
        """This step's noise and demand, and the demands that the next observation shows."""
        if self.steps - self._tape_start == len(self._tape):
            model, demands = analysis_of(self._task.plant).model, self.demands(self.steps + np.arange(_TAPE + 1))
            noise = model.disturbance.draw(self._generator, _TAPE)
            self._tape, self._tape_start = (
                np.hstack([noise, demands[:-1, : model.n_references], demands[1:]]),
                self.steps,
            )
        return self._tape[self.steps - self._tape_start]


class Simulation:
    """Attributes hold a row for each env, and are overwritten in place: hand out copies."""

    def __init__(self, task: Task, n_envs: int) -> None:
        model = analysis_of(task.plant).model
        self.task, self.scale = task, ActionScale(task.plant, task.normalize)
        self.episodes: list[Any] = [None] * n_envs
        self.states, self.references = (
            np.tile(task.plant.nominal_state, (n_envs, 1)),
            np.tile(model.nominal_reference, (n_envs, 1)),
        )
        self.demands = self.references.copy()
        self.results = np.zeros((n_envs, len(task.transition.outputs)))
        self._kernel = Rowwise(task.transition, n_envs)
        self._tape_columns = slice(task.inputs["noise"].start, None)

    def start_point(self, options: Any) -> tuple[Array | None, Array | None]:
        """The state and reference that `reset`'s options ask for."""
        model, options = analysis_of(self.task.plant).model, {} if options is None else options
        if not isinstance(options, Mapping):
            raise ValueError(f'options must be a dict with "state", "reference" or both, got {options!r:.100}.')
        checks.known("reset option", options, ("state", "reference"))
        state, reference = options.get("state"), options.get("reference")
        if state is not None:
            state = checks.finite("state", state, (model.n_states,))
        if reference is not None:
            reference = self.checked_reference(reference)
            state = self.task.plant.steady_state(reference) if state is None else state
        return state, reference

    def checked_reference(self, reference: Any) -> Array:
        model = analysis_of(self.task.plant).model
        reference = checks.finite("reference", reference, (model.n_references,))
        if ((reference < model.low) | (reference > model.high)).any():
            low, high = self.task.plant.reference_range
            raise ValueError(
                f"reference must be in physical units from {low} to {high}, got {checks.plain(reference)}."
            )
        return reference

    def reset(self, env: int, generator: np.random.Generator, state: Array | None, reference: Array | None) -> None:
        task, model = self.task, analysis_of(self.task.plant).model
        episode = Episode(task, generator)
        demands = episode.demands(0)
        demand = demands[: model.n_references]
        reference = analysis_of(task.plant).admissible.nearest(demand) if reference is None else reference
        state = task.plant.steady_state(reference) if state is None else state
        observation = task.observe(np.concatenate([state, reference, demands]))
        self.results[env] = np.concatenate(
            [state, observation, model.outputs(model.points(state=state, reference=reference)), [0] * 3]
        )
        self.episodes[env], self.states[env], self.references[env], self.demands[env] = (
            episode,
            state,
            reference,
            demand,
        )

    def require_reset(self) -> None:
        if None in self.episodes:
            raise gym.error.ResetNeeded("Call reset() on every env before the first step().")

    def step(self, actions: Array, envs: Iterable[int], rows: slice | Array) -> None:
        """Advance some envs, given both as numbers and as an index. `actions` has a checked row for every env."""
        task, kernel, inputs = self.task, self._kernel, self._kernel.inputs
        for env in envs:
            inputs[env, self._tape_columns] = self.episodes[env].row()
        references = self.scale.references(actions)
        inputs[:, task.inputs["state"]], inputs[:, task.inputs["reference"]] = self.states, references
        kernel.run()
        self.results[rows], self.states[rows] = kernel.outputs[rows], kernel.outputs[rows, task.outputs["state"]]
        self.references[rows], self.demands[rows] = references[rows], inputs[rows, task.inputs["demand"]]
        for env in envs:
            episode = self.episodes[env]
            episode.steps += 1
            if self.results.item(env, -2):
                episode.violations += 1
                if self.results.item(env, -1):  # charge the worst for each step not taken, so ending early never pays
                    self.results[env, -3] += task.worst_reward(episode.profile) * max(episode.length - episode.steps, 0)

    def observations(self) -> Array:
        return self.results[:, self.task.outputs["observation"]].astype(np.float32)

    def info(self, env: int) -> dict[str, Any]:
        *outputs, _, cost, diverged = self.results[env, self.task.outputs["outputs"].start :].tolist()
        return {
            "reference": checks.plain(self.references[env]),
            "demand": checks.plain(self.demands[env]),
            **dict(zip(analysis_of(self.task.plant).model.output_names, outputs, strict=True)),
            "cost": cost,
            "diverged": bool(diverged),
            "total_violations": self.episodes[env].violations,
        }

    def infos(self) -> dict[str, Array]:
        """`info` for all envs, as a fresh array for each key."""
        *outputs, _, cost, diverged = self.results[:, self.task.outputs["outputs"].start :].T.copy()
        return {
            "reference": checks.plain_rows(self.references),
            "demand": checks.plain_rows(self.demands),
            **dict(zip(analysis_of(self.task.plant).model.output_names, outputs, strict=True)),
            "cost": cost,
            "diverged": diverged.astype(bool),
            "total_violations": np.array([episode.violations if episode else 0 for episode in self.episodes]),
        }
