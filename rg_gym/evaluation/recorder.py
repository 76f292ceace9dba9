"""Record every plant step, from among an env's wrappers, so that those outside do not notice."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Plain
from ..definition.plant import Plant, analysis_of
from ..envs.plant_env import PlantEnv, Progress, progress_of
from ..envs.simulation import Info
from ..model.model import Model, within_limits
from ..wrappers.govern_action import GovernAction, action_for, last_step_of, state_of, truth_of
from .preprocessing import Observation
from .results import Rollout
from .storage import BLOCK


class Columns:
    """Arrays by name. Joining blocks at the end would need their memory twice, so each grows in place."""

    def __init__(self) -> None:
        self._bytes: dict[str, bytearray] = {}
        self._empty: dict[str, Array] = {}  # of each column's type and row shape

    def extend(self, block: Mapping[str, ArrayLike]) -> None:
        for name, values in block.items():
            rows = np.asarray(values)
            empty = self._empty.setdefault(name, rows[:0].copy())
            self._bytes.setdefault(name, bytearray()).extend(rows.astype(empty.dtype).tobytes())

    def arrays(self) -> dict[str, Array]:
        """No rows can be added after this."""
        return {
            name: np.frombuffer(self._bytes[name], empty.dtype).reshape(-1, *empty.shape[1:])
            for name, empty in self._empty.items()
        }


class Readings(NamedTuple):
    """Of some steps, with a row for each."""

    state: Array  # at the start
    reference: Array
    demand: Array | None  # None if the env follows no profile
    cost: Array
    start_outputs: dict[str, Array]
    outputs: dict[str, Array]
    diverged: bool


class StepReader(Protocol):
    """Where a recorder gets the plant's side of each step from."""

    @property
    def plant(self) -> Plant: ...

    @property
    def state(self) -> Array:
        """At the end of the last step, or at the start of the episode."""

    def restart(self) -> None: ...

    def before_step(self) -> None: ...

    def after_step(self) -> None: ...

    def collect(self) -> Readings:
        """The steps since the last call."""


class OwnStepReader:
    """Asks the simulation, which alone knows the episode's true parameters and measured signals."""

    def __init__(self, env: PlantEnv) -> None:
        self._env = env
        self.plant = env.plant

    def restart(self) -> None:
        self.state = self._env.state
        self._starts: list[Array] = []
        self._steps: list[Progress] = []

    def before_step(self) -> None:
        self._starts.append(self._env.state)  # a wrapper outside may have set it since the last step

    def after_step(self) -> None:
        self.state = self._env.state
        self._steps.append(progress_of(self._env))

    def collect(self) -> Readings:
        def column(key: str) -> Array:
            return np.array([step.info[key] for step in self._steps])

        start_outputs = np.array([step.start_outputs for step in self._steps])
        readings = Readings(
            state=np.array(self._starts),
            reference=column("reference"),
            demand=column("demand"),
            cost=column("cost"),
            start_outputs=dict(zip(self.plant.units, start_outputs.T, strict=True)),
            outputs={name: column(name) for name in self.plant.units},
            diverged=bool(column("diverged").any()),
        )
        self._starts.clear()
        self._steps.clear()
        return readings


class _GovernedStep(NamedTuple):
    start: Array
    end: Array
    reference: Array
    measured: Array


class _TrueStep(NamedTuple):
    start_outputs: Array
    outputs: Array
    cost: float


class WrapperStepReader:
    """Takes the states that the governor is given. The outputs are those of `outputs=`, and otherwise the model's.

    Args:
        env: The governor.
        own: The reader of the env inside, if that is one of ours, which knows the demand.
    """

    def __init__(self, env: GovernAction, own: OwnStepReader | None) -> None:
        self._env = env
        self._own = own
        self._truth = truth_of(env)
        self.plant = env.governor.plant

    def restart(self) -> None:
        self.state = state_of(self._env)
        self._steps: list[_GovernedStep] = []
        self._true_steps: list[_TrueStep] = []
        if self._own:
            self._own.restart()

    def before_step(self) -> None:
        if self._own:
            self._own.before_step()

    def after_step(self) -> None:
        last = last_step_of(self._env)
        end = state_of(self._env)
        self._steps.append(_GovernedStep(self.state, end, last.reference, last.measured))
        self.state = end
        if self._truth:
            self._true_steps.append(_TrueStep(self._truth.start[0], self._truth.end[0], self._truth.cost[0]))
        if self._own:
            self._own.after_step()

    def collect(self) -> Readings:
        steps = _GovernedStep(*map(np.array, zip(*self._steps, strict=True)))
        self._steps.clear()
        model = analysis_of(self.plant).model
        at_start = model.points(state=steps.start, reference=steps.reference, measured=steps.measured)
        readings = readings_of(model, at_start, steps.end)
        if self._truth:
            true = _TrueStep(*map(np.array, zip(*self._true_steps, strict=True)))  # type: ignore[arg-type]
            self._true_steps.clear()
            readings = readings._replace(
                cost=np.asarray(true.cost),
                start_outputs=_where_known(true.start_outputs, readings.start_outputs),
                outputs=_where_known(true.outputs, readings.outputs),
            )
        if self._own:
            own = self._own.collect()
            readings = readings._replace(demand=own.demand, diverged=own.diverged)
        return readings


def _where_known(true: Array, by_model: dict[str, Array]) -> dict[str, Array]:
    """The true outputs by name. The model stands in for one that has no limit and was not given."""
    columns = zip(by_model.items(), true.T, strict=True)
    return {name: np.where(np.isnan(known), modelled, known) for (name, modelled), known in columns}


def readings_of(model: Model, at_start: Array, ends: Array) -> Readings:
    """What a model says of steps that went from these points to these states."""
    start = at_start[:, model.layout.columns.state]
    at_end = model.with_states(at_start, ends)
    from_start = model.least_margins if model.between_samples else model.margins
    is_safe = within_limits(start, from_start(at_start)) & within_limits(ends, model.margins(at_end))
    return Readings(
        state=start,
        reference=checks.plain_rows(at_start[:, model.layout.columns.reference]),
        demand=None,
        cost=np.where(is_safe, 0.0, 1.0),
        start_outputs=dict(zip(model.output_names, model.outputs(at_start).T, strict=True)),
        outputs=dict(zip(model.output_names, model.outputs(at_end).T, strict=True)),
        diverged=False,
    )


class _Governing(NamedTuple):
    """What the governor made of one step. The defaults stand for no governor."""

    desired: Plain
    kappa: float = 1.0
    intervened: bool = False
    feasible: bool = True
    recovered: bool = False
    decision_time: float = 0.0
    limited_by: str = ""


class _OwnAction(NamedTuple):
    rounded: list[float]
    exact: Array


class Recorder:
    """Resets and steps the governor, or the env if there is none, and so sees the steps inside a held action too.

    Attributes:
        steps: How many plant steps it has recorded.
        base: The env inside, if it is one of ours.
        interrupted: Whether a wrapper outside has started another episode, which is not recorded.
    """

    def __init__(self, env: GovernAction | PlantEnv) -> None:
        self.env = env
        self._governed = env if isinstance(env, GovernAction) else None
        self.base = env.unwrapped if isinstance(env.unwrapped, PlantEnv) else None
        has_truth = self._governed is not None and truth_of(self._governed) is not None
        self._by_model = self.base is None and not has_truth
        own = None if self.base is None else OwnStepReader(self.base)
        self._reader: StepReader
        if own is not None and not has_truth:
            self._reader = own
        elif self._governed is not None:
            self._reader = WrapperStepReader(self._governed, own)
        self.interrupted = False
        self._under_way = False
        self._own_action: _OwnAction | None = None
        self._clear()

    def _clear(self) -> None:
        self.steps = 0
        self._diverged = False
        self._rewards: list[float] = []
        self._decisions: list[_Governing] = []
        self._limited_by: list[str] = []
        self._columns = Columns()
        self._outputs = Columns()
        self._start_outputs = Columns()

    @property
    def state(self) -> Array:
        """The plant's state now."""
        return self._reader.state

    def begin(self) -> None:
        """The outermost `reset` has returned, so any further one ends the episode."""
        self._under_way = True

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observation, Info]:
        result = self.env.reset(seed=seed, options=options)
        if self._under_way:
            self.interrupted = True
            return result
        self._clear()
        self._reader.restart()
        if self._governed:  # compile now, so that the first decision's time is that of a decision
            self._governed.action(action_for(self._governed, analysis_of(self._governed.governor.plant).model.low))
        return result

    def rounded(self, action: ArrayLike) -> Array:
        """An action of ours, as its space holds it. If it comes back unchanged, it counts with all its digits."""
        exact = np.asarray(action)
        rounded = exact.astype(self.env.action_space.dtype)
        self._own_action = _OwnAction(rounded.tolist(), exact)
        return rounded

    def step(self, action: Array) -> tuple[Observation, SupportsFloat, bool, bool, Info]:
        if self.interrupted:
            return self.env.step(action)
        if self._own_action and np.asarray(action).tolist() == self._own_action.rounded:
            action = self._own_action.exact
        self._reader.before_step()
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._reader.after_step()
        self._rewards.append(float(reward))
        if self._governed:
            self._decisions.append(_governing(self._governed, info))
        self.steps += 1
        if len(self._rewards) == BLOCK:
            self._flush()
        return observation, reward, terminated, truncated, info

    def _flush(self) -> None:
        """Move the latest steps into the columns, where they take a tenth of the memory."""
        readings = self._reader.collect()
        decisions = self._decisions or [_Governing(desired=reference) for reference in readings.reference]
        block = dict(zip(_Governing._fields, zip(*decisions, strict=True), strict=True))
        demand = block["desired"] if readings.demand is None else readings.demand
        self._limited_by += block.pop("limited_by")
        self._columns.extend(block)
        self._columns.extend(
            {
                "state": readings.state,
                "reference": readings.reference,
                "demand": demand,
                "reward": self._rewards,
                "cost": readings.cost,
            }
        )
        self._outputs.extend(readings.outputs)
        self._start_outputs.extend(readings.start_outputs)
        self._diverged |= readings.diverged
        self._rewards.clear()
        self._decisions.clear()

    def finish(self, seed: int | None, episode_return: float) -> Rollout:
        """The recorded episode. No step can be added after this."""
        if self._rewards:
            self._flush()
        self._columns.extend({"state": [self._reader.state]})
        plant = self._reader.plant
        settings = None
        if self._governed:
            settings = dataclasses.asdict(self._governed.governor.settings)
        return Rollout(
            **self._columns.arrays(),
            start_outputs=self._start_outputs.arrays(),
            outputs=self._outputs.arrays(),
            limits=plant.limits,
            dt=plant.dt,
            seed=seed,
            governed=self._governed is not None,
            diverged=self._diverged,
            episode_return=episode_return,
            state_units=plant.states,
            reference_units=plant.references,
            output_units=plant.units,
            settings=settings,
            by_model=self._by_model,
            limited_by=np.array(self._limited_by, object) if self._governed else None,
        )


def _governing(wrapper: GovernAction, info: Info) -> _Governing:
    return _Governing(
        desired=np.array(info["desired"]),  # a copy, since a wrapper outside may change it
        kappa=info["kappa"],
        intervened=info["intervened"],
        feasible=info["feasible"],
        recovered=info["recovered"],
        decision_time=last_step_of(wrapper).seconds,
        limited_by=info["limited_by"],
    )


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
    """An env with a recorder among its wrappers."""

    outermost: gym.Env  # the one to step
    recorder: Recorder


@contextlib.contextmanager
def recording(env: gym.Env) -> Iterator[Spliced]:
    """Put a recorder among an env's wrappers, round its governor or else round the env itself.

    Afterwards the wrappers are joined as they were.
    """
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
