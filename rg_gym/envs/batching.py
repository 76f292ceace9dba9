"""The forms of Gymnasium's vector envs: seeds, masks, batched `info` and automatic resets."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode

from .. import checks
from ..checks import Array
from .simulation import Info

Seeds = int | Sequence[int | None] | None


class Step(NamedTuple):
    """What `step` returns."""

    observations: Any
    rewards: Array
    terminated: Array
    truncated: Array
    info: Info

    @property
    def ended(self) -> Array:
        return np.logical_or(self.terminated, self.truncated)


def seed_list(seed: Any, n_envs: int) -> list[int | None]:
    """A seed for each env, counted up from a single one as Gymnasium does."""
    if seed is None:
        return [None] * n_envs
    if np.ndim(seed) == 0:
        first = checks.integer("seed", seed, 0)
        return list(range(first, first + n_envs))
    if len(seed) != n_envs:
        raise ValueError(f"seed must be one number or a list of {n_envs}, one for each env, got {len(seed)}.")
    return [None if each is None else checks.integer("seed", each, 0) for each in seed]


def reset_mask(options: object, n_envs: int) -> Array:
    if not isinstance(options, Mapping) or "reset_mask" not in options:
        return np.ones(n_envs, bool)
    mask = np.array(options["reset_mask"])
    if mask.shape != (n_envs,) or mask.dtype != bool:
        raise ValueError(f"reset_mask must be a boolean array of shape ({n_envs},), got {mask!r:.100}.")
    return mask


def masked(values: Mapping[str, Any], mask: Array) -> Info:
    """Gymnasium's form of a batched `info`: beside each key, `_key` tells which envs have it."""
    info = dict(values)
    for key in values:
        info[f"_{key}"] = mask.copy()
    return info


def select(mask: Array, chosen: Array, others: Array) -> Array:
    """`np.where` for rows of any shape."""
    return np.where(mask, chosen.T, others.T).T


def with_autoreset(step: Step, mode: AutoresetMode, waiting: Array, reset: Callable[[Array], tuple[Any, Info]]) -> Step:
    """Turn a step in which finished envs stood still into one of another mode.

    Args:
        step: What `AutoresetMode.DISABLED` gives.
        mode: The mode to give.
        waiting: The envs that had finished before the step.
        reset: Resets the envs of a mask.
    """
    if mode is AutoresetMode.DISABLED:
        return step
    restarting = waiting if mode is AutoresetMode.NEXT_STEP else step.ended
    if not restarting.any():
        return step
    observations, first = reset(restarting)
    info = dict(step.info)
    keys = [key for key in first if not key.startswith("_")]
    for key in keys:
        info[key] = select(restarting, first[key], step.info[key])
    if mode is AutoresetMode.NEXT_STEP:
        return Step(observations, step.rewards, step.terminated & ~waiting, step.truncated & ~waiting, info)

    last_observations = np.full(len(restarting), None)
    for env in np.flatnonzero(restarting):
        last_observations[env] = step.observations[env]
    last_info = masked({key: step.info[key] for key in keys}, restarting)
    info |= masked({"final_obs": last_observations, "final_info": last_info}, restarting)
    return Step(observations, step.rewards, step.terminated, step.truncated, info)
