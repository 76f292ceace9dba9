"""Turn whatever a user calls a policy into a function from observation to action."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any


class NormalizedPolicy:
    """A Stable-Baselines3 policy with the statistics of the `VecNormalize` that it was trained under."""

    def __init__(self, policy: Any, normalizer: Any) -> None:
        self._policy, self._normalizer = policy, normalizer

    def __getstate__(self) -> dict[str, Any]:
        # A VecNormalize that was loaded from a file lacks the attributes that its own pickling deletes.
        for name in ("class_attributes", "returns"):
            vars(self._normalizer).setdefault(name, {})
        return vars(self)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> Any:
        return self._policy.predict(self._normalizer.normalize_obs(observation), state, episode_start, deterministic)


def portable(policy: Any) -> Any:
    """Of a Stable-Baselines3 model, only what acts: its env, buffers and logger do not pickle."""
    if policy is not None and not callable(policy) and not hasattr(policy, "predict"):
        raise TypeError(
            f"policy must be a function of the observation, have predict(), or be None; got {policy!r:.100}."
        )
    if not hasattr(policy, "get_vec_normalize_env"):
        return policy
    normalizer = policy.get_vec_normalize_env()
    return policy.policy if normalizer is None else NormalizedPolicy(policy.policy, normalizer)


def as_function(policy: Any) -> Callable[[Any], Any]:
    """For one episode. `predict` is asked to be deterministic, and gets its recurrent state back."""
    policy = portable(policy)
    if not hasattr(policy, "predict"):
        return policy
    takes = inspect.signature(policy.predict).parameters
    options: dict[str, Any] = {"deterministic": True} if "deterministic" in takes else {}

    def act(observation: Any) -> Any:
        result = policy.predict(observation, **options)
        if not isinstance(result, tuple):
            return result
        if "state" in takes:
            options["state"] = result[1]
        return result[0]

    return act
