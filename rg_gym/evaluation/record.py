"""Run one episode and record every plant step."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from .. import checks
from ..envs.plant_env import progress_of
from ..wrappers.inner import layers
from .generators import seeded_globals
from .policies import Policy, acting
from .recorder import Recorder
from .splice import recording
from .trajectory import Rollout

Progress = Callable[[float], object]  # is told now and then what share of an episode is done

_STEPS_BETWEEN_REPORTS = 100  # a progress bar costs as much as a step
_SUSPICIOUSLY_LONG = 50_000  # steps: some seconds of waiting, and far beyond the usual episode


def rollout(
    env: gym.Env,
    policy: Policy = None,
    seed: int | None = None,
    *,
    options: dict[str, Any] | None = None,
) -> Rollout:
    """Record one episode, with every plant step, even those inside a held action.

    Args:
        env: One of our envs, or any env inside `GovernAction`, under any other wrappers.
        policy: A function of the observation, an object with `predict`, or that method. `None` follows the demand.
            A Stable-Baselines3 model sees observations normalised and stacked as they were in training.
        seed: Passed to `reset`. It also seeds the policy's draws from the global generators of `random`, NumPy and
            torch, which are put back afterwards.
        options: Passed to `reset`.

    Examples:
        >>> from rg_gym.wrappers import GovernAction
        >>> run = rollout(GovernAction(gym.make("FuelCellAirPath-v0", profile="paper")), seed=0)
        >>> run.steps, run.violations
        (3000, 0)
    """
    if seed is not None:
        seed = checks.integer("seed", seed, 0)
    if seed is None or policy is None:
        return record(env, policy, seed, options, None)
    with seeded_globals(seed):
        return record(env, policy, seed, options, None)


def record(
    env: gym.Env,
    policy: Policy,
    seed: int | None,
    options: dict[str, Any] | None,
    progress: Progress | None,
) -> Rollout:
    with recording(env) as (outermost, recorder), acting(policy, env) as act:
        observation, _ = outermost.reset(seed=seed, options=options)
        recorder.begin()
        may_be_endless = not _has_an_end(env, recorder)
        next_report = 0
        total = 0.0
        while True:
            action = act(observation)
            if policy is None:
                action = recorder.rounded(action)
            observation, reward, terminated, truncated, _ = outermost.step(action)
            total += float(reward)
            if terminated or truncated or recorder.interrupted:
                return recorder.finish(seed, total)
            if may_be_endless and recorder.steps >= _SUSPICIOUSLY_LONG:
                _warn_of_no_end(recorder.steps)
                may_be_endless = False
            if progress and recorder.base and recorder.steps >= next_report:
                progress(recorder.steps / progress_of(recorder.base).length)
                next_report = recorder.steps + _STEPS_BETWEEN_REPORTS


def _has_an_end(env: gym.Env, recorder: Recorder) -> bool:
    return recorder.base is not None or any(isinstance(layer, gym.wrappers.TimeLimit) for layer in layers(env))


def _warn_of_no_end(steps: int) -> None:
    warnings.warn(
        f"The episode has run for {steps:,} steps and the env has no time limit, so it may never end. Give it one: "
        "gymnasium.wrappers.TimeLimit(env, max_episode_steps=...).",
        stacklevel=4,
    )
