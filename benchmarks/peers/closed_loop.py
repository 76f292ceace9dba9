"""Drives the noisy fuel cell with hostile commands, through any filter."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping

import numpy as np
from air_path import NOISE, PLANT
from numpy.typing import NDArray
from tqdm.auto import trange

Floats = NDArray[np.float64]
Filter = Callable[[Floats, float, float], float]  # (state, previous current, command) to a current

HOLDS = (1, 10, 50, 200)  # steps between jumps, from the sample time to longer than the plant settles
TURN_STEPS = 500  # so many that the cold start of each turn stays out of the 99th percentile


def hostile_commands(steps: int) -> Floats:
    """In equal parts: uniform random, and jumps between the ends of the range at each hold."""
    low, high = PLANT.reference_range
    random, *parts = np.array_split(np.arange(steps), 1 + len(HOLDS))
    commands = [np.random.default_rng(0).uniform(low, high, len(random))]
    for part, hold in zip(parts, HOLDS, strict=True):
        commands.append(np.where(part // hold % 2, high, low))
    return np.concatenate(commands)


class ClosedLoop:
    """One filter on a plant of its own. Loops of one length get the same commands and noise."""

    def __init__(self, decide: Filter, steps: int) -> None:
        self.seconds: list[float] = []  # of each decision
        self.violations = 0  # steps that began or ended outside a limit
        self._decide = decide
        self._commands = hostile_commands(steps)
        self._noise = np.random.default_rng(1).uniform(-1, 1, (steps, len(NOISE))) * NOISE
        self._state = PLANT.nominal_state
        self._current = PLANT.nominal_reference
        self._errors: list[float] = []

    @property
    def tracking_error(self) -> float:
        """The root mean square of the applied current less the command."""
        return float(np.sqrt(np.mean(np.square(self._errors))))

    def run(self, steps: range) -> None:
        for step in steps:
            command = float(self._commands[step])
            started = time.perf_counter()
            self._current = self._decide(self._state, self._current, command)
            self.seconds.append(time.perf_counter() - started)
            self._errors.append(self._current - command)

            began_within = self._within_limits()
            self._state = PLANT.step(self._state, self._current) + self._noise[step]
            if not (began_within and self._within_limits()):
                self.violations += 1

    def _within_limits(self) -> bool:
        return all(margin >= 0 for margin in PLANT.margins(self._state, self._current).values())


def run_in_turns(filters: Mapping[str, Filter], steps: int) -> dict[str, ClosedLoop]:
    loops = {name: ClosedLoop(decide, steps) for name, decide in filters.items()}
    for first in trange(0, steps, TURN_STEPS, desc="closed loop", disable=None):
        for loop in loops.values():
            loop.run(range(first, min(first + TURN_STEPS, steps)))
    return loops
