"""The paper's experiment: the time for one decision, against the number of scenarios."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..backends.cpu.threads import default_threads
from ..backends.cuda.device import missing_for_cuda, simulating
from ..definition.plant import analysis_of
from ..governor.governor import ReferenceGovernor, engine_of
from ..plants import fuel_cell
from .direct import DirectBackend
from .timing import time_in_turns

# The authors' starting state, the previous current and the desired one.
BENCHMARK_POINT = ((208310.0, 8420.0, 223399.0, -0.0155), 160.0, 220.0)
_SAMPLES_FOR_P99 = 20


def paper_governor(n_scenarios: int, **settings: Any) -> ReferenceGovernor:
    return ReferenceGovernor(
        fuel_cell(), preset="paper", n_scenarios=n_scenarios, seed=0, **{"backend": "cpu"} | settings
    )


def _methods(count: int, direct: bool) -> dict[str, ReferenceGovernor]:
    teams = {"1 thread": 1} | ({f"{default_threads()} threads": default_threads()} if default_threads() > 1 else {})
    methods = {}
    for team, size in teams.items() if direct else ():
        governor = methods[f"direct, {team}"] = paper_governor(count)
        engine_of(governor).chosen = ("direct", DirectBackend(analysis_of(governor.plant), size))
    methods["bisection, 1 thread"] = paper_governor(count, method="bisection", threads=1)
    methods |= {f"cpu, {team}": paper_governor(count, threads=size) for team, size in teams.items()}
    if not simulating() and not missing_for_cuda(initialise=True):
        methods["cuda"] = paper_governor(count, backend="cuda")
    return methods


def _decide(governor: ReferenceGovernor, kappas: list[float]) -> None:
    kappas.append(governor.decide(*BENCHMARK_POINT).kappa)


def sweep(counts: Sequence[int], seconds: float, direct_up_to: int) -> list[dict[str, Any]]:
    rows = []
    for count in tqdm(counts, "decisions"):
        methods = _methods(count, count <= direct_up_to)
        kappas: dict[str, list[float]] = {name: [] for name in methods}
        for governor in methods.values():  # compile first, on a call that leaves the scenarios' stream where it is
            copy.copy(governor).decide(BENCHMARK_POINT[0], 160.0, 160.0)
        times = time_in_turns(
            {name: functools.partial(_decide, methods[name], kappas[name]) for name in methods}, seconds
        )

        # From one seed, every method sees the same scenarios at its first decision.
        first = {name: found[0] for name, found in kappas.items() if methods[name].settings.method == "grid"}
        if len(set(first.values())) > 1:
            raise RuntimeError(f"The grid methods disagree on kappa at {count} scenarios: {first}. Please report this.")
        for name, each in times.items():
            median, p99 = (1e3 * np.percentile(each, (50, 99))).tolist()
            row = {"method": name, "scenarios": count, "kappa": kappas[name][0], "samples": len(each)}
            rows.append(row | {"median_ms": median, "p99_ms": p99 if len(each) >= _SAMPLES_FOR_P99 else None})
    return rows
