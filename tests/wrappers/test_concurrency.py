import importlib.util
import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import pytest
from support import FUEL_CELL, python, random_actions, trace

from rg_gym.codegen.runtime import THREAD_LIMITS
from rg_gym.wrappers import GovernAction

needs_sb3 = pytest.mark.skipif(importlib.util.find_spec("stable_baselines3") is None, reason="needs the extra sb3")

WORKERS = """
import sys, threading
import gymnasium as gym, numpy as np, rg_gym

class CountThreads(gym.Wrapper):
    def step(self, action):
        *rest, info = self.env.step(action)
        return *rest, info | {"helpers": sum(thread.name == "rg_gym" for thread in threading.enumerate())}

def make(**settings):
    return CountThreads(rg_gym.wrappers.GovernAction(gym.make("FuelCellAirPath-v0"), n_scenarios=4096, **settings))

if __name__ == "__main__":
    env = make(threads=2)
    env.reset(seed=0)
    parent = env.step([1.0])[4]
    assert parent["helpers"] == 1
    if KIND == "gymnasium":
        envs = gym.vector.AsyncVectorEnv([make] * 2, context=METHOD)
        envs.reset(seed=0)
        child = {key: values[0] for key, values in envs.step(np.ones((2, 1)))[4].items()}
    else:
        from stable_baselines3.common.vec_env import SubprocVecEnv
        envs = SubprocVecEnv([make] * 2, METHOD)
        envs.seed(0)
        envs.reset()
        child = envs.step(np.ones((2, 1)))[3][0]
    envs.close()
    print(child["reference"] == parent["reference"], child["helpers"])
"""


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
@pytest.mark.parametrize("kind", ["gymnasium", pytest.param("sb3", marks=[needs_sb3, pytest.mark.slow])])
def test_workers_run_after_a_threaded_step_and_take_one_core_each(tmp_path, kind, method):
    (tmp_path / "main.py").write_text(f"KIND, METHOD = {kind!r}, {method!r}\n{WORKERS}")
    assert python(tmp_path / "main.py", **dict.fromkeys(THREAD_LIMITS)) == "True 0"


def test_two_threads_give_the_results_of_taking_turns():
    def episode(seed):
        env = GovernAction(gym.make(FUEL_CELL), n_scenarios=2048, threads=2)
        env.reset(seed=seed)
        return trace(env, random_actions(env.action_space, 150, seed))

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(episode, range(2))) == [episode(0), episode(1)]


@needs_sb3
def test_torchs_thread_count_is_left_alone():
    code = f"""
        import torch, gymnasium as gym, rg_gym
        torch.set_num_threads(3)
        env = rg_gym.wrappers.GovernAction(gym.make({FUEL_CELL!r}), n_scenarios=4096, threads=2)
        env.reset()
        env.step([1.0])
        print(torch.get_num_threads())
    """
    assert python(code) == "3"


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_decision_that_would_take_minutes():
    code = """
        import os, signal, threading, rg_gym
        signal.signal(signal.SIGINT, signal.default_int_handler)
        plant = rg_gym.plants.fuel_cell()
        small = rg_gym.ReferenceGovernor(plant, n_scenarios=4096, backend="cpu", threads=2)
        small.decide(plant.nominal_state, 200, 200)
        huge = rg_gym.ReferenceGovernor(plant, n_scenarios=2**20, horizon=2**14, reserve=0, backend="cpu", threads=2)
        signal.alarm(45)  # ends the process, if the interrupt does not get through
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            huge.decide(plant.nominal_state, 200, 200)
        except KeyboardInterrupt:
            print("stopped", small.decide(plant.nominal_state, 200, 200).feasible)
    """
    assert python(code) == "stopped True"
