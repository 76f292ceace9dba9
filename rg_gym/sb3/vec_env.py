"""`make_vec_env`, and the Stable-Baselines3 `VecEnv`s that it returns: one batch, or else the envs one by one."""

from __future__ import annotations

import collections
import copy
import functools
import itertools
import time
import types
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from .. import checks, wrappers
from ..checks import Array, GovernorWarning, Plain
from ..envs import PlantEnv, PlantVectorEnv
from ..envs.simulation import Info
from ..envs.specs import FixedArguments, adopted
from ..envs.vector import Step, lost_in_a_batch
from ..evaluation.storage import Path
from ..wrappers import GovernAction, HoldAction, vector
from ..wrappers.base import layers
from ..wrappers.hold_action import HOLD_FIXED
from ..wrappers.state_function import PackedFunction
from ..wrappers.vector.base import wrapper_specs
from ..wrappers.vector.govern_action import checked_penalty
from .monitoring import Monitoring

_FIXED_IN_A_VEC_ENV = (HOLD_FIXED - {"penalty"}) | {"hold"}
# What `gym.make` adds. A batch does their work itself.
_USUAL_WRAPPERS = (gym.wrappers.PassiveEnvChecker, gym.wrappers.OrderEnforcing, gym.wrappers.TimeLimit)

_SINGLE_FORMS: dict[type, type[gym.Wrapper]] = {
    vector.GovernAction: wrappers.GovernAction,
    vector.HoldAction: wrappers.HoldAction,
}


def make_vec_env(
    env: str | gym.Env,
    n_envs: int = 1,
    *,
    seed: int | None = None,
    hold: int = 1,
    governed: bool = True,
    env_kwargs: Mapping[str, Any] | None = None,
    monitor_dir: Path | None = None,
    monitor_kwargs: Mapping[str, Any] | None = None,
    **settings: Any,
) -> VecEnv:
    """A `VecEnv` that governs all its envs in one batched call. Its monitor sees the rewards after `penalty`.

    An env with wrappers of its own, a subclass with its own `step` or `reset`, and an env that is not ours cannot
    be batched. They are stepped one by one in a `DummyVecEnv`, with a warning, since that is slower.

    Args:
        env: The id of an env, or an env to copy.
        n_envs: How many copies.
        seed: That of the first env; the others count up from it.
        hold: Plant steps for each action, as `HoldAction` takes them. Every one is governed.
        governed: False leaves the governor out.
        env_kwargs: For `gym.make`, if `env` is an id.
        monitor_dir: A folder in which env `i` logs its episodes to `i.monitor.csv`, as under SB3's `make_vec_env`.
        monitor_kwargs: For SB3's `Monitor`, such as `{"info_keywords": ("total_violations",)}`.
        **settings: For `GovernAction`, such as `penalty`, `plant`, `state`, `outputs` and `model_error`.

    Returns:
        A `VecEnv` that is monitored already. For a batch it is no `DummyVecEnv` and has no list `envs`: use its
        `get_attr`, `set_attr` and `env_method`. Otherwise it is a `DummyVecEnv` of envs under `Monitor`.

    Raises:
        TypeError: `env` is neither an id nor an env, or a setting is unknown.
        ValueError: An argument is out of range, or the governor does not fit the env.

    Examples:
        >>> envs = make_vec_env("FuelCellAirPath-v0", n_envs=2, seed=0, hold=10)
        >>> envs.reset().shape
        (2, 10)
        >>> *_, infos = envs.step(np.ones((2, 1)))
        >>> [info["total_decisions"] for info in infos]
        [10, 10]
    """
    n_envs = checks.integer("n_envs", n_envs, 1)
    hold = checks.integer("hold", hold, 1)
    if seed is not None:
        seed = checks.integer("seed", seed, 0)
    if not checks.flag("governed", governed) and settings:
        raise ValueError("Governor settings need governed=True. Leave them out.")
    if env_kwargs and not isinstance(env, str):
        raise ValueError("env_kwargs needs an env id. Give them to the env itself.")
    if not isinstance(env, str | gym.Env):
        raise TypeError(
            f"env must be an id or an env, such as PlantEnv(plant), got {env!r:.100}. "
            "For a function that makes an env, use Stable-Baselines3's own make_vec_env."
        )

    monitoring = Monitoring.checked(monitor_dir, monitor_kwargs)
    template = gym.make(env, **env_kwargs or {}) if isinstance(env, str) else env
    governing = settings if governed else None
    tied = _tied_to(template, {name: settings.get(name) for name in ("state", "measured", "outputs")})
    settings.update(tied)
    lost = _lost_in_a_batch(template) + [f"the tie of {name}= to its env" for name in tied] + monitoring.lost_in_a_batch
    envs: VecEnv
    if lost:
        if isinstance(env, str):
            singles = [template, *(gym.make(env, **env_kwargs or {}) for _ in range(n_envs - 1))]
        else:
            singles = [_fresh_copy(template) for _ in range(n_envs)]
        envs = _one_by_one(singles, hold, governing, monitoring)
        advice = "For a reward of your own at full speed, give the env reward=."
        if not isinstance(template.unwrapped, PlantEnv):
            advice = "If the model is all that you need, train on PlantEnv(plant), which runs as a batch."
        warnings.warn(
            f"A batch would lose {', '.join(lost)}, so the envs are stepped one by one, which is slower. {advice}",
            GovernorWarning,
            stacklevel=2,
        )
    else:
        envs = _batched(template, n_envs, hold, governing, monitoring)
    if seed is not None:
        envs.seed(seed)
        envs.action_space.seed(seed)
    return envs


def _lost_in_a_batch(env: gym.Env) -> list[str]:
    """What a batch of this env would not run, in words."""
    base = env.unwrapped
    lost = [f"the wrapper {type(layer).__name__}" for layer in layers(env) if type(layer) not in _USUAL_WRAPPERS]
    if isinstance(base, PlantEnv):
        return lost + lost_in_a_batch(base)
    return [*lost, f"the code of {type(base).__name__}"]


def _tied_to(env: gym.Env, candidates: Mapping[str, object]) -> dict[str, PackedFunction]:
    """The functions that hold a part of `env`. Beside a copy, they would read an env that never moves."""
    packed = {name: PackedFunction(name, each, env) for name, each in candidates.items() if callable(each)}
    return {name: function for name, function in packed.items() if function.holds_env}


def _fresh_copy(env: gym.Env) -> gym.Env:
    """A copy that shares nothing with the env, not even through a function that a wrapper holds."""
    twin = copy.deepcopy(env)
    for layer, copied in zip([*layers(env), env.unwrapped], [*layers(twin), twin.unwrapped], strict=True):
        # deepcopy shares functions, such as that of a TransformReward.
        functions = {name: value for name, value in vars(layer).items() if isinstance(value, types.FunctionType)}
        for name, function in _tied_to(env, functions).items():
            vars(copied)[name] = function.unpacked(twin)
    twin.np_random = gym.utils.seeding.np_random()[0]  # or unseeded copies would all draw the same episodes
    return twin


def _batched(
    template: gym.Env, n_envs: int, hold: int, settings: Mapping[str, Any] | None, monitoring: Monitoring
) -> BatchedVecEnv:
    assert isinstance(template.unwrapped, PlantEnv)
    limits = [layer._max_episode_steps for layer in layers(template) if type(layer) is gym.wrappers.TimeLimit]
    envs: VectorEnv = PlantVectorEnv(template.unwrapped, n_envs, AutoresetMode.DISABLED, min(limits, default=None))
    if settings is not None:
        envs = vector.GovernAction(envs, **settings)
    if hold > 1:
        envs = vector.HoldAction(envs, hold)
    return BatchedVecEnv(envs, template.spec, monitoring)


def _one_by_one(
    singles: list[gym.Env], hold: int, settings: Mapping[str, Any] | None, monitoring: Monitoring
) -> DummyVecEnv:
    shared = dict(settings or {})
    penalties = np.broadcast_to(checked_penalty(shared.pop("penalty", 0.0), len(singles)), len(singles))

    def wrapped(number: int) -> gym.Env:
        env = singles[number]
        if settings is not None:
            env = GovernAction(env, penalty=penalties[number], **shared)
        if hold > 1:
            env = HoldAction(env, hold)
        return monitoring.monitored(env, number)

    return _OneByOne([functools.partial(wrapped, number) for number in range(len(singles))])


class _OneByOne(FixedArguments, DummyVecEnv):
    """A `DummyVecEnv` whose `penalty` and `spec` work as those of a batch do."""

    _FIXED = _FIXED_IN_A_VEC_ENV

    @property
    def penalty(self) -> Plain:
        penalties = self.get_attr("penalty")
        if len(set(penalties)) == 1:
            return penalties[0]
        return np.array(penalties)

    @penalty.setter
    def penalty(self, penalty: Plain) -> None:
        self.get_attr("penalty")  # raises if there is no governor
        for env, weight in enumerate(np.broadcast_to(checked_penalty(penalty, self.num_envs), self.num_envs)):
            self.set_attr("penalty", weight, env)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "spec":  # without the monitor, which `gym.make` cannot make again
            return [env.spec for env in super().get_attr("env", indices)]
        return super().get_attr(attr_name, indices)

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """SB3's would store the value on the monitor, where it has no effect."""
        self.env_method("set_wrapper_attr", attr_name, value, indices=indices)


class BatchedVecEnv(FixedArguments, VecEnv):
    """Acts as a `DummyVecEnv` of monitored envs.

    It is its own monitor, with the counters of a `VecMonitor`. Under a real one, `EvalCallback` could not copy the
    statistics of a `VecNormalize` to an evaluation env that was made in SB3's usual way.

    Args:
        envs: A `PlantVectorEnv` that never resets by itself, under our vector wrappers.
        spec: That of one of its envs, without them.
        monitoring: What to record of each episode, and where.
    """

    _FIXED = _FIXED_IN_A_VEC_ENV

    def __init__(self, envs: VectorEnv, spec: EnvSpec | None, monitoring: Monitoring) -> None:
        assert isinstance(envs.unwrapped, PlantVectorEnv)
        self._envs = envs
        self._batch = envs.unwrapped
        self._governor = next((layer for layer in layers(envs) if isinstance(layer, vector.GovernAction)), None)
        self._bare_spec = adopted(spec)
        self._actions = np.zeros(0)
        self.episode_returns = np.zeros(envs.num_envs)
        self.episode_lengths = np.zeros(envs.num_envs, int)
        self.episode_count = 0
        self.t_start = time.time()
        self._info_keywords = monitoring.info_keywords
        self._writers = monitoring.writers(envs.num_envs, spec.id if spec else None, self.t_start)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = {**self.metadata, "render_fps": envs.metadata["render_fps"]}

    @property
    def penalty(self) -> Plain:
        """The governor's. It can be assigned to."""
        return self._require_governor().penalty

    @penalty.setter
    def penalty(self, penalty: Plain) -> None:
        self._require_governor().penalty = penalty

    @property
    def render_mode(self) -> str | None:
        return self._batch.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if mode != self._batch.render_mode:
            self._batch.render_mode = mode

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        if seed is None:  # SB3 would draw one from the caller's global generator
            seed = int(np.random.default_rng().integers(2**32))
        return super().seed(seed)

    def reset(self) -> Array:
        alike = collections.defaultdict(list)  # envs that have the same options start in one call
        for env, options in enumerate(self._options):
            alike[id(options) if options else None].append(env)
        for envs in alike.values():
            observations = self._restart(envs, self._seeds, self._options[envs[0]])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[Info]]:
        step = Step(*self._envs.step(self._actions))
        self.episode_returns += step.rewards
        self.episode_lengths += 1
        infos = _one_for_each({**step.info, "TimeLimit.truncated": step.truncated & ~step.terminated})
        observations = step.observations
        done = step.ended
        finished = np.flatnonzero(done).tolist()
        for env in finished:
            infos[env]["terminal_observation"] = observations[env]
            infos[env]["episode"] = {
                "r": round(self.episode_returns.item(env), 6),
                "l": self.episode_lengths.item(env),
                "t": round(time.time() - self.t_start, 6),
                **{key: infos[env][key] for key in self._info_keywords},
            }
            if self._writers:
                self._writers[env].write_row(infos[env]["episode"])
        if finished:
            self.episode_count += len(finished)
            observations = self._restart(finished)
        return observations, step.rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self._envs.close()
        for writer in self._writers:
            writer.close()

    def get_images(self) -> Sequence[Array | None]:
        return self._batch.call("render")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        values: Sequence[Any]
        if attr_name == "penalty":
            values = np.broadcast_to(self.penalty, self.num_envs).tolist()
        elif attr_name == "spec":
            return [self._spec_of(env) for env in self._get_indices(indices)]
        elif attr_name == "governor":
            values = [self._require_governor().governor] * self.num_envs
        elif attr_name == "metadata":
            values = [self._envs.metadata] * self.num_envs
        elif hasattr(self._governor, attr_name) and not hasattr(self._batch, attr_name):
            values = [getattr(self._governor, attr_name)] * self.num_envs
        else:
            values = self._batch.get_attr(attr_name)
        return [values[env] for env in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        if attr_name not in ("penalty", "state", "reference", "np_random"):
            raise AttributeError(f"The envs are one batch, so {attr_name!r} cannot be set on them. Use a DummyVecEnv.")
        values = self.get_attr(attr_name)
        for env in self._get_indices(indices):
            values[env] = value
        if attr_name != "penalty":
            self._batch.set_attr(attr_name, values)
        else:
            self.penalty = value if indices is None else values

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        envs = list(self._get_indices(indices))
        if method_name == "render":
            frames = self.get_images()
            return [frames[env] for env in envs]
        if method_name == "reset":
            observations = self._restart(envs, [kwargs.get("seed")] * self.num_envs, kwargs.get("options"))
            return [(observations[env], self.reset_infos[env]) for env in envs]
        if method_name == "get_wrapper_attr":
            return self.get_attr(*args, indices=envs)  # type: ignore[misc]
        if method_name == "has_wrapper_attr":
            return [self.has_attr(*args)] * len(envs)
        if method_name == "set_wrapper_attr":
            self.set_attr(*args, indices=indices)  # type: ignore[misc]
            return [True] * len(envs)
        raise AttributeError(f"The envs are one batch, so {method_name!r} cannot be called on them. Use a DummyVecEnv.")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        stood_for: list[type] = [Monitor, *(_SINGLE_FORMS[type(layer)] for layer in layers(self._envs))]
        is_wrapped = any(issubclass(kind, wrapper_class) for kind in stood_for)
        return [is_wrapped for _ in self._get_indices(indices)]

    def _require_governor(self) -> vector.GovernAction:
        if self._governor is None:
            raise AttributeError("These envs have no governor, and so no penalty. Make them with governed=True.")
        return self._governor

    def _restart(
        self,
        envs: list[int],
        seeds: list[int | None] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> Array:
        """Reset these envs, and give the observations of all."""
        mask = np.zeros(self.num_envs, bool)
        mask[envs] = True
        observations, info = self._envs.reset(seed=seeds, options={**(options or {}), "reset_mask": mask})  # type: ignore[arg-type]
        first_infos = _one_for_each({key: values[envs] for key, values in info.items()})
        for env, first in zip(envs, first_infos, strict=True):
            self.reset_infos[env] = first
        self.episode_returns[mask] = 0.0
        self.episode_lengths[mask] = 0
        return observations

    def _spec_of(self, env: int) -> EnvSpec | None:
        """`gym.make` makes a single env from it that acts as this one does."""
        if self._bare_spec is None:
            return None
        spec = copy.deepcopy(self._bare_spec)
        for layer, recorded in zip(reversed(list(layers(self._envs))), wrapper_specs(self._envs), strict=True):
            keywords = recorded.kwargs or {}
            if layer is self._governor:
                (keywords["penalty"],) = self.get_attr("penalty", env)
            spec.additional_wrappers += (_SINGLE_FORMS[type(layer)].wrapper_spec(**keywords),)
        return spec


def _one_for_each(info: Mapping[str, Array]) -> list[Info]:
    """A dict for each env. The loop over envs runs in C."""
    keys = [key for key in info if not key.startswith("_")]
    columns = [info[key].tolist() if info[key].ndim == 1 else list(info[key]) for key in keys]
    rows = zip(*columns, strict=True)
    return list(map(dict, map(zip, itertools.repeat(keys), rows)))
