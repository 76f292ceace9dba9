"""One scenario and its random stream. Both run on NumPy arrays and on symbols, so every back end shares them.

Threefry-2x32-20 (Salmon et al., 2011) turns a decision's key and a scenario's number into the state of a xoshiro128+
generator (Blackman and Vigna, 2018). Nothing is stored, and no scenario depends on another, so every back end and
thread count sees the same numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..checks import Array
from ..tracing.symbols import Value, apply
from .distributions import Lookup, Noise, RecordedNoise, index_directly
from .model import Model

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA


def _rotate(word: Value, bits: int) -> Value:
    return (word << bits) | (word >> (32 - bits))


def threefry(key: Sequence[Value], counter: Sequence[Value]) -> tuple[Value, Value]:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    a = counter[0] + schedule[0]
    b = counter[1] + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = _rotate(b, bits) ^ a
        a = a + schedule[group % 3]
        b = b + (schedule[(group + 1) % 3] + group)
    return a, b


class Stream:
    """xoshiro128+. Calling it gives the next word, whose high bits are the good ones."""

    def __init__(self, state: Sequence[Value]) -> None:
        self.state = tuple(state)

    @classmethod
    def seeded(cls, key: Sequence[Value], scenario: Value) -> Stream:
        # The two halves have different counters, so they cannot both be zero: Threefry is a bijection.
        return cls(threefry(key, (scenario, scenario)) + threefry(key, (scenario, scenario ^ 1)))

    def __call__(self) -> Value:
        a, b, c, d = self.state
        word = a + d
        c = c ^ a
        d = d ^ b
        self.state = (a ^ d, b ^ c, c ^ (b << 9), _rotate(d, 11))
        return word


class Corners(NamedTuple):
    """For each source of uncertainty, a row for each corner: which components are at their high end."""

    disturbance: Array
    state_error: Array
    parameters: Array
    drift: Array

    @property
    def size(self) -> int:
        return len(self.disturbance)


class Scenario:
    """Lanes below `n_corners` are the corner scenarios; the sampled ones follow.

    Attributes:
        given_row: Which explicit scenario a lane follows. The corners go on with the first.
        state_error: What the scenario adds to the state that the governor is given.
        parameters: Its values of the uncertain parameters.
        drift: What it adds to the measured signals at each step.
    """

    def __init__(
        self,
        model: Model,
        corners: Corners,
        key: Sequence[Value],
        lane: Value,
        n_corners: Value,
        lookup: Lookup = index_directly,
    ) -> None:
        self._model = model
        self._corners = corners
        self._lookup = lookup
        self._lane = lane
        self._is_corner = lane < n_corners
        number = lane - n_corners  # so a sampled scenario does not depend on how many corners come first
        self.given_row = apply("word_where", self._is_corner, 0, number)
        self.stream = Stream.seeded(key, number)

        self.state_error = self._draw(model.state_error, corners.state_error, self._is_corner)
        self.parameters = []
        for index, parameter in enumerate(model.parameters):
            (error,) = self._draw(parameter.error, corners.parameters[:, [index]], self._is_corner)
            self.parameters.append(parameter.nominal + error)
        self.drift = self._draw(model.drift, corners.drift, self._is_corner)
        noise = model.disturbance
        self._log = noise if isinstance(noise, RecordedNoise) and noise.is_correlated else None
        self._log_rows = [self._log.random_row(self.stream)] if self._log else []

    @property
    def memory(self) -> list[Value]:
        """The words that go from one step to the next: the stream's state, and where a run of a log has come to."""
        return [*self._log_rows, *self.stream.state]

    @memory.setter
    def memory(self, words: Sequence[Value]) -> None:
        count = len(self._log_rows)
        self._log_rows = list(words[:count])
        self.stream = Stream(words[count:])

    def disturbance(self, is_vertex_step: Value, given: Sequence[Value] | None = None) -> list[Value]:
        """The next step's disturbance: sampled or given, but a corner in a corner scenario's first steps."""
        at_corner = apply("logical_and", self._is_corner, is_vertex_step)
        if self._log and given is None:
            (row,) = self._log_rows
            given = self._log.read(row, self._lookup)
            self._log_rows = [self._log.row_after(row)]
        return self._draw(self._model.disturbance, self._corners.disturbance, at_corner, given)

    def _draw(
        self, noise: Noise, corners: Array, at_corner: Value, given: Sequence[Value] | None = None
    ) -> list[Value]:
        values = noise.sample(self.stream, self._lookup) if given is None else list(given)
        for index, (low, high) in enumerate(zip(noise.low.tolist(), noise.high.tolist(), strict=True)):
            if low < high:
                corner = apply("where", self._is_high(corners[:, index]), high, low)
                values[index] = apply("where", at_corner, corner, values[index])
        return values

    def _is_high(self, by_corner: Array) -> Value:
        """One bit a corner, in a constant: cheaper than a table in memory."""
        mask = sum(int(high) << corner for corner, high in enumerate(by_corner))
        half = apply("word_where", self._lane < 32, mask & 0xFFFFFFFF, mask >> 32)
        bit = (half >> (self._lane & 31)) & 1
        return ~(bit < 1)
