"""Times searches of the benchmark point in turns, on a machine whose speed wanders."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from tqdm.auto import trange

# Long enough that the median forgets the threads which the last search left spinning.
TURN_SECONDS = 0.4


class Entry(NamedTuple):
    """A contestant in a race."""

    method: str
    threads: int


class Timed(NamedTuple):
    winner: int  # the index of κ on the grid, or -1
    seconds: float


Search = Callable[[], Timed]


def timed(decide: Callable[[], int]) -> Search:
    def search() -> Timed:
        started = time.perf_counter()
        winner = decide()
        return Timed(winner, time.perf_counter() - started)

    return search


def take_turn(search: Search) -> list[Timed]:
    deadline = time.perf_counter() + TURN_SECONDS
    results = [search()]
    while time.perf_counter() < deadline:
        results.append(search())
    return results


class Race:
    """Searches that took turns, and all found the same κ every time.

    Attributes:
        winner: The index of that κ on the grid.
        seconds: For each search, its median time in each round.
    """

    def __init__(self, searches: Mapping[Entry, Search], rounds: int) -> None:
        self.seconds: dict[Entry, list[float]] = {name: [] for name in searches}
        winners: dict[Entry, set[int]] = {name: set() for name in searches}
        for _ in trange(rounds, desc="searches", disable=None):
            for name, search in searches.items():
                results = take_turn(search)
                winners[name].update(result.winner for result in results)
                self.seconds[name].append(float(np.median([result.seconds for result in results])))
            if len(set.union(*winners.values())) > 1:
                raise SystemExit(f"The searches disagree on κ. Their grid indices: {winners}")
        (self.winner,) = set.union(*winners.values())
