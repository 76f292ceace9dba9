"""Hostile episodes on an env itself, one at a time, where `batch.py` simulates a plant's own equations."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from ...checks import Array
from ...codegen.llvm import Rowwise
from ...definition.plant import analysis_of
from ...evaluation.progress import Advance
from ...evaluation.recorder import Recorder
from ...evaluation.results import Rollout
from ...wrappers.base import layers
from ...wrappers.govern_action import GovernAction, action_for, last_step_of, truth_of
from .aiming import Aimer
from .batch import scored_on_commands
from .inputs import AIMING, INTERRUPTED, POLICIES, EpisodeSpec, Leaner, commands_of, full_length, setup_of

CYCLE = 2 * len(POLICIES)  # episodes in which every policy has had its turn
_LONGEST_LIMIT = 2000  # steps: a time limit up to this is run to its end, even if the model settles far sooner


def governor_in(env: object) -> GovernAction:
    """The governor among an env's wrappers. A test gives its commands to that, so those outside play no part."""
    if isinstance(env, gym.Env):
        for layer in layers(env):
            if isinstance(layer, GovernAction):
                return layer
    raise TypeError(
        "Expected a single env with a governor, such as GovernAction(env, plant=..., state=..., outputs=...), "
        f"got {env!r:.100}."
    )


def episode_length(wrapper: GovernAction) -> int:
    """The steps of a hostile episode: the env's own if it has a time limit, since its slow effects may need them."""
    length = full_length(analysis_of(wrapper.governor.plant))
    for layer in layers(wrapper):
        if isinstance(layer, gym.wrappers.TimeLimit):
            return min(layer._max_episode_steps, max(length, _LONGEST_LIMIT))
    return length


class _EnvEpisodeSpec(EpisodeSpec):
    """Half take the usual policies in turn. The others interrupt their moves or, under a backup, may aim instead."""

    @property
    def policy(self) -> str:
        turn, is_usual = divmod(self.number, 2)
        if is_usual:
            return list(POLICIES)[turn % len(POLICIES)]
        return AIMING if self.has_backup and turn % 2 else INTERRUPTED


class DrivenEpisode(NamedTuple):
    """`measured` has a row for each step, with the signals that the governor was given."""

    spec: EpisodeSpec
    rollout: Rollout
    measured: Array


def drive_episodes(
    wrapper: GovernAction, specs: Iterator[EpisodeSpec], steps: int, progress: Advance
) -> Iterator[DrivenEpisode]:
    """Run episodes until they or the `steps` are used up. One that the env ends early leaves its steps to the next."""
    while steps and (spec := next(specs, None)):
        episode = _drive(wrapper, spec, min(spec.steps, steps))
        steps -= episode.rollout.steps
        progress(episode.rollout.steps)
        yield episode


def numbered_episodes(seed: int, length: int) -> Iterator[EpisodeSpec]:
    """Episodes without end."""
    return (_EnvEpisodeSpec(seed, number, length) for number in itertools.count())


def _drive(wrapper: GovernAction, spec: EpisodeSpec, most_steps: int) -> DrivenEpisode:
    analysis = analysis_of(wrapper.governor.plant)
    model = analysis.model
    spec = spec._replace(has_backup=analysis.backup_law is not None)
    aimer = Aimer(analysis, [spec.number]) if spec.has_backup else None
    setup = setup_of(analysis, spec)
    setup = setup._replace(longest_hold=min(setup.longest_hold, max(spec.steps // 2, 1)))
    seed = int(setup.generator.integers(2**31))
    commands = commands_of(spec.policy, setup, most_steps)
    leaner = Leaner(analysis, 1)
    truth = truth_of(wrapper)
    margins_by_model = None if truth else Rowwise(model.margins, 1)
    width = model.high - model.low

    recorder = Recorder(wrapper)
    recorder.reset(seed=seed)
    last = last_step_of(wrapper)
    measured = []
    for step, shares in enumerate(commands):
        if aimer and np.isnan(shares[0]):
            (shares,) = aimer.commands(model.points(state=recorder.state[None], measured=last.measured), step)
        elif np.isnan(shares[0]):
            if truth:
                margins = truth.margins(truth.end)
            elif margins_by_model:
                point = model.points(state=recorder.state, reference=last.reference, measured=last.measured)
                margins = margins_by_model(point[None])
            (shares,) = leaner.commands(margins, (last.reference[None] - model.low) / width)
        _, _, terminated, truncated, _ = recorder.step(action_for(wrapper, model.low + shares * width))
        last = last_step_of(wrapper)
        measured.append(last.measured)
        if terminated or truncated:
            break
    return DrivenEpisode(spec, scored_on_commands(recorder.finish(seed, 0.0), model), np.array(measured))
