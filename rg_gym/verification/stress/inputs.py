"""The inputs of a stress test's episode: a hostile policy, and all that is drawn before it runs.

Commands are shares of the reference range, from 0 to 1. The draws depend on no setting, so an episode can be run again.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...analysis.linearise import slopes_at, state_responses, step_responses
from ...certificate.base import Analysis
from ...checks import Array
from ...governor.engine import new_key
from ...model.model import Signal

LEAN = np.nan  # in place of a command: push toward the nearest limit, or under a backup aim at one
AIMING = "aiming at the limits"
_ARRIVED = 0.005  # of the range
_SHARE_INSIDE = 0.2  # of interrupted moves, which aim at a random point and not at a corner

INTERRUPTED = "interrupted moves"  # for envs only, since it looks for the model's error

_RESPONSE_TIMES = 8  # in an episode
_STEPS = (256, 16_384)  # the fewest and the most in one
_HOLD_RESPONSE_TIMES = 2


class Setup(NamedTuple):
    """What a policy knows of an episode."""

    generator: np.random.Generator
    size: int  # of a command
    longest_hold: int


class Segment(NamedTuple):
    command: Array
    steps: int


def _hold(setup: Setup, low: float = 0.0, high: float = 1.0) -> int:
    """On a log scale from one step to the longest hold, so that short ones are as likely as long ones."""
    return round(setup.longest_hold ** setup.generator.uniform(low, high))


def _corner(setup: Setup) -> Array:
    return setup.generator.integers(2, size=setup.size).astype(float)


def _bang_bang(low: float, high: float) -> Callable[[Setup], Iterator[Segment]]:
    """Each episode keeps one hold from a band of them, so that some episode pumps each resonance."""

    def segments(setup: Setup) -> Iterator[Segment]:
        steps = _hold(setup, low, high)
        command = _corner(setup)
        while True:
            yield Segment(command, steps)
            command = 1 - command

    return segments


def _irregular_bang_bang(setup: Setup) -> Iterator[Segment]:
    command = _corner(setup)
    while True:
        yield Segment(command, _hold(setup))
        flips = _corner(setup) > 0
        flips[setup.generator.integers(setup.size)] = True
        command = np.where(flips, 1 - command, command)


def _uniform(setup: Setup) -> Iterator[Segment]:
    block = 256  # commands drawn at a time
    while True:
        yield Segment(setup.generator.random((block, setup.size)), block)


def _random_steps(setup: Setup) -> Iterator[Segment]:
    while True:
        yield Segment(setup.generator.random(setup.size), _hold(setup))


def _leaning(setup: Setup) -> Iterator[Segment]:
    """It lets go now and then, or it would only ever find the first limit."""
    while True:
        yield Segment(setup.generator.random(setup.size), _hold(setup))
        yield Segment(np.full(setup.size, LEAN), 2 * _hold(setup, low=0.75))


def _stuck(setup: Setup) -> Iterator[Segment]:
    """The noise gets the most time to work on a plant at the edge of what is allowed."""
    return itertools.repeat(Segment(_corner(setup), setup.longest_hold))


def _interrupted(setup: Setup) -> Iterator[Segment]:
    """It changes its mind a few times in the middle of a move, where a model's missing lags and delays show most."""
    generator = setup.generator
    command = _corner(setup)
    while True:
        yield Segment(command, _hold(setup, 0.35, 0.85))
        for _ in range(generator.integers(4)):
            yield Segment(_corner(setup), _hold(setup, high=0.3))
        flips = _corner(setup) > 0
        flips[generator.integers(setup.size)] = True
        command = np.where(flips, 1 - command.round(), command.round())
        if generator.random() < _SHARE_INSIDE:
            command = generator.random(setup.size)


POLICIES: dict[str, Callable[[Setup], Iterator[Segment]]] = {
    "bang-bang, irregular": _irregular_bang_bang,
    "uniform": _uniform,
    "random steps": _random_steps,
    "leaning": _leaning,
    "bang-bang, short": _bang_bang(0.0, 0.4),
    "bang-bang, medium": _bang_bang(0.4, 0.7),
    "bang-bang, long": _bang_bang(0.7, 1.0),
    "stuck at an end": _stuck,
}
_ALL_POLICIES = {**POLICIES, INTERRUPTED: _interrupted}


def commands_of(policy: str, setup: Setup, steps: int) -> Array:
    """A row for each step of an episode."""
    commands = np.full((steps, setup.size), LEAN)
    if policy == AIMING:
        return commands
    segments = _ALL_POLICIES[policy](setup)
    start = 0
    while start < steps:
        command, length = next(segments)
        end = min(start + length, steps)
        commands[start:end] = np.broadcast_to(command, (length, setup.size))[: end - start]
        start = end
    return commands


class Leaner:
    """Pushes toward the nearest limit, and turns round where the range ends before the limit does."""

    def __init__(self, analysis: Analysis, n_episodes: int) -> None:
        self._nominal_margins = analysis.nominal_margins
        self._corners = _harmful_corners(analysis)
        self._is_turned = np.zeros((n_episodes, 1), bool)

    def commands(self, margins: Array, references: Array) -> Array:
        """`references` are shares of the range, like the result."""
        toward = self._corners[(margins / self._nominal_margins).argmin(axis=1)]
        commands = np.where(self._is_turned, 1 - toward, toward)
        self._is_turned ^= np.abs(commands - references).max(axis=1, keepdims=True) < _ARRIVED
        return commands


def _harmful_corners(analysis: Analysis) -> Array:
    """For each constraint, the corner of the range that takes most from its margin, where that is least."""
    model = analysis.model
    corners = []
    with np.errstate(all="ignore"):
        for constraint, slopes in enumerate(slopes_at(model, analysis.survey.closest)):
            responses = state_responses(model, slopes, analysis.horizon)
            effects = np.nan_to_num(step_responses(slopes, responses, model.layout.columns.reference)[:, constraint])
            corners.append(-effects.min(axis=0) >= effects.max(axis=0))
    return np.array(corners, float)


class EpisodeSpec(NamedTuple):
    """Which episode of a test."""

    seed: int
    number: int
    steps: int
    has_backup: bool = False  # then every other episode aims at the limits

    @property
    def policy(self) -> str:
        if not self.has_backup:
            return list(POLICIES)[self.number % len(POLICIES)]
        return list(POLICIES)[self.number // 2 % len(POLICIES)] if self.number % 2 else AIMING


def full_length(analysis: Analysis) -> int:
    """The steps in which a policy has had its way with a plant."""
    return int(np.clip(_RESPONSE_TIMES * analysis.response_steps, *_STEPS))


def plan_episodes(analysis: Analysis, steps: int, seed: int) -> list[EpisodeSpec]:
    """Episodes of `steps` in all, as many for each policy, and as equal as can be."""
    in_a_round = len(POLICIES) * (2 if analysis.backup_law is not None else 1)
    rounds = max(steps // (in_a_round * full_length(analysis)), 1)
    count = min(rounds * in_a_round, steps)
    length, longer = divmod(steps, count)
    return [
        EpisodeSpec(seed, number, length + (number < longer), analysis.backup_law is not None)
        for number in range(count)
    ]


class EpisodeInputs(NamedTuple):
    """The last four have a row for each step."""

    key: int  # of the governor's scenarios
    parameters: Array
    commands: Array
    measured: Array
    disturbances: Array
    state_errors: Array


def setup_of(analysis: Analysis, spec: EpisodeSpec) -> Setup:
    """With the generator from which all of the episode is drawn."""
    generator = np.random.default_rng([spec.seed, spec.number])
    return Setup(generator, analysis.model.n_references, _HOLD_RESPONSE_TIMES * analysis.response_steps)


def draw_inputs(analysis: Analysis, spec: EpisodeSpec) -> EpisodeInputs:
    """All that is random in an episode of the plant's own equations."""
    model = analysis.model
    steps = spec.steps
    setup = setup_of(analysis, spec)
    generator = setup.generator
    measured = np.empty((steps, len(model.measured)))
    for index, signal in enumerate(model.measured):
        measured[:, index] = _course(signal, model.dt, setup, steps)
    return EpisodeInputs(
        key=new_key(spec.seed, spec.number),
        parameters=np.array([each.nominal + each.error.draw(generator, 1).item() for each in model.parameters]),
        commands=commands_of(spec.policy, setup, steps),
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
