"""`rollout` and `evaluate`: run one episode or many, on any joblib back end, and record every plant step."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from .. import checks
from ..checks import GovernorWarning
from ..wrappers.base import layers
from .parallel.pickling import PolicyCopies
from .parallel.workers import run_in_workers
from .policies import Policy, acting, portable
from .progress import progress_bar
from .recorder import Recorder, recording
from .results import Report, Rollout, summarise
from .seeding import seeded_globals, seeded_within

KeepAlive = Callable[[], object]  # is called now and then, so that a progress bar's clock runs in a long episode

MOST_EPISODES = 100_000  # of one run
_MOST_JOBS = 1024  # joblib counts negative numbers back from the number of cores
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

    Returns:
        The episode, with a row for each plant step, in physical units.

    Raises:
        TypeError: If `policy` is no policy.
        ValueError: If the env has no plant to record, or the policy does not fit its observations or actions.

    Examples:
        >>> from rg_gym.wrappers import GovernAction
        >>> run = rollout(GovernAction(gym.make("FuelCellAirPath-v0", profile="paper")), seed=0)
        >>> run.steps, run.violations
        (3000, 0)
    """
    if seed is not None:
        seed = checks.integer("seed", seed, 0)
    if seed is None or policy is None:
        return _record(env, policy, seed, options, None)
    with seeded_globals(seed):
        return _record(env, policy, seed, options, None)


def _record(
    env: gym.Env,
    policy: Policy,
    seed: int | None,
    options: dict[str, Any] | None,
    keep_alive: KeepAlive | None,
) -> Rollout:
    """Reset the env, and let the policy act until the episode ends."""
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
            if keep_alive and recorder.steps >= next_report:
                keep_alive()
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
    use, global or their own, and the caller's generators are left as they were. A generator that is made during the
    episode without a seed is not seeded.

    The report depends on neither `n_jobs` nor joblib's back end. Each call starts new workers, which get the caller's
    folder, import path, environment variables and registered ids. Their warnings and exceptions arrive as themselves.
    If one of your modules differs in a worker, because it was edited or changed after its import, `evaluate` warns
    and runs the episodes in this process.

    Args:
        make_env: Makes an env that `rollout` accepts. It must make the same env at each call.
        policy: As for `rollout`.
        episodes: How many, up to 100,000.
        seed: That of the first episode.
        n_jobs: Workers, as in joblib; -1 takes all. Under `joblib.parallel_config(backend="dask")` they are Dask's.
        progress: Whether to show a progress bar on standard error, or its label.

    Returns:
        The metrics over all episodes, with the episodes themselves as `rollouts`, in the order of their seeds.

    Raises:
        TypeError: If `make_env` is no function, or `policy` is no policy.
        ValueError: If a count is out of range, or workers are asked for and `make_env` or `policy` cannot be pickled.

    Examples:
        >>> from rg_gym.wrappers import GovernAction
        >>> report = evaluate(lambda: GovernAction(gym.make("FuelCellAirPath-v0")), episodes=2, progress=False)
        >>> report.steps, report.violations
        (4000, 0)
    """
    runs: list[Rollout] = []
    run_episodes(make_env, policy, episodes, seed, n_jobs, progress, runs.append)
    return summarise(runs)


def check_episodes(name: str, episodes: int) -> int:
    """The number of episodes of a run, if it is within the limit. `name` is what the user knows it as."""
    count = checks.integer(name, episodes, 1)
    if count > MOST_EPISODES:
        raise ValueError(
            f"{name} must be at most {MOST_EPISODES:,}, got {count:,}, since a run keeps all its episodes. "
            "For more, make several runs whose seeds lie that far apart."
        )
    return count


def check_jobs(name: str, n_jobs: int) -> int:
    """The number of workers, as joblib counts them. `name` is what the user knows it as."""
    count = checks.integer(name, n_jobs, -_MOST_JOBS)
    if count == 0:
        raise ValueError(f"{name} must not be 0. Give the number of workers, or -1 for all.")
    return count


def run_episodes(
    make_env: Callable[[], gym.Env],
    policy: Policy,
    episodes: int,
    seed: int,
    n_jobs: int,
    progress: bool | str,
    take: Callable[[Rollout], object],
) -> None:
    """Hand the episodes of `evaluate` to `take` in order, for a caller that cannot keep them all."""
    if not callable(make_env):
        raise TypeError(f"make_env must be a function, such as lambda: gym.make(...), got {make_env!r:.100}.")
    first = checks.integer("seed", seed, 0)
    seeds = range(first, first + check_episodes("episodes", episodes))
    n_jobs = check_jobs("n_jobs", n_jobs)
    job = _Job(make_env, portable(policy), must_travel=n_jobs != 1)

    label = progress if isinstance(progress, str) else None
    with progress_bar(len(seeds), "episodes", label, show=bool(progress)) as advance:

        def finish(run: Rollout) -> None:
            take(run)
            advance(1)

        if n_jobs != 1:
            seeds = run_in_workers(job, seeds, n_jobs, finish)
        for each in seeds:
            finish(job(each, keep_alive=lambda: advance(0)))


class _Job:
    """Runs the episode of a seed, here or in a worker."""

    def __init__(self, make_env: Callable[[], gym.Env], policy: Policy, must_travel: bool) -> None:
        self._make_env = make_env
        self._copies: PolicyCopies | None = None
        self._shared_policy: Policy = None
        try:
            self._copies = PolicyCopies(policy)
        except Exception as error:  # pickling runs the user's code
            if must_travel:
                raise ValueError(f"The policy cannot be sent to workers ({error}). Use n_jobs=1.") from error
            self._shared_policy = policy

    def __call__(self, seed: int, keep_alive: KeepAlive | None = None) -> Rollout:
        policy = self._shared_policy
        if self._copies is not None:
            policy = self._copies.make(seed)  # first, since it may load torch
        with contextlib.ExitStack() as stack:
            stack.enter_context(seeded_globals(seed))
            # `make_env` may name the user's env only by its id.
            registered = [spec.entry_point for spec in gym.registry.values() if callable(spec.entry_point)]
            for owner in (registered, self._make_env, [policy]):
                stack.enter_context(seeded_within(owner, seed))
            env = self._make_env()
            if isinstance(env, gym.Env):
                stack.callback(env.close)
            return _record(env, policy, seed, None, keep_alive)
