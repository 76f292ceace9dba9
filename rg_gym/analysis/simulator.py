"""The one batch simulator: many copies of a model side by side, for all that is worked out before a decision."""

from __future__ import annotations

import functools
import logging
import weakref
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..codegen.interpreter import Interpreted
from ..codegen.loop import lower
from ..model.model import Model
from ..tracing.program import Program
from ..tracing.symbols import symbols

_log = logging.getLogger("rg_gym")

Evaluator = Callable[..., Array]  # called like an `Interpreted`


class Sample(NamedTuple):
    """One step of a simulation, with a row for each probe."""

    states: Array
    margins: Array  # with `between_samples`, the least since the sample before


class Simulator:
    """Steps points of any shape, undisturbed. `simulator_of` gives the plain one of a model.

    Args:
        model: What to simulate.
        policy: A program from a point to the reference, such as a backup controller. It then sets the reference
            at each step, before the margins are taken. By default the points' own references are held.
        kernel_precision: Round as the prediction kernels do at this precision, to measure what that changes.
    """

    def __init__(self, model: Model, policy: Program | None = None, kernel_precision: str | None = None) -> None:
        # It keeps no reference to the model, so that `simulator_of` lets go of both together.
        self._columns = model.layout.columns
        self._n_states = model.n_states
        self._repeats = model.substeps or 1
        self._precision = kernel_precision
        self._n_least = len(model.constraints) if model.between_samples else 0
        self._programs = {"substep": _substep_program(model), "margins": model.margins}
        self._policy = None if policy is None else evaluator(policy)

    @functools.cached_property
    def _substep(self) -> Evaluator:
        return evaluator(self._programs["substep"], slice(self._n_least + self._n_states), self._precision)

    @functools.cached_property
    def _margins(self) -> Evaluator:
        return evaluator(self._programs["margins"])

    def steered(self, points: Array) -> Array:
        """The points under the policy's references."""
        if self._policy is None:
            return points
        points = points.copy()
        points[..., self._columns.reference] = self._policy(points)
        return points

    def margins(self, points: Array) -> Array:
        """At the points themselves."""
        return self._margins(self.steered(points))

    def step(self, points: Array, steps: int = 1) -> Array:
        """The states after one step or more."""
        if self._policy is None:
            return self.advance(points, steps)[1]
        for sample in self.run(points, steps):
            states = sample.states
        return states

    def run(self, points: Array, steps: int) -> Iterator[Sample]:
        """Steps 0 to `steps`. Each is only computed when it is asked for, so a caller may stop early."""
        points = points.copy()
        states = points[..., self._columns.state].copy()
        passed = None
        for _ in range(steps + 1):
            least, following, margins = self.advance(self.steered(points), 1)
            yield Sample(states, margins if passed is None else np.minimum(margins, passed))
            passed = least if self._n_least else None
            points[..., self._columns.state] = states = following

    def advance(self, points: Array, steps: int) -> tuple[Array, Array, Array]:
        """The least margins on the way (if they count), the states at the end, and the margins at the start."""
        start = self._n_least
        end = start + self._n_states
        if start:
            points = np.concatenate([np.full((*points.shape[:-1], start), np.inf), points], axis=-1)
        outputs = self._substep(points, steps * self._repeats)
        return outputs[..., :start], outputs[..., start:end], outputs[..., end:]


def _substep_program(model: Model) -> Program:
    if not model.between_samples:
        return model.substep_and_margins
    inputs = symbols(model.least_and_substep.n_inputs)
    margins = model.margins.run(inputs[len(model.constraints) :])
    return Program.record(inputs, model.least_and_substep.run(inputs) + margins)


_simulators: weakref.WeakKeyDictionary[Model, Simulator] = weakref.WeakKeyDictionary()


def simulator_of(model: Model) -> Simulator:
    """Kept for as long as the model is, and outside it, since a model must pickle."""
    if model not in _simulators:
        _simulators[model] = Simulator(model)
    return _simulators[model]


def simulate(model: Model, points: Array, steps: int) -> Iterator[Sample]:
    """Steps 0 to `steps`, undisturbed and with the references held."""
    return simulator_of(model).run(points, steps)


def evaluator(program: Program, fed_back: slice = slice(0), kernel_precision: str | None = None) -> Evaluator:
    """The program in native code, or in NumPy on a machine for which LLVM cannot compile.

    NumPy cannot round as a kernel does, so with `kernel_precision` such a failure is raised.
    """
    if kernel_precision is not None:
        lowered = lower(program, kernel_precision == "float32", range(program.n_inputs)[fed_back])
        return Interpreted(lowered, kernel_precision, fed_back)
    try:
        return Interpreted(program, "float64", fed_back)
    except Exception as error:  # another version of llvmlite can fail in any way
        _log.info("Simulating in NumPy, which is slow, since LLVM failed: %s", error)
        return functools.partial(_in_numpy, program, fed_back)


def _in_numpy(program: Program, fed_back: slice, inputs: Array, times: int = 1) -> Array:
    count = len(range(program.n_inputs)[fed_back])
    outputs = program(inputs)
    inputs = inputs.copy()
    for _ in range(times - 1):
        inputs[..., fed_back] = outputs[..., :count]
        outputs[..., :count] = program(inputs)[..., :count]
    return outputs
