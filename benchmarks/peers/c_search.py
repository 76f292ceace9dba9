"""Compiles the searches in C for this processor, and shares their scenarios out between threads."""

from __future__ import annotations

import ctypes
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import machine
import numpy as np
import point
from air_path import PLANT
from searches import Search, Timed

PLAIN = Path(__file__).with_name("search.c")
TUNED = Path(__file__).with_name("tuned_search.c")
SEED_WORDS = 4  # for each scenario
COMPILER = ("cc", "-O3", f"-march={machine.c_architecture()}")


def build(source: Path, threads: int, folder: Path) -> Callable[[], int]:
    """A call that decides the benchmark point on fresh scenarios."""
    library = folder / f"{source.stem}.so"
    if not library.exists():
        subprocess.run([*COMPILER, "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    search = ctypes.CDLL(str(library)).search  # which lets go of the GIL
    generator = np.random.default_rng(0)
    state = np.array(point.STATE, np.float32)
    steady_range = np.array(PLANT.steady_range, np.float32)
    helpers = ThreadPoolExecutor(max(threads - 1, 1))

    def highest_passing(top: int, seeds: np.ndarray) -> int:
        return search(
            state.ctypes,
            ctypes.c_float(point.PREVIOUS),
            ctypes.c_float(point.DESIRED),
            steady_range.ctypes,
            point.GRID_SIZE,
            top,
            point.HORIZON,
            len(seeds),
            seeds.ctypes,
        )

    def decide() -> int:
        seeds = generator.integers(2**32, size=(point.SCENARIOS, SEED_WORDS), dtype=np.uint32)
        own, *others = np.array_split(seeds, threads)
        top = point.GRID_SIZE - 1
        while True:  # nearly always once, since the shares of the scenarios seldom disagree
            futures = [helpers.submit(highest_passing, top, share) for share in others]
            found = {highest_passing(top, own), *(future.result() for future in futures)}
            top = min(found)
            if len(found) == 1:
                return top

    return decide


def build_yardstick(source: Path, folder: Path) -> Search:
    """A call that runs a program which times itself, so that starting it does not count."""
    program = folder / f"yardstick_{source.stem}"
    if subprocess.run([*COMPILER, source.resolve(), "-o", program, "-lm"]).returncode:
        raise SystemExit(f"--yardstick: {source} does not compile as a C program.")

    def run() -> Timed:
        output = subprocess.check_output([program, str(point.SCENARIOS)], text=True)
        try:
            winner, seconds = output.split()
            return Timed(int(winner), float(seconds))
        except ValueError:
            raise SystemExit(
                f"--yardstick: {source} must print the winning grid index and its seconds, but printed {output!r}."
            ) from None

    return run
