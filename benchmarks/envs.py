"""What a governed step costs, the memory of a batch, and every env's violations under random policies."""

from __future__ import annotations

import argparse
import time
import tracemalloc
import warnings
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

import rg_gym
from rg_gym.display.text import table
from rg_gym.wrappers import GovernAction, vector

FUEL_CELL = "FuelCellAirPath-v0"
BATCH = 256
ROUNDS = 9  # the envs are timed in turns, so that a busy moment does not count against one of them
HOLDS = np.array([1, 1, 1, 1, 3, 10, 30, 100, 200, 500])  # steps between random draws, one for each env


class Cost(NamedTuple):
    """In seconds. Drawing an action takes longer than a step of Pendulum-v1, so it matters whether that counts."""

    with_draw: float  # env.step(env.action_space.sample())
    alone: float


def seconds_for_a_step(env: gym.Env | VectorEnv, steps: int) -> Cost:
    """Under random actions, for each env of a batch. The resets of finished episodes count."""
    resets_itself = isinstance(env, VectorEnv)
    started = time.perf_counter()
    actions = [env.action_space.sample() for _ in range(steps)]
    drawn = time.perf_counter()
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if not resets_itself and (terminated or truncated):
            env.reset()
    finished = time.perf_counter()
    count = steps * getattr(env, "num_envs", 1)
    return Cost(with_draw=(finished - started) / count, alone=(finished - drawn) / count)


def print_speeds(steps: int) -> None:
    envs = {
        "Pendulum-v1": gym.make("Pendulum-v1"),
        "fuel cell": gym.make(FUEL_CELL),
        "fuel cell, governed": GovernAction(gym.make(FUEL_CELL)),
        f"each of {BATCH}": gym.make_vec(FUEL_CELL, BATCH),
        f"each of {BATCH}, governed": vector.GovernAction(gym.make_vec(FUEL_CELL, BATCH)),
    }
    for env in envs.values():
        env.reset(seed=0)
        env.action_space.seed(0)
        seconds_for_a_step(env, 2)  # the first step loads the compiled code

    # All rounds together take a batch through one whole episode.
    single_steps = max(steps // 100, 1)
    batch_steps = single_steps // ROUNDS + 1
    seconds: dict[str, list[Cost]] = {name: [] for name in envs}
    for _ in range(ROUNDS):
        for name, env in envs.items():
            count = batch_steps if isinstance(env, VectorEnv) else single_steps
            seconds[name].append(seconds_for_a_step(env, count))

    rows = [["a step", "µs with the draw", "in Pendulum-v1's", "µs alone", "in Pendulum-v1's"]]
    for name, taken in seconds.items():
        micros = Cost(*1e6 * np.median(taken, axis=0))
        ratio = Cost(*np.median(np.divide(taken, seconds["Pendulum-v1"]), axis=0))
        figures = [micros.with_draw, ratio.with_draw, micros.alone, ratio.alone]
        rows.append([name, *(f"{figure:.2f}" for figure in figures)])
    print(table(rows))


def step_once(n_envs: int) -> None:
    envs = vector.GovernAction(gym.make_vec(FUEL_CELL, n_envs))
    envs.reset(seed=0)
    envs.step(envs.action_space.sample())


def print_memory(sizes: list[int]) -> None:
    step_once(1)  # what all batches share does not count
    rows = [["governed batch", "peak MB", "kB for each env"]]
    for n_envs in sizes:
        tracemalloc.start()
        step_once(n_envs)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        rows.append([f"{n_envs:,} envs", f"{peak / 1e6:.1f}", f"{peak / 1e3 / n_envs:.1f}"])
    print(table(rows))


def violations(envs: VectorEnv, steps: int) -> int:
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = envs.action_space.sample()
    total = 0.0
    for step in range(steps // len(HOLDS)):
        is_due = step % HOLDS == 0
        actions[is_due] = envs.action_space.sample()[is_due]
        _, _, terminated, truncated, info = envs.step(actions)
        total += info["cost"].sum()
        ended = terminated | truncated
        if ended.any():
            envs.reset(options={"reset_mask": ended})
    return int(total)


def print_violations(steps: int) -> None:
    rows = [[f"violations in {steps:,} steps", "ungoverned", "governed"]]
    for env_id in rg_gym.envs.ENV_IDS:
        bare = gym.make_vec(env_id, len(HOLDS), autoreset_mode="Disabled")
        governed = vector.GovernAction(gym.make_vec(env_id, len(HOLDS), autoreset_mode="Disabled"))
        rows.append([env_id, f"{violations(bare, steps):,}", f"{violations(governed, steps):,}"])
    print(table(rows))


def print_drive_cycle(steps: int) -> None:
    env = GovernAction(gym.make(FUEL_CELL, profile="fc-dlc", max_episode_steps=steps))
    started = time.perf_counter()
    run = rg_gym.rollout(env, seed=0)
    speed = run.steps * run.dt / (time.perf_counter() - started)
    print(f"FC-DLC: {run.steps:,} steps, {run.violations} violations, {speed:.0f} times real time")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200_000, help="for each count of violations")
    parser.add_argument("--only", choices=["speed", "memory", "violations", "cycle"])
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*(is out of date|is never reached)")

    most_envs = int(np.clip(arguments.steps // 16, 16, 4096))
    parts = {
        "speed": lambda: print_speeds(arguments.steps),
        "memory": lambda: print_memory([most_envs // 16, most_envs // 4, most_envs]),
        "violations": lambda: print_violations(arguments.steps),
        "cycle": lambda: print_drive_cycle(arguments.steps),
    }
    for name, run_part in parts.items():
        if arguments.only in (None, name):
            run_part()
            print()
