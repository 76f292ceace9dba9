"""Reset and step a batch of episodes. A single env is a batch of one, so both follow the same trajectory."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import gymnasium as gym
import numpy as np

from .. import checks
from ..analysis.steady.equilibrium import SteadyStates
from ..checks import Array, Plain
from ..codegen.llvm import Rowwise
from ..definition.plant import Plant, analysis_of, open_model_of
from .spaces import ActionScale
from .task import StepInputs, Task, steps_of

PREPARED_STEPS = 256  # prepared at a time. Another number would give each seed another noise.

_OPTIONS = ("state", "reference", "parameters")

_FIRST_STEP = np.zeros(1, int)
_COSTS = (np.float64(0.0), np.float64(1.0))  # floats with a `dtype`, which TorchRL asks of what it logs from `info`


class Episode:
    """What is drawn for one episode: its demand, its measured signals, its parameters and, as it goes, its noise."""

    def __init__(self, task: Task, generator: np.random.Generator) -> None:
        self._task = task
        self._generator = generator
        self.profile = task.profile.draw(generator)
        self.length = steps_of(self.profile, task.plant.dt)
        self._courses = [source.draw(generator) for source in task.sources]
        self.parameters = task.model.nominal.parameters.copy()
        if task.randomize:
            # The uncertain parameters come first in the model that is simulated.
            for index, parameter in enumerate(analysis_of(task.plant).model.parameters):
                self.parameters[index] += parameter.error.draw(generator, 1).item()

    def demands(self, steps: Array) -> Array:
        """A row for each step: the demand then and at each preview time, end to end."""
        times = steps[:, None] * self._task.plant.dt + self._task.preview
        return self.profile(times).reshape(len(steps), -1)

    def measured(self, steps: Array) -> Array:
        """A row for each of some consecutive steps."""
        values = np.empty((len(steps), len(self._courses)))
        for index, source in enumerate(self._task.sources):
            values[:, index] = source.values(self._courses[index], steps * self._task.plant.dt)
        return values

    def fill(self, prepared: Array, first_step: int) -> None:
        """Write a row of `ExogenousInputs` for each of the next steps."""
        columns = self._task.exogenous
        edges = first_step + np.arange(PREPARED_STEPS + 1)
        prepared[:, columns.demands] = self.demands(edges[1:])
        prepared[:, columns.measured] = self.measured(edges)[1:]
        prepared[:, columns.noise] = analysis_of(self._task.plant).model.disturbance.draw(
            self._generator, PREPARED_STEPS
        )


class Start(NamedTuple):
    """What the options of `reset` ask for."""

    state: Array | None = None
    reference: Array | None = None
    parameters: Mapping[int, float] = {}  # by their place among the model's


def checked_references(plant: Plant, value: object, rows: tuple[int, ...] = ()) -> Array:
    """A user's reference, or one for each of `rows`, which must lie in the plant's range."""
    model = analysis_of(plant).model
    references = checks.finite("reference", value, (*rows, model.n_references))
    if ((references < model.low) | (references > model.high)).any():
        low, high = plant.reference_range
        raise ValueError(f"reference must be in physical units from {low} to {high}, got {checks.plain(references)}.")
    return references


StartRule = Callable[[Array, Array], Array]  # from the first demand and the measured signals to a reference


class Starter:
    """Checks the options of `reset`, and finds the reference and the state in which an episode starts.

    A governor sets `rule`, since it cannot hold every admissible reference with its reserve.
    """

    def __init__(self, task: Task) -> None:
        self.rule: StartRule | None = None
        self._task = task
        self._analysis = analysis_of(task.plant)
        # Solving takes far longer than a step, and episodes often start alike.
        self._last_solved: dict[bytes, Array] = {}

    def checked(self, options: object) -> Start:
        """The options of a `reset`, refused before anything changes if they cannot be met."""
        if options is None:
            return Start()
        if not isinstance(options, Mapping):
            raise ValueError(f'options must be a dict with "state", "reference" or "parameters", got {options!r:.100}.')
        checks.known("reset option", options, _OPTIONS)
        model = self._task.model
        state = options.get("state")
        reference = options.get("reference")
        if state is not None:
            state = checks.finite("state", state, (model.n_states,))
        if reference is not None:
            reference = checked_references(self._task.plant, reference)
            if state is None and not model.measured:  # refuse it before anything has been drawn
                self._nominal_states(reference[None], model.nominal.measured[None])
        return Start(state, reference, self._checked_parameters(options.get("parameters")))

    def reference(self, demand: Array, measured: Array) -> Array:
        """The reference under which an episode with this first demand starts."""
        return (self.rule or self._analysis.start_reference)(demand, measured)

    def states(self, references: Array, measured: Array, parameters: Array) -> Array:
        """The steady state for each row, under its own parameters. If they allow none, that under the nominal ones.

        All rows are solved together, which takes hardly longer than one.
        """
        model = self._task.model
        states = self._nominal_states(references, measured)
        changed = np.flatnonzero((parameters != model.nominal.parameters).any(axis=1))
        if changed.size:
            held = model.points(
                reference=references[changed],
                parameters=parameters[changed],
                measured=measured[changed],
            )
            own = self._open_steady_states.solve(held, states[changed])
            found = np.isfinite(own).all(axis=1)
            states[changed[found]] = own[found]
        return states

    @functools.cached_property
    def _open_steady_states(self) -> SteadyStates:
        return self._analysis.steady.of_model(self._task.model)

    def _nominal_states(self, references: Array, measured: Array) -> Array:
        key = references.tobytes() + measured.tobytes()
        if key not in self._last_solved:
            held = self._analysis.model.points(reference=references, measured=measured)
            self._last_solved = {key: self._analysis.steady.solve(held)}
        states = self._last_solved[key]
        lost = np.isnan(states).any(axis=1)
        if lost.any():
            row = lost.argmax()
            raise ValueError(
                f"The plant has no stable steady state at {checks.plain(references[row])}"
                f"{self._describe(measured[row])}. "
                'Stay within plant.steady_range, or give reset the option "state" too.'
            )
        return states.copy()

    def _checked_parameters(self, given: object) -> dict[int, float]:
        if given is None:
            return {}
        if not isinstance(given, Mapping):
            raise ValueError(f'The option "parameters" must be a dict from names to numbers, got {given!r:.100}.')
        model = self._task.model
        names = [parameter.name for parameter in model.parameters]
        for name in given:
            if name in [signal.name for signal in model.measured]:
                raise ValueError(f"The parameter {name!r} is measured. Give its value to the env's measured=.")
            if name not in names and open_model_of(self._task.plant) is None:
                raise ValueError(
                    f"The parameter {name!r} cannot be set: the plant's equations need some parameters as plain "
                    f"numbers, in an `if` or a loop. Only those with an uncertainty can be set, which are {names}."
                )
        checks.known("parameter", given, names)
        return {
            names.index(name): checks.finite(f"The parameter {name!r}", value, ()).item()
            for name, value in given.items()
        }

    def _describe(self, measured: Array) -> str:
        pairs = zip(self._task.model.measured, measured.tolist(), strict=True)
        return "".join(f", with {signal.name} = {value:g}" for signal, value in pairs)


Info = dict[str, Any]


class Certified(NamedTuple):
    """A governor's action, with the float64 reference that it stands for.

    An action must be a float32 to lie in its space, which would round the reference. So the governor leaves
    this with the simulation, and the next step takes the exact reference if the action arrives unchanged.
    """

    action: list[float] | Array  # a flat list for one env, a row for each env of a batch
    reference: Plain


class OperatingPoint(NamedTuple):
    """What a governor decides from, with a row for each env."""

    states: Array
    references: Array
    measured: Array


class Outcome(NamedTuple):
    """Of one env's last step."""

    reward: float
    terminated: bool
    truncated: bool
    info: Info


class Simulation:
    """The episodes of some envs, which one compiled program steps.

    `status` has a row of `Status` for each env. It is overwritten in place: hand out copies.
    """

    def __init__(self, task: Task, n_envs: int) -> None:
        self.task = task
        self.columns = task.status
        self.scale = ActionScale(task.plant, task.normalize)
        self.starter = Starter(task)
        self.certified: Certified | None = None
        self.has_started = False
        self._n_envs = n_envs
        self._episodes: dict[int, Episode] = {}
        self._prepared = np.zeros((n_envs, PREPARED_STEPS, task.exogenous_width))
        self._kernel = Rowwise(task.transition, n_envs)
        self._view_kernel()
        self.states[:] = task.plant.nominal_state
        self.references[:] = task.model.nominal_reference
        self.status[:, self.columns.parameters] = task.model.nominal.parameters
        self.status[:, self.columns.next_measured] = task.model.nominal.measured

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """A copy of the kernel has new buffers."""
        vars(self).update(attributes)
        self._kernel.outputs[:] = self.status
        self._view_kernel()

    def _view_kernel(self) -> None:
        """Name the parts of its buffers once, since slicing them takes longer than the plant's step."""
        self.status = self._kernel.outputs
        self.states = self.status[:, self.columns.state]
        self.references = self.status[:, self.columns.reference]
        self.steps = self.status[:, self.columns.steps]
        self._point = OperatingPoint(self.states, self.references, self.status[:, self.columns.next_measured])
        self._inputs = StepInputs(*(self._kernel.inputs[:, columns] for columns in self.task.inputs))

    def operating_point(self) -> OperatingPoint:
        """Views of `status`, which follow it from step to step."""
        return self._point

    def parameters(self) -> dict[str, Array]:
        names = [parameter.name for parameter in self.task.model.parameters]
        return dict(zip(names, self.status[:, self.columns.parameters].T.copy(), strict=True))

    def measured(self) -> dict[str, Array]:
        names = [signal.name for signal in self.task.model.measured]
        return dict(zip(names, self.status[:, self.columns.next_measured].T.copy(), strict=True))

    def require_reset(self, before: str = "the first step()") -> None:
        if not self.has_started:
            raise gym.error.ResetNeeded(f"Call reset() on every env before {before}.")

    def reset(self, generators: Mapping[int, np.random.Generator], start: Start) -> None:
        """Begin an episode in each env that has a generator here."""
        episodes = {env: Episode(self.task, generator) for env, generator in generators.items()}
        if episodes:
            self.status[list(episodes)] = self._first_rows(list(episodes.values()), start)
        self._episodes.update(episodes)
        self.has_started = len(self._episodes) == self._n_envs
        self.certified = None

    def _first_rows(self, episodes: list[Episode], start: Start) -> Array:
        """The `Status` with which each of the episodes begins."""
        task = self.task
        model = task.model
        demands = np.vstack([episode.demands(_FIRST_STEP) for episode in episodes])
        demand = demands[:, : model.n_references]
        measured = np.vstack([episode.measured(_FIRST_STEP) for episode in episodes])
        parameters = np.array([episode.parameters for episode in episodes])
        for index, value in start.parameters.items():
            parameters[:, index] = value
        if start.reference is None:
            references = np.array(list(map(self.starter.reference, demand, measured)))
        else:
            references = np.tile(start.reference, (len(episodes), 1))
        if start.state is None:
            states = self.starter.states(references, measured, parameters)
        else:
            states = np.tile(start.state, (len(episodes), 1))
        outputs = model.outputs(
            model.points(state=states, reference=references, parameters=parameters, measured=measured),
        )

        columns = self.columns
        rows = np.zeros((len(episodes), self.status.shape[1]))
        rows[:, columns.state] = states
        rows[:, columns.parameters] = parameters
        rows[:, columns.demand] = rows[:, columns.next_demand] = demand
        rows[:, columns.next_measured] = measured
        rows[:, columns.length] = [episode.length for episode in episodes]
        rows[:, columns.worst_reward] = [task.reward.worst(episode.profile) for episode in episodes]
        rows[:, columns.observation] = task.observer.of_numbers(np.hstack([states, references, demands, measured]))
        rows[:, columns.reference] = references
        rows[:, columns.outputs] = rows[:, columns.start_outputs] = outputs
        return rows

    def step_one(self, action: object) -> None:
        """Advance a batch of one env."""
        certified = self.certified
        self.certified = None
        if certified is not None and np.asarray(action).ravel().tolist() == certified.action:
            reference = certified.reference
        else:
            shape = (self.task.model.n_references,)
            reference = self.scale.references(self.scale.checked_one(action, shape))
        steps = int(self.steps.item())
        position = steps % PREPARED_STEPS
        if not position:
            self._episodes[0].fill(self._prepared[0], steps)
        self._advance(self._prepared[0, position], reference)
        if not math.isfinite(self.status.item(self.columns.reward)):
            self._report_reward(0)

    def step(self, actions: object, waiting: Array) -> None:
        """Advance all envs but those `waiting`, which stand still with no reward and no cost."""
        references = self._references_of(actions)
        steps = self.steps.astype(np.intp)
        positions = steps % PREPARED_STEPS
        if not positions.all():
            for env in np.flatnonzero((positions == 0) & ~waiting).tolist():
                self._episodes[env].fill(self._prepared[env], steps[env])
        standing = self.status[waiting]
        self._advance(self._prepared[np.arange(self._n_envs), positions], references)
        if len(standing):
            standing[:, [self.columns.reward, self.columns.cost]] = 0.0
            self.status[waiting] = standing
        is_finite = np.isfinite(self.status[:, self.columns.reward])
        if not is_finite.all():
            self._report_reward(int(is_finite.argmin()))

    def _references_of(self, actions: object) -> Array:
        certified = self.certified
        self.certified = None
        shape = self.references.shape
        if certified is not None and np.array_equal(checks.finite("action", actions, shape), certified.action):
            return certified.reference
        return self.scale.references(self.scale.checked(actions, shape))

    def _advance(self, exogenous: Array, references: Plain) -> None:
        inputs = self._inputs
        inputs.status[...] = self.status
        inputs.exogenous[...] = exogenous
        inputs.reference[...] = references
        self._kernel.run()

    def _report_reward(self, env: int) -> NoReturn:
        outcome = self.outcome(env)
        raise ValueError(
            f"The reward is {outcome.reward} at {outcome.info}. "
            "Make reward= finite outside the limits too, for example with np.clip."
        )

    def observations(self) -> Array:
        return self.status[:, self.columns.observation].astype(np.float32)

    def observation(self, env: int) -> Array:
        return self.status[env, self.columns.observation].astype(np.float32)

    def outcome(self, env: int) -> Outcome:
        """What `step` returns for one env, but for the observation."""
        columns = self.columns
        row = self.status[env].tolist()
        diverged = row[columns.diverged] > 0
        info = {"reference": _plain(row[columns.reference]), "demand": _plain(row[columns.demand])}
        info.update(zip(self.task.model.output_names, row[columns.outputs], strict=True))
        info["cost"] = _COSTS[row[columns.cost] > 0]
        info["diverged"] = diverged
        info["total_violations"] = int(row[columns.violations])
        return Outcome(row[columns.reward], diverged, row[columns.steps] >= row[columns.length], info)

    def infos(self) -> dict[str, Array]:
        """The `info` of all envs, as a fresh array for each key."""
        columns = self.columns
        status = self.status
        infos = {
            "reference": checks.plain_rows(status[:, columns.reference]),
            "demand": checks.plain_rows(status[:, columns.demand]),
        }
        infos.update(zip(self.task.model.output_names, status[:, columns.outputs].T.copy(), strict=True))
        infos["cost"] = status[:, columns.cost].copy()
        infos["diverged"] = status[:, columns.diverged] > 0
        infos["total_violations"] = status[:, columns.violations].astype(int)
        return infos


def _plain(values: list[float]) -> Plain:
    return values[0] if len(values) == 1 else np.array(values)
