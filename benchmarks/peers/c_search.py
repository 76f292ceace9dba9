"""Compiles `search.c`, or another C program of the same search, for this processor."""

from __future__ import annotations

import ctypes
import subprocess
from collections.abc import Callable
from pathlib import Path

import machine
import numpy as np
import point
from air_path import PLANT
from searches import Search, Timed

SOURCE = Path(__file__).with_name("search.c")
COMPILER = ("cc", "-O3", f"-march={machine.c_architecture()}")


def build(folder: Path) -> Callable[[], int]:
    """A call that decides the benchmark point on fresh scenarios."""
    library = folder / "search.so"
    subprocess.run([*COMPILER, "-shared", "-fPIC", SOURCE, "-o", library, "-lm"], check=True)
    search = ctypes.CDLL(str(library)).search
    generator = np.random.default_rng(0)
    state = np.array(point.STATE, np.float32)
    steady_range = np.array(PLANT.steady_range, np.float32)

    def decide() -> int:
        seeds = generator.integers(2**32, size=point.SCENARIOS, dtype=np.uint32)
        return search(
            state.ctypes,
            ctypes.c_float(point.PREVIOUS),
            ctypes.c_float(point.DESIRED),
            steady_range.ctypes,
            point.GRID_SIZE,
            point.HORIZON,
            point.SCENARIOS,
            seeds.ctypes,
        )

    return decide


def build_yardstick(source: Path, folder: Path) -> Search:
    """A call that runs a program which times itself, so that starting it does not count."""
    program = folder / "yardstick"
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
