"""What chance decides in one episode: the demand, the measured signals, the parameters and the noise."""

from __future__ import annotations

import numpy as np

from ..checks import Array
from ..definition.plant import analysis_of
from .task import Task, steps_of

TAPE_STEPS = 256  # prepared at a time. Another number would give each seed another noise.


class Episode:
    def __init__(self, task: Task, generator: np.random.Generator) -> None:
        self._task = task
        self._generator = generator
        self.profile = task.profile.draw(generator)
        self.length = steps_of(self.profile, task.plant.dt)
        self._courses = [driver.draw(generator) for driver in task.drivers]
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
        for index, driver in enumerate(self._task.drivers):
            values[:, index] = driver.values(self._courses[index], steps * self._task.plant.dt)
        return values

    def fill(self, tape: Array, first_step: int) -> None:
        """Write a row of `Taped` for each of the next steps."""
        columns = self._task.taped
        edges = first_step + np.arange(TAPE_STEPS + 1)
        tape[:, columns.demands] = self.demands(edges[1:])
        tape[:, columns.measured] = self.measured(edges)[1:]
        tape[:, columns.noise] = analysis_of(self._task.plant).model.disturbance.draw(self._generator, TAPE_STEPS)
