"""Run a profile with and without the governor, under the same noise, and compare."""

from __future__ import annotations

import argparse
import dataclasses
import itertools
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym

from .. import checks
from ..envs import ENV_IDS
from ..envs.plant_env import PlantEnv, progress_of
from ..evaluation.policies import Policy
from ..evaluation.results import Report, Rollout, Tally, side_by_side
from ..evaluation.run import MOST_EPISODES, check_episodes, check_jobs, rollout, run_episodes
from ..governor.governor import ReferenceGovernor
from ..wrappers import GovernAction, HoldAction
from .options import (
    add_file_flags,
    add_governor_flags,
    chosen_profile,
    file_names,
    governor_settings,
    is_episode_name,
    readable,
    remove_earlier_episodes,
    require_room,
    save_episode,
    staged,
)

if TYPE_CHECKING:
    from ..evaluation.plots import Outline

_FUEL_CELL = "FuelCellAirPath-v0"
_KINDS = ("governed", "ungoverned")
_FIGURE = "figure.png"
_REPORT = "report.json"
_TRIAL_STEPS = 200  # enough that the files' fixed parts count for little in their size
_LARGE_OUTPUT = 20_000_000  # bytes; less needs no notice


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags of `rg-gym run`."""
    add = parser.add_argument
    add("--env", choices=ENV_IDS, default=_FUEL_CELL, help="default: %(default)s")
    add("--profile", help="paper (the fuel cell's default), steps, fc-dlc, random, or a CSV or .xlsx file")
    add("--constraints", nargs="+", metavar="NAME", help="the fuel cell's limits: oer, surge, choke (default: all)")
    add("--policy", metavar="FILE", help="a saved Stable-Baselines3 model that you trust (default: follow the demand)")
    add("--vec-normalize", metavar="FILE", help="the saved VecNormalize that the policy was trained under")
    add("--frame-stack", type=int, default=1, metavar="N", help="frames that its VecFrameStack had (default: 1)")
    add("--hold", type=int, default=1, help="plant steps for each action, as in training (default: 1)")
    add("--episodes", type=int, default=1, help=f"up to {MOST_EPISODES:,} (default: %(default)s)")
    add("--jobs", type=int, default=1, help="worker processes; -1 takes all cores")
    add("--seed", type=int, default=0, help="of the first episode (default: %(default)s)")
    add("--output", "-o", type=Path, default=Path("rg-gym-run"), metavar="FOLDER", help="default: %(default)s")
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add_governor_flags(parser)
    add_file_flags(parser)


@dataclasses.dataclass(frozen=True)
class _EnvMaker:
    """Makes the env that the flags describe."""

    env_id: str
    options: dict[str, Any]
    settings: dict[str, Any] | None  # None leaves the governor out
    hold: int
    frames: int

    def __call__(self) -> gym.Env:
        env = gym.make(self.env_id, **self.options)
        if self.settings is not None:
            env = GovernAction(env, **self.settings)
        if self.hold > 1:
            env = HoldAction(env, self.hold)
        if self.frames > 1:
            env = gym.wrappers.FrameStackObservation(env, self.frames, padding_type="zero")
            env = gym.wrappers.FlattenObservation(env)
        return env


class _Outcome(NamedTuple):
    """What is kept of the governed episodes, or of the ungoverned ones."""

    report: Report
    first_episode: Outline


def main(arguments: argparse.Namespace) -> None:
    """Run the episodes, write the output folder, and print both reports."""
    from ..evaluation.plots import draw

    _check_counts(arguments)
    folder = arguments.output
    _protect_inputs(arguments)
    names = {_FIGURE, _REPORT}
    for kind in _KINDS:
        for episode in range(arguments.episodes):
            names.update(file_names(kind, episode))

    with staged(folder, names) as stage:
        make_env = _env_maker(arguments)
        policy = _policy(arguments)
        governor = _try_out(make_env, policy, arguments, stage)
        governed = _run_all("governed", make_env, policy, arguments, stage)
        ungoverned = _run_all("ungoverned", dataclasses.replace(make_env, settings=None), policy, arguments, stage)

        summary = governed.report.to_dict()
        summary["ungoverned"] = ungoverned.report.to_dict()
        summary["seed"] = arguments.seed
        summary["backend"] = governor.backend
        summary["figure"] = str(folder / _FIGURE)
        text = json.dumps(summary, indent=2)
        (stage / _REPORT).write_text(text + "\n", encoding="utf-8")
        draw(governed.first_episode, ungoverned.first_episode, stage / _FIGURE)
    remove_earlier_episodes(folder, names)

    if arguments.json:
        print(text)
    else:
        reports = {"governed": governed.report, "ungoverned": ungoverned.report}
        print(side_by_side(reports, governor.plant.references))
    used = f"{governor.settings.n_scenarios} scenarios of {governor.settings.horizon} steps on {governor.backend}"
    print(f"{used}. Saved {folder / _FIGURE}, the report and the rollouts.", file=sys.stderr)


def _check_counts(arguments: argparse.Namespace) -> None:
    check_episodes("--episodes", arguments.episodes)
    checks.integer("--seed", arguments.seed, 0)
    checks.integer("--hold", arguments.hold, 1)
    checks.integer("--frame-stack", arguments.frame_stack, 1)
    check_jobs("--jobs", arguments.jobs)


def _protect_inputs(arguments: argparse.Namespace) -> None:
    """Refuse a profile that is an episode of an earlier run in the same folder."""
    if not arguments.profile:
        return
    source = Path(arguments.profile).expanduser().resolve()
    if is_episode_name(source.name) and source.parent == arguments.output.resolve():
        raise ValueError(f"The run would replace its own profile, {arguments.profile}. Give another --output.")


def _env_maker(arguments: argparse.Namespace) -> _EnvMaker:
    is_fuel_cell = arguments.env == _FUEL_CELL
    options: dict[str, Any] = {}
    profile = chosen_profile(arguments, default="paper" if is_fuel_cell else "random")
    if profile is not None:
        options["profile"] = profile
    if arguments.constraints:
        if not is_fuel_cell:
            raise ValueError(f"--constraints applies to {_FUEL_CELL} only. Leave it out.")
        options["constraints"] = arguments.constraints
    return _EnvMaker(arguments.env, options, governor_settings(arguments), arguments.hold, arguments.frame_stack)


def _policy(arguments: argparse.Namespace) -> Policy:
    if arguments.policy:
        from ..sb3 import load_policy

        return load_policy(arguments.policy, arguments.vec_normalize)
    if arguments.vec_normalize:
        raise ValueError("--vec-normalize belongs to a policy. Give that with --policy.")
    if arguments.frame_stack > 1:
        raise ValueError("--frame-stack belongs to a policy. Give that with --policy.")
    return None


def _try_out(make_env: _EnvMaker, policy: Policy, arguments: argparse.Namespace, stage: Path) -> ReferenceGovernor:
    """Run and save a few steps, so that whatever can fail does so now, and learn from them how large the files get."""
    with make_env() as env:
        actions = max(_TRIAL_STEPS // arguments.hold, 1)
        trial = rollout(gym.wrappers.TimeLimit(env, actions), policy, arguments.seed)
        base = env.unwrapped
        assert isinstance(base, PlantEnv)
        steps = len(_KINDS) * arguments.episodes * progress_of(base).length
        # The first real episode replaces these files.
        size = steps * save_episode(trial, stage, "governed", 0) // trial.steps
        require_room(stage, size)
        if size > _LARGE_OUTPUT:
            print(f"rg-gym: {steps:,} steps will write about {readable(size)} to {arguments.output}.", file=sys.stderr)
    return env.get_wrapper_attr("governor")


def _run_all(kind: str, make_env: _EnvMaker, policy: Policy, arguments: argparse.Namespace, stage: Path) -> _Outcome:
    """Save each episode as it ends, so that only one is in memory at a time."""
    from ..evaluation.plots import outline

    tally = Tally()
    numbers = itertools.count()
    outlines: list[Outline] = []

    def take(run: Rollout) -> None:
        tally.add(run)
        save_episode(run, stage, kind, next(numbers))
        if not outlines:
            outlines.append(outline(run))

    run_episodes(make_env, policy, arguments.episodes, arguments.seed, arguments.jobs, kind, take)
    return _Outcome(tally.report(), first_episode=outlines[0])
