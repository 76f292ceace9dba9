import gymnasium as gym
import numpy as np
import pytest
from simulators import outputs, shared_spring, simulator, state
from support import FUEL_CELL

import rg_gym
from rg_gym.wrappers import GovernAction, HoldAction

pytest.importorskip("stable_baselines3")
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv

from rg_gym.sb3 import GovernorCallback, make_vec_env

SHORT = {"profile": rg_gym.profiles.random_steps(180, 280, (0.1, 0.2), 0.35)}  # ends inside a hold


@pytest.mark.parametrize("governed", [True, False])
def test_the_callback_counts_every_plant_step(governed):
    envs, costs = make_vec_env(FUEL_CELL, 2, seed=0, hold=10, env_kwargs=SHORT, governed=governed), []
    model, callback = PPO("MlpPolicy", envs, n_steps=16, batch_size=16, n_epochs=1, seed=0), GovernorCallback()
    wait = envs.step_wait

    def spy():
        result = wait()
        costs.extend(info["cost"] for info in result[3])
        return result

    envs.step_wait = spy
    model.learn(32, callback, log_interval=None)
    logged = model.logger.name_to_value
    assert logged["governor/violations"] == callback.violations == sum(costs)
    assert (callback.violations == 0) == governed
    if governed:
        assert 0.5 < logged["governor/intervention_rate"] <= 1
        assert 1 < logged["governor/mean_correction"] < 200


class Costs(BaseCallback):
    total = 0

    def _on_step(self):
        self.total += sum(info["cost"] for info in self.locals["infos"])
        return True


class Spy(gym.Wrapper):
    """Keeps the `info` of every plant step."""

    def __init__(self, env, infos):
        super().__init__(env)
        self.infos = infos

    def step(self, action):
        *results, info = self.env.step(action)
        self.infos.append(info)
        return *results, info


class Skip(gym.Wrapper):
    """Repeats an action, and reports only on its last step."""

    def step(self, action):
        for _ in range(4):
            *_, terminated, truncated, _ = result = self.env.step(action)
            if terminated or truncated:
                break
        return result


def small_ppo(envs):
    return PPO("MlpPolicy", envs, n_steps=6, batch_size=6, n_epochs=1, seed=0)


def small_sac(envs):
    return SAC("MlpPolicy", envs, buffer_size=100, policy_kwargs={"net_arch": [8]}, seed=0)


@pytest.mark.parametrize("make_model", [small_ppo, small_sac])
@pytest.mark.parametrize("between", ["nothing", "new callback", "new envs", "reset envs", "count from zero"])
def test_stages_add_up_to_the_envs_cost(make_model, between):
    def make_envs(seed):
        return make_vec_env(FUEL_CELL, 2, seed=seed, hold=4, env_kwargs=SHORT, governed=False)

    model = make_model(make_envs(0))
    costs = Costs()
    callbacks = [GovernorCallback()]
    for stage in range(3):
        model.learn(12, [callbacks[-1], costs], reset_num_timesteps=between == "count from zero")
        if between == "new callback":
            callbacks.append(GovernorCallback())
        elif between == "new envs":
            model.set_env(make_envs(10 * stage))
        elif between == "reset envs":
            model.get_env().reset()
    assert sum(callback.violations for callback in callbacks) == costs.total > 0


def test_steps_that_a_users_wrapper_hides_are_counted_across_stages():
    infos = []
    model = small_ppo(DummyVecEnv([lambda: Skip(Spy(gym.make(FUEL_CELL, **SHORT), infos))]))
    callbacks = [GovernorCallback() for _ in range(3)]
    for callback in callbacks:
        model.learn(6, callback, reset_num_timesteps=False)
    assert sum(callback.violations for callback in callbacks) == sum(info["cost"] for info in infos) > 0


def test_the_rates_are_those_of_the_plant_steps_in_the_window():
    infos = []
    model = small_ppo(DummyVecEnv([lambda: HoldAction(Spy(GovernAction(gym.make(FUEL_CELL, **SHORT)), infos), 5)]))
    model.learn(12, GovernorCallback(window=8), log_interval=None)
    recent = infos[-8 * 5 :]
    logged = model.logger.name_to_value
    corrections = [abs(info["reference"] - info["desired"]) for info in recent]
    assert logged["governor/intervention_rate"] == pytest.approx(np.mean([info["intervened"] for info in recent]))
    assert logged["governor/infeasible_rate"] == pytest.approx(np.mean([not info["feasible"] for info in recent]))
    assert logged["governor/mean_correction"] == pytest.approx(np.mean(corrections))


def test_an_env_with_nothing_to_count_is_refused():
    with pytest.raises(ValueError, match="found neither"):
        small_ppo("Pendulum-v1").learn(6, GovernorCallback())


def test_the_window_cannot_be_set_later():
    with pytest.raises(AttributeError, match="window"):
        GovernorCallback().window = 10


@pytest.mark.filterwarnings("ignore:A batch would lose", "ignore:The env does not follow")
def test_a_simulator_is_counted_by_its_true_outputs():
    def train(**options):
        envs = make_vec_env(simulator(sensor=3.0), 2, seed=0, plant=shared_spring(), state=state, **options)
        callback = GovernorCallback()
        PPO("MlpPolicy", envs, n_steps=64, n_epochs=1, seed=0).learn(128, callback)
        return callback.violations, sum(map(sum, envs.get_attr("broken")))

    counted, broken = train(outputs=outputs)
    assert counted == broken > 0
    with pytest.warns(rg_gym.GovernorWarning, match="cannot count violations"):
        train()


def test_an_algorithm_that_hides_its_steps_gets_a_warning():
    callback = GovernorCallback()
    callback.init_callback(PPO("MlpPolicy", make_vec_env(FUEL_CELL)))
    callback.on_training_start({}, {})
    with pytest.warns(rg_gym.GovernorWarning, match="GovernorCallback can count nothing") as caught:
        assert callback.on_step() and callback.on_step()
    assert len(caught) == 1
