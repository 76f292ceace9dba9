"""Times rg_gym in turns with its peers on the fuel cell, and prints one Markdown table.

Each peer is compared with rg_gym on the same number of threads. They need a C compiler called `cc`, and all but those
in C need `pip install -e ".[peers]"`.
"""

from __future__ import annotations

import argparse
import importlib.metadata
import importlib.util
import os
import tempfile
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import c_search
import machine
import numpy as np
import point
from air_path import PLANT, check_equations
from closed_loop import ClosedLoop, Filter, run_in_turns
from searches import Entry, Race, timed

import rg_gym


class Effort(NamedTuple):
    rounds: int  # of the searches
    steps: int  # of each closed loop


FULL = Effort(rounds=5, steps=20_000)
QUICK = Effort(rounds=1, steps=1_000)

PEERS = ("tuned-c", "plain-c", "jax", "casadi")
PACKAGES = {"jax": "JAX", "casadi": "CasADi"}  # the peers that need one

# Each ratio is against one of these two methods.
PAPER = 'rg_gym, `preset="paper"`'
DEFAULT = "rg_gym, default governor"
UNFILTERED = "No filter"  # shows that the commands do break the limits

COLUMNS = ("Task", "Method", "Threads", "Median ms (99th percentile)", "Against rg_gym", "Violations", "Error")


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
    governor = rg_gym.ReferenceGovernor(PLANT, backend="cpu", threads=1, seed=0)
    governor.decide(point.STATE, point.PREVIOUS, point.DESIRED)  # compiles
    return lambda state, previous, command: governor.decide(state, previous, command).reference


def race_searches(peers: Collection[str], rounds: int, yardsticks: Sequence[Path], folder: Path) -> Race:
    deciders = {}
    for threads in (1, point.THREADS):
        deciders[Entry(PAPER, threads)] = paper_search(threads)
        if "tuned-c" in peers:
            deciders[Entry("C, tuned by hand", threads)] = c_search.build(c_search.TUNED, threads, folder)
        if "plain-c" in peers:
            deciders[Entry("Plain C", threads)] = c_search.build(c_search.PLAIN, threads, folder)
    if "jax" in peers:
        import jax_search
        import jax_vmap

        deciders[Entry("JAX, tuned", point.THREADS)] = jax_search.build(tuned=True)
        deciders[Entry("JAX, tuned but for the compiler's options", point.THREADS)] = jax_search.build(tuned=False)
        cores = os.cpu_count() or 1  # XLA may use them all
        if Entry(PAPER, cores) not in deciders:
            deciders[Entry(PAPER, cores)] = paper_search(cores)
        deciders[Entry("JAX, with `vmap` and `jax.random`", cores)] = jax_vmap.build()
    searches = {entry: timed(decide) for entry, decide in deciders.items()}
    searches |= {Entry(source.name, 1): c_search.build_yardstick(source, folder) for source in yardsticks}
    return Race(dict(sorted(searches.items(), key=lambda item: item[0].threads)), rounds)


def run_closed_loops(steps: int, folder: Path) -> dict[str, ClosedLoop]:
    from casadi_filter import SafetyFilter

    filters = {
        DEFAULT: default_governor(),
        "Predictive safety filter, CasADi and IPOPT": SafetyFilter(folder),
        UNFILTERED: lambda state, previous, command: command,
    }
    return run_in_turns(filters, steps)


def figure(value: float) -> str:
    """Three digits, or more if they come before the point."""
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:#.3g}"


def search_rows(race: Race) -> list[list[str]]:
    rows = []
    for (method, threads), seconds in race.seconds.items():
        ratios = np.divide(seconds, race.seconds[Entry(PAPER, threads)])
        against = f"{figure(np.median(ratios))}×"
        if ratios.min() < ratios.max():
            against += f" ({figure(ratios.min())} to {figure(ratios.max())})"
        rows.append(["One decision", method, str(threads), figure(1e3 * np.median(seconds)), against, "", ""])
    return rows


def loop_rows(loops: dict[str, ClosedLoop]) -> list[list[str]]:
    rows = []
    for name, loop in loops.items():
        median, tail = 1e3 * np.percentile(loop.seconds, (50, 99))
        ratio = np.median(loop.seconds) / np.median(loops[DEFAULT].seconds)
        times = [f"{figure(median)} ({figure(tail)})", f"{figure(ratio)}×"]
        if name == UNFILTERED:
            times = ["", ""]
        rows.append(["Closed loop", name, "1", *times, f"{loop.violations:,}", f"{loop.tracking_error:.1f} A"])
    return rows


def markdown(rows: list[list[str]]) -> str:
    lines = [COLUMNS, ["---"] * len(COLUMNS), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def caption(race: Race, effort: Effort, peers: Collection[str]) -> str:
    lines = [
        machine.description(),
        *(f"{name} {importlib.metadata.version(peer)}." for peer, name in PACKAGES.items() if peer in peers),
        f"One decision: {point.SCENARIOS} scenarios of {point.HORIZON} steps. "
        f"Every search found κ = {race.winner}/{point.GRID_SIZE - 1}.",
        f"Its ratios are the median and the range over the rounds, of which there were {effort.rounds}.",
        "Each is against rg_gym on the same number of threads.",
    ]
    if "casadi" in peers:
        lines.append(
            f"Closed loop: {effort.steps:,} steps. The error is the RMS of the applied current less the command."
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS, help="those to run (default: all)")
    parser.add_argument("--quick", action="store_true", help="one round and a short loop, for rough figures")
    parser.add_argument("--avx2", action="store_true", help="compile rg_gym and its peers without AVX-512")
    parser.add_argument(
        "--yardstick",
        type=Path,
        action="append",
        default=[],
        metavar="PATH",
        help="also compile and time this C file: a program on one thread that takes the number of scenarios, decides "
        "the point in point.py, and prints the winning grid index and the seconds that it took",
    )
    arguments = parser.parse_args()
    for source in arguments.yardstick:
        if not source.is_file():
            parser.error(f"--yardstick: {source} is not a file")
    for peer in PACKAGES:
        if peer in arguments.peers and importlib.util.find_spec(peer) is None:
            parser.error(f'{peer} is not installed. Leave it out of --peers, or run: pip install -e ".[peers]"')
    if arguments.avx2:
        machine.restrict_to_avx2()
    effort = QUICK if arguments.quick else FULL

    check_equations()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        race = race_searches(arguments.peers, effort.rounds, arguments.yardstick, folder)
        loops = run_closed_loops(effort.steps, folder) if "casadi" in arguments.peers else {}
    print(markdown(search_rows(race) + loop_rows(loops)), end="\n\n")
    print(caption(race, effort, arguments.peers))


if __name__ == "__main__":
    main()
