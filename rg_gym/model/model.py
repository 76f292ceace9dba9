"""A plant after tracing: the programs and numbers that everything else works from."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..tracing.program import Program
from ..tracing.symbols import Value, symbols
from .layout import Inputs, Layout
from .noise import Noise, UniformNoise
from .signals import Signal

MAX_HORIZON = 65_536
MAX_SUBSTEPS = 64


class Side(NamedTuple):
    """One side of a limit: its margin, `sign * (output - bound)`, must not be negative."""

    name: str
    sign: float
    bound: float

    def margin(self, output: Value) -> Value:
        return output - self.bound if self.sign > 0 else self.bound - output


class Box(NamedTuple):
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
    sides: tuple[Side, ...]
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

    def __deepcopy__(self, memo: object) -> Model:
        return self

    @property
    def n_states(self) -> int:
        return self.state_guess.size

    @property
    def n_references(self) -> int:
        return self.nominal_reference.size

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

    def points(self, **given: Array) -> Array:
        """Points with the given inputs, named as in `Inputs`. The others are nominal."""
        return self.layout.stack(dataclasses.replace(self.nominal, **given))

    def point(self, **given: Iterable[Value]) -> list[Value]:
        """`points` for one point that may hold symbols."""
        nominal = {kind: values.tolist() for kind, values in vars(self.nominal).items()}
        return self.layout.flatten(Inputs(**nominal | given))

    def moved(self, points: Array, states: Array) -> Array:
        """A copy of the points with other states. The two broadcast."""
        return _replaced(points, self.layout.columns.state, states)

    def referred(self, points: Array, references: Array) -> Array:
        """A copy of the points with other references. The two broadcast."""
        return _replaced(points, self.layout.columns.reference, references)

    @functools.cached_property
    def substep(self) -> Program:
        """The state after one of the `substeps`. For a discrete-time plant, that is the whole step."""
        if self.substeps is None:
            return self.law
        point = symbols(self.layout.size)
        return Program.record(point, self._runge_kutta(point, self.dt / self.substeps))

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
        """One margin for each side."""
        point = symbols(self.layout.size)
        outputs = dict(zip(self.output_names, self.outputs.run(point), strict=True))
        return Program.record(point, [side.margin(outputs[side.name]) for side in self.sides])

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

    def _runge_kutta(self, point: Sequence[Value], dt: float) -> list[Value]:
        """One classical RK4 step, with all inputs but the state held."""
        columns = self.layout.columns.state
        state = point[columns]

        def ahead(start: Sequence[Value], slope: Sequence[Value], time: float) -> list[Value]:
            return [x + time * k for x, k in zip(start, slope, strict=True)]

        def rate(at: Sequence[Value]) -> list[Value]:
            stage = list(point)
            stage[columns] = at
            return self.law.run(stage)

        k1 = rate(state)
        k2 = rate(ahead(state, k1, dt / 2))
        k3 = rate(ahead(state, k2, dt / 2))
        k4 = rate(ahead(state, k3, dt))
        # The slopes are summed first, so that the state is rounded once a step.
        total = ahead(ahead(ahead(k1, k2, 2.0), k3, 2.0), k4, 1.0)
        return ahead(state, total, dt / 6)


def _replaced(points: Array, columns: slice, values: Array) -> Array:
    result = np.empty((*np.broadcast_shapes(points.shape[:-1], values.shape[:-1]), points.shape[-1]))
    result[...] = points
    result[..., columns] = values
    return result


def _spelled_out(value: object) -> bytes:
    """Every digit of a value, which the repr of an array would not give."""
    if isinstance(value, Noise):
        return _spelled_out([type(value).__name__, value.values])
    if isinstance(value, np.ndarray):
        return repr(value.shape).encode() + value.tobytes()
    if isinstance(value, list | tuple):
        return b"(" + b",".join(map(_spelled_out, value)) + b")"
    return repr(value).encode()


def within_limits(states: Array, margins: Array) -> Array:
    """Whether every margin is met. Anything that is not finite is a violation."""
    met = (margins >= 0) & (margins < np.inf)
    return np.logical_and(met.all(axis=-1), np.isfinite(states).all(axis=-1))
