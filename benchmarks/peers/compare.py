"""Times rg_gym in turns with its peers on the fuel cell, and prints one Markdown table.

Needs a C compiler called `cc`, and `pip install -e ".[peers]"`.
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rg_gym

try:
    import casadi
    import jax
except ImportError as error:
    raise SystemExit(f'{error}. Install the peers with: pip install -e ".[peers]"') from None

import c_search
import jax_search
import jax_vmap
import machine
import point
from air_path import PLANT, check_equations
from casadi_filter import SafetyFilter
from closed_loop import ClosedLoop, Filter, run_in_turns
from searches import Race, timed


class Effort(NamedTuple):
    rounds: int  # of the searches
    steps: int  # of each closed loop


FULL = Effort(rounds=7, steps=20_000)
QUICK = Effort(rounds=1, steps=1_000)

# Each ratio is against one of these two rows.
PAPER = f'rg_gym, `preset="paper"`, {point.THREADS} threads'
DEFAULT = "rg_gym, default governor"
UNFILTERED = "No filter"  # shows that the commands do break the limits

COLUMNS = ("Task", "Method", "Median ms (99th percentile)", "Against rg_gym", "Violations", "Error")


def paper_search(threads: int) -> Callable[[], int]:
    governor = rg_gym.ReferenceGovernor(
        PLANT,
        preset="paper",
        grid_size=point.GRID_SIZE,
        n_scenarios=point.SCENARIOS,
        horizon=point.HORIZON,
        backend="cpu",
        threads=threads,
        seed=0,
    )

    def decide() -> int:
        decision = governor.decide(point.STATE, point.PREVIOUS, point.DESIRED)
        if not decision.feasible:
            return -1
        return round(decision.kappa * (point.GRID_SIZE - 1))

    decide()  # compiles
    return decide


def default_governor() -> Filter:
    governor = rg_gym.ReferenceGovernor(PLANT, backend="cpu", seed=0)
    governor.decide(point.STATE, point.PREVIOUS, point.DESIRED)  # compiles
    return lambda state, previous, command: governor.decide(state, previous, command).reference


def race_searches(rounds: int, yardstick: Path | None, folder: Path) -> Race:
    yardsticks = {}
    if yardstick:
        yardsticks["Yardstick in C"] = c_search.build_yardstick(yardstick, folder)
    deciders = {
        'rg_gym, `preset="paper"`, 1 thread': paper_search(threads=1),
        PAPER: paper_search(point.THREADS),
        f"JAX, tuned, {point.THREADS} threads": jax_search.build(tuned=True),
        f"JAX, tuned but for the compiler's options, {point.THREADS} threads": jax_search.build(tuned=False),
        "JAX, with `vmap` and `jax.random`": jax_vmap.build(),
        "Plain C, 1 thread": c_search.build(folder),
    }
    searches = {name: timed(decide) for name, decide in deciders.items()}
    return Race(searches | yardsticks, rounds)


def figure(value: float) -> str:
    """Three digits, or more if they come before the point."""
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:#.3g}"


def search_rows(race: Race) -> list[list[str]]:
    rows = []
    for name, seconds in race.seconds.items():
        ratios = np.divide(seconds, race.seconds[PAPER])
        against = f"{figure(np.median(ratios))}×"
        if ratios.min() < ratios.max():
            against += f" ({figure(ratios.min())} to {figure(ratios.max())})"
        rows.append(["One decision", name, figure(1e3 * np.median(seconds)), against, "", ""])
    return rows


def loop_rows(loops: dict[str, ClosedLoop]) -> list[list[str]]:
    rows = []
    for name, loop in loops.items():
        median, tail = 1e3 * np.percentile(loop.seconds, (50, 99))
        ratio = np.median(loop.seconds) / np.median(loops[DEFAULT].seconds)
        times = [f"{figure(median)} ({figure(tail)})", f"{figure(ratio)}×"]
        if name == UNFILTERED:
            times = ["", ""]
        rows.append(["Closed loop", name, *times, f"{loop.violations:,}", f"{loop.tracking_error:.1f} A"])
    return rows


def markdown(rows: list[list[str]]) -> str:
    lines = [COLUMNS, ["---"] * len(COLUMNS), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def caption(race: Race, effort: Effort) -> str:
    lines = [
        machine.description(),
        f"JAX {jax.__version__}, CasADi {casadi.__version__}.",
        f"One decision: {point.SCENARIOS} scenarios of {point.HORIZON} steps. "
        f"Every search found κ = {race.winner}/{point.GRID_SIZE - 1}.",
        f"Its ratios are the median and the range over the rounds, of which there were {effort.rounds}.",
        f"Closed loop: {effort.steps:,} steps. The error is the RMS of the applied current less the command.",
    ]
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one round and a short loop, for rough figures")
    parser.add_argument("--avx2", action="store_true", help="compile rg_gym and its peers without AVX-512")
    parser.add_argument(
        "--yardstick",
        type=Path,
        metavar="PATH",
        help="also compile and time this C file: a program that takes the number of scenarios, decides "
        "the point in point.py, and prints the winning grid index and the seconds that it took",
    )
    arguments = parser.parse_args()
    if arguments.yardstick and not arguments.yardstick.is_file():
        parser.error(f"--yardstick: {arguments.yardstick} is not a file")
    if arguments.avx2:
        machine.restrict_to_avx2()
    effort = QUICK if arguments.quick else FULL

    check_equations()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        race = race_searches(effort.rounds, arguments.yardstick, folder)
        filters = {
            DEFAULT: default_governor(),
            "Predictive safety filter, CasADi and IPOPT": SafetyFilter(folder),
            UNFILTERED: lambda state, previous, command: command,
        }
        loops = run_in_turns(filters, effort.steps)
    print(markdown(search_rows(race) + loop_rows(loops)), end="\n\n")
    print(caption(race, effort))


if __name__ == "__main__":
    main()
