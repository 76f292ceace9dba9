"""What an env really does, as against what the governor's model says: its true outputs, and its true next states."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .. import checks
from ..analysis.simulator import simulator_of
from ..certificate.base import Analysis
from ..checks import Array, GovernorWarning
from ..envs.simulation import OperatingPoint
from ..envs.task import check_output_names
from ..model.model import Model

# For `MismatchCheck`.
_BLOCK = 16  # steps that are checked together, which spreads the cost of NumPy's calls
_MEMORY = 0.98  # the weight that a surprise keeps from one step to the next
_SURPRISES = 8.0  # so weighted, these many call for the warning: 9 in a row, or one step in six for long
_CURVATURE = 1.5  # times the first-order effect of the declared errors, for a model that is not linear
_SOLVER = 0.02  # of a step's change in a state, for the error of the simulator's own solver
_TO_EXACT = 3.0  # times what halving the model's substeps changes: more than the way to the exact solution
_NEGLIGIBLE = 0.01  # of a state's usual range, summed over a whole horizon
_FLOAT32 = 1e-6  # of a state's size


class TrueOutputs:
    """Reads `outputs=` after each reset and step, and counts the steps that break a limit.

    Args:
        model: The governor's, which names the outputs and their limits.
        function: Gives the dict of outputs.
        n_envs: The size of a batch, or None for a single env, which counts as a batch of one.

    Attributes:
        start: The outputs before the last step, with a row for each env and a column for each of the model's outputs.
            One without a limit need not be given, and is then NaN.
        end: The same after it.
        cost: For each env, 1.0 if a limit was broken at either end of that step.
        violations: The sum of `cost` over each env's episode.
    """

    def __init__(self, model: Model, function: Callable[[], object], n_envs: int | None) -> None:
        check_output_names(model)
        self._function = function
        self._names = model.output_names
        self._limited = list(dict.fromkeys(constraint.name for constraint in model.constraints))
        self._columns = [self._names.index(constraint.name) for constraint in model.constraints]
        self._signs = np.array([constraint.sign for constraint in model.constraints])
        self._bounds = np.array([constraint.bound for constraint in model.constraints])
        self._shape = () if n_envs is None else (n_envs,)
        self.start = self.end = np.full((n_envs or 1, len(self._names)), np.nan)
        self.cost = np.zeros(n_envs or 1)
        self.violations = np.zeros(n_envs or 1, int)
        self._is_outside: Any = np.zeros(n_envs or 1, bool)

    def update(self, stepped: Array, restarted: Array) -> None:
        """Read the outputs, after the envs of one mask have taken a step, and those of the other were reset."""
        values = self._read(stepped | restarted)
        is_outside = (self.margins(values) < 0).any(axis=1)
        is_broken = stepped & (self._is_outside | is_outside)
        self.start = self.end
        self.end = values
        self._is_outside = is_outside
        self.cost = is_broken.astype(float)
        self.violations = np.where(restarted, 0, self.violations + is_broken)

    def margins(self, values: Array) -> Array:
        """A column for each constraint, from rows such as those of `end`."""
        return self._signs * (values[:, self._columns] - self._bounds)

    def info(self, taken: Mapping[str, object]) -> dict[str, Array]:
        """The keys that one of our own envs has, with a value for each env. Outputs leave the `taken` names alone."""
        outputs = {name: self.end[:, self._names.index(name)].copy() for name in self._limited if name not in taken}
        return {**outputs, "cost": self.cost.copy(), "total_violations": self.violations.copy()}

    def _read(self, mask: Array) -> Array:
        """An env outside the mask keeps its last values, whatever it reports."""
        given = self._function()
        if not isinstance(given, Mapping):
            raise ValueError(
                f"outputs= must return a dict with a value for each of {self._limited}, got {given!r:.100}."
            )
        values = np.full_like(self.end, np.nan)
        for column, name in enumerate(self._names):
            if name in given:
                values[:, column] = self._checked(name, given[name], mask)
            elif name in self._limited:
                raise ValueError(
                    f"outputs= gave no value for {name!r}, only for {list(given)!r:.200}. "
                    "Return the true value of each output that has a limit."
                )
        return np.where(mask[:, None], values, self.end)

    def _checked(self, name: str, value: object, mask: Array) -> Array:
        label = f"The output {name!r} from outputs="
        array = checks.numbers(label, value)
        if array.shape not in (self._shape, (*self._shape, 1)):
            wanted = f"one number for each of the {self._shape[0]} envs" if self._shape else "one number"
            raise ValueError(f"{label} must be {wanted}, got shape {array.shape}.")
        array = array.ravel()
        if not np.isfinite(array[mask]).all():
            raise ValueError(f"{label} must be finite, but is NaN or infinite: {value!s:.200}. Check what produced it.")
        return array


class MismatchCheck:
    """Warns, once, when the state keeps ending a step where the model and its declared noise cannot take it.

    It looks only at the states that the governor is given anyway, so `state=` is called no more often for it.

    Args:
        analysis: The governor's.
        names: Those of the states.
        n_envs: How many envs there are.
    """

    def __init__(self, analysis: Analysis, names: Sequence[str], n_envs: int) -> None:
        self._analysis = analysis
        self._model = analysis.model
        self._names = list(names)
        self._last_points = np.tile(self._model.points(), (n_envs, 1))
        self._is_under_way = np.zeros(n_envs, bool)
        self._starts: list[Array] = []
        self._ends: list[Array] = []
        self._surprises = np.zeros(self._model.n_states)
        self._has_warned = False

    def restart(self, envs: Array | int) -> None:
        """The next state of these envs does not follow from their last."""
        self._is_under_way[envs] = False

    def add(self, envs: Array, point: OperatingPoint, references: Array) -> None:
        """Note that the envs with these numbers take a step from `point` under `references`."""
        if self._has_warned:
            return
        followed = self._is_under_way[envs]
        self._starts.extend(self._last_points[envs[followed]])
        self._ends.extend(point.states[followed])
        columns = self._model.layout.columns
        self._last_points[envs, columns.state] = point.states
        self._last_points[envs, columns.reference] = references
        self._last_points[envs, columns.measured] = point.measured
        self._is_under_way[envs] = True
        while len(self._starts) >= _BLOCK and not self._has_warned:
            self._check(np.array(self._starts[:_BLOCK]), np.array(self._ends[:_BLOCK]))
            del self._starts[:_BLOCK], self._ends[:_BLOCK]

    @functools.cached_property
    def _offsets(self) -> Array:
        """To add to a point: nothing, and then each declared error of an input alone, at its largest both ways."""
        model = self._model
        columns = model.layout.columns
        extents = np.zeros(model.layout.size)
        extents[columns.state] = model.state_error.extent
        extents[columns.parameters] = np.abs(model.parameter_errors).max(axis=0)
        extents[columns.measured] = model.drift.extent
        axes = np.diag(extents)[extents > 0]
        return np.vstack([np.zeros_like(extents), axes, -axes])

    @functools.cached_property
    def _finer(self) -> Model | None:
        """The model with shorter substeps, if it has any. Its own are only chosen to get the margins right."""
        model = self._model
        return model.refined(2 * (model.resolution or 1)) if model.is_integrated else None

    def _check(self, starts: Array, ends: Array) -> None:
        model = self._model
        steps = simulator_of(model).step(starts + self._offsets[:, None])
        predicted = steps[0]
        with np.errstate(all="ignore"):  # outside its limits a model may overflow
            both_ways = np.abs(steps[1:] - predicted).reshape(2, -1, *predicted.shape)
            allowed = _CURVATURE * both_ways.max(axis=0).sum(axis=0) + model.state_error.extent
            allowed += _SOLVER * np.abs(predicted - starts[:, model.layout.columns.state])
            allowed += _NEGLIGIBLE * self._analysis.state_scale / self._analysis.horizon + _FLOAT32 * np.abs(ends)
            if self._finer is not None:
                allowed += _TO_EXACT * np.abs(simulator_of(self._finer).step(starts) - predicted)
            misses = ends - predicted
            is_explained = (misses >= model.disturbance.low - allowed) & (misses <= model.disturbance.high + allowed)
        self._surprises = _MEMORY**_BLOCK * self._surprises + (~is_explained).sum(axis=0)
        state = int(self._surprises.argmax())
        if self._surprises[state] > _SURPRISES:
            self._has_warned = True
            warnings.warn(
                f"The env does not follow the governor's model: the state {self._names[state]!r} keeps ending a step "
                f"farther from its prediction than the declared noise allows, by up to "
                f"{np.abs(misses[:, state]).max():.3g}. So the true limits may break. Correct the model, or measure "
                "its error with rg_gym.model_error(env), and give the result to GovernAction as model_error=.",
                GovernorWarning,
                stacklevel=5,
            )
