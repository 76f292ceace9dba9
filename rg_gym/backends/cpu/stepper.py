"""Many noise-free simulations of a model side by side, in compiled code."""

from __future__ import annotations

from ...checks import Array
from ...model.model import Model
from ...tracing.program import Program
from .rowwise import Rowwise


class Stepper:
    """`program` is the model's `substep_and_margins`, as it is or lowered. Set `points`, which each step moves on."""

    def __init__(self, model: Model, program: Program, rows: int, precision: str = "float64") -> None:
        self._model = model
        self._kernel = Rowwise(program, rows, precision)
        self.points = self._kernel.inputs

    def step(self) -> Array:
        """Give the margins before the step."""
        model = self._model
        outputs = self._kernel.outputs
        for substep in range(model.substeps or 1):
            self._kernel.run()
            self.points[:, model.layout.columns.state] = outputs[:, : model.n_states]
            if substep == 0:
                margins = outputs[:, model.n_states :].copy()
        return margins
