import gc
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from support import ROOT, lag, program_of, python

import rg_gym
from rg_gym.codegen import cache
from rg_gym.codegen.llvm import Rowwise

DECIDE = """
    import rg_gym, support
    print(rg_gym.ReferenceGovernor(support.pendulum(), seed=0).decide([0.0, 0.0], 0.0, 0.9).reference)
"""
# The kernel and the scan, without the search, which takes most of the time to compile.
PREDICT = """
    import rg_gym, support
    governor = rg_gym.ReferenceGovernor(support.pendulum(), preset="paper", horizon=60, n_scenarios=16, seed=0)
    print(governor.feasibility([0.0, 0.0], 0.0, 0.6).sum())
"""


def files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_the_life_of_a_cache(tmp_path):
    with ThreadPoolExecutor() as pool:
        (answer,) = set(pool.map(lambda _: python(PREDICT, RG_GYM_CACHE_DIR=tmp_path), range(2)))
    before = files(tmp_path)
    assert {path.suffix for path in before} == {".bin"}

    assert python(PREDICT, RG_GYM_CACHE_DIR=tmp_path) == answer
    assert files(tmp_path) == before

    sizes = {path: path.stat().st_size for path in before}
    for path, size in sizes.items():
        path.write_bytes(path.read_bytes()[: size // 2])
    assert python(PREDICT, RG_GYM_CACHE_DIR=tmp_path) == answer
    assert all(path.stat().st_size == size for path, size in sizes.items())


def test_a_filled_cache_needs_no_numba():
    python(DECIDE)
    python(DECIDE + "    import sys; assert 'numba' not in sys.modules")


def test_it_compiles_with_nowhere_to_write_and_with_numbas_jit_off(tmp_path):
    shutil.copytree(ROOT / "rg_gym", tmp_path / "rg_gym", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "file").touch()  # nobody can write below a file, not even root
    home, before = tmp_path / "file" / "home", files(tmp_path)
    nowhere = {"HOME": home, "XDG_CACHE_HOME": home, "RG_GYM_CACHE_DIR": None, "PYTHONDONTWRITEBYTECODE": 1}
    code = DECIDE + "    import numba; assert numba.config.DISABLE_JIT"
    assert python(code, cwd=tmp_path, NUMBA_DISABLE_JIT=1, **nowhere) == python(DECIDE)
    assert files(tmp_path) == before


def test_editing_our_own_helpers_changes_the_prediction(tmp_path):
    shutil.copytree(ROOT / "rg_gym", tmp_path / "rg_gym", ignore=shutil.ignore_patterns("__pycache__"))
    folder, helper = tmp_path / "cache", tmp_path / "rg_gym" / "codegen" / "vector_math.py"
    before = python(PREDICT, cwd=tmp_path, RG_GYM_CACHE_DIR=folder)
    helper.write_text(helper.read_text("utf-8").replace("x: _wave(x, 0.0),", "x: 0.9 * _wave(x, 0.0),"), "utf-8")
    assert python(PREDICT, cwd=tmp_path, RG_GYM_CACHE_DIR=folder) != before


def test_editing_a_plant_or_a_parameter_changes_the_prediction():
    def passes(plant):
        return rg_gym.ReferenceGovernor(plant, backend="cpu").decide([0.6], 0.0, 0.0).feasible

    def by_parameter(gain):
        functions = {"step": lambda x, v, p: 0.5 * x, "outputs": lambda x, v, p: {"level": p["gain"] * x[0]}}
        return lag(**functions, parameters={"gain": gain})

    assert [passes(lag(outputs=lambda x, v, gain=gain: {"level": gain * x[0]})) for gain in (1.5, 2)] == [True, False]
    assert [passes(by_parameter(gain)) for gain in (1.5, 2)] == [True, False]


def test_the_cache_keeps_within_its_size_and_drops_the_least_recently_used(tmp_path, monkeypatch):
    monkeypatch.setenv("RG_GYM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "MAX_BYTES", 35_000)
    earlier_version = tmp_path / f"rg_gym_{0:016}" / f"{cache.name_for('old')}.bin"
    not_ours = tmp_path / "notes" / "keep.txt"
    for path in (earlier_version, not_ours):
        path.parent.mkdir()
        path.write_bytes(bytes(10_000))
        os.utime(path, (1, 1))
    built = []

    def use(key):
        return cache.fetch(key, lambda: built.append(key) or key.encode() * 10_000)

    for key in "abcad":  # the second use of "a" leaves "b" the oldest
        assert use(key) == key.encode() * 10_000
    assert sum(path.stat().st_size for path in cache.folder().iterdir()) <= 35_000
    assert not earlier_version.parent.exists()
    assert not_ours.exists()
    for key in "acdb":
        use(key)
    assert built == list("abcdb")


def test_pruning_deletes_only_what_the_cache_wrote(tmp_path, monkeypatch):
    monkeypatch.setenv("RG_GYM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "MAX_BYTES", 0)
    theirs = [
        tmp_path / "3f9a1c07be52d684" / f"{'5d' * 16}.bin",
        tmp_path / "backup" / f"{cache.name_for('copied')}.bin",
        cache.folder() / "notes.txt",
        cache.folder() / "runs" / f"{'5d' * 16}.bin",
    ]
    for path in theirs:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(bytes(10_000))
        os.utime(path, (1, 1))
    assert cache.fetch("key", lambda: b"code") == b"code"
    assert set(files(tmp_path)) == set(theirs)


def test_code_is_unloaded_once_nothing_can_run_it(tmp_path, monkeypatch):
    monkeypatch.setenv("RG_GYM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_SPARE", 2)
    monkeypatch.setattr(cache, "_loaded", {})

    def times(factor):
        return Rowwise(program_of(lambda x: factor * x, 1), 1)

    kept = times(0.5)
    run, inputs, outputs = kept.run, kept.inputs, kept.outputs
    del kept
    engines = []
    for factor in range(2, 9):
        assert times(factor)(np.ones((1, 1))) == factor
        engines.append(list(cache._loaded.values())[-1].engine)
    assert [engine.closed for engine in engines] == [True] * 4 + [False] * 3
    inputs[:] = 6.0
    run()
    assert outputs == 3.0
    assert times(2)(np.ones((1, 1))) == 2  # loaded again


def test_a_governor_keeps_its_code_and_a_dropped_one_does_not(monkeypatch):
    monkeypatch.setattr(cache, "_SPARE", 0)

    def unload():
        gc.collect()
        cache._unload_unused()
        return set(cache._loaded)

    governor = rg_gym.ReferenceGovernor(lag(horizon=19), backend="cpu")
    decision = governor.decide([0.0], 0.0, 2.0)
    own = {key for key in unload() if governor.plant._model.fingerprint in key}
    assert governor.decide([0.0], 0.0, 2.0) == decision
    del governor
    assert own
    assert not own & unload()
