"""The numba loops around the CPU kernel. They know no plant: the kernel comes as an address.

Any number of threads may run one call's loop at once. They share out blocks of lanes through atomic counters,
and each reaches the same answer. A loop returns False when its budget of work is spent, and can then be run again.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from ...checks import Array
from ..interface import ENV, NEEDED, START, STEPS, STOP

# The entries of `setup`. The bytes of the kernel's look-up table fill the rest of it.
KERNEL, BLOCK, LANES, N_CORNERS, VERTEX_STEPS, GIVEN_STEPS, TABLE = range(7)
# The columns of `progress`, which starts as zeros and has a row for each reference, and a last one for tickets.
TAKEN, DONE, LOST = range(3)  # blocks handed out; blocks finished; steps known not to be survived

_BUDGET = 100_000  # kernel steps between chances to see Ctrl-C
_SPINS = 200_000  # about as long as a block takes; after that the thread we wait for may need our core


@intrinsic
def _call(typing_context: Any, address: Any, pointers: Any, numbers: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        values = [builder.inttoptr(builder.extract_value(args[1], i), pointer) for i in range(len(pointers))]
        values += [builder.trunc(builder.extract_value(args[2], i), word) for i in range(len(numbers))]
        function = ir.FunctionType(word, [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], function.as_pointer()), values)

    return types.int32(address, pointers, numbers), generate


def _atomic(operation: str) -> Any:
    """`f(progress, row, column, value)` updates one counter and returns what it held before."""

    @intrinsic
    def update(typing_context: Any, progress: Any, row: Any, column: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            index = builder.add(builder.mul(args[1], args[1].type(3)), args[2])
            counter = builder.gep(context.make_array(progress)(context, builder, args[0]).data, [index])
            if operation == "load":
                return builder.load_atomic(counter, "seq_cst", 8)
            return builder.atomic_rmw(operation, counter, args[3], "seq_cst")

        return types.int64(progress, types.int64, types.int64, types.int64), generate

    return update


_fetch_add, _raise_to, _read = _atomic("add"), _atomic("max"), _atomic("load")


@register_jitable
def _scratch(setup: Array, references: Array) -> tuple[Array, Array, Array]:
    """A block's references, scenarios and results."""
    size = setup[BLOCK]
    return np.empty((references.shape[1], size)), np.empty(size, np.int32), np.empty(size, np.bool_)


@register_jitable
def _simulate(setup: Array, states: Array, keys: Array, env: int, block: Any, steps: int, first_only: int) -> int:
    held, lanes, alive = block
    state, key = states.ctypes.data + env * states.strides[0], np.int64(keys[env])
    pointers = (state, held.ctypes.data, lanes.ctypes.data, alive.ctypes.data, setup.ctypes.data + 8 * TABLE)
    numbers = (key, key >> 32, setup[N_CORNERS], setup[VERTEX_STEPS], setup[GIVEN_STEPS], steps, first_only)
    return _call(setup[KERNEL], pointers, numbers)


@register_jitable
def _fill(setup: Array, block: Any, references: Array, row: int, number: int) -> None:
    """One reference on a block of scenarios. Spare lanes repeat the last scenario."""
    held, lanes, _ = block
    for index in range(len(held)):
        for lane in range(len(lanes)):
            held[index, lane] = references[row, index]
    first, last = number * len(lanes), setup[LANES] - 1
    for lane in range(len(lanes)):
        lanes[lane] = min(first + lane, last)


def scan(
    setup: Array, states: Array, keys: Array, plan: Array, references: Array, eligible: Array, progress: Array,
    winners: Array,
) -> bool:  # fmt: skip
    """Go down each trial's references, dropping each at its first violation, until one survives in full."""
    block = held, lanes, alive = _scratch(setup, references)
    rows = np.empty(len(lanes), np.int64)
    blocks, spent, swept = -(-setup[LANES] // setup[BLOCK]), 0, 0
    while swept < len(plan):
        # First a trial to oneself; when none is left, all of them in turn, to help and to see them finished.
        trial = _fetch_add(progress, len(references), TAKEN, 1)
        if trial >= len(plan):
            trial, swept = swept, swept + 1
        env, needed, full, winner = plan[trial, ENV], plan[trial, NEEDED], plan[trial, STEPS] + 1, -1
        for row in range(plan[trial, START], plan[trial, STOP]):
            spins = 0
            while eligible[row] and needed <= full:
                finished = _read(progress, row, DONE, 0) == blocks  # read first: then `survival` is final
                survival = full - _read(progress, row, LOST, 0)
                if survival < needed:
                    break
                if finished:
                    winner, needed = row - plan[trial, START], survival + 1
                    break
                if spent > _BUDGET or spins > _SPINS:
                    return False
                number = _fetch_add(progress, row, TAKEN, 1) if _read(progress, row, TAKEN, 0) < blocks else blocks
                if number >= blocks:
                    spins += 1
                    continue
                _fill(setup, block, references, row, number)
                survival = _simulate(setup, states, keys, env, block, max(survival - 1, 0), 1)
                _raise_to(progress, row, LOST, full - survival)
                _fetch_add(progress, row, DONE, 1)
                spent += survival + 1
                if survival >= needed:
                    continue

                # The scenario that ended this reference will end its neighbours too: try it on a block of them.
                count, culprit = 0, 0
                for lane in range(len(lanes)):
                    culprit = culprit if alive[lane] else lanes[lane]
                for later in range(row + 1, plan[trial, STOP]):
                    if count < len(rows) and eligible[later] and full - _read(progress, later, LOST, 0) >= needed:
                        rows[count], count = later, count + 1
                if count > 2:
                    for lane in range(len(lanes)):
                        lanes[lane] = culprit
                        for index in range(len(held)):
                            held[index, lane] = references[rows[min(lane, count - 1)], index]
                    steps = min(survival + survival // 2 + (3 if survival else 0), needed - 1)
                    spent += _simulate(setup, states, keys, env, block, steps, 0)
                    for lane in range(count):
                        if not alive[lane]:
                            _raise_to(progress, rows[lane], LOST, full - steps)
        winners[trial] = winner
    return True


def tabulate(
    setup: Array, states: Array, keys: Array, steps: int, references: Array, progress: Array, table: Array
) -> bool:
    """Simulate every reference in every lane."""
    block = _scratch(setup, references)
    blocks, spent = -(-setup[LANES] // setup[BLOCK]), 0
    while spent <= _BUDGET:
        row, number = divmod(_fetch_add(progress, 0, TAKEN, 1), blocks)
        if row >= len(references):
            break
        _fill(setup, block, references, row, number)
        spent += _simulate(setup, states, keys, 0, block, steps, 0) + 1
        for lane in range(number * setup[BLOCK], min((number + 1) * setup[BLOCK], setup[LANES])):
            table[row, lane] = block[2][lane % setup[BLOCK]]
        _fetch_add(progress, 0, DONE, 1)
    return _read(progress, 0, DONE, 0) == len(references) * blocks
