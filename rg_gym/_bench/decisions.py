"""The paper's experiment: the time for one decision, against the number of scenarios."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
from tqdm.auto import tqdm

from ..backends.cpu.threads import default_threads
from ..backends.cuda.device import missing_for_cuda, simulating
from ..checks import Array
from ..governor.governor import ReferenceGovernor
from ..plants import fuel_cell
from .direct import DirectSearch
from .timing import time_in_turns


class Point(NamedTuple):
    """The arguments of a decision."""

    state: tuple[float, ...]
    previous: float
    desired: float


# The authors' starting state, and their step in the current.
BENCHMARK_POINT = Point(state=(208310.0, 8420.0, 223399.0, -0.0155), previous=160.0, desired=220.0)
SAMPLES_FOR_P99 = 20  # with fewer, the percentile says little
_SEED = 0


class Timing(TypedDict):
    """One method at one number of scenarios, as it stands in bench.json."""

    method: str
    scenarios: int
    kappa: float
    samples: int
    median_ms: float
    p99_ms: float | None


class _Method(NamedTuple):
    decide: Callable[[], float]  # at the benchmark point, giving κ
    on_grid: bool  # whether it searches the paper's grid


def paper_governor(n_scenarios: int, **settings: Any) -> ReferenceGovernor:
    """The paper's governor for the fuel cell, on the CPU unless the settings say otherwise."""
    settings.setdefault("backend", "cpu")
    return ReferenceGovernor(fuel_cell(), preset="paper", n_scenarios=n_scenarios, seed=_SEED, **settings)


def sweep(counts: Sequence[int], seconds: float, direct_up_to: int) -> list[Timing]:
    """Time every method for about `seconds` at each number of scenarios."""
    timings = []
    for count in tqdm(counts, "decisions"):
        methods = _methods(count, with_direct=count <= direct_up_to)
        kappas = _first_kappas(methods, count)  # also compiles, which is not to be timed
        calls = {name: method.decide for name, method in methods.items()}
        for name, times in time_in_turns(calls, seconds).items():
            timings.append(_timing(name, count, kappas[name], times))
    return timings


def _methods(count: int, with_direct: bool) -> dict[str, _Method]:
    teams = {"1 thread": 1}
    cores = default_threads()
    if cores > 1:
        teams[f"{cores} threads"] = cores

    methods = {}
    if with_direct:
        for team, threads in teams.items():
            methods[f"direct, {team}"] = _direct(count, threads)
    methods["bisection, 1 thread"] = _governed(count, method="bisection", threads=1)
    for team, threads in teams.items():
        methods[f"cpu, {team}"] = _governed(count, threads=threads)
    if not simulating() and not missing_for_cuda(initialise=True):
        methods["cuda"] = _governed(count, backend="cuda")
    return methods


def _direct(count: int, threads: int) -> _Method:
    search = DirectSearch(paper_governor(count), _SEED, threads)
    return _Method(lambda: search.kappa(*BENCHMARK_POINT), on_grid=True)


def _governed(count: int, **settings: object) -> _Method:
    governor = paper_governor(count, **settings)
    on_grid = governor.settings.method == "grid"
    return _Method(lambda: governor.decide(*BENCHMARK_POINT).kappa, on_grid)


def _first_kappas(methods: Mapping[str, _Method], count: int) -> dict[str, float]:
    """From one seed all methods first see the same scenarios, so those on the grid must agree."""
    kappas = {name: method.decide() for name, method in methods.items()}
    on_grid = {name: kappas[name] for name, method in methods.items() if method.on_grid}
    if len(set(on_grid.values())) > 1:
        raise RuntimeError(
            f"The grid methods disagree on kappa at {count} scenarios: {on_grid}. Please report this.",
        )
    return kappas


def _timing(method: str, count: int, kappa: float, times: Array) -> Timing:
    median_ms, p99_ms = (1e3 * np.percentile(times, (50, 99))).tolist()
    return Timing(
        method=method,
        scenarios=count,
        kappa=kappa,
        samples=len(times),
        median_ms=median_ms,
        p99_ms=p99_ms if len(times) >= SAMPLES_FOR_P99 else None,
    )
