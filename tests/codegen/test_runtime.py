"""How many threads a governor takes when it is not told."""

import os

import pytest

from rg_gym.backends.cpu import useful_threads
from rg_gym.codegen.runtime import THREAD_LIMITS, default_threads
from rg_gym.plants import fuel_cell


@pytest.fixture(autouse=True)
def eight_free_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    for name in THREAD_LIMITS:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize("name", ["SLURM_CPUS_PER_TASK", "NSLOTS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
@pytest.mark.parametrize(
    ("value", "threads"),
    [("1", 1), (" 3 ", 3), ("4,2", 4), ("64", 8), ("", 8), ("0", 8), ("-2", 8), ("auto", 8), ("1.5", 8)],
)
def test_a_variable_limits_the_default(monkeypatch, name, value, threads):
    monkeypatch.setenv(name, value)
    assert default_threads() == threads


def test_the_least_limit_holds_unless_threads_are_asked_for(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert useful_threads(fuel_cell()._model, 10**9, None) == 2
    assert useful_threads(fuel_cell()._model, 10**9, 6) == 6
