"""How a plant moves within a step, where its model's `law` only gives the state at the step's end.

That is so for a loop whose controller is sampled, and for a linear system that is sampled exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..tracing.program import Program, linearise
from ..tracing.symbols import Value, symbols
from .integration import Method, advance, product


class SampledFlow(NamedTuple):
    """Continuous dynamics under an input that a controller computes once a step.

    The model's state is the plant's own, then the controller's, and then the inputs that wait, oldest first.
    """

    dynamics: Program  # from a point and then the input, to the derivatives of the plant's own states
    controller: Program  # from a point to the input, and then to the controller's next states
    delay: int  # steps
    substeps: int = 1

    @property
    def n_inputs(self) -> int:
        return self.dynamics.n_inputs - self.controller.n_inputs

    def law(self, dt: float, method: Method) -> Program:
        """The whole state after one step."""
        point = symbols(self.controller.n_inputs)
        own = self._path(point, dt, method)[-1]
        following_controller = self.controller.run(point)[self.n_inputs :]
        return Program.record(point, [*own, *following_controller, *self._queue(point)[self.n_inputs :]])

    def states_within(self, point: Sequence[Value], dt: float, method: Method) -> list[list[Value]]:
        """The whole state after each substep. That of the controller stays as it is until the step's end."""
        size = len(self.dynamics.outputs) + len(self.controller.outputs) + (self.delay - 1) * self.n_inputs
        return [[*own, *point[len(own) : size]] for own in self._path(point, dt, method)]

    def jacobians(self, points: Array) -> Array:
        """Of the continuous dynamics by the plant's own states, with the input held."""
        point = symbols(self.controller.n_inputs)
        held = Program.record(point, self._queue(point)[: self.n_inputs])(points)
        return linearise(self.dynamics, np.hstack([points, held]), slice(len(self.dynamics.outputs))).jacobians

    def _queue(self, point: Sequence[Value]) -> list[Value]:
        """The inputs that wait, and then the new one. The first of them acts in this step."""
        computed = self.controller.run(point)
        start = len(self.dynamics.outputs) + len(computed) - self.n_inputs
        return [*point[start : start + self.delay * self.n_inputs], *computed[: self.n_inputs]]

    def _path(self, point: Sequence[Value], dt: float, method: Method) -> list[list[Value]]:
        inputs = [*point, *self._queue(point)[: self.n_inputs]]
        path = []
        for _ in range(self.substeps):
            own = advance(self.dynamics, inputs, dt / self.substeps, method)
            inputs[: len(own)] = own
            path.append(own)
        return path


class LinearFlow(NamedTuple):
    """`dx/dt = A x + B v` with the outputs `C x + D v`, which are known exactly at any time."""

    dynamics: Array  # [A B]
    readout: Array  # [C D]
    substeps: int = 1

    def transition(self, time: float) -> Array:
        """The matrix that takes the state and a held reference to what they are after some time."""
        from scipy.linalg import expm

        n, size = self.dynamics.shape
        with np.errstate(all="ignore"):
            return np.asarray(expm(np.vstack([self.dynamics, np.zeros((size - n, size))]) * time))

    def outputs_within(self, point: Sequence[Value], dt: float) -> list[list[Value]]:
        """The outputs after each substep. They cost little, since no state is computed on the way."""
        times = dt * np.arange(1, self.substeps + 1) / self.substeps
        return [product(self.readout @ self.transition(time), point) for time in times]

    def jacobians(self, points: Array) -> Array:
        return np.tile(self.dynamics[:, : len(self.dynamics)], (len(points), 1, 1))
