"""Put a recorder among an env's wrappers, so that those outside it do not notice."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple, SupportsFloat

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ..checks import Array
from ..envs.plant_env import PlantEnv
from ..envs.simulation import Info
from ..wrappers.govern_action import GovernAction
from .recorder import Recorder
from .stages import Observation


class _Tap(gym.Wrapper):
    """Unlike other wrappers it passes attributes on, since the one outside may use `self.env.penalty`, say."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__(recorder.env)
        self._recorder = recorder

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observation, Info]:
        return self._recorder.reset(seed=seed, options=options)

    def step(self, action: Array) -> tuple[Observation, SupportsFloat, bool, bool, Info]:
        return self._recorder.step(action)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """Wrappers keep their spec once it is made, so this one must not be in it."""
        return self.env.spec

    def __getattr__(self, name: str) -> Any:
        if not _belongs_inside(name):
            raise AttributeError(name)
        return getattr(self.env, name)

    def __setattr__(self, name: str, value: object) -> None:
        if _belongs_inside(name):
            setattr(self.env, name, value)
        else:
            super().__setattr__(name, value)


def _belongs_inside(name: str) -> bool:
    return name != "env" and not name.startswith("_")


class Spliced(NamedTuple):
    outermost: gym.Env  # the one to step
    recorder: Recorder


@contextlib.contextmanager
def recording(env: gym.Env) -> Iterator[Spliced]:
    """Afterwards the wrappers are joined as they were."""
    if not isinstance(env, gym.Env):
        raise TypeError(f"Expected a single Gymnasium env, such as GovernAction(gym.make(...)), got {env!r:.100}.")
    outside: gym.Wrapper | None = None
    layer = env
    while not isinstance(layer, GovernAction | PlantEnv):
        if not isinstance(layer, gym.Wrapper):
            raise ValueError("This env has no plant to record. Wrap it in GovernAction(env, plant=..., state=...).")
        outside = layer
        layer = layer.env

    recorder = Recorder(layer)
    if outside is None:
        yield Spliced(_Tap(recorder), recorder)
        return
    outside.env = _Tap(recorder)
    try:
        yield Spliced(env, recorder)
    finally:
        outside.env = layer
