"""Workers give the results, warnings and exceptions that the caller's own process would."""

import contextlib
import importlib
import multiprocessing
import os
import sys
import threading
import warnings
from pathlib import Path

import gymnasium as gym
import joblib
import pytest
from support import FUEL_CELL

import rg_gym
from rg_gym.checks import GovernorWarning
from rg_gym.evaluation.parallel.caller import Caller, WorkerMismatch

EXPERIMENT = """
import dataclasses, functools, os, pathlib
import gymnasium as gym
import numpy as np
import rg_gym

GAIN = 0.5
SETTINGS = {"names": {"a", "b", "c"}, "weights": np.ones(3)}
PROFILE = rg_gym.profiles.steps([180, 200], 1.0)
LIMITS = {"y": (None, 1)}
PLANT = rg_gym.Plant.linear([[0.5]], [[0.5]], [[1]], discrete=True, limits=LIMITS, dt=1, reference_range=(0, 4))
_cache = {}

@dataclasses.dataclass
class Options:
    hold: int = 7

    @property
    def twice(self):
        return 2 * self.hold

@functools.cache
def steps():
    return 11

def make_env():
    pathlib.Path(f"{os.getpid()}.pid").touch()
    return gym.make("Mine-v0", profile="log.csv", max_episode_steps=steps() + int(os.environ["MORE_STEPS"]))
"""

SCRIPT = """
import collections, enum, warnings

Level = collections.namedtuple("Level", "metres")

class Cause(enum.Enum):
    HEAT = 1

class Tripped(Exception):
    def __init__(self, cause, *, level):
        super().__init__(f"{cause.name} at {level.metres}")
        self.cause = cause
        self.level = level

    def describe(self):
        return site

class Unplugged(OSError):
    def __init__(self, port):
        super().__init__(5, "unplugged", port)

class Drift(UserWarning):
    pass

def trips(_):
    raise Tripped(Cause.HEAT, level=Level(3)) from KeyError("sensor")

def unplugs(_):
    raise Unplugged("COM3")

def runs_dry(_):
    return next(iter([]))

def drifts(_):
    warnings.warn("drifting", Drift)
    return [0.0]
"""


@pytest.fixture
def write_experiment(tmp_path, monkeypatch):
    """Writes the module's file, and gives the module as it is imported, which may be from an earlier text."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(text=EXPERIMENT):
        (tmp_path / "experiment.py").write_text(text)
        importlib.invalidate_caches()
        return importlib.import_module("experiment")

    yield write
    sys.modules.pop("experiment", None)


@pytest.fixture
def script():
    variables = {"__name__": "__main__", "site": "north"}
    exec(SCRIPT, variables)
    return variables


@pytest.fixture(params=[1, 2])
def evaluate(request):
    """With one job and with two. Forked workers start at once, and reply as any others do."""

    def run(policy):
        with joblib.parallel_config(backend="multiprocessing"):
            return rg_gym.evaluate(
                lambda: gym.make(FUEL_CELL, max_episode_steps=3), policy, 2, n_jobs=request.param, progress=False
            )

    return run


def test_each_call_sees_the_callers_code_folder_variables_and_ids(write_experiment, tmp_path, monkeypatch):
    module = write_experiment(EXPERIMENT + "REMOVED_LATER = 1")
    children = set(multiprocessing.active_children())
    for more_steps, current, base_steps in ((1, 190, 11), (2, 210, 20)):
        importlib.reload(write_experiment(EXPERIMENT.replace("return 11", f"return {base_steps}")))
        (tmp_path / str(current)).mkdir()
        monkeypatch.chdir(tmp_path / str(current))
        Path("log.csv").write_text(f"time,current\n0,{current}\n1,{current}\n")
        monkeypatch.setenv("MORE_STEPS", str(more_steps))
        spec = gym.envs.registration.EnvSpec("Mine-v0", "rg_gym.envs:FuelCellAirPathEnv")
        monkeypatch.setitem(gym.registry, "Mine-v0", spec)
        report = rg_gym.evaluate(module.make_env, episodes=1, n_jobs=2, progress=False)
        assert [run.demand.tolist() for run in report.rollouts] == [[current] * (base_steps + more_steps)]
        assert not Path(f"{os.getpid()}.pid").exists()
        assert set(multiprocessing.active_children()) <= children


def test_a_module_that_workers_would_see_differently_runs_here(write_experiment, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = write_experiment("import gymnasium as gym\nSTEPS = 3\ndef make(name):\n    return gym.make(name, STEPS)")
    module.STEPS = 5
    with pytest.warns(GovernorWarning, match=r"experiment\.STEPS is not the same.*Reload") as caught:
        report = rg_gym.evaluate(lambda: module.make(FUEL_CELL), episodes=1, n_jobs=2, progress=False)
    assert report.steps == 5
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("old", "new", "variable"),
    [
        ("GAIN = 0.5", "GAIN = 0.6", "GAIN"),
        ("np.ones(3)", "np.zeros(3)", "SETTINGS"),
        ("[180, 200]", "[180, 201]", "PROFILE"),
        ("[[1]]", "[[2]]", "PLANT"),
        ("2 * self", "3 * self", "Options"),
        ("return 11", "return 12", "steps"),
        ("steps() +", "steps() -", "make_env"),
        ("GAIN = 0.5", "# A comment moves the lines.\nGAIN = 0.5", None),
        ("_cache = {}", "_cache = {1: 2}", None),
    ],
)
def test_an_edit_is_found_if_it_changes_the_module(write_experiment, old, new, variable):
    write_experiment()
    caller = Caller()
    importlib.reload(write_experiment(EXPERIMENT.replace(old, new)))
    with pytest.raises(WorkerMismatch, match=f"experiment.{variable} ") if variable else contextlib.nullcontext():
        caller.compare_modules()


def test_an_id_that_cannot_travel_matters_only_if_it_is_used(monkeypatch):
    lock = threading.Lock()
    spec = gym.envs.registration.EnvSpec("Locked-v0", lambda: lock and rg_gym.envs.FuelCellAirPathEnv())
    monkeypatch.setitem(gym.registry, "Locked-v0", spec)
    options = {"episodes": 2, "n_jobs": 2, "progress": False}
    with joblib.parallel_config(backend="multiprocessing"):
        with warnings.catch_warnings():
            warnings.simplefilter("error", GovernorWarning)
            expected = rg_gym.evaluate(lambda: gym.make(FUEL_CELL, 3), **options)
        with pytest.warns(GovernorWarning, match="registered as Locked-v0"):
            assert rg_gym.evaluate(lambda: gym.make("Locked-v0", 3), **options) == expected


def test_a_scripts_exception_arrives_whole_and_its_class_stays_live(evaluate, script):
    with pytest.raises(script["Tripped"], match=r"^HEAT at 3$") as caught:
        evaluate(script["trips"])
    assert (caught.value.cause, caught.value.level.metres) == (script["Cause"].HEAT, 3)
    assert type(caught.value.level) is script["Level"]
    assert repr(caught.value.__cause__) == "KeyError('sensor')"
    script["site"] = "south"
    assert caught.value.describe() == "south"


def test_exceptions_that_python_treats_specially_arrive_too(evaluate, script):
    with pytest.raises(script["Unplugged"]) as caught:
        evaluate(script["unplugs"])
    assert (caught.value.errno, caught.value.filename) == (5, "COM3")
    with pytest.raises(StopIteration):
        evaluate(script["runs_dry"])


@pytest.mark.filterwarnings("ignore:The episodes run in this process")
def test_an_exception_that_cannot_be_pickled_arrives(evaluate):
    def policy(_):
        raise KeyError(threading.Lock())

    with pytest.raises(KeyError, match="lock"):
        evaluate(policy)


def test_warnings_meet_the_callers_filters(evaluate, script):
    with pytest.warns(script["Drift"], match="drifting") as caught:
        evaluate(script["drifts"])
    assert sum(each.category is script["Drift"] for each in caught) == 6
    with warnings.catch_warnings():
        warnings.simplefilter("error", script["Drift"])
        with pytest.raises(script["Drift"]):
            evaluate(script["drifts"])
