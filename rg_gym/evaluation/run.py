"""`rollout` and `evaluate`: run one episode or many, on any joblib back end, and record every plant step."""

from __future__ import annotations

import io
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cloudpickle
import gymnasium as gym

from .. import checks
from ..checks import GovernorWarning
from ..envs.plant_env import progress_of
from ..wrappers.base import layers
from .policies import Policy, acting, portable
from .recorder import Recorder, recording
from .results import Report, Rollout, summarise
from .seeding import seeded_globals, seeded_within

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
        GovernorWarning,
        stacklevel=4,
    )


MOST_JOBS = 1024  # joblib counts negative numbers back from the number of cores
_BAR = "{l_bar}{bar}| {n:.1f}/{total} episodes [{elapsed}<{remaining}]"
_ALMOST_DONE = 0.999  # of an episode, until it has really ended


def evaluate(
    make_env: Callable[[], gym.Env],
    policy: Policy = None,
    episodes: int = 10,
    seed: int = 0,
    n_jobs: int = 1,
    *,
    progress: bool | str = True,
) -> Report:
    """Run episodes with the seeds `seed`, `seed + 1` and so on, and report on them.

    Each episode gets a new env and its own copy of the policy. Its seed also seeds the random generators that those
    use, global or their own. So the report depends on neither `n_jobs` nor joblib's back end, and the caller's
    generators are left as they were.

    Args:
        make_env: Makes an env that `rollout` accepts.
        policy: As for `rollout`.
        episodes: How many.
        seed: That of the first episode.
        n_jobs: Workers, as in joblib; -1 takes all. Under `joblib.parallel_config(backend="dask")` they are Dask's.
        progress: Whether to show a progress bar on standard error, or its label.

    Examples:
        >>> from rg_gym.wrappers import GovernAction
        >>> report = evaluate(lambda: GovernAction(gym.make("FuelCellAirPath-v0")), episodes=2, progress=False)
        >>> report.steps, report.violations
        (4000, 0)
    """
    return summarise(list(run_episodes(make_env, policy, episodes, seed, n_jobs, progress)))


def run_episodes(
    make_env: Callable[[], gym.Env],
    policy: Policy,
    episodes: int,
    seed: int,
    n_jobs: int,
    progress: bool | str,
) -> Iterator[Rollout]:
    """The episodes of `evaluate` in order, for a caller that cannot keep them all."""
    from tqdm import tqdm  # tqdm.auto would warn in a notebook that lacks ipywidgets

    if not callable(make_env):
        raise TypeError(f"make_env must be a function, such as lambda: gym.make(...), got {make_env!r:.100}.")
    first = checks.integer("seed", seed, 0)
    seeds = range(first, first + checks.integer("episodes", episodes, 1))
    if checks.integer("n_jobs", n_jobs, -MOST_JOBS) == 0:
        raise ValueError("n_jobs must not be 0. Give the number of workers, or -1 for all.")
    job = _Job(make_env, portable(policy), must_travel=n_jobs != 1)

    label = progress if isinstance(progress, str) else None
    with tqdm(total=len(seeds), desc=label, disable=not progress, bar_format=_BAR, miniters=0) as bar:
        done = 0

        def show(share: float) -> None:
            bar.update(done + min(share, _ALMOST_DONE) - bar.n)

        runs = (job(each, show) for each in seeds) if n_jobs == 1 else _in_parallel(job, seeds, n_jobs)
        for run in runs:
            done += 1
            show(0.0)
            yield run
            del run  # or it would stay in memory beside the next


def _in_parallel(job: _Job, seeds: range, n_jobs: int) -> Iterable[Rollout]:
    import joblib

    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing back end only returns everything at once
        parallel = joblib.Parallel(n_jobs)
    return parallel(joblib.delayed(job)(seed) for seed in seeds)


class _Job:
    """Runs the episode of a seed, here or in a worker."""

    def __init__(self, make_env: Callable[[], gym.Env], policy: Policy, must_travel: bool) -> None:
        self._make_env = make_env
        self._pickled_policy: bytes | None = None
        self._shared_policy: Policy = None
        try:
            self._pickled_policy = pickled(policy)
        except Exception as error:  # pickling runs the user's code
            if must_travel:
                raise ValueError(f"The policy cannot be sent to workers ({error}). Use n_jobs=1.") from error
            self._shared_policy = policy

    def __getstate__(self) -> bytes:
        # Not every back end can send a lambda by itself.
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __call__(self, seed: int, progress: Progress | None = None) -> Rollout:
        policy = self._shared_policy
        if self._pickled_policy is not None:
            policy = pickle.loads(self._pickled_policy)  # first, since it may load torch
        with seeded_globals(seed), seeded_within(self._make_env, seed), seeded_within([policy], seed):
            env = self._make_env()
            try:
                return record(env, policy, seed, None, progress)
            finally:
                if isinstance(env, gym.Env):
                    env.close()


def pickled(policy: object) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(policy)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Gives each copy its own copy of a class that a script or a notebook defines.

    cloudpickle would find the user's class again by a tracking id, and overwrite its methods with ones that see a
    snapshot of the script's variables for the rest of the process.
    """

    def reducer_override(self, value: object) -> Any:
        reduced = super().reducer_override(value)
        if reduced is NotImplemented or reduced[0].__name__ != "_make_skeleton_class":
            return reduced
        make_class, (*definition, _tracking_id, extra), *state = reduced
        return make_class, (*definition, None, extra), *state
