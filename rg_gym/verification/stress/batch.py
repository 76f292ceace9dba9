"""Simulate governed episodes side by side, with a governor that sees only an estimate of the state."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...certificate.assemble import GovernedStart
from ...checks import Array, plain_rows
from ...codegen.llvm import Rowwise
from ...definition.plant import analysis_of
from ...evaluation.progress import Advance
from ...evaluation.recorder import readings_of
from ...evaluation.results import Rollout
from ...governor.engine import Engine
from ...governor.governor import ReferenceGovernor, engine_of
from ...governor.problem import Decisions
from ...model.model import Model
from .aiming import Aimer
from .inputs import EpisodeInputs, EpisodeSpec, Leaner, draw_inputs

_MOST_EPISODES = 64  # side by side; more would save little Python for each step
_MOST_STEPS = 2**18  # of all those together, which bounds the memory


class History(NamedTuple):
    """What happened. The first two axes are the step and the episode."""

    states: Array  # before each step
    ends: Array  # after it
    desired: Array
    decisions: Decisions
    seconds: Array


def simulate_episodes(
    governor: ReferenceGovernor, specs: Sequence[EpisodeSpec], progress: Advance
) -> Iterator[Rollout]:
    """The episodes in order. Each comes out the same whichever others run beside it."""
    longest = max(spec.steps for spec in specs)
    size = min(max(_MOST_STEPS // longest, 1), _MOST_EPISODES, len(specs))
    engine = engine_of(governor).for_envs(size)
    for first in range(0, len(specs), size):
        batch = specs[first : first + size]
        batch_inputs = [draw_inputs(engine.analysis, spec) for spec in batch]
        with np.errstate(all="ignore"):  # a plant outside its limits may overflow
            history = _simulate(engine, [spec.number for spec in batch], batch_inputs, progress)
            rollouts = [_rollout(governor, history, row, inputs) for row, inputs in enumerate(batch_inputs)]
        yield from rollouts


def _simulate(engine: Engine, numbers: list[int], batch_inputs: list[EpisodeInputs], progress: Advance) -> History:
    analysis = engine.analysis
    model = analysis.model
    columns = model.layout.columns
    lengths = np.array([len(inputs.commands) for inputs in batch_inputs])
    commands = _side_by_side([inputs.commands for inputs in batch_inputs])
    measured = _side_by_side([inputs.measured for inputs in batch_inputs])
    disturbances = _side_by_side([inputs.disturbances for inputs in batch_inputs])
    state_errors = _side_by_side([inputs.state_errors for inputs in batch_inputs])
    keys = np.array([inputs.key for inputs in batch_inputs], np.uint64)

    start = _start(engine, np.array([inputs.parameters for inputs in batch_inputs]), measured[0])
    step_of = Rowwise(model.step, len(batch_inputs))
    margins_of = Rowwise(model.margins, len(batch_inputs))
    aimer = None if analysis.backup_law is None else Aimer(analysis, numbers)
    leaner = Leaner(analysis, len(batch_inputs))
    history = _blank_history(model, *commands.shape[:2])
    width = model.high - model.low
    points = start.copy()
    states = points[:, columns.state]
    references = points[:, columns.reference]
    for step in range(len(commands)):
        points[:, columns.measured] = measured[step]
        if aimer:
            leaning = aimer.commands(points, step)
        else:
            leaning = leaner.commands(margins_of(points), (references - model.low) / width)
        shares = np.where(np.isnan(commands[step]), leaning, commands[step])
        desired = np.minimum(model.low + shares * width, model.high)

        started = time.perf_counter()
        seen = states - state_errors[step]
        decisions = engine.decide(seen, references, desired, measured[step], keys, measured[max(step - 1, 0)])
        history.seconds[step] = (time.perf_counter() - started) / len(batch_inputs)
        keys += np.uint64(1)
        for column, values in zip(history.decisions, decisions, strict=True):
            column[step] = values
        history.desired[step] = desired
        history.states[step] = states

        references[:] = decisions.references
        states[:] = history.ends[step] = step_of(points) + disturbances[step]
        has_diverged = ~np.isfinite(states).all(axis=1)
        points[has_diverged] = start[has_diverged]
        progress(int((step < lengths).sum()))
    return history


def _start(engine: Engine, parameters: Array, measured: Array) -> Array:
    """Each true plant at rest, under the admissible reference nearest to the nominal one."""
    analysis = engine.analysis
    model = analysis.model
    references = np.tile(model.nominal_reference, (len(measured), 1))
    references = np.array(list(map(GovernedStart(analysis, engine.problem.certificate), references, measured)))
    points = model.points(reference=references, parameters=parameters, measured=measured)
    states = analysis.steady.solve(points)
    return model.with_states(points, np.where(np.isnan(states), analysis.nominal_state, states))


def _rollout(governor: ReferenceGovernor, history: History, row: int, inputs: EpisodeInputs) -> Rollout:
    plant = governor.plant
    model = analysis_of(plant).model
    steps = len(inputs.commands)
    states = history.states[:steps, row]
    ends = history.ends[:steps, row]
    desired = history.desired[:steps, row]
    decisions = Decisions(*(column[:steps, row].copy() for column in history.decisions))
    before = model.points(
        state=states,
        reference=decisions.references,
        parameters=inputs.parameters,
        measured=inputs.measured,
    )
    readings = readings_of(model, before, ends)
    episode = Rollout(
        state=np.vstack([states, ends[-1:]]),
        reference=readings.reference,
        demand=plain_rows(desired),
        desired=plain_rows(desired),
        reward=np.zeros(steps),
        cost=readings.cost,
        kappa=decisions.kappa,
        intervened=(decisions.references != desired).any(axis=1),
        feasible=decisions.feasible,
        recovered=decisions.recovered,
        decision_time=history.seconds[:steps].copy(),
        outputs=readings.outputs,
        start_outputs=readings.start_outputs,
        limits=plant.limits,
        dt=plant.dt,
        seed=None,
        governed=True,
        diverged=False,  # a plant that diverges starts again, and the episode goes on
        episode_return=0.0,
        state_units=plant.states,
        reference_units=plant.references,
        output_units=plant.units,
        settings=dataclasses.asdict(governor.settings),
        limited_by=model.limit_names.take(decisions.constraint),
    )
    return scored_on_commands(episode, model)


def scored_on_commands(episode: Rollout, model: Model) -> Rollout:
    """The episode with its commands as the demand, and minus their squared error in half ranges as the reward."""
    errors = (episode.reference - episode.desired).reshape(episode.steps, -1) / ((model.high - model.low) / 2)
    rewards = -np.square(errors).sum(axis=1)
    return dataclasses.replace(episode, demand=episode.desired, reward=rewards, episode_return=float(rewards.sum()))


def _side_by_side(tracks: list[Array]) -> Array:
    """With the step as the first axis. A shorter episode repeats its last row, and those steps are left out later."""
    steps = np.arange(max(map(len, tracks)))
    return np.stack([track[steps.clip(max=len(track) - 1)] for track in tracks], axis=1)


def _blank_history(model: Model, steps: int, n_episodes: int) -> History:
    rows = (steps, n_episodes)
    return History(
        states=np.empty((*rows, model.n_states)),
        ends=np.empty((*rows, model.n_states)),
        desired=np.empty((*rows, model.n_references)),
        decisions=Decisions.passing(np.zeros((*rows, model.n_references))),
        seconds=np.empty(steps),
    )
