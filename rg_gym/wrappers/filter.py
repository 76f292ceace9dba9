"""What both forms of `GovernAction` share: a governor fitted to an env's actions and state, and its totals."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ..certificate.assemble import GovernedStart
from ..checks import Array, Plain
from ..definition.plant import Plant, analysis_of, with_actions
from ..envs.plant_env import ARGUMENTS
from ..envs.simulation import Info, OperatingPoint, StartRule
from ..envs.spaces import ActionScale
from ..envs.task import Task
from ..governor.engine import new_key
from ..governor.explain import Explanation, explain
from ..governor.governor import ReferenceGovernor, serve_envs
from ..governor.problem import DecisionInputs, Decisions, Outcome
from ..governor.settings import DECLARATIONS
from ..model.errors import Allowance
from .base import AnyEnv
from .scales import ActionRange, DiscreteScale, ForeignScale, checked_range, checked_table
from .sensors import Sensors
from .state_function import EnvFunction, StateFunction
from .truth import MismatchCheck, TrueOutputs

# Arguments of the governor and of our envs, which a user might try to set on a wrapper.
FIXED = ARGUMENTS.union(
    DECLARATIONS,
    ["preset", "plant", "governor", "action_range", "action_table"],
    ["state", "reference", "measured", "parameters", "outputs", "model_error"],
)

_KEYS = 2**64  # how many there are


@dataclasses.dataclass
class Totals:
    """The governor's work over an episode so far: numbers for one env, or arrays for a batch."""

    decisions: Plain = 0
    interventions: Plain = 0
    infeasible: Plain = 0
    correction: Plain = 0.0

    def add(self, correction: Plain, feasible: Plain, decided: Plain = True) -> None:
        """Count a step, for the envs that have `decided`."""
        self.decisions += decided
        self.interventions += correction > 0
        self.infeasible += 1 - feasible
        self.correction += correction

    def info(
        self,
        desired: Plain,
        kappa: Plain,
        intervened: Plain,
        feasible: Plain,
        recovered: Plain,
        limited_by: str | Array,
    ) -> Info:
        """The governor's keys of `info`, for a step with this decision."""
        return {
            "desired": desired,
            "kappa": kappa,
            "intervened": intervened,
            "limited_by": limited_by,
            "feasible": feasible,
            "recovered": recovered,
            "total_decisions": self.decisions,
            "total_interventions": self.interventions,
            "total_infeasible": self.infeasible,
            "total_correction": self.correction,
        }


# The `DecisionInputs` of a single env, as they are quickest to keep: the state and the previous reference as bytes,
# since the env overwrites its own, then the desired reference, the signals, the key and the signals before.
Question = tuple[bytes, bytes, Plain, Array, int, Array]


def inputs_of(question: Question) -> DecisionInputs:
    state, previous, desired, measured, key, measured_before = question
    return DecisionInputs(
        states=np.frombuffer(state)[None],
        previous=np.frombuffer(previous)[None],
        desired=np.array(desired, ndmin=2),
        measured=measured,
        keys=np.array([key], np.uint64),
        measured_before=measured_before,
    )


class Arguments(NamedTuple):
    """Those of `GovernAction`, but for the penalty, which can change."""

    plant: Plant | None
    state: StateFunction | None
    measured: StateFunction | None
    outputs: Callable[[], object] | None
    model_error: Allowance | None
    action_range: ActionRange | None
    action_table: ArrayLike | None
    settings: Mapping[str, Any]

    def keywords(self, penalty: object) -> dict[str, Any]:
        """For a spec. The later arguments are only there if they were given, so older releases can read it."""
        keywords = {"plant": self.plant, "state": self.state and self.state.packed(), "penalty": penalty}
        for name, function in (("measured", self.measured), ("outputs", self.outputs)):
            if isinstance(function, StateFunction):
                keywords[name] = function.packed()
        for name in ("model_error", "action_range", "action_table"):
            if (value := getattr(self, name)) is not None:
                keywords[name] = value
        return {**keywords, **self.settings}


def bound_to(env: AnyEnv, name: str, function: EnvFunction | None) -> StateFunction | None:
    """The argument `name`, such that it reads `env`, or the copy of that which it travels with."""
    return None if function is None else StateFunction(name, function, env)


class Filter:
    """Decides for `n_envs` envs. `task` is None if they are not ours.

    Attributes:
        limit_names: Those of the model.
        half_range: Of the references: the unit of the penalty.
        unsafe_starts: For a plant with a backup, whether each env's episode began where nothing can be certified.
        mismatch: What compares someone else's env with the model. The wrapper tells it of each step.
    """

    def __init__(self, task: Task | None, space: gym.Space, n_envs: int, arguments: Arguments) -> None:
        plant = arguments.plant
        if task is None and (plant is None or arguments.state is None):
            raise ValueError(
                "This env is not an rg_gym env, so the governor needs its model and its state: "
                "GovernAction(env, plant=rg_gym.Plant(...), state=lambda env: ...)."
            )
        if plant is None:
            assert task is not None
            plant = task.plant
        if arguments.action_table is not None:
            if arguments.action_range is not None:
                raise ValueError("Give action_range for a Box of actions, or action_table for Discrete ones, not both.")
            plant = with_actions(plant, checked_table(arguments.action_table, space, plant))
        self.arguments = arguments
        self.governor = ReferenceGovernor(plant, model_error=arguments.model_error, **arguments.settings)
        model = analysis_of(plant).model

        grid = None
        self.scale: ActionScale
        if model.actions is not None and isinstance(space, gym.spaces.Discrete):
            self.scale = DiscreteScale(plant, space)
            self.initial_reference = self.scale.initial_reference
        elif task is None:
            self.scale = ForeignScale(plant, space, arguments.action_range)
            grid = self.scale.grid
            self.initial_reference = self.scale.initial_reference
        else:
            _check_fit(plant, task, arguments.action_range)
            self.scale = ActionScale(task.plant, task.normalize)
        self.sensors = Sensors(plant, task.model if task else None, arguments.state, arguments.measured)
        self.half_range = (model.high - model.low) / 2
        self._engine = serve_envs(self.governor, n_envs, grid)
        self._rounds_as_action = task is not None and arguments.settings.get("preset") == "paper"

        self._seed = arguments.settings.get("seed")
        seeds = [None if self._seed is None else self._seed + env for env in range(n_envs)]
        self._keys = np.array([new_key(seed) for seed in seeds], np.uint64)
        self._measured_before = np.full((n_envs, len(model.measured)), np.nan)  # NaN before an episode's first step
        self.limit_names = model.limit_names

        self.unsafe_starts = None if analysis_of(plant).backup_law is None else np.zeros(n_envs, bool)
        self.mismatch = None
        if task is None and arguments.model_error is None:  # a user who allows for the error knows of it
            self.mismatch = MismatchCheck(analysis_of(plant), list(plant.states), n_envs)

    def true_outputs(self, n_envs: int | None) -> TrueOutputs | None:
        """What reads `outputs=`, if that was given. `n_envs` is None for a single env."""
        if self.arguments.outputs is None:
            return None
        return TrueOutputs(analysis_of(self.governor.plant).model, self.arguments.outputs, n_envs)

    def seed(self, env: int, seed: int | None) -> None:
        """Without a seed, the scenarios' stream goes on."""
        if seed is not None:
            self._keys[env] = new_key(self._seed, seed)

    def restart(self, rows: Array) -> None:
        """Forget the episodes of the envs that `rows` lists or marks."""
        self._measured_before[rows] = np.nan
        if self.mismatch:
            self.mismatch.restart(rows)

    def inputs(self, rows: Array, point: OperatingPoint, desired: Array) -> DecisionInputs:
        """For the next decisions of the envs that `rows` lists. `point` and `desired` have a row for each of them."""
        before = self._signals_before(rows, point.measured) if point.measured.size else point.measured
        return DecisionInputs(point.states, point.references, desired, point.measured, self._keys.take(rows), before)

    def _signals_before(self, rows: Array, measured: Array) -> Array:
        before = self._measured_before.take(rows, axis=0)
        return np.where(np.isnan(before), measured, before)

    def decide(self, inputs: DecisionInputs) -> Decisions:
        """A decision for each row. It changes nothing, so it can be asked for in advance."""
        decisions = self._engine.decide(*inputs)
        if self._rounds_as_action:
            # The paper preset reproduces stored rollouts to the last bit, and their
            # references went through a float64 action.
            moved = decisions.kappa != 1
            decisions.references[moved] = self.scale.references(self.scale.actions(decisions.references[moved]))
        return decisions

    def advance(self, rows: Array, inputs: DecisionInputs) -> None:
        """The envs that `rows` lists have taken the step that was decided from these inputs."""
        if len(rows) == len(self._keys):  # which saves an index in nearly every step
            self._keys += 1
        else:
            self._keys[rows] += 1
        if inputs.measured.size:
            self._measured_before[rows] = inputs.measured

    def explain(self, inputs: DecisionInputs) -> Explanation:
        """Of a single row."""
        return explain(self._engine, inputs, self.governor.plant.units)

    def question(self, point: OperatingPoint, desired: Plain) -> Question:
        """`inputs` for a single env."""
        measured = before = point.measured
        if measured.size:
            measured = before = measured.copy()
            if not math.isnan(self._measured_before.item(0)):
                before = self._measured_before
        return point.states.tobytes(), point.references.tobytes(), desired, measured, self._keys.item(), before

    def decide_one(self, point: OperatingPoint, question: Question) -> Outcome:
        """`decide` for a single env, with plain numbers, which take less time than arrays."""
        if not self._rounds_as_action:
            _, _, desired, measured, key, before = question
            if outcome := self._engine.decide_one(point.states, point.references, desired, measured, key, before):
                return outcome
        return self.decide(inputs_of(question)).first()

    def advance_one(self, question: Question) -> None:
        """`advance` for a single env."""
        _, _, _, measured, key, _ = question
        self._keys[0] = (key + 1) % _KEYS
        if measured.size:
            self._measured_before = measured.copy()  # a new array, since the question may hold the old one

    def note_starts(self, rows: Array, point: OperatingPoint) -> None:
        """Find out whether the backup can save the episodes that the envs in `rows` have just begun."""
        decisions = self.decide(self.inputs(rows, point, point.references))
        self.note_first_decisions(rows, decisions.feasible | decisions.recovered)

    def note_first_decisions(self, rows: Array, is_certified: Array | bool) -> None:
        """The same by their first steps, since a state may have been set after the reset."""
        assert self.unsafe_starts is not None
        self.unsafe_starts[rows] = np.logical_not(is_certified)

    def action_masks(self, rows: Array, point: OperatingPoint) -> Array:
        """For each env that `rows` lists, which discrete actions a step would pass unchanged."""
        if not isinstance(self.scale, DiscreteScale):
            raise ValueError("action_masks() needs an env with Discrete actions, and GovernAction's action_table=.")
        table = self.scale.table
        repeated = OperatingPoint(*(np.repeat(part, len(table), axis=0) for part in point))
        desired = np.tile(table, (len(rows), 1))
        decisions = self.decide(self.inputs(np.repeat(rows, len(table)), repeated, desired))
        applied = decisions.references.reshape(len(rows), *table.shape)
        is_certified = (decisions.feasible | decisions.recovered).reshape(len(rows), len(table))
        masks = is_certified & (applied == table).all(axis=-1)
        # An agent must have something to choose, so where nothing is safe it gets what does the least harm.
        least_harmful = (applied[:, :1] == table).all(axis=-1)
        return np.where(masks.any(axis=1, keepdims=True), masks, least_harmful)

    def start_rule(self, task: Task) -> StartRule:
        """Where our envs start under this governor: where it can hold the plant with its reserve."""
        start = GovernedStart(self._engine.analysis, self._engine.problem.certificate)
        if start.is_plain:
            return analysis_of(task.plant).start_reference
        if start.analysis.model.measured == task.model.measured:
            return start
        return functools.partial(_start_without_signals, start)

    def unknown_point(self) -> OperatingPoint:
        """For envs that are not ours, of which a wrapper knows only the references that it has applied."""
        nothing = np.zeros((len(self._keys), 0))
        return OperatingPoint(nothing, np.tile(self.initial_reference, (len(self._keys), 1)), nothing)


def _start_without_signals(start: GovernedStart, demand: Array, measured: Array) -> Array:
    """For a governor whose measured signals are not those of the env."""
    return start(demand, start.analysis.model.nominal.measured)


def _check_fit(plant: Plant, task: Task, action_range: ActionRange | None) -> None:
    """Whether a governor's plant can stand for that of our env."""
    model = analysis_of(plant).model
    real = task.model
    if model.low.shape != real.low.shape or (model.low < real.low).any() or (model.high > real.high).any():
        raise ValueError(f"plant= must have a reference range within the env's, {task.plant.reference_range}.")
    if not math.isclose(model.dt, real.dt):
        raise ValueError(f"plant= has dt={model.dt:g} and the env {real.dt:g}. Give both the same sample time.")
    if action_range is not None and not np.allclose(checked_range(action_range, real.low.size), (real.low, real.high)):
        raise ValueError(
            f"action_range is {action_range}, but this env's actions stand for {task.plant.reference_range}. "
            "Leave it out: the governor knows the scale of an rg_gym env."
        )
