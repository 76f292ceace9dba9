"""Give a policy in evaluation the observations that it saw in training, whichever wrappers the env brings itself.

A *stage* is what one wrapper does to an observation, as a function that needs no env. It is called with an
observation and with its own last result, which is None at the start of an episode.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, NormalizeObservation, NormalizeReward
from gymnasium.wrappers.utils import RunningMeanStd

from ..checks import Array, GovernorWarning
from ..wrappers.base import REPEATING, layers

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import StackedObservations, VecEnv, VecNormalize

Observation: TypeAlias = Any  # whatever the env's space holds
Stage = Callable[[Observation, Observation | None], Observation]

_KNOWN_PACKAGES = ("stable_baselines3.", "rg_gym.")  # their other VecEnvWrappers leave observations alone
_SAME_WRAPPERS = "Give the env the same observation wrappers as in training."


@dataclasses.dataclass(frozen=True, eq=False)
class Normalize:
    """Gymnasium's `NormalizeObservation` or Stable-Baselines3's `VecNormalize`, with frozen statistics."""

    mean: Array
    variance: Array
    epsilon: float
    clip: float = np.inf

    def __call__(self, observation: Array, earlier: Array | None) -> Array:
        scaled = (observation - self.mean) / np.sqrt(self.variance + self.epsilon)
        return np.clip(scaled, -self.clip, self.clip).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class JoinFrames:
    """Stable-Baselines3's `VecFrameStack`: the last frames end to end, with zeros before the first."""

    count: int
    axis: int = -1  # counted from the end, so that a batch of observations works too

    def __call__(self, observation: Array, earlier: Array | None) -> Array:
        if earlier is None:
            kept = [np.zeros_like(observation)] * (self.count - 1)
        else:
            _, *kept = np.split(earlier, self.count, self.axis)
        return np.concatenate([*kept, observation], self.axis)


@dataclasses.dataclass(frozen=True, eq=False)
class StackFrames:
    """Gymnasium's `FrameStackObservation`: the last frames along a new first axis."""

    count: int
    padding: Array | None  # before the first frame; None repeats that frame

    def __call__(self, observation: Array, earlier: Array | None) -> Array:
        if earlier is not None:
            return np.stack([*earlier[1:], observation])
        padding = observation if self.padding is None else self.padding
        return np.stack([padding] * (self.count - 1) + [observation])


@dataclasses.dataclass(frozen=True)
class NewestFrame:
    """Undoes `FrameStackObservation`, flattened or not."""

    shape: tuple[int, ...]

    def __call__(self, observation: Array, earlier: Array | None) -> Array:
        *_, newest = np.reshape(observation, (-1, *self.shape))
        return newest


@dataclasses.dataclass(frozen=True)
class ByKey:
    """A stage for each of some entries of a dict."""

    stages: Mapping[str, Stage]

    def __call__(self, observation: Mapping[str, Array], earlier: Mapping[str, Array] | None) -> dict[str, Array]:
        results = dict(observation)
        for key, stage in self.stages.items():
            results[key] = stage(observation[key], (earlier or {}).get(key))
        return results


@dataclasses.dataclass(frozen=True)
class Entry:
    """Stable-Baselines3's `VecExtractDictObs`."""

    key: str

    def __call__(self, observation: Mapping[str, Array], earlier: Array | None) -> Array:
        return observation[self.key]


def flatten(observation: Array, earlier: Array | None) -> Array:
    """Gymnasium's `FlattenObservation`, for a Box."""
    return np.ravel(observation)


class Pipeline:
    """Some stages in a row, for one episode."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._stages = stages
        self._results: list[Observation | None] = [None] * len(stages)

    def __call__(self, observation: Observation) -> Observation:
        for index, stage in enumerate(self._stages):
            observation = stage(observation, self._results[index])
            self._results[index] = observation
        return observation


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
    """Read from a Stable-Baselines3 model's envs how observations reached it."""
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
            "norm_obs=False, the policy will misread what it sees. Load the model together with the file of "
            "those statistics, as vec_normalize='statistics.pkl'.",
            GovernorWarning,
            stacklevel=3,
        )


def is_on_policy(attributes: Mapping[str, object]) -> bool:
    """Whether a model with these attributes is PPO, A2C or the like."""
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
    """The layer of a `VecNormalize` over observations of `space`, or none if it scales only rewards."""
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
            GovernorWarning,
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


def missing_stages(env: gym.Env, training: Training, wanted: gym.Space | None) -> list[Stage]:
    """What must still be done to the env's observations, for a policy that takes those of the space `wanted`."""
    wrappers = observation_wrappers(env)
    shape = env.observation_space.shape
    stages = _missing_single(wrappers, training.single)
    shape = _shape_after(stages, shape)

    vector = list(training.vector)
    if vector and None not in (shape, vector[0].takes) and shape != vector[0].takes:
        frame = _frame_shape(wrappers)
        joins_frames = any(isinstance(layer.stage, JoinFrames) for layer in vector)
        if frame is not None and frame == vector[0].takes and joins_frames:
            stages.append(NewestFrame(frame))  # the env stacks too, but need not pad or normalise as in training
        elif isinstance(vector[0].stage, JoinFrames):
            del vector[0]  # a wrapper of the user's own may have done this work
        shape = _shape_after(stages, env.observation_space.shape)
    for layer in vector:
        if layer.stage is not None:
            _require_shape(shape, layer.takes)
            stages.append(layer.stage)
            shape = _shape_after([layer.stage], shape)

    if isinstance(wanted, gym.spaces.Box) and wanted.dtype != np.uint8:  # SB3 reorders an image's axes by itself
        _require_shape(shape, wanted.shape)
        if not training.single and isinstance(env.observation_space, gym.spaces.Box):
            _compare_bounds(wanted, env.observation_space)
    return stages


def _compare_bounds(wanted: gym.spaces.Box, given: gym.spaces.Box) -> None:
    """The bounds are the only trace that a saved model has of how its observations were scaled."""
    if _is_unbounded(wanted) and not _is_unbounded(given):
        warnings.warn(
            "The policy was trained on unbounded observations, such as NormalizeObservation gives, and this "
            f"env's are bounded. {_SAME_WRAPPERS} A saved model holds none of their statistics.",
            GovernorWarning,
            stacklevel=3,
        )
        return
    # Only the extremes, since a stack of frames repeats the bounds in an order of its own.
    trained, present = ([space.low.min(), space.high.max()] for space in (wanted, given))
    if not np.allclose(trained, present):
        warnings.warn(
            f"The policy was trained on observations from {trained[0]:g} to {trained[1]:g}, but this env's are from "
            f"{present[0]:g} to {present[1]:g}. {_SAME_WRAPPERS} Give it the same normalize= too.",
            GovernorWarning,
            stacklevel=3,
        )


def _is_unbounded(space: gym.spaces.Box) -> bool:
    return bool(np.isinf([space.low, space.high]).all())


def _missing_single(wrappers: Sequence[gym.Wrapper], trained: Sequence[Layer]) -> list[Stage]:
    """The stages of the outer wrappers of training that the env lacks. Any other difference is reported."""
    names = [type(wrapper).__name__ for wrapper in wrappers]
    trained_names = [layer.name for layer in trained]
    if names == trained_names[: len(names)]:
        stages = [layer.stage for layer in trained[len(names) :]]
        if None not in stages:
            return [stage for stage in stages if stage is not None]
    problem = f"The model was trained under {', '.join(trained_names)}, but this env has {', '.join(names) or 'none'}."
    normalizes = any(isinstance(wrapper, NormalizeObservation) for wrapper in wrappers)
    if _statistics(trained) and not normalizes:
        raise ValueError(f"{problem} {_SAME_WRAPPERS} Their statistics are then carried over.")
    # Other differences may be meant, such as leaving out a wrapper that adds noise.
    if set(trained_names) - set(names):
        warnings.warn(f"{problem} {_SAME_WRAPPERS}", GovernorWarning, stacklevel=3)
    return []


def _statistics(trained: Sequence[Layer]) -> list[Normalize]:
    return [layer.stage for layer in trained if isinstance(layer.stage, Normalize)]


def _frame_shape(wrappers: Sequence[gym.Wrapper]) -> tuple[int, ...] | None:
    """The shape of one frame, if the last thing that the wrappers do is to stack frames."""
    for wrapper in reversed(wrappers):
        if isinstance(wrapper, FrameStackObservation):
            return wrapper.env.observation_space.shape
        if not isinstance(wrapper, FlattenObservation):
            break
    return None


def _shape_after(stages: Sequence[Stage], shape: tuple[int, ...] | None) -> tuple[int, ...] | None:
    if shape is None:
        return None
    try:
        return np.shape(Pipeline(stages)(np.zeros(shape)))
    except (ValueError, IndexError) as error:
        raise ValueError(f"The model was not trained on observations of shape {shape}. {_SAME_WRAPPERS}") from error


def _require_shape(given: tuple[int, ...] | None, wanted: tuple[int, ...] | None) -> None:
    if given is None or wanted is None or given == wanted:
        return
    problem = f"The policy takes observations of shape {wanted}, but the env gives {given}."
    frames, rest = divmod(math.prod(wanted), math.prod(given))
    if frames > 1 and not rest:
        raise ValueError(
            f"{problem} If it was trained on a stack of {frames} frames, stack them here too. What VecFrameStack "
            f"gives is FlattenObservation(FrameStackObservation(env, {frames}, padding_type='zero')), and "
            f"`rg-gym run` adds that with --frame-stack {frames}."
        )
    raise ValueError(f"{problem} Use the env that it was trained on, with the same stacking of frames.")


@contextlib.contextmanager
def frozen_statistics(env: gym.Env, training: Training, warn: bool) -> Iterator[None]:
    """For the time being, give the env's normalising wrappers the statistics of training and stop their updates."""
    normalizers = [wrapper for wrapper in observation_wrappers(env) if isinstance(wrapper, NormalizeObservation)]
    trained = iter(_statistics(training.single))
    with contextlib.ExitStack() as undo:
        for wrapper in layers(env):
            if isinstance(wrapper, NormalizeReward):
                _swap(wrapper, "return_rms", copy.deepcopy(wrapper.return_rms), undo)
                _swap(wrapper, "discounted_reward", copy.deepcopy(wrapper.discounted_reward), undo)
        for normalizer in normalizers:
            _freeze(normalizer, next(trained, None), warn, undo)
        yield


def _freeze(wrapper: NormalizeObservation, trained: Normalize | None, warn: bool, undo: contextlib.ExitStack) -> None:
    """Statistics that the user froze come first, then those of training, then whatever the wrapper has."""
    moments = copy.deepcopy(wrapper.obs_rms)
    _swap(wrapper, "obs_rms", moments, undo)
    # A user who sets the statistics by hand may leave their count alone.
    has_statistics = moments.mean.any() or (moments.var != 1).any()
    if has_statistics and not wrapper.update_running_mean:
        return
    if trained is not None:
        if trained.mean.shape != moments.mean.shape:
            raise ValueError(
                f"NormalizeObservation had observations of shape {trained.mean.shape} in training, and has "
                f"{moments.mean.shape} here. {_SAME_WRAPPERS} Their order matters if one stacks frames."
            )
        moments.mean = trained.mean
        moments.var = trained.variance
    elif not has_statistics:
        if warn:
            warnings.warn(
                "The env's NormalizeObservation has no statistics, so the policy may not see what it saw in "
                "training. Give the model while its env is open, or set the wrapper's obs_rms to that of training.",
                GovernorWarning,
                stacklevel=2,
            )
        return
    _swap(wrapper, "update_running_mean", False, undo)


def _swap(wrapper: gym.Wrapper, name: str, value: object, undo: contextlib.ExitStack) -> None:
    undo.callback(setattr, wrapper, name, getattr(wrapper, name))
    setattr(wrapper, name, value)
