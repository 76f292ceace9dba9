"""The random stream of a scenario, written once for NumPy's uint32 arrays and for symbolic words.

Threefry-2x32-20 (Salmon et al., 2011) turns a decision's key and a scenario's number into the state
of a xoshiro128+ generator (Blackman and Vigna, 2018). Nothing is stored, and no scenario depends on
another, so every back end and thread count sees the same numbers.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..tracing.symbols import Value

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
