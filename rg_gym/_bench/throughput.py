"""What a user waits for: steps, training and start-up."""

from __future__ import annotations

import importlib.util
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from ..envs import ENV_IDS
from ..wrappers import GovernAction, vector
from .timing import time_in_turns

_ENV, _BATCH = ENV_IDS[0], 64
_FIRST_STEP = f"""
import gymnasium, rg_gym
env = rg_gym.wrappers.GovernAction(gymnasium.make({_ENV!r}))
env.reset(seed=0)
env.step([0.5])
"""


def _stepper(env: Any, steps: int) -> Callable[[], None]:
    """Takes `steps` steps of a uniform random policy, drawn beforehand since that is not the env's cost."""
    space, single = env.action_space, isinstance(env, gym.Env)
    actions = np.random.default_rng(0).uniform(space.low, space.high, (50, steps, *space.shape)).astype(space.dtype)
    turns = itertools.cycle(actions)
    env.reset(seed=0)

    def take() -> None:
        for action in next(turns):
            _, _, terminated, truncated, _ = env.step(action)
            if single and (terminated or truncated):
                env.reset()

    take()
    return take


def step_rates(seconds: float) -> dict[str, float]:
    """Plant steps per second."""
    envs = {
        "Pendulum-v1": gym.make("Pendulum-v1"),
        "ungoverned": gym.make(_ENV),
        "governed": GovernAction(gym.make(_ENV)),
        f"governed, SyncVectorEnv of {_BATCH}": gym.make_vec(_ENV, _BATCH, "sync", wrappers=[GovernAction]),
        f"governed, batch of {_BATCH}": vector.GovernAction(gym.make_vec(_ENV, _BATCH)),
    }
    steps = 4 * _BATCH
    steppers = {name: _stepper(env, steps // getattr(env, "num_envs", 1)) for name, env in envs.items()}
    return {name: steps / float(np.median(times)) for name, times in time_in_turns(steppers, 2 * seconds).items()}


def start_times() -> dict[str, float]:
    """Seconds from starting Python to the end of the first governed step, with an empty and a filled cache."""
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in ("cold", "warm"):
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", _FIRST_STEP], env=os.environ | {"RG_GYM_CACHE_DIR": folder}, check=True
            )
            times[name] = time.perf_counter() - started
    return times


def training_times(seconds: float) -> dict[str, float] | None:
    """Seconds for 10,000 decisions of PPO, each held for 10 plant steps. None without Stable-Baselines3."""
    if importlib.util.find_spec("stable_baselines3") is None:
        return None
    from stable_baselines3 import PPO

    from ..sb3 import make_vec_env

    times = {}
    for name, governed in (("ungoverned", False), ("governed", True)):
        envs = make_vec_env(_ENV, 16, seed=0, hold=10, governed=governed)
        model = PPO("MlpPolicy", envs, n_steps=64, gamma=0.95, policy_kwargs={"log_std_init": -1}, seed=0, device="cpu")
        model.learn(1)  # one round, to warm up
        started = time.perf_counter()
        model.learn(max(round(5000 * seconds), 1))
        times[name] = (time.perf_counter() - started) * 10_000 / model.num_timesteps
    return times
