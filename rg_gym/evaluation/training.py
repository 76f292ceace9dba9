"""Read from a Stable-Baselines3 model how observations reached it in training."""

from __future__ import annotations

import dataclasses
import itertools
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, NormalizeObservation
from gymnasium.wrappers.utils import RunningMeanStd

from ..wrappers.inner import REPEATING, layers
from .stages import ByKey, Entry, JoinFrames, Normalize, StackFrames, Stage, flatten

if TYPE_CHECKING:  # whoever has a model has loaded these already; nobody else should
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import StackedObservations, VecEnv, VecNormalize

_KNOWN_PACKAGES = ("stable_baselines3.", "rg_gym.")


class Layer(NamedTuple):
    """A wrapper that changed observations."""

    name: str
    stage: Stage | None  # None if only the wrapper itself can do its work
    takes: tuple[int, ...] | None  # the shape of the observations that it was given


@dataclasses.dataclass(frozen=True)
class Training:
    """The wrappers between the env and the policy, from the inside out. It holds no env, so it pickles."""

    single: tuple[Layer, ...] = ()  # Gymnasium's, around each env
    vector: tuple[Layer, ...] = ()  # Stable-Baselines3's, around all of them


def training_of(model: BaseAlgorithm) -> Training:
    from stable_baselines3.common.vec_env import VecEnvWrapper

    envs = model.get_env()
    if model.get_vec_normalize_env() is None:
        warn_of_lost_statistics(vars(model))
    if envs is None:
        return Training()
    vector: list[Layer] = []
    while isinstance(envs, VecEnvWrapper):
        vector = _vector_layers(envs, envs.venv.observation_space) + vector
        envs = envs.venv
    return Training(single=tuple(_single_layers(envs)), vector=tuple(vector))


def warn_of_lost_statistics(attributes: Mapping[str, object]) -> None:
    """For a model with no `VecNormalize`. An on-policy one keeps a raw observation only if it once had one."""
    if is_on_policy(attributes) and attributes.get("_last_original_obs") is not None:
        warnings.warn(
            "This model was trained under a VecNormalize, whose statistics it does not hold. Unless that had "
            "norm_obs=False, the policy will misread what it sees. Give load_policy the file of those statistics, "
            "as vec_normalize=.",
            stacklevel=3,
        )


def is_on_policy(attributes: Mapping[str, object]) -> bool:
    return "gae_lambda" in attributes


def observation_wrappers(env: gym.Env) -> list[gym.Wrapper]:
    """Those that change observations, from the inside out."""
    found = []
    for wrapper in layers(env):
        by_kind = isinstance(wrapper, gym.ObservationWrapper | FrameStackObservation)
        if by_kind or wrapper.observation_space.shape != wrapper.env.observation_space.shape:
            found.append(wrapper)
    return found[::-1]


def normalizer_layers(normalizer: VecNormalize, space: gym.Space) -> list[Layer]:
    if not normalizer.norm_obs:
        return []

    def frozen(moments: RunningMeanStd) -> Normalize:
        return Normalize(moments.mean.copy(), moments.var.copy(), normalizer.epsilon, normalizer.clip_obs)

    stage: Stage
    if isinstance(normalizer.obs_rms, dict):
        stage = ByKey({key: frozen(moments) for key, moments in normalizer.obs_rms.items()})  # type: ignore[arg-type]
    else:
        stage = frozen(normalizer.obs_rms)  # type: ignore[arg-type]
    return [Layer("VecNormalize", stage, space.shape)]


def _vector_layers(wrapper: VecEnv, space: gym.Space) -> list[Layer]:
    from stable_baselines3.common.vec_env import VecExtractDictObs, VecFrameStack, VecNormalize

    if isinstance(wrapper, VecNormalize):
        return normalizer_layers(wrapper, space)
    if isinstance(wrapper, VecFrameStack):
        return [Layer("VecFrameStack", _joining(wrapper.stacked_obs), space.shape)]
    if isinstance(wrapper, VecExtractDictObs):
        return [Layer("VecExtractDictObs", Entry(wrapper.key), space.shape)]
    if not type(wrapper).__module__.startswith(_KNOWN_PACKAGES):
        warnings.warn(
            f"The model was trained under {type(wrapper).__name__}, which cannot be applied to a single env. If it "
            "changes observations, give a function as the policy that does the same and then calls model.predict.",
            stacklevel=2,
        )
    return []


def _joining(stack: StackedObservations) -> Stage:
    if isinstance(stack.observation_space, gym.spaces.Dict):
        return ByKey({key: _joining(part) for key, part in stack.sub_stacked_observations.items()})
    if stack.channels_first:
        return JoinFrames(stack.n_stack, axis=-len(stack.stacked_shape))
    return JoinFrames(stack.n_stack)


def _single_layers(envs: VecEnv) -> list[Layer]:
    from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

    if isinstance(envs, DummyVecEnv):
        chains = [observation_wrappers(env) for env in envs.envs]
        held = _inside_a_hold(envs.envs[0])
        return [_single_layer(wrappers, wrappers[0] in held) for wrappers in zip(*chains, strict=False)]
    if isinstance(envs, SubprocVecEnv) and not envs.closed:
        return _remote_layers(envs)
    return []


def _inside_a_hold(env: gym.Env) -> list[gym.Wrapper]:
    return list(itertools.dropwhile(lambda wrapper: type(wrapper).__name__ not in REPEATING, layers(env)))


def _remote_layers(envs: VecEnv) -> list[Layer]:
    """Wrappers in other processes may not pickle, so they are known by the names that an env prints."""
    kinds = {kind.__name__: kind for kind in [FrameStackObservation, *_subclasses(gym.ObservationWrapper)]}
    (printed,) = envs.env_method("__str__", indices=0)
    found = []
    for name in reversed(re.findall(r"<(\w+)", printed)):
        if name not in kinds:
            continue
        stage: Stage | None = None
        if issubclass(kinds[name], NormalizeObservation):
            stage = _pooled(envs.get_attr("obs_rms"), envs.get_attr("epsilon")[0])
        elif kinds[name] is FlattenObservation:
            stage = flatten
        found.append(Layer(name, stage, None))
    return found


def _subclasses(kind: type) -> Iterator[type]:
    subclass: type
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _single_layer(wrappers: tuple[gym.Wrapper, ...], is_held: bool) -> Layer:
    """From the same wrapper of each env. Inside a hold, it saw steps that the policy never sees."""
    wrapper = wrappers[0]
    space = wrapper.env.observation_space
    stage: Stage | None = None
    if isinstance(wrapper, NormalizeObservation):
        stage = _pooled([each.get_wrapper_attr("obs_rms") for each in wrappers], wrapper.epsilon)
    elif isinstance(space, gym.spaces.Box) and type(wrapper) is FlattenObservation:
        stage = flatten
    elif isinstance(space, gym.spaces.Box) and type(wrapper) is FrameStackObservation and not is_held:
        padding = None if wrapper.padding_type == "reset" else wrapper.padding_value
        stage = StackFrames(wrapper.stack_size, padding)
    return Layer(type(wrapper).__name__, stage, space.shape)


def _pooled(moments: list[RunningMeanStd], epsilon: float) -> Normalize:
    """Each env keeps statistics of its own. These are the ones of all their observations together."""
    first, *others = moments
    pooled = RunningMeanStd()
    vars(pooled).update(vars(first))
    for other in others:
        pooled.update_from_moments(other.mean, other.var, other.count)
    return Normalize(np.array(pooled.mean), np.array(pooled.var), epsilon)
