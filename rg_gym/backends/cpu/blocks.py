"""What a CPU kernel is given: one block of lanes. The fields bear the names of its `Loop`'s inputs and results."""

from __future__ import annotations

import dataclasses

from ..structs import Bytes, Ints, Reals, Struct, later

# When a kernel stops before its last step.
AT_FIRST_FAILURE, AT_LAST_FAILURE, NEVER = range(3)
# These have a value for each lane, lane after lane. All lanes share the other fields.
BY_LANE = ("references", "lane", "alive", "shortfall", "outside")


@dataclasses.dataclass(eq=False, kw_only=True)
class Block(Struct):
    kernel: int  # its address. It returns how many steps passed before it stopped.
    width: int  # lanes
    table: Bytes  # of reals in the kernel's own precision
    references: Reals  # all lanes of the first reference, then those of the second
    lane: Ints
    state: Reals = later()
    measured: Reals = later()
    steps: int = later()
    stop: int = later()


@dataclasses.dataclass(eq=False, kw_only=True)
class ScenarioBlock(Block):
    """`lane` holds the number of each lane's scenario."""

    n_corners: int
    vertex_steps: int
    given_steps: int
    alive: Reals
    key_low: int = later()
    key_high: int = later()


@dataclasses.dataclass(eq=False, kw_only=True)
class SweepBlock(Block):
    """The kernel adds to `shortfall` and `outside`."""

    shortfall: Reals
    outside: Reals
    parameters: Reals = later()
    drift: Reals = later()
    relaxed: int = later()
