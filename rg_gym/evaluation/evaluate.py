"""Many episodes, on any joblib back end."""

from __future__ import annotations

import contextlib
import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from .. import checks
from .policies import portable
from .record import record
from .report import Report, summarise
from .trajectory import Rollout

_BAR = "{l_bar}{bar}| {n:.1f}/{total} episodes [{elapsed}<{remaining}]"


def evaluate(
    make_env: Callable[[], gym.Env],
    policy: Any = None,
    episodes: int = 10,
    seed: int = 0,
    n_jobs: int = 1,
    *,
    progress: bool | str = True,
) -> Report:
    """Run episodes with the seeds `seed`, `seed + 1` and so on, and report on them.

    Each episode gets a new env and its own copy of the policy, so the results do not depend on `n_jobs`.

    Args:
        make_env: Makes an env that `rollout` accepts.
        policy: As for `rollout`.
        episodes: How many.
        seed: That of the first episode.
        n_jobs: Workers, as in joblib; -1 takes all. Under `joblib.parallel_config(backend="dask")` they are Dask's.
        progress: Whether to show a progress bar on standard error, or its label.

    Example:
        >>> from rg_gym.wrappers import GovernAction
        >>> report = evaluate(lambda: GovernAction(gym.make("FuelCellAirPath-v0")), episodes=2, progress=False)
        >>> report.steps, report.violations
        (4000, 0)
    """
    import joblib
    from tqdm.auto import tqdm

    if not callable(make_env):
        raise TypeError(f"make_env must be a function, such as lambda: gym.make(...), got {make_env!r:.100}.")
    seeds = range(checks.integer("seed", seed, 0), seed + checks.integer("episodes", episodes, 1))
    if not checks.integer("n_jobs", n_jobs, -1024):
        raise ValueError("n_jobs must not be 0. Give the number of workers, or -1 for all.")
    fresh_policy, runs = _copier(portable(policy), n_jobs), list[Rollout]()
    label = progress if isinstance(progress, str) else None
    with tqdm(total=len(seeds), desc=label, disable=not progress, bar_format=_BAR, miniters=0) as bar:

        def show(share: float) -> None:
            bar.update(len(runs) + min(share, 0.999) - bar.n)

        jobs = (joblib.delayed(_episode)(make_env, fresh_policy, each, show if n_jobs == 1 else None) for each in seeds)
        backend = {"backend": "sequential"} if n_jobs == 1 else {}
        for run in joblib.Parallel(n_jobs, return_as="generator", **backend)(jobs):
            runs.append(run)
            bar.update(len(runs) - bar.n)
    return summarise(runs)


def _copier(policy: Any, n_jobs: int) -> Callable[[], Any]:
    import cloudpickle

    try:
        packed = cloudpickle.dumps(policy)
    except (TypeError, pickle.PicklingError, RuntimeError) as error:
        if n_jobs != 1:
            raise ValueError(f"The policy cannot be sent to workers ({error}). Use n_jobs=1.") from error
        return lambda: policy
    return lambda: pickle.loads(packed)


@contextlib.contextmanager
def _global_generators(seed: int) -> Iterator[None]:
    """Seed what a scripted policy is likely to draw from, and put it back afterwards."""
    before = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])  # noqa: NPY002


def _episode(make_env: Callable[[], gym.Env], fresh_policy: Callable[[], Any], seed: int, progress: Any) -> Rollout:
    env, policy = make_env(), fresh_policy()
    try:
        with _global_generators(seed):
            return record(env, policy, seed, None, progress)
    finally:
        if hasattr(env, "close"):
            env.close()
