"""Let a policy see in evaluation what it saw in training, whichever of the wrappers the env brings itself."""

from __future__ import annotations

import contextlib
import copy
import math
import warnings
from collections.abc import Iterator, Sequence

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, NormalizeObservation, NormalizeReward

from ..wrappers.inner import layers
from .stages import JoinFrames, NewestFrame, Normalize, Pipeline, Stage
from .training import Layer, Training, observation_wrappers

_SAME_WRAPPERS = "Give the env the same observation wrappers as in training."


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
            stacklevel=3,
        )
        return
    # Only the extremes, since a stack of frames repeats the bounds in an order of its own.
    trained, present = ([space.low.min(), space.high.max()] for space in (wanted, given))
    if not np.allclose(trained, present):
        warnings.warn(
            f"The policy was trained on observations from {trained[0]:g} to {trained[1]:g}, but this env's are from "
            f"{present[0]:g} to {present[1]:g}. {_SAME_WRAPPERS} Give it the same normalize= too.",
            stacklevel=3,
        )


def _is_unbounded(space: gym.spaces.Box) -> bool:
    return bool(np.isinf([space.low, space.high]).all())


def _missing_single(wrappers: Sequence[gym.Wrapper], trained: Sequence[Layer]) -> list[Stage]:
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
        warnings.warn(f"{problem} {_SAME_WRAPPERS}", stacklevel=3)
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
            f"gives is FlattenObservation(FrameStackObservation(env, {frames}, padding_type='zero'))."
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
                stacklevel=2,
            )
        return
    _swap(wrapper, "update_running_mean", False, undo)


def _swap(wrapper: gym.Wrapper, name: str, value: object, undo: contextlib.ExitStack) -> None:
    undo.callback(setattr, wrapper, name, getattr(wrapper, name))
    setattr(wrapper, name, value)
