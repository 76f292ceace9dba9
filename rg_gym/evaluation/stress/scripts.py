"""All that is drawn for an episode before it runs. It depends on no setting, so an episode can be run again."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...analysis.analysis import Analysis
from ...checks import Array
from ...governor.engine import new_key
from ...model.signals import Signal
from .policies import POLICIES, Setup, commands_of

_PACES = 8  # in an episode
_STEPS = (256, 16_384)  # the fewest and the most in one
_HOLD_PACES = 2


class Booking(NamedTuple):
    """Which episode of a test."""

    seed: int
    number: int
    steps: int

    @property
    def policy(self) -> str:
        return list(POLICIES)[self.number % len(POLICIES)]


def full_length(analysis: Analysis) -> int:
    """The steps in which a policy has had its way with a plant."""
    return int(np.clip(_PACES * analysis.pace, *_STEPS))


def book(analysis: Analysis, steps: int, seed: int) -> list[Booking]:
    """Episodes of `steps` in all, as many for each policy, and as equal as can be."""
    rounds = max(steps // (len(POLICIES) * full_length(analysis)), 1)
    count = min(rounds * len(POLICIES), steps)
    length, longer = divmod(steps, count)
    return [Booking(seed, number, length + (number < longer)) for number in range(count)]


class Script(NamedTuple):
    """The last four have a row for each step."""

    key: int  # of the governor's scenarios
    parameters: Array
    commands: Array
    measured: Array
    disturbances: Array
    state_errors: Array


def write_script(analysis: Analysis, booking: Booking) -> Script:
    model = analysis.model
    steps = booking.steps
    generator = np.random.default_rng([booking.seed, booking.number])
    setup = Setup(generator, model.n_references, _HOLD_PACES * analysis.pace)
    measured = np.empty((steps, len(model.measured)))
    for index, signal in enumerate(model.measured):
        measured[:, index] = _course(signal, model.dt, setup, steps)
    return Script(
        key=new_key(booking.seed, booking.number),
        parameters=np.array([each.nominal + each.error.draw(generator, 1).item() for each in model.parameters]),
        commands=commands_of(booking.policy, setup, steps),
        measured=measured,
        disturbances=model.disturbance.draw(generator, steps),
        state_errors=model.state_error.draw(generator, steps),
    )


def _course(signal: Signal, dt: float, setup: Setup, steps: int) -> Array:
    """A signal starts anywhere in its range. It then rises, falls or rests, at its full rate, for random times."""
    generator = setup.generator
    values = np.full(steps, generator.uniform(signal.low, signal.high))
    stride = signal.rate * dt
    if not stride:
        return values
    longest = max((signal.high - signal.low) / stride, setup.longest_hold)
    start = 1
    while start < steps:
        length = min(round(longest ** generator.random()), steps - start)
        ramp = generator.integers(-1, 2) * stride * np.arange(1, length + 1)
        values[start : start + length] = signal.drifted(values[start - 1], ramp)
        start += length
    return values
