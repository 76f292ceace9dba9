"""Call a plant's functions as users write them, and trace them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ..checks import Array
from ..model.model import Inputs, Layout
from ..tracing.program import Program
from ..tracing.trace import Traced, TraceError, trace

_SAMPLES = 8  # points at which a program is compared with its function


@dataclasses.dataclass(frozen=True)
class Tracer:
    """Calls a plant's functions as users write them: on `x`, `v` and, if there are parameters, `p`."""

    nominal: Inputs[Array]
    reference_width: Array
    values: Mapping[str, float] | None  # of all parameters
    uncertain: Sequence[str]
    measured: Sequence[str]
    n_own_states: int | None = None  # if a sampled loop has added others, which are no part of `x`
    n_controller_states: int = 0

    def outputs(self, function: object) -> tuple[Program, tuple[str, ...]]:
        program, names = self._trace("outputs", function, takes_state=True)
        if not names:
            raise TraceError('`outputs` must return a dict of named values, such as {"angle": x[0]}.')
        return program, names

    def states(self, role: str, function: object, *, takes_state: bool = True) -> Program:
        """A function that gives one value for each state."""
        program, names = self._trace(role, function, takes_state)
        size = len(self.nominal.state)
        if names is not None or len(program.outputs) != size:
            got = len(program.outputs) if names is None else "a dict"
            raise TraceError(f"`{role}` must return a list of {size} values, as nominal_state has, but returned {got}.")
        return program

    def controller(self, function: Callable[..., Any]) -> Program:
        """A function that gives the plant's inputs, and then its own next states if it has any."""
        program, names = self._trace("controller", function, takes_state=True)
        size = self.n_controller_states
        if size:
            with np.errstate(all="ignore"):
                result = function(*self._arguments("controller", Layout.of(self.nominal).stack(self.nominal)))
            if not isinstance(result, tuple | list) or len(result) != 2 or np.size(result[1]) != size:
                raise TraceError(
                    "With controller_state, `controller` must return a pair: the inputs, and a list of its "
                    f"{size} next state(s). It returned {result!r:.100}."
                )
        if names is not None or len(program.outputs) <= size:
            raise TraceError("`controller` must return the plant's inputs, as a number or a list of them.")
        return program

    def open_loop(self, function: object, nominal_inputs: Array) -> Program:
        """Dynamics that take a controller's inputs in place of the reference. Their program takes those last."""
        layout = Layout.of(self.nominal)

        def arguments(row: Array) -> list[object]:
            state, _, *parameters = self._arguments("dynamics", row[: layout.size])
            return [state, row[layout.size :], *parameters]

        shares = np.random.default_rng(0).uniform(-0.5, 0.5, (_SAMPLES, nominal_inputs.size))
        samples = np.hstack([self._samples(layout), nominal_inputs + shares * (np.abs(nominal_inputs) + 1)])
        program, names = trace("dynamics", function, samples.shape[1], arguments, samples)
        if names is not None or len(program.outputs) != self.n_own_states:
            got = len(program.outputs) if names is None else "a dict"
            raise TraceError(
                f"`dynamics` must return a list of {self.n_own_states} values, as nominal_state has, not {got}."
            )
        return program

    def backup(self, given: object) -> Program | Literal["lqr"] | None:
        """A controller, which gives one value for each reference."""
        if given is None:
            return None
        if isinstance(given, str) and given == "lqr":
            return "lqr"
        if not callable(given):
            raise ValueError(f'backup must be a function of the state, or "lqr", got {given!r:.100}.')
        program, names = self._trace("backup", given, takes_state=True, takes_reference=False)
        size = len(self.nominal.reference)
        if names is not None or len(program.outputs) != size:
            got = len(program.outputs) if names is None else "a dict"
            raise TraceError(f"`backup` must return a list of {size} values, one for each action, but returned {got}.")
        return program

    def _trace(self, role: str, function: object, takes_state: bool, takes_reference: bool = True) -> Traced:
        layout = Layout.of(self.nominal)

        def arguments(point: Array) -> list[object]:
            state, reference, *parameters = self._arguments(role, point)
            return [state] * takes_state + [reference] * takes_reference + parameters

        return trace(role, function, layout.size, arguments, self._samples(layout))

    def _arguments(self, role: str, point: Array) -> list[object]:
        """`x` and `v`, then `z` for the functions that get it, and then `p` if there are parameters."""
        columns = Layout.of(self.nominal).columns
        state = point[columns.state]
        found: list[object] = [state[: self.n_own_states], point[columns.reference]]
        if self.n_controller_states and role in ("controller", "outputs"):
            found.append(state[self.n_own_states :][: self.n_controller_states])
        if self.values is not None:
            values = dict(self.values)
            values.update(zip(self.uncertain, point[columns.parameters], strict=True))
            values.update(zip(self.measured, point[columns.measured], strict=True))
            found.append(values)
        return found

    def _samples(self, layout: Layout) -> Array:
        """Points near the nominal state, all over the reference range."""
        state = self.nominal.state
        widths = np.zeros(layout.size)
        widths[layout.columns.state] = 0.1 * np.abs(state) + (state == 0)
        widths[layout.columns.reference] = self.reference_width
        shares = np.random.default_rng(0).uniform(-0.5, 0.5, (_SAMPLES, layout.size))
        return layout.stack(self.nominal) + widths * shares
