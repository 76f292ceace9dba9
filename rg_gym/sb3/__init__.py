"""Stable-Baselines3: a batched, governed `VecEnv`, a callback that logs the governor's work, and saved policies."""

try:
    import stable_baselines3  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'rg_gym.sb3 needs Stable-Baselines3. Run pip install ".[sb3]" in a clone of rg_gym.', name=error.name
    ) from error

from .callback import GovernorCallback
from .loading import load_policy
from .vec_env import make_vec_env

__all__ = ["GovernorCallback", "load_policy", "make_vec_env"]
