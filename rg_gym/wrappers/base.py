"""What our wrappers of a single env have in common."""

from __future__ import annotations

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ..envs.attributes import FixedArguments, is_fixed, refuse_to_set


class OwnWrapper(FixedArguments, gym.Wrapper, gym.utils.RecordConstructorArgs):
    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        self._cached_spec = None  # the governor's penalty may have changed
        return super().spec

    def set_wrapper_attr(self, name: str, value: object, *, force: bool = True) -> bool:
        if not is_fixed(self, name):
            return super().set_wrapper_attr(name, value, force=force)
        if not self.env.set_wrapper_attr(name, value, force=False):
            refuse_to_set(self, name)
        return True
