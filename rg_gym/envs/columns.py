"""The rows that the compiled step of an env reads and writes.

Each record is used in three ways: for the sizes of its fields, for their columns in a row, and for their values.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from ..checks import Array
from ..tracing.symbols import Value

SCALAR = None  # the size of a field that is one number, not a list


class Status(NamedTuple):
    """All that is known of one env between two steps."""

    # What the next step starts from
    state: Value
    parameters: Value
    next_demand: Value
    next_measured: Value
    steps: Value
    length: Value
    violations: Value
    worst_reward: Value  # what a diverged episode is charged for each step not taken
    observation: Value
    # What the last step did
    reference: Value
    demand: Value
    start_outputs: Value
    outputs: Value
    reward: Value
    cost: Value
    diverged: Value


class Taped(NamedTuple):
    """What is prepared ahead for one step."""

    noise: Value
    demands: Value  # after the step, and at each preview time from then
    measured: Value  # after the step


class StepInputs(NamedTuple):
    status: Value
    taped: Value
    reference: Value


Record = TypeVar("Record", Status, Taped, StepInputs)


def width_of(sizes: Sequence[int | None]) -> int:
    return sum(1 if size is SCALAR else size for size in sizes)


def columns_of(sizes: Record) -> Record:
    """A slice for each list, and an index for each number."""
    columns: list[int | slice] = []
    start = 0
    for size in sizes:
        if size is SCALAR:
            columns.append(start)
            start += 1
        else:
            columns.append(slice(start, start + size))
            start += size
    return type(sizes)(*columns)


def split(row: Sequence[Value] | Array, columns: Record) -> Record:
    return type(columns)(*(row[column] for column in columns))


def flatten(record: Record) -> list[Value]:
    row: list[Value] = []
    for field in record:
        if isinstance(field, list):
            row.extend(field)
        else:
            row.append(field)
    return row
