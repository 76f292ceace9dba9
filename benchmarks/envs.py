"""Every registered env under random policies with and without the governor, and the whole FC-DLC against the clock."""

from __future__ import annotations

import argparse
import time

import gymnasium as gym
import numpy as np

import rg_gym
from rg_gym.evaluation.report import table

HOLDS = (1, 1, 1, 1, 3, 10, 30, 100, 200, 500)  # steps between random draws, one for each env of a batch


def violations(envs: gym.vector.VectorEnv, steps: int) -> int:
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions, total = envs.action_space.sample(), 0.0
    for step in range(steps // len(HOLDS)):
        actions = np.where((step % np.array(HOLDS) == 0)[:, None], envs.action_space.sample(), actions)
        _, _, terminated, truncated, info = envs.step(actions)
        total += info["cost"].sum()
        if (ended := terminated | truncated).any():
            envs.reset(options={"reset_mask": ended})
    return int(total)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200_000)
    steps = parser.parse_args().steps
    rows = [[f"violations in {steps:,} steps", "ungoverned", "governed"]]
    for env_id in rg_gym.envs.ENV_IDS:
        bare, inner = (gym.make_vec(env_id, len(HOLDS), autoreset_mode="Disabled") for _ in range(2))
        rows.append(
            [env_id, *(f"{violations(envs, steps):,}" for envs in (bare, rg_gym.wrappers.vector.GovernAction(inner)))]
        )
    print(table(rows))

    env = rg_gym.wrappers.GovernAction(gym.make("FuelCellAirPath-v0", profile="fc-dlc", max_episode_steps=steps))
    started = time.perf_counter()
    run = rg_gym.rollout(env, seed=0)
    speed = run.steps * run.dt / (time.perf_counter() - started)
    print(f"\nFC-DLC: {run.steps:,} steps, {run.violations} violations, {speed:.0f} times real time")
