"""A plant after tracing: the programs and numbers that everything else works from, and the layout of their inputs."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from .. import checks
from ..checks import Array
from ..tracing.program import Program
from ..tracing.symbols import Value, symbols
from .dips import least_on_line
from .distributions import Noise, UniformNoise
from .flows import LinearFlow, SampledFlow
from .integration import Method, advance

MAX_HORIZON = 65_536
MAX_SUBSTEPS = 64
NO_CONSTRAINT = -1  # in place of the number of a constraint

Item = TypeVar("Item")


@dataclass(frozen=True)
class Inputs(Generic[Item]):
    """One value for each kind of input, in the order in which a model's programs take them."""

    state: Item
    reference: Item
    parameters: Item  # the uncertain ones; the others are constants of the programs
    measured: Item

    def in_order(self) -> list[Item]:
        return list(vars(self).values())


@dataclass(frozen=True)
class Layout:
    """Where each kind of input lies in a *point*: one row of all that a model's programs take."""

    sizes: Inputs[int]

    @classmethod
    def of(cls, example: Inputs[Array]) -> Layout:
        return cls(Inputs(*map(len, example.in_order())))

    @property
    def size(self) -> int:
        return sum(self.sizes.in_order())

    @functools.cached_property
    def columns(self) -> Inputs[slice]:
        edges = [0, *itertools.accumulate(self.sizes.in_order())]
        return Inputs(*itertools.starmap(slice, itertools.pairwise(edges)))

    def split(self, point: Sequence[Item]) -> Inputs[list[Item]]:
        return Inputs(*(list(point[columns]) for columns in self.columns.in_order()))

    def flatten(self, inputs: Inputs[Iterable[Item]]) -> list[Item]:
        """One point, of numbers or symbols."""
        return list(itertools.chain(*inputs.in_order()))

    def stack(self, inputs: Inputs[Array]) -> Array:
        """Points along the last axis. The other axes of the parts broadcast."""
        parts = inputs.in_order()
        rows = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        points = np.empty((*rows, self.size))
        for columns, part in zip(self.columns.in_order(), parts, strict=True):
            points[..., columns] = part
        return points


class Signal(NamedTuple):
    """A measured parameter: a `Measured` with its name and its usual value."""

    name: str
    nominal: float
    low: float
    high: float
    rate: float  # the most that it changes in a unit of time

    def drifted(self, value: Value, drift: Value) -> Value:
        """Its value one step later."""
        return np.minimum(np.maximum(value + drift, self.low), self.high)


def checked_values(signals: Sequence[Signal], given: object, rows: int | None = None) -> Array:
    """The values in a user's dict, along the last axis. With `rows`, each may be one number or one for each row."""
    names = [signal.name for signal in signals]
    if given is None:
        given = {}
    if not isinstance(given, Mapping):
        raise ValueError(f"measured must be a dict with a value for each of {names}, got {given!r:.100}.")
    checks.known("measured signal", given, names)
    shape = () if rows is None else (rows,)
    values = np.empty((*shape, len(signals)))
    for index, signal in enumerate(signals):
        label = f"The measured signal {signal.name!r}"
        if signal.name not in given:
            raise ValueError(f"{label} has no value. Give it as measured={{{signal.name!r}: ...}}.")
        value = checks.finite(label, given[signal.name])
        if value.size != 1 and value.shape != shape:
            wanted = "one number" if rows is None else f"one number, or {rows} of them"
            raise ValueError(f"{label} must be {wanted}, got shape {value.shape}.")
        outside = value[(value < signal.low) | (value > signal.high)]
        if outside.size:
            raise ValueError(
                f"{label} is {outside[0].item()!r}, outside its range of {signal.low:g} to {signal.high:g}. "
                "Widen its Measured(low, high), or check what produced it."
            )
        values[..., index] = value.item() if value.size == 1 else value
    return values


@dataclasses.dataclass(frozen=True)
class Measured:
    """Declares that a parameter is measured, such as a load, an ambient temperature or a moving limit.

    Args:
        low: The lowest value that it can take, in the parameter's unit.
        high: The highest.
        rate: The most that it changes in a unit of time. With 0, predictions take it as constant.

    Raises:
        ValueError: If a value is not finite, `low` is not below `high`, or `rate` is negative.

    Examples:
        >>> Measured(0.0, 1.0, rate=0.05)
        Measured(low=0.0, high=1.0, rate=0.05)
    """

    low: float
    high: float
    rate: float = 0.0

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, checks.finite(name, getattr(self, name), ()).item())
        object.__setattr__(self, "rate", checks.real("rate", self.rate, 0, allow_low=True))
        if not self.low < self.high:
            raise ValueError(f"A measured signal needs low below high, got low={self.low:g} and high={self.high:g}.")


class Constraint(NamedTuple):
    """One side of a limit: its margin, `sign * (output - bound)`, must not be negative."""

    name: str
    sign: float
    bound: float

    def margin(self, output: Value) -> Value:
        return output - self.bound if self.sign > 0 else self.bound - output


class Box(NamedTuple):
    """Bounds on each component of a vector."""

    low: Array
    high: Array


class Parameter(NamedTuple):
    """An uncertain parameter: its value is `nominal` plus a draw of `error`."""

    name: str
    nominal: float
    error: Noise


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Plain data. Every program takes a point, whose columns `layout` names."""

    law: Program  # dx/dt, or the next state if `substeps` is None
    substeps: int | None
    dt: float
    outputs: Program
    output_names: tuple[str, ...]
    constraints: tuple[Constraint, ...]
    steady_formula: Program | None  # reads no state
    state_guess: Array
    nominal_reference: Array
    low: Array
    high: Array
    parameters: tuple[Parameter, ...]
    measured: tuple[Signal, ...]
    disturbance: Noise
    state_error: Noise
    epsilon: float
    given_horizon: int | None
    method: Method = Method.RK4
    flow: SampledFlow | LinearFlow | None = None  # the motion within a step, if `law` is a whole step and it is known
    between_samples: bool = False  # whether the limits must also hold after each substep
    backup: Program | Literal["lqr"] | None = None  # a controller that reads no reference
    actions: Array | None = None  # a row for each reference that can be applied, if not all can
    counters_drift: bool = True  # whether a held reference may follow a measured signal

    def __deepcopy__(self, memo: object) -> Model:
        return self

    @property
    def n_states(self) -> int:
        return self.state_guess.size

    @property
    def n_references(self) -> int:
        return self.nominal_reference.size

    @functools.cached_property
    def limit_names(self) -> Array:
        """The output of each constraint, and last "", which `NO_CONSTRAINT` picks."""
        return np.array([*(constraint.name for constraint in self.constraints), ""], object)

    @functools.cached_property
    def nominal(self) -> Inputs[Array]:
        """The nominal value of each input. The state is only the user's guess."""
        return Inputs(
            state=self.state_guess,
            reference=self.nominal_reference,
            parameters=np.array([parameter.nominal for parameter in self.parameters]),
            measured=np.array([signal.nominal for signal in self.measured]),
        )

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout.of(self.nominal)

    @functools.cached_property
    def parameter_errors(self) -> Box:
        """How far each uncertain parameter may lie from its nominal value."""
        low = np.array([parameter.error.low.item() for parameter in self.parameters])
        high = np.array([parameter.error.high.item() for parameter in self.parameters])
        return Box(low, high)

    @functools.cached_property
    def measured_range(self) -> Box:
        low = np.array([signal.low for signal in self.measured])
        high = np.array([signal.high for signal in self.measured])
        return Box(low, high)

    @functools.cached_property
    def drift(self) -> Noise:
        """How far each measured signal moves in one step. A scenario keeps one draw for its whole horizon."""
        return UniformNoise(np.array([signal.rate * self.dt for signal in self.measured]))

    def sampled(self, law: Program, outputs: Program) -> Model:
        """The discrete-time model with this next state and these outputs, and with the same inputs and limits."""
        return dataclasses.replace(
            self,
            law=law,
            outputs=outputs,
            substeps=None,
            steady_formula=None,
            backup=None,
            method=Method.RK4,
            flow=None,
            between_samples=False,
        )

    def points(self, **given: Array) -> Array:
        """Points with the given inputs, named as in `Inputs`. The others are nominal."""
        return self.layout.stack(dataclasses.replace(self.nominal, **given))

    def point(self, **given: Iterable[Value]) -> list[Value]:
        """`points` for one point that may hold symbols."""
        nominal = {kind: values.tolist() for kind, values in vars(self.nominal).items()}
        return self.layout.flatten(Inputs(**nominal | given))

    def with_states(self, points: Array, states: Array) -> Array:
        """A copy of the points with other states. The two broadcast."""
        return _replaced(points, self.layout.columns.state, states)

    def with_references(self, points: Array, references: Array) -> Array:
        """A copy of the points with other references. The two broadcast."""
        return _replaced(points, self.layout.columns.reference, references)

    @property
    def resolution(self) -> int | None:
        """The substeps of the model or of its flow. None if nothing is known of the time between samples."""
        return self.substeps if self.flow is None else self.flow.substeps

    @property
    def rates(self) -> Program | None:
        """The equations in continuous time that `method` advances, if there are any."""
        if isinstance(self.flow, SampledFlow):
            return self.flow.dynamics
        return None if self.substeps is None else self.law

    @property
    def is_integrated(self) -> bool:
        """Whether its step only approximates the equations."""
        return self.rates is not None and self.method is not Method.EXACT

    def refined(self, substeps: int) -> Model:
        """The same plant with another `resolution`."""
        if self.flow is None:
            return dataclasses.replace(self, substeps=substeps)
        flow = self.flow._replace(substeps=substeps)
        law = flow.law(self.dt, self.method) if isinstance(flow, SampledFlow) else self.law
        return dataclasses.replace(self, flow=flow, law=law)

    @functools.cached_property
    def substep(self) -> Program:
        """The state after one of the `substeps`. For a discrete-time plant, that is the whole step."""
        if self.substeps is None:
            return self.law
        point = symbols(self.layout.size)
        return Program.record(point, advance(self.law, point, self.dt / self.substeps, self.method))

    @functools.cached_property
    def step(self) -> Program:
        """The state after one sample time."""
        if self.substeps in (None, 1):
            return self.substep
        start = symbols(self.layout.size)
        point: list[Value] = list(start)
        state = self.layout.columns.state
        for _ in range(self.substeps):
            point[state] = self.substep.run(point)
        return Program.record(start, point[state])

    @functools.cached_property
    def margins(self) -> Program:
        """One margin for each constraint."""
        point = symbols(self.layout.size)
        return Program.record(point, self._margins_of(self.outputs.run(point)))

    @functools.cached_property
    def least_and_substep(self) -> Program:
        """From the least margins so far and then a point, to the least margins and the state after one substep.

        Its outputs are its first inputs, so a loop can repeat it.
        """
        count = len(self.constraints)
        inputs = symbols(count + self.layout.size)
        least: list[Value] = inputs[:count]
        point = inputs[count:]
        state = self.substep.run(point)
        for margins in self._margins_in_substep(point, state):
            least = list(map(np.minimum, least, margins))
        return Program.record(inputs, [*least, *state])

    def _margins_in_substep(self, point: Sequence[Value], following: list[Value]) -> list[list[Value]]:
        """For each part of a `substep` from the point: the least margins, at its end or in a dip on the way there."""
        if isinstance(self.flow, LinearFlow):
            return list(map(self._margins_of, self.flow.outputs_within(point, self.dt)))
        path = [following] if self.flow is None else self.flow.states_within(point, self.dt, self.method)
        starts = [point[: self.n_states], *path[:-1]]
        held = point[self.n_states :]
        return [least_on_line(self.margins, start, end, held) for start, end in zip(starts, path, strict=True)]

    @functools.cached_property
    def margins_within(self) -> Program:
        """From a point to the margins there, and with `between_samples` then to those after each substep."""
        if not self.between_samples:
            return self.margins
        point = symbols(self.layout.size)
        held = point[self.n_states :]
        if isinstance(self.flow, LinearFlow):
            later = list(map(self._margins_of, self.flow.outputs_within(point, self.dt)))
        else:
            later = [self.margins.run([*state, *held]) for state in self._states_within(point)]
        return Program.record(point, itertools.chain(self.margins.run(point), *later))

    def _states_within(self, point: Sequence[Value]) -> list[list[Value]]:
        if isinstance(self.flow, SampledFlow):
            return self.flow.states_within(point, self.dt, self.method)
        path = [list(point[: self.n_states])]
        for _ in range(self.substeps or 1):
            path.append(self.substep.run([*path[-1], *point[self.n_states :]]))
        return path[1:]

    @functools.cached_property
    def least_margins(self) -> Program:
        """The least of each margin over one undisturbed step: at its start, and after each substep."""
        point = symbols(self.layout.size)
        inputs = [*self.margins.run(point), *point]
        for _ in range(self.substeps or 1):
            outputs = self.least_and_substep.run(inputs)
            inputs[: len(outputs)] = outputs
        return Program.record(point, inputs[: len(self.constraints)])

    @functools.cached_property
    def substep_and_margins(self) -> Program:
        """The outputs of both in one program, since they share much of their work."""
        point = symbols(self.layout.size)
        return Program.record(point, self.substep.run(point) + self.margins.run(point))

    @functools.cached_property
    def fingerprint(self) -> str:
        """Changes whenever any field does, and so whenever compiled code would."""
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)]
        return hashlib.sha256(_spelled_out(fields)).hexdigest()

    def _margins_of(self, outputs: Sequence[Value]) -> list[Value]:
        named = dict(zip(self.output_names, outputs, strict=True))
        return [constraint.margin(named[constraint.name]) for constraint in self.constraints]


def _replaced(points: Array, columns: slice, values: Array) -> Array:
    result = np.empty((*np.broadcast_shapes(points.shape[:-1], values.shape[:-1]), points.shape[-1]))
    result[...] = points
    result[..., columns] = values
    return result


def _spelled_out(value: object) -> bytes:
    """Every digit of a value, which the repr of an array would not give."""
    if isinstance(value, Noise):
        return _spelled_out([type(value).__name__, value.values, value.is_correlated])
    if isinstance(value, np.ndarray):
        return repr(value.shape).encode() + value.tobytes()
    if isinstance(value, list | tuple):
        return b"(" + b",".join(map(_spelled_out, value)) + b")"
    return repr(value).encode()


def within_limits(states: Array, margins: Array) -> Array:
    """Whether every margin is met. Anything that is not finite is a violation."""
    met = (margins >= 0) & (margins < np.inf)
    return np.logical_and(met.all(axis=-1), np.isfinite(states).all(axis=-1))
