"""Run a profile with and without the governor, under the same noise, and compare."""

from __future__ import annotations

import argparse
import dataclasses
import functools
import inspect
import json
import re
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym

from .. import checks, profiles
from ..envs import ENV_IDS
from ..evaluation.evaluate import evaluate
from ..evaluation.report import side_by_side
from ..governor.settings import DECLARATIONS
from ..wrappers import GovernAction, HoldAction

_CSV_OPTIONS = [name for name in inspect.signature(profiles.from_csv).parameters if name != "path"]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--env", choices=ENV_IDS, default=ENV_IDS[0])
    add("--profile", help="paper (the fuel cell's default), steps, fc-dlc, random, or a CSV file")
    add("--constraints", nargs="+", metavar="NAME", help="the fuel cell's limits: oer, surge, choke (default: all)")
    add("--policy", metavar="FILE", help="a saved Stable-Baselines3 model that you trust (default: follow the demand)")
    add("--vec-normalize", metavar="FILE", help="the saved VecNormalize that the policy was trained under")
    add("--hold", type=int, default=1, help="plant steps for each action, as in training (default: 1)")
    add("--episodes", type=int, default=1)
    add("--jobs", type=int, default=1, help="worker processes; -1 takes all cores")
    add("--seed", type=int, default=0)
    add("--output", "-o", type=Path, default=Path("rg-gym-run"), metavar="FOLDER", help="default: %(default)s")
    add("--json", action="store_true", help="print one JSON object in place of the table")

    add = parser.add_argument_group("governor").add_argument
    add("--preset", choices=["paper"], help="the paper's algorithm and sizes; other flags override it")
    for name, declared in DECLARATIONS.items():
        values = declared.values
        if values.parse is bool:
            add(_flag(name), action=argparse.BooleanOptionalAction, help=declared.meaning)
        else:
            add(_flag(name), type=values.parse, choices=values.options or None, help=declared.meaning)

    add = parser.add_argument_group("CSV profile", "for what the file leaves open").add_argument
    special: dict[str, dict[str, Any]] = {
        "time_column": {"type": _column, "help": "name, or index from 0"},
        "current_column": {"type": _column, "nargs": "+", "help": "name or index; one for each reference"},
        "map_to": {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH"), "help": "scale the column onto this range"},
        "dt": {"type": float, "help": "seconds for each row, if there is no time column"},
        "interpolation": {"choices": ("hold", "linear")},
    }
    for name in _CSV_OPTIONS:
        add(_flag(name), **special.get(name, {}))


def _profile(arguments: argparse.Namespace) -> Any:
    name = arguments.profile or ("paper" if arguments.env == ENV_IDS[0] else "random")
    options = {option: value for option in _CSV_OPTIONS if (value := getattr(arguments, option)) is not None}
    if name in ("random", "paper", "steps", "fc-dlc"):
        if options:
            raise ValueError(f"{_flag(next(iter(options)))} applies to a CSV file. Give one with --profile.")
        return None if name == "random" else name
    if len(options.get("current_column", ())) == 1:
        options["current_column"] = options["current_column"][0]
    try:
        return profiles.from_csv(name, **options) if options else profiles.load(name)
    except ValueError as error:  # the fix is a flag here, not a keyword
        message = re.sub(rf"\b({'|'.join(_CSV_OPTIONS)})=", lambda match: _flag(match[1]) + " ", str(error))
        raise ValueError(re.sub(r"--map-to \(([^,()]+), ([^,()]+)\)", r"--map-to \1 \2", message)) from error


def _make_env(env_id: str, options: dict[str, Any], settings: dict[str, Any] | None, hold: int) -> gym.Env:
    env = gym.make(env_id, **options)
    env = env if settings is None else GovernAction(env, **settings)
    return env if hold == 1 else HoldAction(env, hold)


def _policy(arguments: argparse.Namespace, env: gym.Env) -> Any:
    if not arguments.policy:
        if arguments.vec_normalize:
            raise ValueError("--vec-normalize belongs to a policy. Give that with --policy.")
        return None
    from ..sb3 import load_policy

    policy = load_policy(arguments.policy, arguments.vec_normalize)
    policy.predict(env.reset()[0])  # a policy for another env fails here, before anything is written
    return policy


def main(arguments: argparse.Namespace) -> None:
    options = {"profile": _profile(arguments)}
    if arguments.constraints:
        if arguments.env != ENV_IDS[0]:
            raise ValueError(f"--constraints applies to {ENV_IDS[0]} only. Leave it out.")
        options["constraints"] = arguments.constraints
    settings = {name: getattr(arguments, name) for name in ("preset", *DECLARATIONS)}
    env = _make_env(arguments.env, options, settings, checks.integer("--hold", arguments.hold, 1))
    governor, policy, folder = env.get_wrapper_attr("governor"), _policy(arguments, env), arguments.output
    if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
        raise ValueError(f"{folder} cannot be a folder, since a file is in its way. Give another --output.")

    reports = {}
    for name, its_settings in (("governed", settings), ("ungoverned", None)):
        make_env = functools.partial(_make_env, arguments.env, options, its_settings, arguments.hold)
        reports[name] = evaluate(make_env, policy, arguments.episodes, arguments.seed, arguments.jobs, progress=name)

    summary = reports["governed"].to_dict() | {"ungoverned": reports["ungoverned"].to_dict(), "seed": arguments.seed}
    summary |= {"backend": governor.backend, "settings": dataclasses.asdict(governor.settings)}
    text = json.dumps(summary | {"figure": str(folder / "figure.png")}, indent=2)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "report.json").write_text(text + "\n", encoding="utf-8")
    for name, report in reports.items():
        for episode, run in enumerate(report.rollouts):
            run.save(folder / f"{name}-{episode}.npz")
            run.to_csv(folder / f"{name}-{episode}.csv")
    reports["governed"].rollouts[0].plot(folder / "figure.png", ungoverned=reports["ungoverned"].rollouts[0])

    print(text if arguments.json else side_by_side(reports))
    used = f"{governor.settings.n_scenarios} scenarios of {governor.settings.horizon} steps on {governor.backend}"
    print(f"{used}. Saved {folder / 'figure.png'}, the report and the rollouts.", file=sys.stderr)
