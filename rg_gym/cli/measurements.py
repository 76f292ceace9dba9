"""What `rg-gym bench` times: decisions, the direct method beside them, steps, training and start-up."""

from __future__ import annotations

import importlib.util
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict, cast

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ..backends.cpu import CpuBackend
from ..backends.cpu_kernel import ScenarioBlock, kernel_source
from ..backends.cuda_kernel import missing_for_cuda, simulating
from ..backends.interface import Ensemble, InitialCondition, KernelVariant
from ..backends.prediction import record_scenario
from ..checks import Array
from ..codegen import cache
from ..codegen.runtime import default_threads
from ..codegen.schedule import Shape
from ..definition.plant import analysis_of
from ..envs import ENV_IDS
from ..governor.engine import new_key
from ..governor.governor import ReferenceGovernor
from ..plants import fuel_cell
from ..wrappers import GovernAction, vector

_ROUNDS = 6  # enough for a slow spell to hit every call, and few enough for caches to stay warm
_SCALAR = Shape(width=1, vectors=1, in_lockstep=True)  # so that nothing is vectorised


SAMPLES_FOR_P99 = 20  # with fewer, the percentile says little
_SEED = 0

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


def time_in_turns(calls: Mapping[str, Callable[[], object]], seconds: float) -> dict[str, Array]:
    """The seconds that each call took, made for about `seconds` in all and at least once.

    The calls take turns, which keeps their ratios fair.
    """
    times: dict[str, list[float]] = {name: [] for name in calls}
    for turn in range(1, _ROUNDS + 1):
        due = seconds * turn / _ROUNDS
        for name, call in calls.items():
            spent = sum(times[name])  # a call that overran sits out until the others catch up
            while spent < due:
                started = time.perf_counter()
                call()
                elapsed = time.perf_counter() - started
                times[name].append(elapsed)
                spent += elapsed
    return {name: np.array(each) for name, each in times.items()}


class _ScalarBackend(CpuBackend):
    """The CPU back end's loop and threads, around a kernel of one lane."""

    def kernel(self, ensemble: Ensemble) -> tuple[cache.Code, Shape]:
        def source() -> str:
            loop = record_scenario(self.analysis, self.precision, KernelVariant(), own_math=False)
            return kernel_source(loop, ScenarioBlock, self.precision, _SCALAR)

        return cache.load(repr((self.analysis.model.fingerprint, "direct")), source), _SCALAR


class DirectSearch:
    """Fills the paper's whole table P, then takes the largest κ whose row passes.

    Args:
        like: A governor with the paper's preset, whose plant and sizes to take.
        seed: That governor's seed, so that both draw the same scenarios.
        threads: The most to use.
    """

    def __init__(self, like: ReferenceGovernor, seed: int, threads: int) -> None:
        analysis = analysis_of(like.plant)
        settings = like.settings
        self._backend = _ScalarBackend(analysis, "float32", threads)
        self._admissible = analysis.steady_set(settings.epsilon)
        self._ensemble = Ensemble(n_corners=0, n_sampled=settings.n_scenarios, vertex_steps=0)
        self._horizon = settings.horizon
        self._kappas = np.arange(settings.grid_size) / (settings.grid_size - 1)
        self._key = new_key(seed)
        self._measured = analysis.model.nominal.measured

    def kappa(self, state: ArrayLike, previous: float, desired: float) -> float:
        """One decision, on fresh scenarios. 0 if no κ passes."""
        initial = InitialCondition(np.array(state, float), self._measured, self._key)
        references = previous + self._kappas[:, None] * (desired - previous)
        table = self._backend.table(self._ensemble, initial, self._horizon, references)
        self._key = (self._key + 1) % 2**64
        passing = table.all(axis=1) & self._admissible.contains(references)
        return float(self._kappas[passing].max(initial=0.0))


class Point(NamedTuple):
    """The arguments of a decision."""

    state: tuple[float, ...]
    previous: float
    desired: float


# The authors' starting state, and their step in the current.
BENCHMARK_POINT = Point(state=(208310.0, 8420.0, 223399.0, -0.0155), previous=160.0, desired=220.0)


class Timing(TypedDict):
    """One method at one number of scenarios, as it stands in bench.json."""

    method: str
    scenarios: int
    kappa: float
    samples: int
    median_ms: float
    p99_ms: float | None


class _Method(NamedTuple):
    decide: Callable[[], float]  # at the benchmark point, giving κ
    on_grid: bool  # whether it searches the paper's grid


def paper_governor(n_scenarios: int, **settings: Any) -> ReferenceGovernor:
    """The paper's governor for the fuel cell, on the CPU unless the settings say otherwise."""
    settings.setdefault("backend", "cpu")
    return ReferenceGovernor(fuel_cell(), preset="paper", n_scenarios=n_scenarios, seed=_SEED, **settings)


def sweep(counts: Sequence[int], seconds: float, direct_up_to: int) -> list[Timing]:
    """Time every method for about `seconds` at each number of scenarios."""
    timings = []
    from tqdm.auto import tqdm

    for count in tqdm(counts, "decisions"):
        methods = _methods(count, with_direct=count <= direct_up_to)
        kappas = _first_kappas(methods, count)  # also compiles, which is not to be timed
        calls = {name: method.decide for name, method in methods.items()}
        for name, times in time_in_turns(calls, seconds).items():
            timings.append(_timing(name, count, kappas[name], times))
    return timings


def _methods(count: int, with_direct: bool) -> dict[str, _Method]:
    """The contestants at one number of scenarios. Each name states its threads, so that equal ones can be compared."""
    teams = {"1 thread": 1}
    cores = default_threads()
    if cores > 1:
        teams[f"{cores} threads"] = cores

    methods = {}
    if with_direct:
        for team, threads in teams.items():
            methods[f"direct, {team}"] = _direct(count, threads)
    methods["bisection, 1 thread"] = _governed(count, method="bisection", threads=1)
    for team, threads in teams.items():
        methods[f"cpu, {team}"] = _governed(count, threads=threads)
    if not simulating() and not missing_for_cuda(initialise=True):
        methods["cuda"] = _governed(count, backend="cuda")
    return methods


def _direct(count: int, threads: int) -> _Method:
    search = DirectSearch(paper_governor(count), _SEED, threads)
    return _Method(lambda: search.kappa(*BENCHMARK_POINT), on_grid=True)


def _governed(count: int, **settings: object) -> _Method:
    governor = paper_governor(count, **settings)
    on_grid = governor.settings.method == "grid"
    return _Method(lambda: governor.decide(*BENCHMARK_POINT).kappa, on_grid)


def _first_kappas(methods: Mapping[str, _Method], count: int) -> dict[str, float]:
    """From one seed all methods first see the same scenarios, so those on the grid must agree."""
    kappas = {name: method.decide() for name, method in methods.items()}
    on_grid = {name: kappas[name] for name, method in methods.items() if method.on_grid}
    if len(set(on_grid.values())) > 1:
        raise RuntimeError(
            f"The grid methods disagree on kappa at {count} scenarios: {on_grid}. Please report this.",
        )
    return kappas


def _timing(method: str, count: int, kappa: float, times: Array) -> Timing:
    median_ms, p99_ms = (1e3 * np.percentile(times, (50, 99))).tolist()
    return Timing(
        method=method,
        scenarios=count,
        kappa=kappa,
        samples=len(times),
        median_ms=median_ms,
        p99_ms=p99_ms if len(times) >= SAMPLES_FOR_P99 else None,
    )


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
