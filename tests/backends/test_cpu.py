"""The compiled CPU path against the float64 statement of the algorithm."""

import platform
import re
import tracemalloc

import numpy as np
import pytest
from support import NOISE, X0, lag, pendulum, python, transients

import rg_gym
from rg_gym import ReferenceGovernor
from rg_gym.backends import cpu as cpu
from rg_gym.backends.interface import KernelVariant
from rg_gym.backends.prediction import rounding_guards
from rg_gym.codegen import cache
from rg_gym.plants import fuel_cell, stirred_tank, two_tanks
from rg_gym.tracing.symbols import TRANSCENDENTAL

x86_only = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")


def least_margins(plant, state, references, scenarios):
    """The prediction, written from the paper with the plant's public methods alone: (reference, scenario, limit)."""
    x, v = np.tile(state, (len(references), len(scenarios), 1)), references[:, None, None]
    least = np.stack(list(plant.margins(x, v).values()), axis=-1)
    for disturbance in scenarios.transpose(1, 0, 2):
        x = plant.step(x, v) + disturbance
        least = np.minimum(least, np.stack(list(plant.margins(x, v).values()), axis=-1))
    return least


@pytest.mark.parametrize("count", [1, 16, 33, 100])
def test_explicit_scenarios_give_the_table_of_the_paper(count, decides=True):
    plant, generator, mixed = fuel_cell(), np.random.default_rng(count), 0
    fast, exact = (ReferenceGovernor(plant, preset="paper", horizon=48, backend=name) for name in ("cpu", "numpy"))
    for state, previous, desired in transients(plant, 8, count):
        scenarios = generator.uniform(-NOISE, NOISE, (count, 48, 4))
        references = np.linspace(previous, desired, 32)
        margins = least_margins(plant, state, references, scenarios)
        truth = (margins >= 0).all(axis=-1) & (references >= plant.steady_range[0])[:, None]
        clear = ~(np.abs(margins) < 2 * rounding_guards(plant._analysis, "float32")).any(axis=-1)
        table = fast.feasibility(state, previous, desired, scenarios=scenarios)
        assert (exact.feasibility(state, previous, desired, scenarios=scenarios) == truth).all()
        assert (table == truth)[clear].all()
        assert not (table & ~truth).any()  # rounding errs on the safe side
        if decides and (table == truth).all():
            first, second = (each.decide(state, previous, desired, scenarios=scenarios) for each in (fast, exact))
            assert first == second
        mixed += truth.any() and not truth.all()
    assert mixed >= 3


@pytest.mark.parametrize("plant", [fuel_cell, stirred_tank, two_tanks])
@pytest.mark.parametrize("count", [5, 150])
def test_early_exit_equals_a_scan_of_the_whole_table(plant, count):
    governor = ReferenceGovernor(plant(), preset="paper", n_scenarios=count, horizon=128, seed=1)
    for case in transients(plant(), 16, 2):
        passing = np.flatnonzero(governor.feasibility(*case).all(axis=1))
        decision = governor.decide(*case)
        assert (decision.feasible, decision.kappa) == (passing.size > 0, passing.max(initial=0) / 31)


def uncertain_pendulum(disturbance):
    return pendulum(
        dynamics=lambda x, v, p: [x[1], p["k"] * (v[0] - np.sin(x[0])) - 0.8 * x[1]],
        outputs=lambda x, v, p: {"angle": x[0]},
        parameters={"k": 4.0},
        uncertainty={"k": rg_gym.Uniform(0.4)},
        state_error=rg_gym.Gaussian([0.01, 0.01]),
        disturbance=disturbance,
        horizon=40,
    )


PLANTS = {
    "fuel cell": fuel_cell,
    "two tanks": two_tanks,
    "gaussian": lambda: uncertain_pendulum(rg_gym.Gaussian([0.0, 0.02])),
    "recorded": lambda: uncertain_pendulum(rg_gym.Recorded(np.random.default_rng(0).normal(0, 0.01, (77, 2)))),
}


@pytest.mark.parametrize("method", ["grid", "bisection"])
@pytest.mark.parametrize("name", PLANTS)
def test_from_one_seed_the_float64_kernel_decides_as_numpy_does(name, method):
    plant, settings = PLANTS[name](), {"seed": 3, "n_scenarios": 21, "horizon": 32, "vertex_steps": 2, "method": method}
    fast = ReferenceGovernor(plant, backend="cpu", precision="float64", **settings)
    exact = ReferenceGovernor(plant, backend="numpy", **settings)
    for state, previous, desired in transients(plant, 3 if name == "fuel cell" else 6, 4):
        for start in (previous, desired):  # the second often needs recovery
            assert (fast.feasibility(state, start, previous) == exact.feasibility(state, start, previous)).all()
            np.testing.assert_equal(
                tuple(fast.decide(state, start, desired)), tuple(exact.decide(state, start, desired))
            )


@pytest.mark.parametrize("name", PLANTS)
def test_float32_draws_the_same_scenarios_and_never_passes_more(name):
    plant, differing = PLANTS[name](), []
    fast, exact = (ReferenceGovernor(plant, backend=each, seed=5, horizon=40) for each in ("cpu", "numpy"))
    for case in transients(plant, 10, 6):
        table, truth = fast.feasibility(*case), exact.feasibility(*case)
        assert not (table & ~truth).any()
        differing.append(np.mean(table != truth))
    assert np.mean(differing) < 0.001


def test_the_thread_count_changes_no_decision(monkeypatch):
    monkeypatch.setattr(cpu, "_WORTH_A_THREAD", 1)
    cases = [case for x, v, r in transients(fuel_cell(), 25, 7) for case in ((x, v, r), (x, r, r))]
    runs = []
    for threads in (1, 2, 5):
        governor = ReferenceGovernor(fuel_cell(), n_scenarios=700, seed=0, threads=threads)
        runs.append([(governor.feasibility(*case).tobytes(), governor.decide(*case)) for case in cases])
    assert runs[0] == runs[1] == runs[2]
    assert {(decision.feasible, decision.recovered) for _, decision in runs[0]} >= {(True, False), (False, True)}


@pytest.mark.parametrize(("backend", "precision"), [("cpu", "float32"), ("cpu", "float64"), ("numpy", "float64")])
def test_what_cannot_be_computed_is_never_safe(backend, precision):
    governor = ReferenceGovernor(fuel_cell(), backend=backend, precision=precision, n_scenarios=4, horizon=16)
    for index, value in [(0, 0.0), (1, 0.0), (2, 0.0), (2, -1e5), (1, 1e300), (3, 1e300)]:
        state = np.where(np.arange(4) == index, value, X0)
        assert not governor.feasibility(state, 200.0, 205.0).any()
        decision = governor.decide(state, 200.0, 205.0)
        assert (decision.feasible, decision.recovered) == (False, False)
        assert 139 < decision.reference <= 300
    assert not governor.feasibility(X0, 0.0, 0.0).any()
    with pytest.raises(ValueError, match="state must be finite"):
        governor.decide(X0 * np.nan, 200.0, 205.0)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_nan_in_a_state_that_no_limit_reads_is_a_violation(backend):
    plant = lag(step=lambda x, v: [0.5 * (x[0] + v[0]), np.sqrt(2 + x[1])], nominal_state=[0, 2])
    assert ReferenceGovernor(plant, backend=backend).decide([0.0, 1.0], 0.0, 0.1).feasible
    assert not ReferenceGovernor(plant, backend=backend).decide([0.0, -3.0], 0.0, 0.1).feasible


def test_a_violation_finer_than_float32_is_seen():
    governor = ReferenceGovernor(lag(), backend="cpu")
    assert not governor.decide([1 + 1e-12], 0.0, 0.0).feasible
    assert governor.decide([1 - 1e-5], 0.0, 0.0).feasible


def test_memory_does_not_grow_with_scenarios_times_horizon():
    governor = ReferenceGovernor(fuel_cell(), preset="paper", n_scenarios=40_000, backend="cpu")
    governor.decide(X0, 160.0, 220.0)
    tracemalloc.start()
    governor.decide(X0, 160.0, 220.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000  # less than a byte for each scenario


def every_function():
    def outputs(x, v):
        s = 0.5 + 0.1 * x[0]
        terms = [getattr(np, name)(s + (name == "arccosh")) for name in TRANSCENDENTAL]
        terms += [s**s, s**0.3, np.sqrt(s), np.arctan2(s, v[0] + 3), np.sign(s), np.interp(s, [0, 0.4, 1], [0, 1, 0])]
        return {"level": 0.01 * sum(terms) + np.clip(x[0], -2, 2)}

    return lag(outputs=outputs, disturbance=rg_gym.Gaussian([0.01]))


def assert_vectorised(register):
    for analysis in (fuel_cell()._analysis, every_function()._analysis):
        text = cache.assembly(
            cpu.scenario_source(
                analysis, "float32", KernelVariant(), cpu.scenario_shape(analysis.model, "float32", 1024)
            )
        )
        assert len(re.findall(rf"(?:madd\d*|mul)ps\s.*{register}", text)) > 100
        assert not re.findall(r"\bcall|(?:madd\d*|mul|div|add)(?:s[sd]|pd)\s", text)


@x86_only
def test_the_kernel_is_vector_code_with_no_calls():
    if cache.vector_bytes() < 32:
        pytest.skip("needs AVX")
    assert_vectorised("zmm" if cache.vector_bytes() == 64 else "ymm")


@x86_only
@pytest.mark.parametrize(("name", "width"), [("haswell", 32), ("generic", 16)])
@pytest.mark.slow
def test_other_processors(name, width):
    """The kernels alone. The search has no vectors, and takes long to compile."""
    if cache.vector_bytes() < width:
        pytest.skip("this processor cannot run that code")
    code = f"""
        import runpy
        tests = runpy.run_path({__file__!r})
        tests["test_explicit_scenarios_give_the_table_of_the_paper"](33, decides=False)
        tests["test_float32_draws_the_same_scenarios_and_never_passes_more"]("gaussian")
        if {width} == 32:
            tests["assert_vectorised"]("ymm")
        print(tests["cache"].vector_bytes())
    """
    assert python(code, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES="") == str(width)
