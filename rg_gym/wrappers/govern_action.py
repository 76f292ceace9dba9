"""`GovernAction` for a single env."""

from __future__ import annotations

import copy
import dataclasses
import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Plain
from ..definition.plant import Plant
from ..envs.plant_env import PlantEnv, progress_of, simulation_of
from ..envs.simulation import Certified, Info, OperatingPoint, Simulation
from ..governor.explain import Explanation
from ..governor.governor import ReferenceGovernor
from ..governor.problem import Outcome
from ..model.errors import Allowance
from .base import OwnWrapper, five_values, refuse_changers, report_changed
from .filter import FIXED, Arguments, Filter, Question, Totals, bound_to, inputs_of
from .scales import ActionRange
from .truth import TrueOutputs

# A single env as a batch of one: its number, and the masks with it and without it.
_THE_ENV = np.zeros(1, int)
_ALL = np.ones(1, bool)
_NONE = np.zeros(1, bool)


@dataclasses.dataclass
class _Latest:
    """Of the latest decision."""

    point: OperatingPoint
    seconds: float = 0.0
    stepped: Question | None = None  # that of the episode's last step


class GovernAction(OwnWrapper, gym.ActionWrapper):
    """Replaces each action by the nearest one, on the way from the last, that keeps the plant within its limits.

    `info` gains `desired`, `kappa`, `intervened`, `limited_by`, `feasible` and `recovered`, and the episode's
    `total_decisions`, `total_interventions`, `total_infeasible` and `total_correction`. With `outputs`, it also gains
    what one of our envs reports: `cost`, `total_violations`, and each limited output whose name the env does not use.

    For a plant with a `backup`, it also gains `unsafe_start`: whether the episode began outside the set of states from
    which the backup can keep the limits.

    Around someone else's env, it warns once if the state keeps leaving what the model and its declared noise allow.

    Args:
        env: One of our envs, or any env whose action stands for the reference of `plant`.
        plant: The model to predict with. By default the env's own.
        state: A function from `env` to the plant's state. By default the env's true state.
        measured: A function from `env` to a dict of the plant's measured signals. By default the env's own.
        outputs: A function from `env` to a dict with the true value of each output that has a limit. It is called
            after each reset and step. Violations are then counted by these, and no longer by the model.
        model_error: What `rg_gym.model_error` measured for this plant. The governor leaves room for it.
        action_range: `(low, high)`: the references that the ends of the action space stand for, in an env that
            is not ours. By default its action is the reference itself.
        action_table: For an env with `Discrete` actions, the reference that each stands for: a number each, or a row
            if the plant has several. The agent's choice passes if it is safe, and else the nearest safe one.
        penalty: The weight in the reward of the squared correction, in units of half the reference range.
        **settings: Those of `ReferenceGovernor`. The seed of `reset` also seeds the scenarios.

    Raises:
        TypeError: `env` is a vector env, or a setting is unknown.
        ValueError: The plant does not fit the env, a wrapper inside would change the certified action, or
            `model_error` belongs to another plant or leaves no room.

    Examples:
        >>> env = GovernAction(gym.make("FuelCellAirPath-v0", profile="paper"))
        >>> observation, info = env.reset(seed=0)
        >>> *_, info = env.step([1.0])
        >>> info["desired"], 180 < info["reference"] < 190, float(info["cost"])
        (300.0, True, 0.0)
    """

    _FIXED = FIXED

    def __init__(
        self,
        env: gym.Env,
        *,
        plant: Plant | None = None,
        state: Callable[[Any], ArrayLike] | None = None,
        measured: Callable[[Any], Mapping[str, ArrayLike]] | None = None,
        outputs: Callable[[Any], Mapping[str, ArrayLike]] | None = None,
        model_error: Allowance | None = None,
        action_range: ActionRange | None = None,
        action_table: ArrayLike | None = None,
        penalty: float = 0.0,
        **settings: Any,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"env must be a single Gymnasium env, got {type(env).__name__}. For a vector env use "
                "rg_gym.wrappers.vector.GovernAction."
            )
        self._records_own_arguments = not hasattr(self, "_saved_kwargs")  # a subclass may have recorded its own
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        arguments = Arguments(
            plant=plant,
            state=bound_to(env, "state", state),
            measured=bound_to(env, "measured", measured),
            outputs=bound_to(env, "outputs", outputs),
            model_error=model_error,
            action_range=copy.deepcopy(action_range),
            action_table=copy.deepcopy(action_table),
            settings=copy.deepcopy(settings),
        )
        self.penalty = penalty
        self._simulation = simulation_of(env.unwrapped) if isinstance(env.unwrapped, PlantEnv) else None
        task = self._simulation.task if self._simulation else None
        refuse_changers(env, ours=task is not None, has_action_range=action_range is not None)
        self._filter = Filter(task, env.action_space, 1, arguments)
        self._truth = self._filter.true_outputs(None)
        self._start_rule = self._filter.start_rule(task) if task else None
        self._shape = env.action_space.shape or ()
        self._half_range = checks.plain(self._filter.half_range)
        self._foreign_point: OperatingPoint | None = None
        self._latest = _Latest(OperatingPoint(*np.zeros((3, 1, 0))))
        self._totals = Totals()

    @property
    def governor(self) -> ReferenceGovernor:
        """The `ReferenceGovernor` inside, with its `plant`, its `settings` and its `backend`."""
        return self._filter.governor

    @property
    def penalty(self) -> float:
        """The weight of the squared correction. It can be set, also by `set_wrapper_attr`, for the next step on."""
        return self._penalty

    @penalty.setter
    def penalty(self, penalty: float) -> None:
        self._penalty = checks.real("penalty", penalty, 0, allow_low=True)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """The env's spec with this wrapper and its present penalty, from which `gym.make` makes both again."""
        spec = super().spec
        if spec is not None and self._records_own_arguments:
            *_, own = spec.additional_wrappers
            own.kwargs = self._filter.arguments.keywords(self._penalty)
        return spec

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Info]:
        """Start an episode, and forget the last one.

        Args:
            seed: For the env. It also seeds the governor's scenarios, in a stream of their own.
            options: For the env.

        Returns:
            The env's observation, and its `info` with the governor's keys.

        Raises:
            ValueError: `outputs` lacks a limited output, or gives one that is not a finite number.
        """
        observation, info = self._reset_inner(seed, options)
        if self._simulation is None:
            self._foreign_point = self._filter.unknown_point()
        self._filter.restart(_THE_ENV)
        self._latest.stepped = None
        if self._truth:
            info = _with_truth(info, self._truth, stepped=_NONE, restarted=_ALL)
        self._filter.seed(0, seed)
        self._totals = Totals()
        reference = checks.plain(self._own_point().references[0])
        idle = self._totals.info(
            reference, kappa=np.float64(1.0), intervened=False, feasible=True, recovered=False, limited_by=""
        )
        if self._filter.unsafe_starts is not None:
            self._filter.note_starts(_THE_ENV, self._filter.sensors.read_one(self._own_point()))
            idle["unsafe_start"] = self._filter.unsafe_starts.item()
        return observation, {**info, **idle}

    def action(self, action: Any) -> Array:
        """Ask what `step` would pass on now. Asking changes nothing.

        Args:
            action: What the policy wants, in the env's action space.

        Returns:
            The governed action, in the same space.
        """
        _, (reference, *_) = self._decide(self._own_point(), self._desired(action))
        return self._action_for(reference)

    def explain(self) -> Explanation:
        """Say why the last step's decision went no farther. Asking changes nothing.

        Returns:
            The decision, the limit that stopped it, at which step and in which case, and the terms of that margin.

        Raises:
            ValueError: The episode has had no step yet.

        Examples:
            >>> env = GovernAction(gym.make("FuelCellAirPath-v0", profile="paper"))
            >>> _ = env.reset(seed=0)
            >>> *_, info = env.step([1.0])
            >>> env.explain().limit, info["limited_by"]
            ('oer', 'oer')
        """
        if self._latest.stepped is None:
            raise ValueError("There is no decision to explain yet. Call step() first.")
        return self._filter.explain(inputs_of(self._latest.stepped))

    def action_masks(self) -> Array:
        """Ask which `Discrete` actions are safe now, as sb3-contrib's `MaskablePPO` does. Asking changes nothing.

        Returns:
            A truth value for each action: whether `step` would certify it and pass it on unchanged. Where none is
            safe, the one that does the least harm is marked, so that an agent always has a choice.

        Raises:
            ValueError: The wrapper has no `action_table`.

        Examples:
            >>> import rg_gym
            >>> def cart(x, v):
            ...     turn = 15.8 * x[2] - 1.463 * v[0]
            ...     return x + 0.02 * np.array([x[1], 0.909 * v[0] - 0.0455 * turn, x[3], turn])
            >>> plant = rg_gym.Plant(
            ...     step=cart, outputs=lambda x, v: {"position": x[0], "angle": x[2]}, dt=0.02, backup="lqr",
            ...     limits={"position": (-2.4, 2.4), "angle": (-0.2, 0.2)}, nominal_state=np.zeros(4),
            ...     nominal_reference=0.0, reference_range=(-10, 10))
            >>> env = GovernAction(
            ...     gym.make("CartPole-v1"), plant=plant, state=lambda env: env.unwrapped.state, action_table=[-10, 10])
            >>> _ = env.reset(seed=0)
            >>> env.unwrapped.state = np.array([0.0, 0.0, 0.14, 0.8])  # falling to the right
            >>> env.action_masks().tolist()
            [False, True]
        """
        return self._filter.action_masks(_THE_ENV, self._filter.sensors.read_one(self._own_point()))[0]

    def step(self, action: Any) -> tuple[Any, float, bool, bool, Info]:
        """Govern an action, and step the env with the result.

        Args:
            action: What the policy wants, in the env's action space. One outside that is clipped.

        Returns:
            The observation, the reward less any penalty, whether the episode terminated, whether it was truncated,
            and `info`.

        Raises:
            ValueError: The action, or what `state`, `measured` or `outputs` gives, has a wrong shape or is not finite.
            RuntimeError: A wrapper inside changed or repeated the certified action.
            gymnasium.error.ResetNeeded: No episode has begun.
        """
        own = self._own_point()
        desired = self._desired(action)
        question, (reference, kappa, feasible, recovered, constraint) = self._decide(own, desired)
        if self._simulation:
            observation, reward, terminated, truncated, info = self._step_ours(self._simulation, reference)
        else:
            observation, reward, terminated, truncated, info = self._step_foreign(own, reference)
        self._filter.advance_one(question)
        self._latest.stepped = question

        change = reference - desired
        correction = _length(change)
        reward = float(reward)
        if self._penalty:
            reward -= self._penalty * _length(change / self._half_range) ** 2
        self._totals.add(correction, feasible)
        if self._truth:
            info = _with_truth(info, self._truth, stepped=_ALL, restarted=_NONE)
        limited_by = self._filter.limit_names[constraint]
        ours = self._totals.info(desired, np.float64(kappa), correction > 0, feasible, recovered, limited_by)
        if (unsafe_starts := self._filter.unsafe_starts) is not None:
            if self._totals.decisions == 1:
                self._filter.note_first_decisions(_THE_ENV, feasible or recovered)
            ours["unsafe_start"] = unsafe_starts.item()
        return observation, reward, terminated, truncated, {**info, **ours}

    def _reset_inner(self, seed: int | None, options: dict[str, Any] | None) -> tuple[Any, Info]:
        """Our env starts where this governor can hold it. Reset on its own, it starts as it always does."""
        if self._simulation is None:
            return self.env.reset(seed=seed, options=options)
        self._simulation.starter.rule = self._start_rule
        try:
            return self.env.reset(seed=seed, options=options)
        finally:
            self._simulation.starter.rule = None

    def _own_point(self) -> OperatingPoint:
        """What is known without the user's functions: all of our env, or the last reference of another."""
        if self._simulation:
            self._simulation.require_reset()
            return self._simulation.operating_point()
        if self._foreign_point is None:
            raise gym.error.ResetNeeded("Call reset() before the first step().")
        return self._foreign_point

    def _desired(self, action: object) -> Plain:
        scale = self._filter.scale
        return scale.references(scale.checked_one(action, self._shape))

    def _decide(self, own: OperatingPoint, desired: Plain) -> tuple[Question, Outcome]:
        latest = self._latest
        latest.point = self._filter.sensors.read_one(own)
        question = self._filter.question(latest.point, desired)
        started = time.perf_counter()
        outcome = self._filter.decide_one(latest.point, question)
        latest.seconds = time.perf_counter() - started
        return question, outcome

    def _action_for(self, reference: Plain) -> Array:
        scale = self._filter.scale
        action = np.array(scale.actions(reference), scale.dtype).reshape(self._shape)
        return action[()] if scale.dtype.kind == "i" else action  # envs use a discrete action as a key

    def _step_foreign(self, own: OperatingPoint, reference: Plain) -> tuple[Any, Any, bool, bool, Info]:
        """Step someone else's env, whose last reference only this wrapper remembers."""
        references = np.array(reference, ndmin=2)
        if self._filter.mismatch:  # first, since its warning may be an error
            self._filter.mismatch.add(_THE_ENV, self._latest.point, references)
        result = five_values(self.env.step(self._action_for(references[0])))
        own.references[:] = references
        return result

    def _step_ours(self, simulation: Simulation, reference: Plain) -> tuple[Any, Any, bool, bool, Info]:
        """Step our env, and make sure that it took at most one step, at the certified reference."""
        action = self._action_for(reference)
        steps_before = simulation.steps.item()
        simulation.certified = Certified(action.tolist(), reference)
        simulation.starter.rule = self._start_rule  # a wrapper inside may reset it
        try:
            result = self.env.step(action)
        finally:
            simulation.starter.rule = None
            simulation.certified = None
        taken = int(simulation.steps.item() - steps_before)
        received = checks.plain_row(simulation.references)
        if taken > 1 or (taken == 1 and _length(received - reference)):
            report_changed(self.env, reference, f"{taken} at {received}")
        return result


def _with_truth(info: Info, truth: TrueOutputs, stepped: Array, restarted: Array) -> Info:
    """`info` with the outputs as they are now, and the violations by them."""
    truth.update(stepped, restarted)
    ours = {key: values.item() for key, values in truth.info(taken=info).items()}
    return {**info, **ours, "cost": truth.cost[0]}


def _length(value: Plain) -> float:
    """The Euclidean length of a reference's change."""
    if isinstance(value, float):
        return abs(value)
    return math.hypot(*value.tolist())


class LastStep(NamedTuple):
    """What a recorder needs of a governed step, beyond its `info`."""

    reference: Array  # as the plant got it
    seconds: float  # that the decision took
    measured: Array  # as `measured=` gave them


def last_step_of(wrapper: GovernAction) -> LastStep:
    """Of the wrapper's last step."""
    latest = wrapper._latest
    return LastStep(wrapper._own_point().references[0].copy(), latest.seconds, latest.point.measured.ravel().copy())


def state_of(wrapper: GovernAction) -> Array:
    """The state that the governor would be given now."""
    return wrapper._filter.sensors.state_of_one(wrapper._own_point())[0].copy()


def truth_of(wrapper: GovernAction) -> TrueOutputs | None:
    """What reads the env's true outputs, if it was given `outputs=`."""
    return wrapper._truth


def arguments_of(wrapper: GovernAction) -> Arguments:
    """What the wrapper was made with."""
    return wrapper._filter.arguments


def regoverned(wrapper: GovernAction, model_error: Allowance | None, settings: Mapping[str, Any]) -> GovernAction:
    """Another governor round the same env, for a test that leaves the user's governor as it is.

    It has no penalty, and does not warn that the env differs from the model, since finding that is the test's job.
    One of our envs needs no `outputs=`, since its own are the true ones.

    Args:
        wrapper: The user's.
        model_error: In place of its own.
        settings: Those that differ from its own.
    """
    arguments = wrapper._filter.arguments
    arguments = arguments._replace(model_error=model_error, settings={**arguments.settings, **settings})
    base = wrapper.unwrapped
    if arguments.outputs is None and isinstance(base, PlantEnv):
        arguments = arguments._replace(outputs=lambda: progress_of(base).info)

    task = wrapper._simulation.task if wrapper._simulation else None
    twin = copy.copy(wrapper)
    twin._filter = Filter(task, wrapper.env.action_space, 1, arguments)
    twin._start_rule = twin._filter.start_rule(task) if task else None
    twin._filter.mismatch = None
    twin._truth = twin._filter.true_outputs(None)
    twin._latest = copy.deepcopy(wrapper._latest)
    twin._foreign_point = None
    twin.penalty = 0.0
    wrapper._foreign_point = None  # the env is about to move without it, so it needs a reset
    return twin


def action_for(wrapper: GovernAction, reference: Array) -> Array:
    """The action that asks for a reference."""
    return wrapper._action_for(reference)
