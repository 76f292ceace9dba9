"""Launches through numba-cuda: their size, whose memory they use, the disk cache, and a driver that fails."""

import gc
import multiprocessing
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, lag, pendulum, random_actions, trace

import rg_gym
from rg_gym import ReferenceGovernor
from rg_gym.backends import choose
from rg_gym.checks import GovernorWarning

pytest.importorskip("numba_cuda")

from numba import cuda

from rg_gym.backends import cuda_launch

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*horizon:rg_gym.checks.GovernorWarning")
NOISY = lag(disturbance=rg_gym.Uniform([0.05]))
CASE = ([0.5], 0.5, 2.0)


def governors(backend="cuda", plant=NOISY, **settings):
    """One to test, and the same on the CPU."""
    return [ReferenceGovernor(plant, backend=name, seed=0, **{"reserve": 0} | settings) for name in (backend, "cpu")]


@pytest.fixture
def eager_auto(monkeypatch):
    """So that "auto" takes the GPU for a small test."""
    monkeypatch.setattr(choose, "GPU_WORTHY", 1)
    monkeypatch.setattr(choose, "GPU_LANES", 1)


def test_every_launch_is_bounded():
    generator = np.random.default_rng(0)
    for threads, steps, operations in (2 ** generator.uniform(0, [45, 16, 20], (1000, 3))).astype(int).tolist():
        size = cuda_launch.launch_size(threads, steps, operations)
        assert 1 <= size.threads <= min(threads, cuda_launch.MAX_THREADS)
        assert 1 <= size.steps <= steps
        assert size.threads * size.steps * operations <= cuda_launch.MAX_OPERATIONS or size.steps == 1
    assert cuda_launch.launch_size(8192, 1025, 500) == (8192, 1025)  # what fits is not split


@pytest.fixture
def small_launches(monkeypatch):
    """Groups of 50 threads, which end in mid-row, and a pause every 7 steps."""
    monkeypatch.setattr(cuda_launch, "launch_size", lambda *_: cuda_launch.LaunchSize(50, 7))


@pytest.mark.parametrize("settings", [{}, {"precision": "float64"}, {"method": "bisection", "iterations": 3}])
def test_split_launches_give_the_same_answers(gpu, small_launches, settings):
    plant = pendulum(disturbance=rg_gym.Gaussian([0.01, 0.05]), state_error=rg_gym.Recorded([[0, 0], [0.01, -0.02]]))
    ours, cpu = governors(plant=plant, grid_size=6, refinements=0, horizon=28, n_scenarios=37, **settings)
    case = ([0.0, 0.0], 0.0, 0.5)
    table = cpu.feasibility(*case)
    assert (table.any(axis=1) & ~table.all(axis=1)).any()  # so the random stream must survive each pause
    assert (ours.feasibility(*case) == table).all()
    assert ours.decide(*case) == cpu.decide(*case)


def test_a_large_query_is_split_and_ends_at_its_winner(driver, monkeypatch):
    monkeypatch.setattr(cuda_launch, "MAX_THREADS", 1000)
    ours, cpu = governors(n_scenarios=1000, vertex_steps=0, refinements=0)
    assert ours.decide([0.0], 0.0, 0.5) == cpu.decide([0.0], 0.0, 0.5)
    assert [launch.scalars[:2] for launch in driver.launches] == [[0, 1000]]  # of 32 references, the first has won
    ours.feasibility([0.0], 0.0, 0.5)
    assert [launch.scalars[:2] for launch in driver.launches[1:]] == [[1000 * row, 1000] for row in range(32)]


@pytest.mark.parametrize("method", ["decide", "feasibility"])
def test_ctrl_c_stops_between_launches_and_changes_nothing(driver, small_launches, method):
    ours, cpu = governors()
    driver.before_launch = lambda launch: len(driver.launches) == 2 and signal.raise_signal(signal.SIGINT)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            getattr(ours, method)(*CASE)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(driver.launches) == 2
    driver.before_launch = lambda launch: None
    assert ours.decide(*CASE) == cpu.decide(*CASE)


@pytest.mark.parametrize("driver", [{"capabilities": [(8, 6), (7, 5)]}], indirect=True)
def test_each_gpu_gets_its_own_kernel_and_memory(driver):
    ours, cpu = governors(plant=lag(), refinements=0)
    for device in (0, 1, 0, 1):
        with cuda.gpus[device]:
            assert ours.decide(*CASE) == cpu.decide(*CASE)
        assert driver.launches[-1].device == device
    assert driver.calls.count("cuLibraryLoadData") == 2


def test_another_thread_uses_its_own_gpu(driver):
    ours, cpu = governors(refinements=0)
    with cuda.gpus[1], ThreadPoolExecutor(1) as pool:
        assert ours.decide(*CASE) == cpu.decide(*CASE)
        assert pool.submit(ours.decide, *CASE).result() == cpu.decide(*CASE)
    assert [launch.device for launch in driver.launches] == [1, 0]


def test_a_governor_outlives_its_context(driver):
    ours, cpu = governors()
    assert ours.decide(*CASE) == cpu.decide(*CASE)
    cuda.close()
    assert ours.decide(*CASE) == cpu.decide(*CASE)
    cuda.current_context().reset()  # which frees our memory, and leaves the context the same
    with pytest.raises(RuntimeError, match="the GPU failed"):
        ours.decide(*CASE)
    assert ours.decide(*CASE) == cpu.decide(*CASE)


def test_threads_on_one_governor_get_their_own_answers(driver):
    """Both threads upload before either launches, which is the worst order for memory that they might share."""
    governor = ReferenceGovernor(NOISY, backend="cuda", preset="paper", grid_size=3, horizon=4, n_scenarios=2)
    states = (0.0, 5.0)
    alone = [governor.decide([state], 0.0, 0.5) for state in states]
    assert [decision.feasible for decision in alone] == [True, False]
    both_ready = threading.Barrier(2, timeout=60)
    driver.before_launch = lambda launch: both_ready.wait()
    with ThreadPoolExecutor(2) as pool:
        answers = list(pool.map(lambda state: [governor.decide([state], 0.0, 0.5) for _ in range(5)], states))
    assert answers == [[decision] * 5 for decision in alone]


def test_memory_is_reused_and_given_back(driver):
    ours, _ = governors(refinements=0)
    ours.decide(*CASE)
    allocated = driver.calls.count("cuMemAlloc")
    ours.decide(*CASE)
    assert driver.calls.count("cuMemAlloc") == allocated
    del ours
    cuda.current_context().memory_manager.deallocations.clear()
    assert not driver.allocations


FAULTS = [
    ("cuMemAlloc", "OUT_OF_MEMORY", "memory is full"),
    ("cuLibraryLoadData", "OUT_OF_MEMORY", "memory is full"),
    ("cuLaunchKernel", "LAUNCH_TIMEOUT", "GPU failed.*LAUNCH_TIMEOUT"),
    ("cuMemcpyDtoH", "ECC_UNCORRECTABLE", "GPU failed.*ECC"),
    ("cuInit", "SYSTEM_DRIVER_MISMATCH", "no GPU could be opened.*MISMATCH"),
    ("cuInit", "NOT_INITIALIZED", "forked"),
]


@pytest.mark.parametrize(("function", "code", "cause"), FAULTS)
def test_auto_falls_back_and_cuda_names_the_cause(driver, eager_auto, function, code, cause):
    auto, cpu = governors("auto")
    driver.failures[function] = code
    with pytest.warns(GovernorWarning, match=f"takes the CPU, because .*{cause}") as caught:
        assert auto.decide(*CASE) == cpu.decide(*CASE)
    assert (len(caught), auto.backend) == (1, "cpu")
    assert auto.decide(*CASE) == cpu.decide(*CASE)
    with pytest.raises(RuntimeError, match=f'"cuda" cannot run: .*{cause}.*backend="cpu"'):
        governors()[0].decide(*CASE)


def test_auto_falls_back_when_the_card_cannot_be_compiled_for(driver, eager_auto, monkeypatch):
    def refuse(*args):
        raise OSError("no compiler for this card")

    monkeypatch.setattr(cuda_launch, "_load", refuse)
    auto, cpu = governors("auto")
    with pytest.warns(GovernorWarning, match="takes the CPU.*no compiler for this card"):
        assert auto.decide(*CASE) == cpu.decide(*CASE)
    assert auto.backend == "cpu"


def test_a_card_that_fills_up_later(driver, eager_auto):
    (auto, cpu), (named, _) = governors("auto"), governors()
    assert auto.decide(*CASE) == named.decide(*CASE) == cpu.decide(*CASE)
    assert auto.backend == "cuda"
    driver.failures["cuMemAlloc"] = "OUT_OF_MEMORY"
    with pytest.warns(GovernorWarning, match="takes the CPU.*memory is full"):
        assert (auto.feasibility(*CASE) == cpu.feasibility(*CASE)).all()
    with pytest.raises(RuntimeError, match="memory is full"):
        named.feasibility(*CASE)
    driver.failures.clear()
    assert (named.feasibility(*CASE) == cpu.feasibility(*CASE)).all()


def test_a_batch_goes_on_unchanged_when_the_card_fails_in_mid_episode(driver, eager_auto):
    traces = []
    driver.before_launch = lambda _: len(driver.launches) == 2 and driver.failures.update(cuMemcpyDtoH="UNKNOWN")
    with pytest.warns(GovernorWarning, match="takes the CPU"):
        for backend in ("auto", "cpu"):
            envs = rg_gym.wrappers.vector.GovernAction(gym.make_vec(FUEL_CELL, 3), backend=backend, n_scenarios=2)
            envs.reset(seed=0)
            traces.append(trace(envs, random_actions(envs.action_space, 5)))
    assert traces[0] == traces[1]


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("started_by_us", [True, False])
def test_a_child_forked_after_cuda_has_started(driver, eager_auto, started_by_us):
    (auto, cpu), (named, _) = governors("auto"), governors()
    if started_by_us:
        assert auto.decide(*CASE) == named.decide(*CASE) == cpu.decide(*CASE)
    else:
        cuda.current_context()
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def child():
        gc.freeze()
        driver.calls.clear()
        memory = cuda.cudadrv.devices.gpus[0].primary_context.memory_manager
        held = len(memory.allocations)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            decisions = [auto.decide(*CASE), governors("auto")[0].decide(*CASE)]
        with pytest.raises(RuntimeError, match=r'"cuda" cannot run.*forked.*"spawn"'):
            named.decide(*CASE)
        gc.collect()
        assert len(memory.allocations) == held  # freeing any would call the driver
        assert not (started_by_us and driver.calls)
        sender.send((decisions, [str(each.message) for each in caught]))

    process = context.Process(target=child)
    process.start()
    sender.close()
    decisions, messages = receiver.recv()
    process.join()
    assert decisions == [cpu.decide(*CASE), governors()[1].decide(*CASE)]
    assert ["takes the CPU, because this process was forked" in message for message in messages] == [True, True]
    assert auto.backend == "cuda"


@pytest.mark.parametrize("driver", [{"real_compiler": True}], indirect=True)
@pytest.mark.slow
def test_the_disk_cache(driver, monkeypatch, tmp_path):
    """With a real cubin in the stored kernel, and with numba's own cache pointed elsewhere."""
    plant = lag()  # with no noise, which is the quickest to compile
    expected = governors(plant=plant)[1].decide(*CASE)
    numba_cache = tmp_path / "numba"
    numba_cache.mkdir()
    (numba_cache / "theirs.nbi").write_text("not ours")
    monkeypatch.setenv("RG_GYM_CACHE_DIR", str(tmp_path / "ours"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(numba_cache))
    monkeypatch.setattr(cuda.config, "CACHE_DIR", str(numba_cache))

    def compilations():
        """As in a new process."""
        cuda_launch._kernels.clear()
        driver.images.clear()
        assert governors(plant=plant)[0].decide(*CASE) == expected
        return len(driver.images)

    assert [compilations(), compilations()] == [1, 0]
    for path in (tmp_path / "ours").rglob("*.bin"):
        content = bytearray(path.read_bytes())
        if b"nvptx" in content:
            content[len(content) // 2] ^= 1  # which might still load, and then predict something else
            path.write_bytes(content)
    assert [compilations(), compilations()] == [1, 0]
    monkeypatch.setattr(cuda_launch.pickle, "loads", lambda stored: 1 / 0)
    assert compilations() == 1
    assert [path.name for path in numba_cache.iterdir()] == ["theirs.nbi"]


def test_the_stand_in_refuses_what_a_card_would(driver):
    @cuda.jit("void(int32[::1], int32)")
    def mark(words, index):
        words[index] = 1

    words = cuda.device_array(4, np.int32)
    mark[128, 1](words, np.int32(3))
    assert words.copy_to_host()[3] == 1
    with pytest.raises(Exception, match="INVALID_VALUE"):
        mark[2**31, 1](words, np.int32(0))
    with cuda.gpus[1], pytest.raises(Exception, match="ILLEGAL_ADDRESS"):
        words.copy_to_host()
    with pytest.raises(Exception, match="ILLEGAL_ADDRESS"):
        mark[128, 1](words, np.int32(4))
    with pytest.raises(Warning, match="Grid size"):  # so no other test here launches too few blocks
        mark[1, 1](words, np.int32(0))
