"""`PlantVectorEnv`: many episodes of a `PlantEnv` in one batch, with Gymnasium's seeds, masks and automatic resets."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..definition.plant import Plant
from . import specs
from .plant_env import ARGUMENTS, PlantEnv, warn_of_no_render_mode
from .simulation import Info, Simulation, Start, checked_references
from .specs import FixedArguments

if TYPE_CHECKING:
    from .rendering import View

Seeds = int | Sequence[int | None] | None

_MAX_ENVS = 2**16
_NO_LIMIT = -1  # as `gym.make` takes it
_UNKNOWN_SEED = -1  # Gymnasium's mark
_BEHAVIOUR = ("step", "reset", "render", "close", "state", "reference")  # which a batch has of its own


class Step(NamedTuple):
    """What `step` returns."""

    observations: Any
    rewards: Array
    terminated: Array
    truncated: Array
    info: Info

    @property
    def ended(self) -> Array:
        return np.logical_or(self.terminated, self.truncated)


def seed_list(seed: Any, n_envs: int) -> list[int | None]:
    """A seed for each env, counted up from a single one as Gymnasium does."""
    if seed is None:
        return [None] * n_envs
    if np.ndim(seed) == 0:
        first = checks.integer("seed", seed, 0)
        return list(range(first, first + n_envs))
    if len(seed) != n_envs:
        raise ValueError(f"seed must be one number or a list of {n_envs}, one for each env, got {len(seed)}.")
    return [None if each is None else checks.integer("seed", each, 0) for each in seed]


def reset_mask(options: object, n_envs: int) -> Array:
    """Which envs the options of a `reset` ask to reset: all, unless they have a "reset_mask"."""
    if not isinstance(options, Mapping) or "reset_mask" not in options:
        return np.ones(n_envs, bool)
    mask = np.array(options["reset_mask"])
    if mask.shape != (n_envs,) or mask.dtype != bool:
        raise ValueError(f"reset_mask must be a boolean array of shape ({n_envs},), got {mask!r:.100}.")
    return mask


def masked(values: Mapping[str, Any], mask: Array) -> Info:
    """Gymnasium's form of a batched `info`: beside each key, `_key` tells which envs have it."""
    info = dict(values)
    for key in values:
        info[f"_{key}"] = mask.copy()
    return info


def select(mask: Array, chosen: Array, others: Array) -> Array:
    """`np.where` for rows of any shape."""
    return np.where(mask, chosen.T, others.T).T


def with_autoreset(step: Step, mode: AutoresetMode, waiting: Array, reset: Callable[[Array], tuple[Any, Info]]) -> Step:
    """Turn a step in which finished envs stood still into one of another mode.

    Args:
        step: What `AutoresetMode.DISABLED` gives.
        mode: The mode to give.
        waiting: The envs that had finished before the step.
        reset: Resets the envs of a mask.
    """
    if mode is AutoresetMode.DISABLED:
        return step
    restarting = waiting if mode is AutoresetMode.NEXT_STEP else step.ended
    if not restarting.any():
        return step
    observations, first = reset(restarting)
    info = dict(step.info)
    keys = [key for key in first if not key.startswith("_")]
    for key in keys:
        info[key] = select(restarting, first[key], step.info[key])
    if mode is AutoresetMode.NEXT_STEP:
        return Step(observations, step.rewards, step.terminated & ~waiting, step.truncated & ~waiting, info)

    last_observations = np.full(len(restarting), None)
    for env in np.flatnonzero(restarting):
        last_observations[env] = step.observations[env]
    last_info = masked({key: step.info[key] for key in keys}, restarting)
    info |= masked({"final_obs": last_observations, "final_info": last_info}, restarting)
    return Step(observations, step.rewards, step.terminated, step.truncated, info)


class PlantVectorEnv(FixedArguments, VectorEnv):
    """Copies of one env, each of which follows the trajectory that the env itself would from the same seed.

    `gym.make_vec` makes one for any of our registered envs.

    Args:
        env: The env to copy. A subclass with its own `step` or `reset` is refused, since a batch would not run it.
        num_envs: How many copies.
        autoreset_mode: One of Gymnasium's. With `DISABLED`, a finished env stands still until it is reset,
            with no reward and no cost.
        max_episode_steps: Truncate episodes here, if their profile has not ended by then.

    Raises:
        TypeError: `env` has wrappers, or code of its own that a batch would not run.

    Examples:
        >>> import rg_gym
        >>> envs = PlantVectorEnv(PlantEnv(rg_gym.plants.stirred_tank()), num_envs=3)
        >>> observations, info = envs.reset(seed=0)
        >>> envs.step(np.zeros((3, 1)))[4]["reference"].tolist()
        [300.0, 300.0, 300.0]
    """

    _FIXED = ARGUMENTS | {"max_episode_steps", "penalty"}
    _spec: EnvSpec | None = None

    def __init__(
        self,
        env: PlantEnv,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
    ) -> None:
        self._views: list[View] = []  # first, since even a refused env gets closed
        if not isinstance(env, PlantEnv):
            raise TypeError(f"env must be a PlantEnv with no wrappers, such as PlantEnv(plant), got {env!r:.100}.")
        if lost := lost_in_a_batch(env):
            raise TypeError(
                f"A batch would lose {', '.join(lost)}. Use gymnasium.vector.SyncVectorEnv, which steps the envs "
                "one by one. For a reward of your own at full speed, give the env reward=."
            )
        self._num_envs = checks.integer("num_envs", num_envs, 1, _MAX_ENVS)
        modes = [*AutoresetMode, *(mode.value for mode in AutoresetMode)]
        self._mode = AutoresetMode(checks.choice("autoreset_mode", autoreset_mode, modes))
        self._limit = np.inf
        if max_episode_steps not in (None, _NO_LIMIT):
            self._limit = checks.integer("max_episode_steps", max_episode_steps, 1)
            specs.warn_if_unreachable(self._limit, env._task)

        self.metadata = {**env.metadata, "autoreset_mode": self._mode}
        # Copies, since a space has a random generator.
        self.single_action_space = copy.deepcopy(env.action_space)
        self.single_observation_space = copy.deepcopy(env.observation_space)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._simulation = Simulation(env._task, self.num_envs)
        self._generators, self._env_seeds = _seeded([None] * self.num_envs)
        self._ended = np.zeros(self.num_envs, bool)
        self._view_class = type(env)._view_class
        self.render_mode = env.render_mode

    @property
    def num_envs(self) -> int:  # type: ignore[override]
        """How many envs there are."""
        return self._num_envs

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """When an env whose episode has ended starts the next."""
        return self._mode

    @property
    def plant(self) -> Plant:
        """The plant that every env simulates."""
        return self._simulation.task.plant

    @property
    def state(self) -> Array:
        """A copy of the states, one in each row. It can be assigned to."""
        return self._simulation.states.copy()

    @state.setter
    def state(self, states: ArrayLike) -> None:
        self._simulation.states[:] = checks.finite("state", states, self._simulation.states.shape)

    @property
    def reference(self) -> Array:
        """The references last applied, in physical units. It can be assigned to."""
        return checks.plain_rows(self._simulation.references)

    @reference.setter
    def reference(self, references: ArrayLike) -> None:
        self._simulation.references[:] = checked_references(self.plant, references, (self.num_envs,))

    @property
    def measured(self) -> dict[str, Array]:
        """Each measured signal's value in each env, during the step about to be taken."""
        return self._simulation.measured()

    @property
    def parameters(self) -> dict[str, Array]:
        """Each parameter's value in each env's episode."""
        return self._simulation.parameters()

    @property
    def np_random(self) -> np.random.Generator:
        """A generator that `reset` seeds. Assigning one seeds every env's next episodes from it."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        seeds = generator.integers(2**63, size=self.num_envs).tolist()
        self._generators, self._env_seeds = _seeded(seeds)
        self._np_random = generator
        self._np_random_seed = _UNKNOWN_SEED

    @property
    def render_mode(self) -> str | None:
        """ "rgb_array", "human" or None. It can be assigned to."""
        return self._render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._render_mode = checks.choice("render_mode", mode, [None, *self.metadata["render_modes"]])
        self.close_extras()
        self._views = []
        if mode is not None:
            view_class = self._view_class()
            self._views = [view_class(self.plant, mode, self.metadata["render_fps"]) for _ in range(self.num_envs)]
        if self._simulation.has_started:
            self._show(np.ones(self.num_envs, bool))

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how the batch was made, or None if `gym.make_vec` did not make it."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = specs.adopted(spec)

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        """Start an episode in every env, or in those of `options["reset_mask"]`.

        Args:
            seed: That of the first env, from which the others count up, or a list with one for each.
            options: Those of `PlantEnv.reset`, and "reset_mask": a truth value for each env.

        Returns:
            The observations of all envs, and `info`, whose masks tell which were reset.
        """
        seeds = seed_list(seed, self.num_envs)
        mask = reset_mask(options, self.num_envs)
        if isinstance(options, Mapping):
            options = {key: value for key, value in options.items() if key != "reset_mask"}
        start = self._simulation.starter.checked(options)
        super().reset(seed=seeds[0])
        for env in np.flatnonzero(mask).tolist():
            if seeds[env] is not None:
                self._generators[env], self._env_seeds[env] = seeding.np_random(seeds[env])
        return self._restart(mask, start)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, Info]:
        """Step all envs in one compiled call, each as `PlantEnv.step` would.

        Args:
            actions: A row for each env.

        Returns:
            The observations, the rewards, which episodes terminated, which were truncated, and `info`. Each has a row
            or a value for each env.
        """
        simulation = self._simulation
        simulation.require_reset()
        waiting = self._ended
        simulation.step(actions, waiting)
        self._show(~waiting)

        columns = simulation.columns
        status = simulation.status
        step = Step(
            observations=simulation.observations(),
            rewards=status[:, columns.reward].copy(),
            terminated=status[:, columns.diverged] > 0,
            truncated=simulation.steps >= np.minimum(status[:, columns.length], self._limit),
            info=masked(simulation.infos(), np.ones(self.num_envs, bool)),
        )
        self._ended = step.ended
        return tuple(with_autoreset(step, self._mode, waiting, self._restart))  # type: ignore[return-value]

    def render(self) -> Any:
        """A tuple with what `PlantEnv.render` gives for each env, or None without a render mode."""
        if not self._views:
            warn_of_no_render_mode()
            return None
        self._simulation.require_reset("render()")
        return tuple(view.frame() for view in self._views)

    def close_extras(self, **kwargs: object) -> None:
        """Close any windows. `close` calls this."""
        for view in self._views:
            view.close()

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """An attribute of each env, as `SyncVectorEnv` gives it."""
        if name in ("action_space", "observation_space"):
            name = f"single_{name}"
        if name == "np_random":
            return tuple(self._generators)
        if name == "np_random_seed":
            return tuple(self._env_seeds)
        value = getattr(self, name)
        if name in ("state", "reference"):
            return tuple(value.tolist() if value.ndim == 1 else value)
        if name in ("measured", "parameters"):
            return tuple({key: rows.item(env) for key, rows in value.items()} for env in range(self.num_envs))
        return (value,) * self.num_envs

    def set_attr(self, name: str, values: object) -> None:
        """Set "state", "reference" or "np_random". A list or tuple has a value for each env; all else is for all."""
        if name not in ("state", "reference", "np_random"):
            raise AttributeError(f"The envs are one batch, so {name!r} cannot be set on each. Use a SyncVectorEnv.")
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if name == "np_random":
            self._set_generators(values)
        else:
            setattr(self, name, values)

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[Any, ...]:
        """As `SyncVectorEnv.call`, for "render" and for attributes."""
        if name == "render":
            return self.render() or (None,) * self.num_envs
        if callable(getattr(self, name, print)):
            raise AttributeError(f"The envs are one batch, so {name!r} cannot be called on each. Use a SyncVectorEnv.")
        return self.get_attr(name)

    def _set_generators(self, generators: Sequence[object]) -> None:
        checked = [each for each in generators if isinstance(each, np.random.Generator)]
        if not len(checked) == len(generators) == self.num_envs:
            raise ValueError(f"np_random must be a NumPy Generator, or {self.num_envs}, got {generators!r:.100}.")
        for env, generator in enumerate(checked):
            if generator is not self._generators[env]:
                self._generators[env] = generator
                self._env_seeds[env] = _UNKNOWN_SEED

    def _restart(self, mask: Array, start: Start = Start()) -> tuple[Array, Info]:  # noqa: B008
        simulation = self._simulation
        simulation.reset({env: self._generators[env] for env in np.flatnonzero(mask).tolist()}, start)
        self._ended = self._ended & ~mask
        self._show(mask)
        return simulation.observations(), masked(simulation.infos(), mask)

    def _show(self, mask: Array) -> None:
        if self._views:
            for env in np.flatnonzero(mask).tolist():
                self._views[env].follow(self._simulation, env)


def _seeded(seeds: Sequence[int | None]) -> tuple[list[np.random.Generator], list[int]]:
    generators, used = zip(*map(seeding.np_random, seeds), strict=True)
    return list(generators), list(used)


def lost_in_a_batch(env: PlantEnv) -> list[str]:
    """What a user has changed about an env that a batch of it would not do."""
    kind = type(env)
    lost = [
        f"`{name}` of the subclass {kind.__name__}"
        for name in _BEHAVIOUR
        if getattr(kind, name) is not getattr(PlantEnv, name)
    ]
    lost += [f"the `{name}` that was set on the env" for name in _BEHAVIOUR if name in vars(env)]
    if env.observation_space.shape != (env._task.observer.size,):
        lost.append("the env's own observation_space")
    return lost


def batch_simulation_of(envs: PlantVectorEnv) -> Simulation:
    """For the wrappers, which govern from its states."""
    return envs._simulation


@contextlib.contextmanager
def autoreset_disabled(envs: PlantVectorEnv) -> Iterator[Array]:
    """For a hold, which may outlast an episode. It gives the envs that have finished already."""
    mode = envs._mode
    envs._mode = AutoresetMode.DISABLED
    try:
        yield envs._ended
    finally:
        envs._mode = mode


def vector_entry_point(make_env: Callable[..., PlantEnv]) -> Callable[..., PlantVectorEnv]:
    """The function with which `gym.make_vec` makes a batch of an env, from the one that makes the env."""

    def make(
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,  # `gym.make` takes it, and a batch has no checker
        **options: Any,
    ) -> PlantVectorEnv:
        return PlantVectorEnv(make_env(**options), num_envs, autoreset_mode, max_episode_steps)

    return make
