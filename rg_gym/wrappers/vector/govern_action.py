"""`GovernAction` for a vector env: our batch, our envs one by one, or someone else's."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorActionWrapper, VectorEnv
from numpy.typing import ArrayLike

from ... import checks
from ...checks import Array, Plain
from ...definition.plant import Plant
from ...envs.plant_env import PlantEnv
from ...envs.simulation import Certified, Info, OperatingPoint, StartRule
from ...envs.task import Task
from ...envs.vector import PlantVectorEnv, Seeds, Step, batch_simulation_of, masked, reset_mask, seed_list
from ...governor.governor import ReferenceGovernor
from ...governor.problem import Decisions
from ...model.errors import Allowance
from ..base import five_values, refuse_changers, report_changed
from ..filter import FIXED, Arguments, Filter, Totals, bound_to
from ..scales import ActionRange
from ..truth import MismatchCheck
from .base import OwnVectorWrapper, require_vector_env


class OurPlants(Protocol):
    """How the wrapper reaches the plants of our envs, wherever those run."""

    task: Task

    def start_by(self, rule: StartRule) -> None:
        """Have every episode from now on start by this rule, automatic resets included."""

    def operating_point(self) -> OperatingPoint: ...

    def announce(self, actions: Array, references: Array) -> None:
        """Tell the plants the exact references that the coming actions stand for."""

    def has_repeated(self) -> bool:
        """Whether a plant has taken more than one step since then, as far as that can be seen."""


class Batch:
    """The plants of a `PlantVectorEnv`, which are rows of one simulation."""

    def __init__(self, envs: PlantVectorEnv) -> None:
        self._simulation = batch_simulation_of(envs)
        self._steps_before = self._simulation.steps.copy()
        self.task = self._simulation.task

    def start_by(self, rule: StartRule) -> None:
        self._simulation.starter.rule = rule

    def operating_point(self) -> OperatingPoint:
        return self._simulation.operating_point()

    def announce(self, actions: Array, references: Array) -> None:
        self._steps_before = self._simulation.steps.copy()
        self._simulation.certified = Certified(actions.copy(), references)

    def has_repeated(self) -> bool:
        return bool((self._simulation.steps > self._steps_before + 1).any())


class SubEnvs:
    """Our single envs inside one of Gymnasium's vector envs, which may be in other processes."""

    def __init__(self, envs: SyncVectorEnv | AsyncVectorEnv) -> None:
        self._envs = envs
        self.task, *others = envs.get_attr("_task")
        if not all(self.task.same_as(other) for other in others):
            raise ValueError(
                "The envs differ in plant or in normalize, so one governor cannot serve all. Wrap each alone."
            )

    def start_by(self, rule: StartRule) -> None:
        self._envs.call("_start_by", rule)

    def operating_point(self) -> OperatingPoint:
        points = self._envs.call("_operating_point")
        return OperatingPoint(*map(np.concatenate, zip(*points, strict=True)))

    def announce(self, actions: Array, references: Array) -> None:
        self._envs.set_attr("_certified", list(map(Certified, actions.tolist(), references)))

    def has_repeated(self) -> bool:
        # Asking would take another message to each worker. A repeated step shows all the same:
        # it gets the rounded action, and so ends at another reference than the certified one.
        return False


def our_plants(base: VectorEnv, has_action_range: bool) -> OurPlants | None:
    """None if the envs are not ours. The wrappers of sub-envs are checked on the way."""
    if isinstance(base, PlantVectorEnv):
        return Batch(base)
    if isinstance(base, SyncVectorEnv):
        samples = base.envs
    elif isinstance(base, AsyncVectorEnv):  # the wrappers in a worker cannot be seen from here, so look at a twin
        samples = [base.env_fns[0]()]
        samples[0].close()
    else:
        return None
    ours = all(isinstance(sample.unwrapped, PlantEnv) for sample in samples)
    for sample in samples:
        refuse_changers(sample, ours, has_action_range)
    return SubEnvs(base) if ours else None


def references_in(info: Mapping[str, Any]) -> Array:
    """Those that our envs report, in a row for each."""
    references = np.asarray(info["reference"], float)
    return references.reshape(len(references), -1)


class _Verdicts(NamedTuple):
    """For all envs. One that takes no step seems to have asked for its reference, and to have got it."""

    desired: Array
    decisions: Decisions

    @classmethod
    def idle(cls, references: Array) -> _Verdicts:
        n_envs = len(references)
        decisions = Decisions(
            references=references.copy(),
            kappa=np.ones(n_envs),
            feasible=np.ones(n_envs, bool),
            recovered=np.zeros(n_envs, bool),
        )
        return cls(references.copy(), decisions)

    def put(self, rows: Array, other: _Verdicts) -> None:
        self.desired[rows] = other.desired
        for column, values in zip(self.decisions, other.decisions, strict=True):
            column[rows] = values


class GovernAction(OwnVectorWrapper, VectorActionWrapper):
    """Governs all envs in one batched call, each exactly as `rg_gym.wrappers.GovernAction` would.

    `info` gains the same keys, each with a value for each env.

    Args:
        env: A batch of our envs, or any vector env whose action stands for the reference of `plant`.
        plant: The model to predict with. By default the envs' own.
        state: A function from the vector env to the states, shape `(num_envs, n_states)`.
        measured: A function from the vector env to a dict that gives each signal one value, or one for each env.
        outputs: A function from the vector env to a dict of the true limited outputs, each of shape `(num_envs,)`.
            It does not work under `AutoresetMode.SAME_STEP`, which hides the end of an episode.
        model_error: What `rg_gym.model_error` measured on one of the envs.
        action_range: `(low, high)`: the references that the ends of the action space stand for, in envs not ours.
        penalty: The weight in the reward of the squared correction: one number, or one for each env.
        **settings: Those of `ReferenceGovernor`.

    Raises:
        TypeError: `env` is a single env, or a setting is unknown.
        ValueError: The envs differ in their plant, the plant does not fit them, or a wrapper inside would change
            the certified actions.

    Examples:
        >>> envs = GovernAction(gym.make_vec("FuelCellAirPath-v0", num_envs=4))
        >>> observations, info = envs.reset(seed=0)
        >>> *_, info = envs.step(np.ones((4, 1)))
        >>> info["cost"].tolist()
        [0.0, 0.0, 0.0, 0.0]
    """

    _FIXED = FIXED

    def __init__(
        self,
        env: VectorEnv,
        *,
        plant: Plant | None = None,
        state: Callable[[Any], ArrayLike] | None = None,
        measured: Callable[[Any], Mapping[str, ArrayLike]] | None = None,
        outputs: Callable[[Any], Mapping[str, ArrayLike]] | None = None,
        model_error: Allowance | None = None,
        action_range: ActionRange | None = None,
        action_table: ArrayLike | None = None,
        penalty: ArrayLike = 0.0,
        **settings: Any,
    ) -> None:
        require_vector_env(env, "GovernAction")
        super().__init__(env)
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
        self._plants = our_plants(env.unwrapped, action_range is not None)
        task = self._plants.task if self._plants else None
        refuse_changers(env, ours=task is not None, has_action_range=action_range is not None)
        self._filter = Filter(task, env.single_action_space, env.num_envs, arguments)
        self._truth = self._filter.true_outputs(env.num_envs)
        if self._truth and self.autoreset_mode is AutoresetMode.SAME_STEP:
            raise ValueError(
                "outputs= cannot see the last step of an episode under AutoresetMode.SAME_STEP, which resets the env "
                "first. Use another mode, or give each sub-env its own rg_gym.wrappers.GovernAction."
            )
        if self._plants:
            self._plants.start_by(self._filter.start_rule(self._plants.task))
        self._foreign_point = None if self._plants else self._filter.unknown_point()
        self._shape = env.action_space.shape or ()
        self._ended = np.zeros(env.num_envs, bool)
        self._started = np.zeros(env.num_envs, bool)
        self._totals = Totals(
            decisions=np.zeros(env.num_envs, int),
            interventions=np.zeros(env.num_envs, int),
            infeasible=np.zeros(env.num_envs, int),
            correction=np.zeros(env.num_envs),
        )

    @property
    def governor(self) -> ReferenceGovernor:
        """The one `ReferenceGovernor` that serves all envs."""
        return self._filter.governor

    @property
    def penalty(self) -> Plain:
        """One number, or one for each env. It can be assigned to, and counts from the next step."""
        return self._penalty

    @penalty.setter
    def penalty(self, penalty: ArrayLike) -> None:
        self._penalty = checked_penalty(penalty, self.num_envs)

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> tuple[Any, Info]:
        """Start an episode in every env, or in those of `options["reset_mask"]`.

        Args:
            seed: That of the first env, from which the others count up, or a list with one for each.
            options: For the envs.

        Returns:
            The observations of all envs, and `info`, whose masks tell which were reset.
        """
        seeds = seed_list(seed, self.num_envs)
        mask = reset_mask(options, self.num_envs)
        if isinstance(options, dict):
            options = dict(options)  # Gymnasium's vector envs take "reset_mask" out of the dict that they get
        observations, info = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        for env in np.flatnonzero(mask).tolist():
            self._filter.seed(env, seeds[env])
        self._ended = self._ended & ~mask
        self._started |= mask
        verdicts = _Verdicts.idle(self._restart(mask, info))
        if self._truth:
            self._truth.update(stepped=np.zeros_like(mask), restarted=mask)
            info = {**info, **masked(self._truth.info(taken=info), mask)}
        return observations, {**info, **self._info(verdicts, mask)}

    def actions(self, actions: Any) -> Array:
        """Ask what `step` would pass on now. Asking changes nothing.

        Args:
            actions: What the policy wants, with a row for each env.

        Returns:
            The governed actions, in the same shape.
        """
        return self._actions_for(self._govern(actions).decisions.references)

    def action_masks(self) -> Array:
        """Ask which `Discrete` actions are safe now. Asking changes nothing.

        Returns:
            A row for each env, as the single wrapper gives it. An env that is about to be reset allows any action.

        Raises:
            ValueError: The wrapper has no `action_table`.
        """
        rows = np.flatnonzero(~self._ended)
        point = self._filter.sensors.read_rows(self._own_point(), rows)
        running = self._filter.action_masks(point, self._filter.keys.take(rows))
        masks = np.ones((self.num_envs, running.shape[1]), bool)
        masks[rows] = running
        return masks

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, Info]:
        """Govern the actions in one call, and step the envs with the result.

        Args:
            actions: A row for each env.

        Returns:
            The observations, the rewards, which episodes terminated, which were truncated, and `info`. Each has a row
            or a value for each env.
        """
        waiting = self._ended
        running = ~waiting
        verdicts = self._govern(actions, self._filter.mismatch)
        references = verdicts.decisions.references
        governed = self._actions_for(references)
        if self._plants:
            self._plants.announce(governed, references)
        step = Step(*five_values(self.env.step(governed)))

        mode = self.autoreset_mode
        ended = step.ended
        resets_now = mode is AutoresetMode.SAME_STEP and bool(ended.any())
        if self._foreign_point:
            self._foreign_point.references[:] = references
        else:
            self._check_received(references, step, running, resets_now)

        change = references - verdicts.desired
        self._filter.keys += running
        self._totals.add(_lengths(change), verdicts.decisions.feasible, running)
        if self._filter.unsafe_starts is not None:  # a state may have been set since its reset
            is_first = running & (self._totals.decisions == 1)
            self._filter.unsafe_starts[is_first] = ~(verdicts.decisions.feasible | verdicts.decisions.recovered)[
                is_first
            ]
        rewards = step.rewards
        if np.any(self._penalty):
            # float_power rounds as a single env's `**` does.
            rewards = rewards - self._penalty * np.float_power(_lengths(change / self._filter.half_range), 2)

        info = dict(step.info)
        restarted = waiting
        self._ended = ended
        if resets_now:
            info["final_info"] = {**info["final_info"], **self._info(verdicts, ended)}
            restarted = ended
            self._ended = np.zeros_like(ended)
        if mode is not AutoresetMode.DISABLED and restarted.any():
            verdicts.put(restarted, _Verdicts.idle(self._restart(restarted, info)[restarted]))
        if self._truth:
            self._truth.update(stepped=running, restarted=waiting & (mode is AutoresetMode.NEXT_STEP))
            info |= masked(self._truth.info(taken=info), np.ones(self.num_envs, bool))
        info |= self._info(verdicts, np.ones(self.num_envs, bool))
        return step.observations, rewards, step.terminated, step.truncated, info

    def _keywords(self) -> dict[str, Any]:
        return self._filter.arguments.keywords(self._penalty)

    def _own_point(self) -> OperatingPoint:
        if not self._started.all():
            raise gym.error.ResetNeeded("Call reset() on every env before the first step().")
        return self._known_point()

    def _known_point(self) -> OperatingPoint:
        """What is known without the user's functions: all of our envs, or the last references of others."""
        point = self._plants.operating_point() if self._plants else self._foreign_point
        assert point is not None
        return point

    def _govern(self, actions: object, mismatch: MismatchCheck | None = None) -> _Verdicts:
        """Decide for the envs that are running. If they will take the step, `mismatch` is told of it."""
        own = self._own_point()
        scale = self._filter.scale
        desired = scale.references(scale.checked(actions, self._shape))
        rows = np.flatnonzero(~self._ended)
        if not rows.size:
            return _Verdicts.idle(own.references)
        point = self._filter.sensors.read_rows(own, rows)
        desired = desired.take(rows, axis=0)
        decided = _Verdicts(desired, self._filter.decide(point, desired, self._filter.keys.take(rows)))
        if mismatch:
            mismatch.add(rows, point, decided.decisions.references)
        if rows.size == self.num_envs:
            return decided
        verdicts = _Verdicts.idle(own.references)
        verdicts.put(rows, decided)
        return verdicts

    def _actions_for(self, references: Array) -> Array:
        scale = self._filter.scale
        return scale.actions(references).astype(scale.dtype).reshape(self._shape)

    def _check_received(self, certified: Array, step: Step, running: Array, were_reset: bool) -> None:
        """Make sure that each running env took one step, at the certified reference."""
        assert self._plants is not None
        if self._plants.has_repeated():
            report_changed(self.env, certified.ravel(), "several")
        received = references_in(step.info)
        if were_reset:
            received = np.where(step.ended[:, None], references_in(step.info["final_info"]), received)
        wrong = (received != certified) & running[:, None]
        if wrong.any():
            report_changed(self.env, certified[wrong], received[wrong])

    def _restart(self, mask: Array, info: Mapping[str, Any]) -> Array:
        """Forget the episodes of these envs, and give the references of all."""
        for total in vars(self._totals).values():
            total[mask] = 0
        if self._filter.mismatch:
            self._filter.mismatch.restart(mask)
        if self._foreign_point:
            self._foreign_point.references[mask] = self._filter.initial_reference
        if self._filter.unsafe_starts is not None:
            rows = np.flatnonzero(mask)
            self._filter.note_starts(rows, self._filter.sensors.read_rows(self._known_point(), rows))
        return self._foreign_point.references if self._foreign_point else references_in(info)

    def _info(self, verdicts: _Verdicts, mask: Array) -> Info:
        decisions = verdicts.decisions
        info = self._totals.info(
            desired=checks.plain_rows(verdicts.desired),
            kappa=decisions.kappa,
            intervened=(decisions.references != verdicts.desired).any(axis=1),
            feasible=decisions.feasible,
            recovered=decisions.recovered,
        )
        if self._filter.unsafe_starts is not None:
            info["unsafe_start"] = self._filter.unsafe_starts
        return masked({key: values.copy() for key, values in info.items()}, mask)


def checked_penalty(penalty: ArrayLike, n_envs: int) -> Plain:
    """One weight, or a read-only array with one for each env."""
    if np.ndim(penalty) == 0:
        return checks.real("penalty", penalty, 0, allow_low=True)
    weights = checks.finite("penalty", penalty, (n_envs,))
    if (weights < 0).any():
        raise ValueError(f"penalty must be at least 0 for every env, got {weights}.")
    return checks.frozen(weights)


def _lengths(rows: Array) -> Array:
    if rows.shape[1] == 1:
        return np.abs(rows[:, 0])
    # NumPy's hypot rounds otherwise, and a batch must agree with single envs to the last bit.
    return np.fromiter(map(math.hypot, *rows.T.tolist()), float, len(rows))
