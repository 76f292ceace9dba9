"""How the time for a decision scales with threads, scenarios and states."""

from __future__ import annotations

import argparse
import functools
import os
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np

import rg_gym
from rg_gym.cli.measurements import BENCHMARK_POINT, paper_governor, time_in_turns
from rg_gym.display.text import table

Call = Callable[[], object]


def decider(governor: rg_gym.ReferenceGovernor, point: tuple = BENCHMARK_POINT) -> Call:
    governor.decide(*point)  # the first decision compiles
    return functools.partial(governor.decide, *point)


def side_by_side(first: Call, second: Call, pool: ThreadPoolExecutor) -> None:
    other = pool.submit(first)
    second()
    other.result()


def by_scenarios(counts: list[int], seconds: float) -> str:
    """The ceiling is what the machine gives two decisions that share nothing. Shared cores keep it below 2."""
    rows = [["scenarios", "1 thread (ms)", "2 threads (ms)", "ratio", "ceiling", "ns a scenario step", "peak MiB"]]
    for count in counts:
        first, second, team = (decider(paper_governor(count, threads=threads)) for threads in (1, 1, 2))
        with ThreadPoolExecutor(1) as pool:
            calls = {"one": first, "two": team, "pair": functools.partial(side_by_side, first, second, pool)}
            one, two, pair = map(np.median, time_in_turns(calls, seconds * max(1, count / 20_000)).values())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts in KiB
        figures = (1e3 * one, 1e3 * two, one / two, 2 * one / pair, 1e9 * one / count / 1024)
        rows.append([f"{count:,}", *(f"{figure:.2f}" for figure in figures), f"{peak:.0f}"])
    return table(rows)


def in_the_sample_time(seconds: float) -> str:
    """The default governor with many scenarios, in closed loop under a uniform random policy."""
    rows = [["scenarios", "median (ms)", "97th percentile", "99th percentile", "97th over median"]]
    for count in (2048, 8192, 16_384):
        env = gym.make("FuelCellAirPath-v0", max_episode_steps=min(max(round(1000 * seconds), 1), 2000))
        env = rg_gym.wrappers.GovernAction(env, n_scenarios=count, threads=2, backend="cpu")
        env.action_space.seed(0)
        times = rg_gym.rollout(env, lambda _, env=env: env.action_space.sample(), seed=0).decision_time
        median, slow, slowest = 1e3 * np.percentile(times, (50, 97, 99))
        rows.append([f"{count:,}", *(f"{figure:.2f}" for figure in (median, slow, slowest, slow / median))])
    return table(rows)


def chain(masses: int) -> rg_gym.Plant:
    """Masses between hardening springs. The reference moves one end, and the other is fixed."""

    def dynamics(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        positions = x[:masses]
        speeds = x[masses:]
        stretch = np.diff(np.concatenate([v, positions, [0.0]]))
        return np.concatenate([speeds, np.diff(stretch + 0.2 * stretch**3) - 0.5 * speeds])

    return rg_gym.Plant(
        dynamics=dynamics,
        outputs=lambda x, v: {"first": x[0]},
        limits={"first": (-1.0, 1.0)},
        dt=0.1,
        nominal_state=np.zeros(2 * masses),
        nominal_reference=0.0,
        reference_range=(-1.0, 1.0),
        disturbance=rg_gym.Uniform(np.repeat([0.0, 0.001], masses)),
        horizon=256,
    )


def by_states(sizes: list[int], seconds: float) -> str:
    calls = {}
    compile_times = {}
    with tempfile.TemporaryDirectory() as os.environ["RG_GYM_CACHE_DIR"]:
        for size in sizes:
            started = time.perf_counter()
            governor = rg_gym.ReferenceGovernor(chain(size // 2), n_scenarios=1024, vertex_steps=0, threads=1)
            calls[str(size)] = decider(governor, (np.zeros(size), 0.1, 0.1))
            compile_times[str(size)] = time.perf_counter() - started
    rows = [["states", "ns a scenario step", "seconds from the equations to a decision"]]
    for size, times in time_in_turns(calls, seconds).items():
        rows.append([size, f"{1e9 * np.median(times) / 1024 / 256:.2f}", f"{compile_times[size]:.2f}"])
    return table(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2.0, help="for each measurement")
    parser.add_argument("--scenarios", type=int, nargs="*", default=[512, 1024, 8192, 81_920])
    parser.add_argument("--states", type=int, nargs="*", default=[4, 10, 20, 40])
    arguments = parser.parse_args()
    print(by_scenarios(arguments.scenarios, arguments.seconds), end="\n\n")
    print(in_the_sample_time(arguments.seconds), end="\n\n")
    print(by_states(arguments.states, arguments.seconds))
