"""Policies that Stable-Baselines3 saved."""

from __future__ import annotations

import json
import os
import pickle
import zipfile
from typing import Any

import stable_baselines3
from stable_baselines3.common.vec_env import VecNormalize

from ..evaluation.policies import NormalizedPolicy


def load_policy(path: str | os.PathLike[str], vec_normalize: str | os.PathLike[str] | None = None) -> Any:
    """The policy of a saved PPO, A2C, SAC, TD3 or DDPG model, for `rollout` and `evaluate`.

    Both files are pickles, which can run code: load only those that you trust.

    Args:
        path: What `model.save` wrote.
        vec_normalize: What `VecNormalize.save` wrote, if the model was trained under one.
    """
    path = path if os.path.isfile(path) else f"{path}.zip"
    try:
        with zipfile.ZipFile(path) as archive:
            family = json.loads(archive.read("data"))["policy_class"]["__module__"].split(".")[1]
        algorithm = getattr(stable_baselines3, {"common": "PPO", "sac": "SAC", "td3": "TD3"}[family])
    except (OSError, zipfile.BadZipFile, LookupError, ValueError) as error:
        raise ValueError(
            f"{path} is not a saved PPO, A2C, SAC, TD3 or DDPG model ({error}). Give model.save's file."
        ) from error
    policy = algorithm.load(path, device="cpu").policy
    if vec_normalize is None:
        return policy
    with open(vec_normalize, "rb") as file:
        try:
            normalizer = pickle.load(file)
        except Exception:  # unpickling can raise anything
            normalizer = None
    if not isinstance(normalizer, VecNormalize):
        raise ValueError(f"{vec_normalize} is not a saved VecNormalize. Give the file that its save() wrote.")
    return NormalizedPolicy(policy, normalizer)
