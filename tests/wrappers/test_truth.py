"""`outputs=`, and the warning that an env leaves its model."""

import copy
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from simulators import FLAWS, drive, governed, outputs, shared_spring, simulator, spring, state
from support import FUEL_CELL, plain, trace

import rg_gym
from rg_gym.wrappers import GovernAction, HoldAction, vector

pytestmark = pytest.mark.filterwarnings("ignore:The env does not follow")


def swing(observation):
    return np.array([1.5 if observation[1] >= 0 and observation[0] < 0.9 else -1.5])


@pytest.mark.parametrize("flaw", ["delay", "formula"])
def test_cost_is_the_simulators_own_record(flaw):
    env = governed(FLAWS[flaw])
    infos = drive(env)
    assert [info["cost"] for info in infos] == env.unwrapped.broken
    assert infos[-1]["total_violations"] == sum(env.unwrapped.broken[-60:]) > 0
    assert infos[-1]["position"] == env.unwrapped.position
    assert env.reset()[1]["total_violations"] == 0


def test_reports_count_by_the_truth_or_say_that_they_do_not(tmp_path):
    true, modelled = (governed(FLAWS["formula"], outputs=given) for given in (outputs, None))
    run, blind = (rg_gym.rollout(HoldAction(env, 3), swing, seed=0) for env in (true, modelled))
    assert run.cost.tolist() == true.unwrapped.broken
    assert run.violations > blind.violations == 0
    assert run.outputs["position"] == pytest.approx(1.15 * run.state[1:, 0])
    assert run.start_outputs["position"] == pytest.approx(1.15 * run.state[:-1, 0])
    assert (run.outputs["speed"] == run.state[1:, 1]).all()  # it has no limit, so the model stands in
    assert ((run.margins["position"] < 0) == run.cost).all()

    blind.save(tmp_path / "run.npz")
    assert rg_gym.Rollout.load(tmp_path / "run.npz").by_model
    for given, by_model in ((outputs, False), (None, True)):
        report = rg_gym.evaluate(lambda f=given: governed(FLAWS["formula"], outputs=f), swing, 1, progress=False)
        assert ("by the model" in str(report)) == ("by the model" in repr(report.rollouts[0])) == by_model
        assert (report.violations == 0) == by_model


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"place": 0.0}, "no value for 'position'"),
        ({"position": np.nan}, "'position'.*NaN"),
        ({"position": [0.0, 1.0]}, r"'position'.*shape \(2,\)"),
        ({"position": None}, "'position'.*real number"),
        ([0.0], "must return a dict"),
    ],
)
def test_bad_outputs_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        governed({}, outputs=lambda env: given).reset(seed=0)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.DISABLED, AutoresetMode.SAME_STEP])
def test_a_batch_counts_as_single_envs_do(mode):
    flaws = [{"sensor": 1.15}, {"sensor": 1.3, "breaks_at": 1.1}]
    singles = SyncVectorEnv([lambda each=each: governed(each) for each in flaws], autoreset_mode=mode)
    bare = SyncVectorEnv([lambda each=each: simulator(**each) for each in flaws], autoreset_mode=mode)
    functions = {
        "state": lambda envs: envs.get_attr("x"),
        "outputs": lambda envs: {"position": envs.get_attr("position")},
    }
    if mode is AutoresetMode.SAME_STEP:
        with pytest.raises(ValueError, match="SAME_STEP"):
            vector.GovernAction(bare, plant=shared_spring(), **functions)
        return
    batch = vector.GovernAction(bare, plant=shared_spring(), **functions)
    assert plain(batch.reset(seed=0)) == plain(singles.reset(seed=0))
    for _ in range(70):
        ours, theirs = (envs.step(np.full((2, 1), 1.5)) for envs in (batch, singles))
        assert plain(ours) == plain(theirs)
        if mode is AutoresetMode.DISABLED and (ended := ours[2] | ours[3]).any():
            for envs in (batch, singles):
                envs.reset(options={"reset_mask": ended.copy()})
    assert all(any(env.unwrapped.broken) for env in bare.envs)


def test_a_copy_reads_its_own_outputs():
    env = governed(FLAWS["formula"])
    env.reset(seed=0)
    trace(env, np.full((20, 1), 1.5))
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = trace(env, np.full((20, 1), -1.5))
    assert all(trace(twin, np.full((20, 1), -1.5)) == expected for twin in twins)


def mismatch_warnings(env):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        drive(env, episodes=4)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize("given", [outputs, None])
@pytest.mark.parametrize("flaws", [FLAWS["lag"], FLAWS["delay"], FLAWS["friction"], {"noise": 0.05}])
def test_an_env_that_leaves_its_model_warns_once(flaws, given):
    (message,) = mismatch_warnings(governed(flaws, outputs=given))
    assert "'x1'" in message
    assert "model_error" in message


def test_what_the_plant_declares_is_no_mismatch():
    assert not mismatch_warnings(governed({}, state=lambda env: state(env).astype(np.float32)))
    generator = np.random.default_rng(0)
    noisy = spring(disturbance=rg_gym.Uniform([0.0, 0.05]), state_error=rg_gym.Uniform([0.02, 0.0]))

    def estimate(env):
        return state(env) + np.array([generator.uniform(-0.02, 0.02), 0.0])

    assert not mismatch_warnings(governed({"noise": 0.05}, plant=noisy, state=estimate))


def test_coarse_substeps_in_a_fast_state_are_no_mismatch():
    """RK4 is far off in the fast state, on which no limit depends, while the env solves both exactly."""

    class Exact(gym.Wrapper):
        def step(self, action):
            self.unwrapped.x = action[0] + (self.unwrapped.x - action[0]) * np.exp([-0.2, -2.0])
            return self.unwrapped.x, 0.0, False, False, {}

    plant = spring(step=None, dynamics=lambda x, v: [v[0] - x[0], 10 * (v[0] - x[1])], substeps=1)
    assert not mismatch_warnings(GovernAction(Exact(simulator()), plant=plant, state=state))


def test_a_batch_warns_too():
    bare = SyncVectorEnv([lambda: simulator(delay=1)] * 2)
    envs = vector.GovernAction(bare, plant=shared_spring(), state=lambda envs: envs.get_attr("x"))
    envs.reset(seed=0)
    with pytest.warns(rg_gym.GovernorWarning, match="does not follow"):
        trace(envs, np.random.default_rng(0).uniform(-1, 1, (20, 2, 1)))


def test_six_values_from_step_are_explained():
    class WithCost(gym.Wrapper):
        def step(self, action):
            observation, reward, *rest = self.env.step(action)
            return observation, reward, 0.0, *rest

    env = GovernAction(WithCost(simulator()), plant=shared_spring(), state=state)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="six values, as Safety-Gymnasium"):
        env.step([0.0])


@pytest.mark.parametrize("make", [lambda: GovernAction(gym.make(FUEL_CELL)), lambda: governed({})])
def test_cost_and_kappa_are_floats_with_a_dtype(make):
    env = HoldAction(make(), 2)
    for info in (env.reset(seed=0)[-1], env.step([1.0])[-1]):
        assert type(info["cost"]) is type(info["kappa"]) is np.float64
        assert json.loads(json.dumps(info)) == info


def test_a_state_of_the_wrong_length_lists_the_states():
    env = governed({}, state=lambda env: [0.0])
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"shape \(2,\).*states are x0, x1"):
        env.step([0.0])
