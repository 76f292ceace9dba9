"""How threads share out numbered items of work, with no lock. Nobody waits for a helper that is late."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..structs import Ints, Struct, later
from .compiled import call, compiled, exchange, fetch_add, load
from .watch import Watch, spend

NO_ITEM = -1
SPINS = 2000  # a few microseconds; after that the thread that we wait for may need our core


def _counter() -> Ints:
    return np.zeros(1, np.int64)


@dataclasses.dataclass(eq=False, kw_only=True)
class Board(Struct):
    """The owner describes a job and then posts it. Whoever holds an item may read that description."""

    tickets: Ints = dataclasses.field(default_factory=_counter)  # items not yet taken
    unfinished: Ints = dataclasses.field(default_factory=_counter)
    count: int = later()


@compiled
def post(board: Board, count: int) -> None:
    board.count = count
    exchange(board.unfinished, count)
    exchange(board.tickets, count)


@compiled
def take(board: Board) -> int:
    """The next item, or NO_ITEM. The taker must subtract it from `unfinished` when it is done."""
    if load(board.tickets) <= 0:
        return NO_ITEM
    ticket = fetch_add(board.tickets, -1)
    return board.count - ticket if ticket > 0 else NO_ITEM


@compiled
def wait(board: Board, watch: Watch) -> None:
    spins = 0
    while load(board.unfinished) > 0:
        spins += 1
        if spins > SPINS:
            call(watch.give_way)
            spend(watch, 1)
