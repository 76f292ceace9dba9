"""Trace the functions that define a plant."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from ..checks import Array
from ..model.layout import Inputs, Layout
from ..model.model import Model, Parameter
from ..model.noise import no_noise
from ..tracing.program import Program
from ..tracing.trace import ModelError, Traced, trace

_SAMPLES = 8  # points at which a program is compared with its function


@dataclasses.dataclass(frozen=True)
class Tracer:
    """Calls a plant's functions as users write them: on `x`, `v` and, if there are parameters, `p`."""

    nominal: Inputs[Array]
    reference_width: Array
    values: Mapping[str, float] | None  # of all parameters
    uncertain: Sequence[str]
    measured: Sequence[str]

    def outputs(self, function: object) -> tuple[Program, tuple[str, ...]]:
        program, names = self._trace("outputs", function, takes_state=True)
        if not names:
            raise ModelError('`outputs` must return a dict of named values, such as {"angle": x[0]}.')
        return program, names

    def states(self, role: str, function: object, *, takes_state: bool = True) -> Program:
        """A function that gives one value for each state."""
        program, names = self._trace(role, function, takes_state)
        size = len(self.nominal.state)
        if names is not None or len(program.outputs) != size:
            got = len(program.outputs) if names is None else "a dict"
            raise ModelError(f"`{role}` must return a list of {size} values, as nominal_state has, but returned {got}.")
        return program

    def _trace(self, role: str, function: object, takes_state: bool) -> Traced:
        layout = Layout.of(self.nominal)
        columns = layout.columns

        def arguments(point: Array) -> list[object]:
            found: list[object] = [point[columns.state]] if takes_state else []
            found.append(point[columns.reference])
            if self.values is not None:
                values = dict(self.values)
                values.update(zip(self.uncertain, point[columns.parameters], strict=True))
                values.update(zip(self.measured, point[columns.measured], strict=True))
                found.append(values)
            return found

        return trace(role, function, layout.size, arguments, self._samples(layout))

    def _samples(self, layout: Layout) -> Array:
        """Points near the nominal state, all over the reference range."""
        state = self.nominal.state
        widths = np.zeros(layout.size)
        widths[layout.columns.state] = 0.1 * np.abs(state) + (state == 0)
        widths[layout.columns.reference] = self.reference_width
        shares = np.random.default_rng(0).uniform(-0.5, 0.5, (_SAMPLES, layout.size))
        return layout.stack(self.nominal) + widths * shares

    def opened(self, model: Model, law: object, outputs: object) -> Model | None:
        """The same model with all its parameters as inputs, if its functions allow that."""
        declared = {parameter.name for parameter in model.parameters + model.measured}
        others = [
            Parameter(name, value, no_noise(1)) for name, value in (self.values or {}).items() if name not in declared
        ]
        if not others:
            return model
        draft = dataclasses.replace(model, parameters=(*model.parameters, *others), steady_formula=None)
        tracer = dataclasses.replace(self, nominal=draft.nominal, uncertain=[each.name for each in draft.parameters])
        try:
            return dataclasses.replace(draft, law=tracer.states("law", law), outputs=tracer.outputs(outputs)[0])
        except ModelError:
            return None
