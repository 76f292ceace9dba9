"""`GovernAction` for a vector env: our batch, our envs one by one, or someone else's."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorActionWrapper, VectorEnv
from numpy.typing import ArrayLike

from ... import checks
from ...checks import Array, Plain
from ...definition.plant import Plant
from ...envs.simulation import Info, OperatingPoint
from ...envs.vector import Seeds, Step, masked, reset_mask, seed_list
from ...governor.explain import Explanation
from ...governor.governor import ReferenceGovernor
from ...governor.problem import DecisionInputs, Decisions
from ...model.errors import Allowance
from ..base import five_values, refuse_changers, report_changed
from ..filter import FIXED, Arguments, Filter, Totals, bound_to
from ..scales import ActionRange
from ..truth import MismatchCheck
from .base import OwnVectorWrapper, require_vector_env
from .our_plants import our_plants


def references_in(info: Mapping[str, Any]) -> Array:
    """Those that our envs report, in a row for each."""
    references = np.asarray(info["reference"], float)
    return references.reshape(len(references), -1)


class _Asked(NamedTuple):
    """The envs that were decided for, and from what."""

    rows: Array
    inputs: DecisionInputs


class _Verdicts(NamedTuple):
    """For all envs. One that takes no step seems to have asked for its reference, and to have got it."""

    desired: Array
    decisions: Decisions

    @classmethod
    def idle(cls, references: Array) -> _Verdicts:
        return cls(references.copy(), Decisions.passing(references))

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
        action_table: For envs with `Discrete` actions, the reference that each stands for: a number or a row each.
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
            self._plants.keep_rule(self._filter.start_rule(self._plants.task))
        self._foreign_point = None if self._plants else self._filter.unknown_point()
        self._shape = env.action_space.shape or ()
        self._ended = np.zeros(env.num_envs, bool)
        self._started = np.zeros(env.num_envs, bool)
        self._stepped: _Asked | None = None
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
        with self._governed_starts():
            observations, info = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        for env in np.flatnonzero(mask).tolist():
            self._filter.seed(env, seeds[env])
        self._ended = self._ended & ~mask
        self._started |= mask
        self._stepped = None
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
        return self._actions_for(self._govern(actions)[0].decisions.references)

    def explain(self, index: int = 0) -> Explanation:
        """Say why one env's decision at the last step went no farther. Asking changes nothing.

        Args:
            index: The number of the env.

        Returns:
            What the single wrapper's `explain` does.

        Raises:
            ValueError: There is no such env, or the last step made no decision for it.
        """
        index = checks.integer("index", index, 0, self.num_envs - 1)
        if self._stepped is None or index not in self._stepped.rows:
            raise ValueError(
                f"Env {index} has no decision to explain, since it has just been reset. Call step() first."
            )
        is_its_row = self._stepped.rows == index
        return self._filter.explain(DecisionInputs(*(column[is_its_row] for column in self._stepped.inputs)))

    def action_masks(self) -> Array:
        """Ask which `Discrete` actions are safe now. Asking changes nothing.

        Returns:
            A row for each env, as the single wrapper gives it. An env that is about to be reset allows any action.

        Raises:
            ValueError: The wrapper has no `action_table`.
        """
        rows = np.flatnonzero(~self._ended)
        point = self._filter.sensors.read_rows(self._own_point(), rows)
        running = self._filter.action_masks(rows, point)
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
        verdicts, asked = self._govern(actions, self._filter.mismatch)
        references = verdicts.decisions.references
        governed = self._actions_for(references)
        if self._plants:
            self._plants.announce(governed, references)
        mode = self.autoreset_mode
        if mode is AutoresetMode.SAME_STEP or asked is None or len(asked.rows) < self.num_envs:
            with self._governed_starts():
                step = Step(*five_values(self.env.step(governed)))
        else:  # no env can be reset in this step
            step = Step(*five_values(self.env.step(governed)))

        ended = step.ended
        resets_now = mode is AutoresetMode.SAME_STEP and bool(ended.any())
        if self._foreign_point:
            self._foreign_point.references[:] = references
        else:
            self._check_received(references, step, running, resets_now)

        change = references - verdicts.desired
        self._stepped = asked
        if asked:
            self._filter.advance(*asked)
        self._totals.add(_lengths(change), verdicts.decisions.feasible, running)
        if self._filter.unsafe_starts is not None:
            is_first = running & (self._totals.decisions == 1)
            is_certified = verdicts.decisions.feasible | verdicts.decisions.recovered
            self._filter.note_first_decisions(is_first, is_certified[is_first])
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

    @contextlib.contextmanager
    def _governed_starts(self) -> Iterator[None]:
        """Within it, our envs start where this governor can hold them. On their own they start as they always do."""
        if self._plants is None:
            yield
            return
        self._plants.use_rule(True)
        try:
            yield
        finally:
            self._plants.use_rule(False)

    def _own_point(self) -> OperatingPoint:
        if not self._started.all():
            raise gym.error.ResetNeeded("Call reset() on every env before the first step().")
        return self._known_point()

    def _known_point(self) -> OperatingPoint:
        """What is known without the user's functions: all of our envs, or the last references of others."""
        point = self._plants.operating_point() if self._plants else self._foreign_point
        assert point is not None
        return point

    def _govern(self, actions: object, mismatch: MismatchCheck | None = None) -> tuple[_Verdicts, _Asked | None]:
        """Decide for the envs that are running. If they will take the step, `mismatch` is told of it."""
        own = self._own_point()
        scale = self._filter.scale
        desired = scale.references(scale.checked(actions, self._shape))
        rows = np.flatnonzero(~self._ended)
        if not rows.size:
            return _Verdicts.idle(own.references), None
        point = self._filter.sensors.read_rows(own, rows)
        desired = desired.take(rows, axis=0)
        asked = _Asked(rows, self._filter.inputs(rows, point, desired))
        decided = _Verdicts(desired.copy(), self._filter.decide(asked.inputs))  # a reset overwrites the verdicts
        if mismatch:
            mismatch.add(rows, point, decided.decisions.references)
        if rows.size == self.num_envs:
            return decided, asked
        verdicts = _Verdicts.idle(own.references)
        verdicts.put(rows, decided)
        return verdicts, asked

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
        self._filter.restart(mask)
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
            limited_by=self._filter.limit_names.take(decisions.constraint),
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
