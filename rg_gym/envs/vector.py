"""`PlantVectorEnv`: many episodes of a `PlantEnv` in one batch."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..definition.plant import Plant
from .plant_env import PlantEnv
from .simulation import Simulation

Seeds = int | Sequence[int | None] | None


def seed_list(seed: Any, n_envs: int) -> list[int | None]:
    """A seed for each env, counted up from a single one as Gymnasium does."""
    if seed is None or np.ndim(seed) == 0:
        return [None if seed is None else checks.integer("seed", seed, 0) + env for env in range(n_envs)]
    seeds = [None if each is None else checks.integer("seed", each, 0) for each in seed]
    if len(seeds) != n_envs:
        raise ValueError(f"seed must be one number or a list of {n_envs}, one for each env, got {len(seeds)}.")
    return seeds


def reset_mask(options: Any, n_envs: int) -> Array:
    mask = np.array(options.get("reset_mask", [True] * n_envs) if isinstance(options, Mapping) else [True] * n_envs)
    if mask.shape != (n_envs,) or mask.dtype != bool:
        raise ValueError(f"reset_mask must be a boolean array of shape ({n_envs},), got {mask!r:.100}.")
    return mask


def masked(values: Mapping[str, Array], mask: Array) -> dict[str, Any]:
    """Gymnasium's form of a batched `info`: beside each key, `_key` tells which envs have it."""
    return {**values, **{f"_{key}": mask.copy() for key in values}}


class PlantVectorEnv(VectorEnv):
    """Copies of one env, each of which follows the trajectory that the env itself would from the same seed.

    `gym.make_vec` makes one for any of our registered envs.

    Args:
        env: The env to copy.
        num_envs: How many copies.
        autoreset_mode: One of Gymnasium's. With `DISABLED`, a finished env stands still until it is reset,
            with no reward and no cost.
        max_episode_steps: Truncate episodes here, if their profile has not ended by then.
    """

    def __init__(
        self,
        env: PlantEnv,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
    ) -> None:
        if not isinstance(env, PlantEnv):
            raise TypeError(f"env must be a PlantEnv with no wrappers, such as PlantEnv(plant), got {env!r:.100}.")
        self.num_envs = checks.integer("num_envs", num_envs, 1, 2**16)
        modes = [*AutoresetMode, *(mode.value for mode in AutoresetMode)]
        self._mode = AutoresetMode(checks.choice("autoreset_mode", autoreset_mode, modes))
        self._limit = np.inf if max_episode_steps is None else checks.integer("max_episode_steps", max_episode_steps, 1)
        self.metadata, self.render_mode = {**env.metadata, "autoreset_mode": self._mode}, env.render_mode
        self.single_action_space, self.single_observation_space = env.action_space, env.observation_space
        self.action_space = batch_space(env.action_space, self.num_envs)
        self.observation_space = batch_space(env.observation_space, self.num_envs)
        self._simulation = Simulation(env._task, self.num_envs)
        self._generators = [seeding.np_random()[0] for _ in range(self.num_envs)]
        self._ended = np.zeros(self.num_envs, bool)
        self._views = [env._new_view() for _ in range(self.num_envs)] if env.render_mode else []

    @property
    def plant(self) -> Plant:
        return self._simulation.task.plant

    @property
    def state(self) -> Array:
        """A copy of the states, one in each row."""
        return self._simulation.states.copy()

    @property
    def reference(self) -> Array:
        return checks.plain_rows(self._simulation.references)

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Takes `PlantEnv`'s options, and "reset_mask" to reset only some envs."""
        seeds, mask = seed_list(seed, self.num_envs), reset_mask(options, self.num_envs)
        if isinstance(options, Mapping):
            options = {key: value for key, value in options.items() if key != "reset_mask"}
        start = self._simulation.start_point(options)
        for env in np.flatnonzero(mask):
            if seeds[env] is not None:
                self._generators[env] = seeding.np_random(seeds[env])[0]
        self._restart(mask, start)
        return self._simulation.observations(), masked(self._simulation.infos(), mask)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        simulation, waiting = self._simulation, self._ended.copy()
        simulation.require_reset()
        checked, running = simulation.scale.checked(actions, simulation.references.shape), np.flatnonzero(~waiting)
        simulation.step(checked, running.tolist(), running)
        simulation.results[waiting, -3:-1] = 0.0
        self._show(running)
        if self._mode is AutoresetMode.NEXT_STEP:
            self._restart(waiting)

        rewards, terminated = simulation.results[:, -3].copy(), simulation.results[:, -1] > 0
        truncated = np.array([episode.steps >= min(episode.length, self._limit) for episode in simulation.episodes])
        self._ended, final = terminated | truncated, {}
        if self._mode is AutoresetMode.SAME_STEP and self._ended.any():
            last = np.full(self.num_envs, None)
            for env in np.flatnonzero(self._ended):
                last[env] = simulation.observations()[env]
            final = masked({"final_obs": last, "final_info": masked(simulation.infos(), self._ended)}, self._ended)  # type: ignore[dict-item]
            self._restart(self._ended.copy())
        info = masked(simulation.infos(), np.ones(self.num_envs, bool)) | final
        return simulation.observations(), rewards, terminated, truncated, info

    def render(self) -> Any:
        return tuple(view.frame() for view in self._views) or None

    def close_extras(self, **kwargs: Any) -> None:
        for view in getattr(self, "_views", ()):  # also called when the constructor has refused its arguments
            view.close()

    def _restart(self, mask: Array, start: tuple[Array | None, Array | None] = (None, None)) -> None:
        envs = np.flatnonzero(mask)
        for env in envs.tolist():
            self._simulation.reset(env, self._generators[env], *start)
        self._ended[envs] = False
        self._show(envs)

    def _show(self, envs: Array) -> None:
        for env in envs if self._views else ():
            self._views[env].follow(self._simulation, env)


def vector_entry_point(make_env: Callable[..., PlantEnv]) -> Callable[..., PlantVectorEnv]:
    def make(num_envs: int = 1, **options: Any) -> PlantVectorEnv:
        ours = {key: options.pop(key) for key in ("autoreset_mode", "max_episode_steps") if key in options}
        return PlantVectorEnv(make_env(**options), num_envs, **ours)

    return make
