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
from typing import cast

import gymnasium as gym
import numpy as np

from ..envs import ENV_IDS
from ..wrappers import GovernAction, vector
from .timing import time_in_turns

YARDSTICK = "Pendulum-v1"  # an env whose speed RL users know
PPO_DECISIONS = 10_000  # that a training time is scaled to

_ENV = ENV_IDS[0]  # the fuel cell
_BATCH = 64
_STEPS_IN_A_CALL = 4 * _BATCH  # plant steps, so that one env and a batch do equal work in a call
_CALLS_DRAWN = 50  # after so many calls the actions repeat
_DECISIONS_A_SECOND = 5000  # roughly PPO's rate, which turns the time allowed into a length

_FIRST_STEP = f"""
import gymnasium, rg_gym
env = rg_gym.wrappers.GovernAction(gymnasium.make({_ENV!r}))
env.reset(seed=0)
env.step([0.5])
"""


def step_rates(seconds: float) -> dict[str, float]:
    """Plant steps per second."""
    envs: dict[str, gym.Env | gym.vector.VectorEnv] = {
        YARDSTICK: gym.make(YARDSTICK),
        "ungoverned": gym.make(_ENV),
        "governed": GovernAction(gym.make(_ENV)),
        f"governed, SyncVectorEnv of {_BATCH}": gym.make_vec(_ENV, _BATCH, "sync", wrappers=[GovernAction]),
        f"governed, batch of {_BATCH}": vector.GovernAction(gym.make_vec(_ENV, _BATCH)),
    }
    steppers = {name: _stepper(env) for name, env in envs.items()}
    times = time_in_turns(steppers, 2 * seconds)  # twice as long, since a call is many decisions
    return {name: _STEPS_IN_A_CALL / float(np.median(each)) for name, each in times.items()}


def _stepper(env: gym.Env | gym.vector.VectorEnv) -> Callable[[], None]:
    """A call that steps the env under a uniform random policy."""
    steps = _STEPS_IN_A_CALL // getattr(env, "num_envs", 1)
    resets_itself = isinstance(env, gym.vector.VectorEnv)

    # Drawn beforehand, since that is not the env's cost.
    space = cast("gym.spaces.Box", env.action_space)
    shape = (_CALLS_DRAWN, steps, *space.shape)
    actions = np.random.default_rng(0).uniform(space.low, space.high, shape).astype(space.dtype)
    calls = itertools.cycle(actions)

    def take_steps() -> None:
        for action in next(calls):
            _, _, terminated, truncated, _ = env.step(action)
            if not resets_itself and (terminated or truncated):
                env.reset()

    env.reset(seed=0)
    take_steps()  # compiles, which is not to be timed
    return take_steps


def start_times() -> dict[str, float]:
    """Seconds from starting Python to the end of the first governed step."""
    times = {}
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"RG_GYM_CACHE_DIR": cache}
        for name in ("cold", "warm"):  # the first run fills the cache for the second
            started = time.perf_counter()
            subprocess.run([sys.executable, "-c", _FIRST_STEP], env=variables, check=True)
            times[name] = time.perf_counter() - started
    return times


def training_times(seconds: float) -> dict[str, float] | None:
    """Seconds for `PPO_DECISIONS` decisions of PPO. None without Stable-Baselines3."""
    if importlib.util.find_spec("stable_baselines3") is None:
        return None
    return {
        "ungoverned": _training_time(seconds, governed=False),
        "governed": _training_time(seconds, governed=True),
    }


def _training_time(seconds: float, *, governed: bool) -> float:
    # Late, since they are optional and import torch.
    from stable_baselines3 import PPO

    from ..sb3 import make_vec_env

    model = PPO(
        "MlpPolicy",
        make_vec_env(_ENV, 16, seed=0, hold=10, governed=governed),
        n_steps=64,
        gamma=0.95,
        policy_kwargs={"log_std_init": -1},
        seed=0,
        device="cpu",
    )
    model.learn(1)  # one round, to warm up
    started = time.perf_counter()
    model.learn(max(round(_DECISIONS_A_SECOND * seconds), 1))
    elapsed = time.perf_counter() - started
    return elapsed * PPO_DECISIONS / model.num_timesteps
