"""A plant after tracing: the programs and numbers that the governor, the kernels and the envs work from."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .admissible import SteadySet
from .checks import Array
from .corners import choose_corners
from .disturbances import Distribution
from .probes import transient_steps
from .program import Program
from .steady import SteadyStates
from .tracing import symbols


class Side(NamedTuple):
    """One side of a limit: `sign * (output - bound)` must not be negative."""

    name: str
    sign: float
    bound: float


@dataclass(frozen=True, eq=False)
class Model:
    """Every program takes the state, the reference and the uncertain parameters, in that order."""

    law: Program  # dx/dt, or the next state if `substeps` is None
    substeps: int | None
    dt: float
    outputs: Program
    output_names: tuple[str, ...]
    sides: tuple[Side, ...]
    steady_formula: Program | None  # takes no state
    state_guess: Array
    nominal_reference: Array
    low: Array
    high: Array
    parameters: Array  # nominal values of the uncertain ones
    errors: tuple[Distribution, ...]  # and their errors
    disturbance: Distribution
    state_error: Distribution
    epsilon: float
    given_horizon: int | None
    _steady_sets: dict[float, SteadySet] = field(default_factory=dict, init=False, repr=False)

    def __deepcopy__(self, memo: Any) -> Model:
        return self

    @property
    def n_states(self) -> int:
        return self.state_guess.size

    @property
    def n_references(self) -> int:
        return self.nominal_reference.size

    @property
    def nominal_state(self) -> Array:
        return self.steady.nominal_state

    @property
    def horizon(self) -> int:
        return self.given_horizon or self.transient_steps

    @functools.cached_property
    def step(self) -> Program:
        if self.substeps is None:
            return self.law
        inputs = symbols(self.law.n_inputs)
        state, held = inputs[: self.n_states], inputs[self.n_states :]
        for _ in range(self.substeps):
            state = _runge_kutta(self.law, state, held, self.dt / self.substeps)
        return Program.record(inputs, state)

    @functools.cached_property
    def margins(self) -> Program:
        """One margin for each side."""
        inputs = symbols(self.outputs.n_inputs)
        outputs = dict(zip(self.output_names, self.outputs.run(inputs), strict=True))
        return Program.record(
            inputs, [outputs[name] - bound if sign > 0 else bound - outputs[name] for name, sign, bound in self.sides]
        )

    @functools.cached_property
    def steady(self) -> SteadyStates:
        return SteadyStates(self)

    @functools.cached_property
    def transient_steps(self) -> int:
        return transient_steps(self)

    @functools.cached_property
    def reaction_steps(self) -> int:
        """Steps until the reference has reached every limit that it can. Until then, nothing can counter the noise."""
        reached, latest = set(range(self.n_states, self.n_states + self.n_references)), 1
        waiting = [self.margins.ancestors([output]) for output in self.margins.outputs]
        for steps in range(self.n_states + 1):
            if any(reached & inputs for inputs in waiting):
                latest = max(steps, 1)
            waiting = [inputs for inputs in waiting if reached.isdisjoint(inputs)]
            if not waiting:
                break
            moved = self.step.descendants(reached)
            reached |= {state for state, output in enumerate(self.step.outputs) if output in moved}
        return latest

    @functools.cached_property
    def corners(self) -> Array:
        return choose_corners(self)

    def steady_set(self, epsilon: float) -> SteadySet:
        if epsilon not in self._steady_sets:
            self._steady_sets[epsilon] = SteadySet(self, epsilon)
        return self._steady_sets[epsilon]

    @functools.cached_property
    def fingerprint(self) -> str:
        """Changes whenever anything does that compiled code could depend on."""
        digest = hashlib.sha256()
        sources = (self.disturbance, self.state_error, *self.errors)
        arrays = (self.state_guess, self.nominal_reference, self.low, self.high, self.parameters)
        for array in (*arrays, *(source._values for source in sources)):
            digest.update(repr(array.shape).encode() + array.tobytes())
        kinds = [type(source).__name__ for source in sources]
        programs = (self.law, self.outputs, self.steady_formula)
        settings = (self.substeps, self.dt, self.output_names, self.sides, self.epsilon, self.given_horizon)
        digest.update(repr((kinds, programs, settings)).encode())
        return digest.hexdigest()


def _runge_kutta(rate: Program, state: Sequence[Any], held: Sequence[Any], dt: float) -> list[Any]:
    """One classical RK4 step with the reference held."""

    def moved(start: Sequence[Any], slope: Sequence[Any], time: float) -> list[Any]:
        return [x + time * k for x, k in zip(start, slope, strict=True)]

    k1 = rate.run([*state, *held])
    k2 = rate.run([*moved(state, k1, dt / 2), *held])
    k3 = rate.run([*moved(state, k2, dt / 2), *held])
    k4 = rate.run([*moved(state, k3, dt), *held])
    # The slopes are summed first, so that the state is rounded once a step.
    return moved(state, moved(moved(moved(k1, k2, 2.0), k3, 2.0), k4, 1.0), dt / 6)


def within_limits(states: Array, margins: Array) -> Any:
    """Whether every margin is met. Anything that is not finite is a violation."""
    return ((margins >= 0) & (margins < np.inf)).all(axis=-1) & np.isfinite(states).all(axis=-1)
