"""Policies that Stable-Baselines3 saved."""

from __future__ import annotations

import os
import pickle

import gymnasium as gym
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from ..evaluation.policies import TrainedPolicy
from ..evaluation.preprocessing import (
    ByKey,
    JoinFrames,
    Layer,
    Stage,
    Training,
    is_on_policy,
    normalizer_layers,
    warn_of_lost_statistics,
)
from ..evaluation.seeding import seeded_globals
from ..evaluation.storage import Path

# Only training needs these, and functions from another version of Python may not unpickle.
_SCHEDULES = ("learning_rate", "lr_schedule", "clip_range", "clip_range_vf")


def load_policy(path: Path, vec_normalize: Path | None = None) -> BasePolicy | TrainedPolicy:
    """The policy of a saved model, such as one of PPO, A2C, SAC, TD3 or DDPG, for `rollout` and `evaluate`.

    Unlike the algorithms' own `load`, it leaves the global random generators alone and makes no replay buffer.
    Both files are pickles, which can run code: load only those that you trust.

    Args:
        path: What `model.save` wrote, with or without ".zip".
        vec_normalize: What `VecNormalize.save` wrote, if the model was trained under one.

    Returns:
        An object with Stable-Baselines3's `predict`.

    Raises:
        ValueError: A file is not what it should be, or the two do not belong together.
        ModuleNotFoundError: The model needs a module that is not installed.

    Examples:
        >>> import tempfile
        >>> import rg_gym
        >>> from stable_baselines3 import A2C
        >>> env = gym.make("FuelCellAirPath-v0", max_episode_steps=10)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     A2C("MlpPolicy", env, seed=0).save(f"{folder}/model")
        ...     policy = load_policy(f"{folder}/model")
        >>> rg_gym.rollout(env, policy, seed=0).steps
        10
    """
    if not os.path.isfile(path) and not os.fspath(path).endswith(".zip"):
        path = f"{os.fspath(path)}.zip"
    with seeded_globals(0):  # a new network draws its first weights
        network = _load_network(path, has_statistics=vec_normalize is not None)
    if vec_normalize is None:
        return network
    normalizer = _load_normalizer(vec_normalize)
    space = normalizer.observation_space
    layers = normalizer_layers(normalizer, space)
    if layers and (stacking := _stacking(space, network.observation_space, vec_normalize)):
        layers.append(Layer("VecFrameStack", stacking, space.shape))
    return TrainedPolicy(network, Training(vector=tuple(layers)))


def _load_network(path: Path, has_statistics: bool) -> BasePolicy:
    try:
        with open(path, "rb") as file:
            saved, weights, _ = load_from_zip_file(file, custom_objects=dict.fromkeys(_SCHEDULES), device="cpu")
        if saved is None:
            raise ValueError("it has no description of a model")
        options = dict(saved["policy_kwargs"])
        if is_on_policy(saved):  # the others keep this among the options
            options["use_sde"] = saved["use_sde"]
        network = saved["policy_class"](saved["observation_space"], saved["action_space"], _no_learning, **options)
        network.load_state_dict(weights["policy"])
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"The model in {path} needs the module {error.name}. Install it, or add its folder to PYTHONPATH.",
            name=error.name,
        ) from error
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"{path} is not a saved PPO, A2C, SAC, TD3 or DDPG model ({error}). Give model.save's file."
        ) from error
    if not has_statistics:
        warn_of_lost_statistics(saved)
    return network


def _no_learning(progress_remaining: float) -> float:
    return 0.0


def _load_normalizer(path: Path) -> VecNormalize:
    with open(path, "rb") as file:
        try:
            normalizer = pickle.load(file)
        except Exception:  # unpickling can raise anything
            normalizer = None
    if not isinstance(normalizer, VecNormalize):
        raise ValueError(f"{path} is not a saved VecNormalize. Give the file that its save() wrote.")
    return normalizer


def _stacking(normalized: gym.Space, seen: gym.Space, path: Path) -> Stage | None:
    """A policy that sees several times what its `VecNormalize` did had a `VecFrameStack` in between."""
    if isinstance(normalized, gym.spaces.Dict) and isinstance(seen, gym.spaces.Dict):
        stages = {key: _stacking(normalized[key], seen[key], path) for key in seen.spaces.keys() & normalized.keys()}
        stacked = {key: stage for key, stage in stages.items() if stage is not None}
        return ByKey(stacked) if stacked else None
    if not normalized.shape or not seen.shape or normalized.shape == seen.shape:
        return None
    *frame_rows, frame_width = normalized.shape
    *seen_rows, seen_width = seen.shape
    if frame_rows != seen_rows or seen_width % frame_width:
        raise ValueError(
            f"{path} holds statistics for observations of shape {normalized.shape}, but the model takes "
            f"{seen.shape}. Give the VecNormalize that it was trained under."
        )
    return JoinFrames(seen_width // frame_width)
