"""All that can be shown of the CUDA back end without a GPU, and the same checks for a machine that has one."""

import importlib.util
import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, X0, capped, lag, pendulum, python, random_actions, tank, trace, transients

import rg_gym
from rg_gym import ReferenceGovernor
from rg_gym.backends import choose
from rg_gym.backends import cuda_kernel as cuda_device
from rg_gym.backends.cuda_kernel import _TEMPLATES, kernel_function, kernel_source, signature
from rg_gym.backends.interface import KernelVariant
from rg_gym.plants import fuel_cell, two_tanks

needs_package = pytest.mark.skipif(importlib.util.find_spec("numba_cuda") is None, reason="needs numba-cuda")
NO_DRIVER = cuda_device.missing_for_cuda(initialise=False) is not None


def explicit_scenarios(scale):
    for plant, noise in ((fuel_cell(), [50, 10, 50, 0]), (pendulum(), [0.01, 0.05])):
        settings = {"preset": "paper", "grid_size": 7, "horizon": 6 * scale}
        ours, exact = (ReferenceGovernor(plant, backend=name, **settings) for name in ("cuda", "numpy"))
        tables = []
        for count, case in zip((1, 5, 23), transients(plant, 3, 0), strict=True):
            scenarios = np.random.default_rng(count).uniform(-1, 1, (count, 6 * scale, len(noise))) * noise
            tables.append(exact.feasibility(*case, scenarios=scenarios))
            assert (ours.feasibility(*case, scenarios=scenarios) == tables[-1]).all()
            assert ours.decide(*case, scenarios=scenarios) == exact.decide(*case, scenarios=scenarios)
        assert 0 < np.hstack(tables).mean() < 1


def same_seed(scale):
    noisy = pendulum(disturbance=rg_gym.Gaussian([0.01, 0.05]), state_error=rg_gym.Recorded([[0, 0], [0.01, -0.02]]))
    for plant, settings in (
        (fuel_cell(), {"refinements": 2}),
        (two_tanks(), {"method": "bisection", "iterations": 3, "vertex_steps": 2}),
        (noisy, {"precision": "float64", "vertex_steps": 0}),
        (noisy, {}),
        (noisy, {"method": "bisection", "iterations": 4, "reserve": 0}),
        (pendulum(substeps=3, between_samples=True), {"reserve": 0}),
    ):
        settings |= {"grid_size": 4, "horizon": 4 * scale, "n_scenarios": 3 * scale**2, "seed": 1}
        ours, cpu = (ReferenceGovernor(plant, backend=name, **settings) for name in ("cuda", "cpu"))
        for case in transients(plant, 2 * scale, 1):
            assert (ours.feasibility(*case) == cpu.feasibility(*case)).all()
            np.testing.assert_equal(tuple(ours.decide(*case)), tuple(cpu.decide(*case)))


def same_random_numbers(scale):
    """Each scenario passes or fails on its own draws alone, so equal tables mean equal words, wrap-around included."""
    plant = lag(step=lambda x, v: [0.01 * x[0] + 0.01 * v[0]], disturbance=rg_gym.Uniform([1.2]))
    settings = {"preset": "paper", "grid_size": 2, "horizon": 4, "n_scenarios": 130 * scale, "seed": 2}
    tables = [ReferenceGovernor(plant, backend=name, **settings).feasibility([0], 0, 1) for name in ("cuda", "numpy")]
    assert 0.3 < tables[0].mean() < 0.7
    assert (tables[0] == tables[1]).all()


def recovery(scale):
    plant, outcomes = lag(outputs=lambda x, v: {"level": 2 * v[0] - x[0]}, disturbance=rg_gym.Uniform([0.01])), []
    settings = {"grid_size": 3, "horizon": 3 * scale, "n_scenarios": scale, "seed": 0}
    for state in (0.0, 50.0):
        ours, cpu = (ReferenceGovernor(plant, backend=name, **settings) for name in ("cuda", "cpu"))
        outcomes.append(ours.decide([state], 0.52, 0.9))
        assert outcomes[-1] == cpu.decide([state], 0.52, 0.9)
    assert [outcome[2:] for outcome in outcomes] == [(False, True), (False, False)]


def undefined_states(scale):
    governor = ReferenceGovernor(fuel_cell(), backend="cuda", grid_size=2, horizon=2 * scale, n_scenarios=2)
    for index in range(3):
        assert not governor.feasibility(X0 * (np.arange(4) != index), 200.0, 205.0).any()
    assert not governor.feasibility(X0, 0.0, 0.0).any()


def a_batch_in_one_launch(scale):
    from rg_gym.backends.cuda import Launcher

    traces, launches, launch = [], [], Launcher._launch
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Launcher, "_launch", lambda *args, **options: launches.append(1) or launch(*args, **options))
        for backend in ("cuda", "cpu"):
            settings = {"backend": backend, "grid_size": 4, "horizon": 3 * scale, "n_scenarios": 2, "recovery": False}
            envs = rg_gym.wrappers.vector.GovernAction(gym.make_vec(FUEL_CELL, 3), **settings)
            envs.reset(seed=0)
            traces.append(trace(envs, random_actions(envs.action_space, 2)))
    assert traces[0] == traces[1]
    assert 2 <= len(launches) <= 2 * 4


def wider_plants(scale):
    settings = {"n_scenarios": 2 * scale, "horizon": 12, "seed": 0}
    for plant, measured in ((tank(disturbance=rg_gym.Uniform([0.002])), None), (capped(rate=0.01), {"cap": 0.9})):
        ours, cpu = (ReferenceGovernor(plant, backend=name, **settings) for name in ("cuda", "cpu"))
        decisions = [ours.decide([state], 0.0, 1.0, measured=measured) for state in (0.5, 0.95, 1.2)]
        assert decisions == [cpu.decide([state], 0.0, 1.0, measured=measured) for state in (0.5, 0.95, 1.2)]
        assert decisions[0].feasible
        assert not decisions[2].feasible


CHECKS = [
    explicit_scenarios,
    same_seed,
    same_random_numbers,
    recovery,
    undefined_states,
    a_batch_in_one_launch,
    wider_plants,
]


@needs_package
@pytest.mark.parametrize("check", CHECKS)
def test_in_the_simulator(check):
    code = f"import runpy; runpy.run_path({__file__!r})[{check.__name__!r}](1); print('agreed')"
    assert python(code, NUMBA_ENABLE_CUDASIM=1) == "agreed"


@pytest.mark.gpu
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("check", CHECKS)
def test_on_a_gpu(check):
    if reason := cuda_device.missing_for_cuda(initialise=True):
        pytest.skip(reason)
    check(8)


@pytest.fixture
def compile_ptx(monkeypatch):
    from numba import cuda

    def compile_for(function, signature, capability):
        device = SimpleNamespace(compute_capability=capability)
        monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: device)
        return cuda.compile_ptx(function, signature, cc=capability)[0]

    return compile_for


def assemble(ptx, capability):
    from cuda.bindings import nvjitlink

    linker = nvjitlink.create(3, ["-arch=sm_{}{}".format(*capability), "-verbose", "-no-cache"])
    nvjitlink.add_data(linker, nvjitlink.InputType.PTX, ptx.encode(), len(ptx), "kernel.ptx")
    nvjitlink.complete(linker)
    log = bytearray(nvjitlink.get_info_log_size(linker))
    nvjitlink.get_info_log(linker, log)
    nvjitlink.destroy(linker)
    return log.decode()


@needs_package
@pytest.mark.parametrize(
    ("plant", "explicit", "capability"),
    [
        *((fuel_cell, False, capability) for capability in ((7, 5), (8, 6), (9, 0))),
        (
            lambda: pendulum(disturbance=rg_gym.Gaussian([0, 0.01]), state_error=rg_gym.Recorded(np.eye(2))),
            True,
            (8, 6),
        ),
    ],
)
def test_the_kernel_assembles_with_no_float64_and_no_spills(compile_ptx, plant, explicit, capability):
    kernel = kernel_function(kernel_source(plant()._analysis, "float32", KernelVariant(explicit)), "float32")
    ptx = compile_ptx(kernel, signature("float32"), capability)
    log = assemble(ptx, capability)
    registers = int(re.search(r"Used (\d+) registers", log)[1])
    print(f"sm_{capability[0]}{capability[1]}: {registers} registers")
    assert ".f64" not in ptx
    assert "0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads" in log
    assert registers <= 128

    # The loads that tell a thread to stop must lie inside a loop: after a label, and before a jump back to it.
    loops = [(ptx.index(f"{jump[1]}:"), jump.start()) for jump in re.finditer(r"bra(?:\.uni)?\s+(\S+);", ptx)]
    polls = [poll.start() for poll in re.finditer(r"ld\.global\.cv", ptx)]
    assert len(polls) >= 2
    assert all(any(start < poll < end for start, end in loops) for poll in polls)


@needs_package
def test_compiled_words_wrap_around_as_in_the_simulator(compile_ptx):
    """The CUDA compiler folds each operation on constants, so its result can be read in the PTX."""
    a, b = 0xFEDCBA98, 0xFFFFFF07
    expected = {"add": a + b, "sub": a - b, "mul": a * b, "xor": a ^ b, "scale": a * b >> 32}
    expected |= {"shl": a << 9, "lshr": a >> 9}
    lines = []
    for index, name in enumerate(expected):
        word = _TEMPLATES[f"word_{name}"].format(f"u32({a})", f"u32({9 if 'sh' in name else b})")
        lines.append(f"    out[{index}] = u64({word}) + u64({(index + 1) << 40})")  # any bit above 32 would show
    kernel = kernel_function("\n".join(["def kernel(out):", *lines]), "float32")
    wrapped = [value % 2**32 + ((index + 1) << 40) for index, value in enumerate(expected.values())]

    kernel(interpreted := np.zeros(len(lines), np.uint64))
    assert interpreted.tolist() == wrapped
    assert set(wrapped) <= set(map(int, re.findall(r"\b\d{13,}\b", compile_ptx(kernel, "void(uint64[::1])", (8, 6)))))


@needs_package
def test_a_small_launch_is_padded_past_the_performance_warning():
    import numba.cuda.dispatcher

    from rg_gym.backends.cuda import blocks_for

    threshold = re.search(r"min_grid_size = (\d+)", Path(numba.cuda.dispatcher.__file__).read_text("utf-8"))
    assert blocks_for(1) >= int(threshold[1])


def test_no_text_of_the_users_reaches_the_source():
    name = "evil'); import os #"
    plant = lag(outputs=lambda x, v: {name: x[0]}, limits={name: (-1, 1)}, states=[name])
    assert "evil" not in kernel_source(plant._analysis, "float32", KernelVariant())


@pytest.mark.skipif(not NO_DRIVER, reason="this machine has a GPU driver")
def test_asking_for_cuda_without_it_is_an_error(monkeypatch):
    with pytest.raises(RuntimeError, match=r"(no NVIDIA driver|not installed).*pip install"):
        ReferenceGovernor(fuel_cell(), backend="cuda")
    assert ReferenceGovernor(fuel_cell(), preset="paper").backend == "cpu"
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(RuntimeError, match=r"numba-cuda is not installed.*cuda13"):
        ReferenceGovernor(fuel_cell(), backend="cuda")


@needs_package
def test_auto_takes_a_gpu_only_for_large_work_and_only_when_first_needed(monkeypatch, caplog):
    asked = []
    monkeypatch.setattr(choose, "missing_for_cuda", lambda initialise: asked.append(initialise))
    monkeypatch.setattr("rg_gym.backends.cuda.compile_kernel", lambda *args, **options: None)
    small, large = ReferenceGovernor(fuel_cell()), ReferenceGovernor(fuel_cell(), preset="paper")
    ReferenceGovernor(fuel_cell(), backend="cuda")
    assert small.backend == "cpu"
    assert not any(asked)
    with caplog.at_level("INFO", "rg_gym"):
        assert large.backend == "cuda"
    assert "chose cuda" in caplog.text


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


@needs_package
def test_threads_on_one_governor_get_their_own_answers():
    code = f"import runpy; print(runpy.run_path({__file__!r})['wrong_answers_of_two_threads']())"
    assert python(code, NUMBA_ENABLE_CUDASIM=1) == "0"


def wrong_answers_of_two_threads():
    """Both threads upload before either launches, which is the worst order for memory that they might share."""
    from numba.cuda.simulator.kernel import FakeCUDAKernel

    governor = ReferenceGovernor(lag(), backend="cuda", preset="paper", grid_size=3, horizon=4)
    states = (0.0, 5.0)
    alone = [governor.decide([state], 0.0, 0.5) for state in states]
    assert [decision.feasible for decision in alone] == [True, False]
    both_ready, one_at_a_time, launch = threading.Barrier(2, timeout=60), threading.Lock(), FakeCUDAKernel.__call__

    def launch_in_turn(*arguments):
        both_ready.wait()
        with one_at_a_time:
            launch(*arguments)

    FakeCUDAKernel.__call__ = launch_in_turn
    with ThreadPoolExecutor(2) as pool:
        answers = list(pool.map(lambda state: [governor.decide([state], 0.0, 0.5) for _ in range(5)], states))
    return sum(answer != right for each, right in zip(answers, alone, strict=True) for answer in each)


@needs_package
def test_auto_falls_back_when_the_card_cannot_be_compiled_for(monkeypatch):
    def refuse(*args, **options):
        raise OSError("no compiler for this card")

    monkeypatch.setattr(choose, "missing_for_cuda", lambda initialise: None)
    monkeypatch.setattr("rg_gym.backends.cuda.compile_kernel", refuse)
    governor = ReferenceGovernor(fuel_cell(), preset="paper")
    with pytest.warns(UserWarning, match="takes the CPU.*no compiler for this card"):
        assert governor.decide(X0, 200.0, 205.0).feasible
    assert governor.backend == "cpu"
    with pytest.raises(RuntimeError, match=r'cannot compile.*backend="cpu"'):
        ReferenceGovernor(fuel_cell(), backend="cuda").decide(X0, 200.0, 205.0)


@needs_package
def test_a_second_process_finds_the_kernel_on_disk(tmp_path):
    def misses():
        code = f"import runpy; print(runpy.run_path({__file__!r})['misses_of_the_disk_cache']())"
        return int(python(code, RG_GYM_CACHE_DIR=tmp_path, NUMBA_ENABLE_CUDASIM=0))

    assert [misses(), misses()] == [1, 0]
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(b"damaged")
    assert misses() == 1


def misses_of_the_disk_cache():
    """The compiler and the linker are real. Only the card is made up, and nothing is loaded onto it."""
    from numba.cuda import dispatcher
    from numba.cuda.cudadrv import devices

    from rg_gym.backends.cuda import compile_kernel

    card = SimpleNamespace(compute_capability=(8, 6), id=0)
    devices.get_context = lambda *_: SimpleNamespace(device=card)
    dispatcher.cuda.get_current_device = dispatcher.get_current_device = lambda: card
    dispatcher._Kernel.bind = lambda kernel: kernel._codelibrary.get_cubin()
    return sum(compile_kernel(lag()._analysis, "float32", KernelVariant()).stats.cache_misses.values())


def test_substeps_do_not_lengthen_the_source():
    lengths = [
        kernel_source(pendulum(substeps=n)._analysis, "float32", KernelVariant()).count("\n") for n in (1, 2, 16)
    ]
    assert lengths[1] == lengths[2] < 1.2 * lengths[0]
