"""Parameters, measured signals and own rewards, against the closed form of a first-order lag."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, lag, plain, random_actions, trace

import rg_gym
from rg_gym import profiles
from rg_gym.codegen import cache
from rg_gym.envs import ENV_IDS, PlantEnv, PlantVectorEnv
from rg_gym.wrappers import GovernAction, HoldAction, vector

DEMAND = profiles.steps([0.5], 40.0)
RAMP = profiles.from_array([0.0, 0.4], times=[0.0, 40.0], interpolation="linear")


@functools.cache
def loaded_lag():
    """x' = (x + gain v + load) / 2, which rests at gain v + load."""
    return lag(
        step=lambda x, v, p: [0.5 * (x[0] + p["gain"] * v[0] + p["load"])],
        outputs=lambda x, v, p: {"level": x[0] + p["bias"]},
        parameters={"gain": 1.0, "load": 0.0, "bias": 0.0},
        uncertainty={"gain": rg_gym.Uniform(0.1)},
        measured={"load": rg_gym.Measured(-0.5, 0.5, rate=0.01)},
    )


def make(**options):
    return PlantEnv(loaded_lag(), DEMAND, **{"normalize": False, "measured": {"load": 0.0}} | options)


def test_set_parameters_act_for_one_episode():
    env = make()
    assert env.reset(options={"parameters": {"gain": 1.08, "bias": 0.1}})[1]["level"] == pytest.approx(0.64)
    levels = [step[4]["level"] for step in trace(env, [[0.0]] * 5)]
    assert levels == pytest.approx(0.1 + 0.54 * 0.5 ** np.arange(1, 6))
    assert env.reset()[1]["level"] == pytest.approx(0.5)
    assert env.parameters == {"gain": 1.0, "bias": 0.0}


def test_randomize_draws_the_uncertainty_from_the_seed():
    envs = PlantVectorEnv(make(randomize=True), 400)
    _, info = envs.reset(seed=0)
    gains = envs.parameters["gain"]
    assert info["level"] == pytest.approx(0.5 * gains)
    assert 0.9 <= gains.min() < 0.91 and 1.09 < gains.max() <= 1.1
    assert gains.std() == pytest.approx(0.1 / 3**0.5, rel=0.1)
    assert envs.step(np.ones((400, 1)))[4]["level"] == pytest.approx(0.75 * gains)

    single = make(randomize=True)
    single.reset(seed=7)
    assert single.parameters["gain"] == gains[7]
    single.reset()
    assert single.parameters["gain"] != gains[7]


def test_parameters_compile_nothing_and_keep_the_scale(monkeypatch):
    env = GovernAction(make(normalize=True, randomize=True))
    start = {"state": [0.3], "reference": 0.3}
    first, _ = env.reset(seed=0, options=start)
    env.step([1.0])
    monkeypatch.delattr(cache, "load")
    assert plain(env.reset(options=start | {"parameters": {"gain": 1.08}})[0]) == plain(first)
    assert env.step([1.0])[4]["cost"] == 0


def test_the_governor_is_not_told_the_parameters():
    env = GovernAction(make())
    applied = []
    for gain in (0.9, 1.1):
        env.reset(seed=0, options={"state": [0.0], "reference": 0.0, "parameters": {"gain": gain}})
        applied.append(env.step([2.0])[4]["reference"])
    assert applied[0] == applied[1] < 1 / 1.1


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"gian": 1.0}, "Did you mean 'gain'"),
        ({"gain": np.nan}, "'gain' must be finite"),
        ({"load": 0.1}, "'load' is measured"),
        ([1.0], "must be a dict"),
    ],
)
def test_bad_parameters_change_nothing(parameters, message):
    env, twin = make(randomize=True), make(randomize=True)
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        env.reset(seed=1, options={"parameters": parameters})
    assert trace(env, [[1.0]]) == trace(twin, [[1.0]])
    assert plain(env.reset()) == plain(twin.reset())


def test_the_fuel_cell_takes_the_same():
    uncertainty = {"V_sm": rg_gym.Uniform(0.002)}
    varied = gym.make(FUEL_CELL, uncertainty=uncertainty, randomize=True, profile="paper", disturbance=False)
    varied.reset(seed=0)
    volume = varied.unwrapped.parameters["V_sm"]
    built = PlantEnv(rg_gym.plants.fuel_cell(V_sm=volume), "paper", disturbance=False)
    built.reset(seed=0)
    assert volume != 0.02
    for env in (varied, built):
        trace(env, [[0.0]] * 30)
    assert varied.unwrapped.state == pytest.approx(built.state, rel=1e-9)


@pytest.mark.filterwarnings("ignore:.*is out of date")
@pytest.mark.parametrize("env_id", ENV_IDS)
def test_every_shipped_env_has_parameters_to_set_and_to_draw(env_id):
    env = gym.make(env_id).unwrapped
    name, value = next(iter(env.parameters.items()))
    uncertain = gym.make(env_id, uncertainty={name: rg_gym.Uniform(0.01 * value)}, randomize=True).unwrapped
    uncertain.reset(seed=0)
    assert 0 < abs(uncertain.parameters[name] / value - 1) <= 0.01

    states = []
    for factor in (1.0, 1.01):
        env.reset(seed=0, options={"parameters": {name: factor * value}, "state": env.plant.nominal_state})
        trace(env, [0.1 * env.action_space.high] * 5)
        states.append(plain(env.state))
    assert states[0] != states[1]


def test_randomize_with_nothing_to_draw_warns():
    with pytest.warns(UserWarning, match="nothing to draw"):
        gym.make(FUEL_CELL, randomize=True)


def test_a_profile_drives_a_measured_signal():
    env = make(measured={"load": RAMP})
    observation, _ = env.reset(seed=0, options={"reference": 0.0})
    level = 0.0
    for step in range(20):
        assert observation[-1] == pytest.approx(0.01 * step) == env.measured["load"]
        observation, *_, info = env.step([0.0])
        level = (level + 0.01 * step) / 2
        assert info["level"] == pytest.approx(level)


def test_the_governor_follows_a_measured_signal():
    """The highest gain must rest below 1, with the load as high as it can drift within the horizon."""
    for load in (-0.3, 0.0, 0.3):
        env = GovernAction(make(measured={"load": load}))
        env.reset(seed=0, options={"reference": 0.0})
        steps = trace(env, [[2.0]] * 30)
        assert 0.6 - load < 1.1 * steps[-1][4]["reference"] < 1.0 - load
        assert steps[-1][4]["total_violations"] == 0


def test_a_signal_with_no_profile_wanders_within_its_rate():
    env = GovernAction(PlantEnv(loaded_lag(), normalize=False, randomize=True))
    observations = [env.reset(seed=0)[0]]
    for action in random_actions(env.action_space, 10).repeat(30, axis=0):
        observation, *_, info = env.step(action)
        observations.append(observation)
    loads = np.array(observations)[:, -1]
    assert np.ptp(loads) > 0.1 and np.abs(np.diff(loads)).max() <= 0.01
    assert info["total_violations"] == 0 < info["total_interventions"]


def test_a_function_gives_the_governor_its_signal():
    def references(env, actions):
        env.reset(seed=0, options={"reference": 0.0})
        return [step[4]["reference"] for step in trace(env, [actions] * 10)]

    told = references(GovernAction(make(), measured=lambda env: {"load": 0.3}, threads=1), [2.0])
    unaware = references(GovernAction(make()), [2.0])
    assert max(told) < 0.7 / 1.1 < max(unaware)
    batch = vector.GovernAction(PlantVectorEnv(make(), 2), measured=lambda envs: {"load": [0.3, 0.0]})
    first, second = np.transpose(references(batch, [[2.0], [2.0]]))
    assert first.tolist() == told
    assert second[-1] == pytest.approx(unaware[-1], abs=0.02)


@pytest.mark.parametrize("signals", [{}, {"load": 0.6}, {"load": np.nan}, {"load": 0.0, "lood": 0.0}])
def test_a_bad_measurement_is_named_and_takes_no_step(signals):
    single = GovernAction(make(), measured=lambda env: signals)
    batch = vector.GovernAction(PlantVectorEnv(make(), 2), measured=lambda envs: signals)
    for env in (single, batch):
        env.reset(seed=0)
        with pytest.raises(ValueError, match=r"'lo.d'"):
            env.step(np.ones(env.action_space.shape))
        assert (env.unwrapped.state == 0.5).all()


def test_a_profile_must_keep_the_declared_range_and_rate():
    with pytest.raises(ValueError, match=r"'load' is 0\.7"):
        make(measured={"load": profiles.steps([0.7], 40.0)})
    with pytest.warns(UserWarning, match="faster than its declared rate"):
        make(measured={"load": profiles.steps([0.0, 0.3], 20.0)})


def effort(outputs, reference, demand):
    return -np.abs(outputs["level"] - demand[0]) - 0.1 * np.sum(reference**2)


def test_an_own_reward():
    env, envs = make(reward=effort), PlantVectorEnv(make(reward=effort), 2)
    env.reset(seed=0), envs.reset(seed=0)
    assert env.step([1.0])[1] == pytest.approx(-0.25 - 0.1)
    assert envs.step([[1.0], [-2.0]])[1] == pytest.approx([-0.35, -1.25 - 0.4])


def test_an_own_reward_that_is_no_finite_number_is_refused():
    with pytest.raises(ValueError, match="one number"):
        make(reward=lambda outputs, reference, demand: [reference[0], demand[0]])
    env = make(reward=lambda outputs, reference, demand: np.log(1.1 - outputs["level"]))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="Make reward= finite"):
        env.step([2.0])


def test_diverging_does_not_pay_under_an_own_reward():
    env = gym.make(FUEL_CELL, reward=lambda outputs, reference, demand: -1.0)
    run = rg_gym.rollout(HoldAction(env, 50), lambda observation: [-np.sign(observation[4])], seed=0)
    assert run.diverged
    assert run.steps < -run.reward.sum() == 2000


def test_a_governed_batch_with_all_three_equals_single_envs():
    def new():
        return PlantEnv(loaded_lag(), DEMAND, randomize=True, reward=effort)

    histories = []
    singles = gym.vector.SyncVectorEnv([lambda: GovernAction(new())] * 3)
    for envs in (singles, vector.GovernAction(PlantVectorEnv(new(), 3))):
        first, _ = envs.reset(seed=2)
        histories.append([plain(first), *(step[:4] for step in trace(envs, random_actions(envs.action_space, 90)))])
    assert histories[0] == histories[1]


@pytest.mark.filterwarnings("ignore:.*is out of date")
def test_only_the_new_demand_of_the_stirred_tank_needs_the_governor():
    old, new = (rg_gym.rollout(GovernAction(gym.make(f"StirredTank-v{n}")), seed=0) for n in (0, 1))
    assert old.intervened.sum() == 0 and new.intervened.mean() > 0.2
    assert new.violations == 0 < rg_gym.rollout(gym.make("StirredTank-v1"), seed=0).violations
