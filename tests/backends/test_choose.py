"""Which back end "auto" takes, and what each setting does when code does not compile."""

import importlib.metadata
import importlib.util
import json
import re

import numpy as np
import pytest
from support import FUEL_CELL, ROOT, lag, python

import rg_gym
from rg_gym import ReferenceGovernor
from rg_gym.backends import choose
from rg_gym.backends.cuda_kernel import has_driver
from rg_gym.checks import GovernorWarning
from rg_gym.codegen import cache
from rg_gym.governor.governor import engine_of

pytestmark = pytest.mark.filterwarnings("error")
NOISY = lag(disturbance=rg_gym.Uniform([0.05]))


@pytest.mark.skipif(has_driver(), reason="this machine has a GPU driver")
def test_asking_for_cuda_without_it_is_an_error(monkeypatch):
    with pytest.raises(RuntimeError, match=r"(no NVIDIA driver|not installed).*pip install"):
        ReferenceGovernor(NOISY, backend="cuda")
    assert ReferenceGovernor(NOISY, preset="paper").backend == "cpu"
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(RuntimeError, match=r"numba-cuda is not installed.*cuda13"):
        ReferenceGovernor(NOISY, backend="cuda")


@pytest.mark.parametrize(
    ("settings", "n_envs", "expected"),
    [
        ({}, 1, "cpu"),
        ({"preset": "paper"}, 1, "cuda"),
        ({"preset": "paper", "backend": "cpu"}, 1, "cpu"),
        ({"preset": "paper", "precision": "float64"}, 1, "cpu"),
        ({"preset": "paper", "horizon": 20}, 1, "cpu"),
        ({"preset": "paper", "n_scenarios": 512, "horizon": 8192}, 1, "cpu"),
        ({"preset": "paper", "n_scenarios": 512}, 16, "cuda"),
    ],
)
def test_auto_takes_a_gpu_only_where_it_should_win(driver, caplog, settings, n_envs, expected):
    engine = engine_of(ReferenceGovernor(NOISY, **settings)).for_envs(n_envs)
    ReferenceGovernor(NOISY, backend="cuda")
    assert not driver.calls  # construction does not start CUDA
    with caplog.at_level("INFO", "rg_gym"):
        assert engine.backend == expected
    assert (f"chose {expected}" in caplog.text) == ("backend" not in settings)
    assert bool(driver.calls) == (expected == "cuda")


def test_auto_is_silent_where_the_driver_has_no_gpu(driver):
    driver.failures["cuInit"] = "NO_DEVICE"
    assert ReferenceGovernor(NOISY, preset="paper").backend == "cpu"
    with pytest.raises(RuntimeError, match=r"no GPU could be opened.*NO_DEVICE"):
        ReferenceGovernor(NOISY, backend="cuda").decide([0.0], 0.0, 0.5)


def test_the_core_imports_nothing_optional():
    code = f"""
        import json, sys, gymnasium as gym, rg_gym
        env = rg_gym.wrappers.GovernAction(gym.make({FUEL_CELL!r}))
        env.reset()
        env.step([1.0])
        print(json.dumps(list(sys.modules)))
    """
    optional = {"torch", "stable_baselines3", "numba.cuda", "cuda.bindings", "dask", "matplotlib"}
    assert not optional & set(json.loads(python(code)))


def refuse(*args, **options):
    raise AttributeError("internals have changed\nand pages more")


def check_message(message):
    for name, (first, last) in choose.TESTED_VERSIONS.items():
        assert f"{name} {importlib.metadata.version(name)}" in message
        assert f"{name} {first} to {last}" in message
    assert "AttributeError: internals have changed" in message
    assert "pages more" not in message


@pytest.mark.parametrize("first_use", ["decide", "feasibility", "backend"])
@pytest.mark.parametrize("broken", ["codegen.runtime.address_of", "codegen.cache.load"])
def test_code_that_does_not_compile(monkeypatch, broken, first_use):

    auto, cpu, exact = (ReferenceGovernor(NOISY, backend=name, seed=0) for name in ("auto", "cpu", "numpy"))
    monkeypatch.setattr(f"rg_gym.{broken}", refuse)
    if broken.endswith("address_of"):
        monkeypatch.setattr("rg_gym.backends.cpu.address_of", refuse)

    def use(governor):
        return governor.backend if first_use == "backend" else getattr(governor, first_use)([0.5], 0.5, 2.0)

    with pytest.warns(GovernorWarning, match='"auto" takes NumPy') as caught:
        np.testing.assert_equal(use(auto), use(exact))
    assert len(caught) == 1
    check_message(str(caught[0].message))
    assert auto.backend == "numpy"
    assert auto.decide([0.5], 0.5, 2.0) == exact.decide([0.5], 0.5, 2.0)  # with no second warning
    with pytest.raises(RuntimeError, match=r'"cpu" cannot run.*backend="numpy"') as raised:
        cpu.decide([0.5], 0.5, 2.0)
    check_message(str(raised.value))


def test_a_decision_where_nothing_compiles(monkeypatch, tmp_path):
    """The plant's analysis, its rounding guards and the check of its horizon use compiled code too."""

    def no_llvm(*args):
        raise RuntimeError("no target for this CPU")

    def decision(backend):
        plant = lag(disturbance=rg_gym.Uniform([0.0234]))
        return ReferenceGovernor(plant, backend=backend, seed=0).decide([0.5], 0.5, 2.0)

    monkeypatch.setenv("RG_GYM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "load", no_llvm)
    monkeypatch.setattr("rg_gym.codegen.interpreter._compile", no_llvm)  # which remembers what it has loaded
    with pytest.warns(GovernorWarning, match='"auto" takes NumPy.*no target for this CPU'):
        assert decision("auto") == decision("numpy")
    with pytest.raises(RuntimeError, match=r'"cpu" cannot run.*no target for this CPU.*Installed are numba \d'):
        decision("cpu")


def test_the_tested_versions_are_those_that_pip_may_install():
    text = (ROOT / "pyproject.toml").read_text("utf-8")
    for name, (first, last) in choose.TESTED_VERSIONS.items():
        lowest, cap = re.search(rf'"{name}>=([\d.]+),<0\.(\d+)"', text).groups()
        assert (first, last) == (lowest, f"0.{int(cap) - 1}")
