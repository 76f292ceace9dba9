"""Plants with a backup, and discrete actions, behind the wrappers and in the reports."""

import copy
import functools

import gymnasium as gym
import numpy as np
import pytest
from support import lag, tank

import rg_gym
from rg_gym.envs import PlantEnv, PlantVectorEnv
from rg_gym.wrappers import GovernAction, vector

FORCES = [-10.0, 10.0]
LOST = np.array([0.0, 0.0, 0.19, 2.0])


@functools.cache
def cart():
    """The equations of Gymnasium's CartPole-v1."""

    def step(x, v):
        push = (v[0] + 0.05 * x[3] ** 2 * np.sin(x[2])) / 1.1
        turn = (9.8 * np.sin(x[2]) - np.cos(x[2]) * push) / (0.5 * (4 / 3 - 0.1 * np.cos(x[2]) ** 2 / 1.1))
        return x + 0.02 * np.array([x[1], push - 0.05 * turn * np.cos(x[2]) / 1.1, x[3], turn])

    return rg_gym.Plant(
        step=step,
        outputs=lambda x, v: {"position": x[0], "angle": x[2]},
        limits={"position": (-2.4, 2.4), "angle": (-0.2094, 0.2094)},
        dt=0.02,
        nominal_state=np.zeros(4),
        nominal_reference=0.0,
        reference_range=FORCES,
        backup="lqr",
    )


@functools.cache
def mass():
    return rg_gym.Plant.linear(
        [[0, 1], [0, 0]],
        [[0], [1]],
        [[1, 0]],
        limits={"position": (-1, 1)},
        dt=0.1,
        reference_range=(-1, 1),
        disturbance=rg_gym.Uniform([0.0, 0.003]),
        backup=lambda x: [-4 * x[0] - 4 * x[1]],
    )


def governed_cart(**options):
    options = {"plant": cart(), "state": lambda env: env.unwrapped.state, "action_table": FORCES} | options
    return GovernAction(gym.make("CartPole-v1"), **options)


def toward_the_end(state):
    """It balances the pole at a lean, and so runs for the end of the track."""
    return int(60 * (state[2] - 0.1) + 12 * state[3] > 0)


@pytest.mark.parametrize("policy", [lambda state: 1, toward_the_end])
def test_the_pole_never_falls_and_the_mask_tells_what_passes(policy):
    env = governed_cart()
    env.reset(seed=0)
    reach = 0.0
    for _ in range(500):
        action = policy(env.unwrapped.state)
        mask = env.action_masks()
        observation, _, terminated, _, info = env.step(action)
        assert not terminated
        assert mask[action] == (not info["intervened"])
        assert info["feasible"] and not info["unsafe_start"]
        reach = max(reach, abs(observation[0]) / 2.4, abs(observation[2]) / 0.2094)
    assert reach > 0.85


def test_an_episode_that_starts_lost_says_so():
    env = governed_cart()
    assert env.reset(seed=0, options={"low": 0.19, "high": 0.2})[1]["unsafe_start"] is False
    env.unwrapped.state = LOST
    assert env.action_masks().tolist() == [False, True]  # toward the fall, which does the least harm
    assert env.step(0)[-1]["unsafe_start"] is True
    assert env.reset(seed=0)[1]["unsafe_start"] is False

    ours = GovernAction(PlantEnv(mass()))
    assert ours.reset(seed=0, options={"state": [0.6, 1.0]})[1]["unsafe_start"]  # it needs 0.5 to stop
    assert not ours.reset(seed=0, options={"state": [0.4, 1.0]})[1]["unsafe_start"]


def test_reports_count_unsafe_starts():
    class StartsLost(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            result = self.env.reset(seed=seed)
            if seed % 2:
                self.unwrapped.state = LOST.copy()
            return result

    def make_env():
        env = StartsLost(gym.make("CartPole-v1", max_episode_steps=30))
        return GovernAction(env, plant=cart(), state=lambda env: env.unwrapped.state, action_table=FORCES)

    report = rg_gym.evaluate(make_env, lambda observation: 1, episodes=4, seed=0, progress=False)
    lost = sum(run.state[0, 3] == LOST[3] for run in report.rollouts)
    assert report.unsafe_starts == lost > 0
    assert "begun unsafe" in str(report)
    assert sum(run.violations > 0 for run in report.rollouts) == lost


def test_a_batch_of_discrete_envs_decides_as_single_ones_do():
    envs = vector.GovernAction(
        gym.make_vec("CartPole-v1", 2, vectorization_mode="sync"),
        plant=cart(),
        state=lambda envs: envs.get_attr("state"),
        action_table=FORCES,
    )
    singles = [governed_cart(), governed_cart()]
    assert envs.reset(seed=0)[1]["unsafe_start"].tolist() == [False, False]
    for seed, env in enumerate(singles):
        env.reset(seed=seed)
    for _ in range(40):
        assert envs.action_masks().tolist() == [env.action_masks().tolist() for env in singles]
        observations, *_ = envs.step(np.array([0, 1]))
        assert observations.tolist() == [env.step(action)[0].tolist() for action, env in enumerate(singles)]


def test_the_numpy_back_end_masks_the_same_actions():
    compiled, plain = governed_cart(horizon=150), governed_cart(horizon=150, backend="numpy")
    for env in (compiled, plain):
        env.reset(seed=0)
    masks = []
    for state in ([0, 0, 0.14, 0.8], [0, 0, -0.14, -0.8], [0, 0, 0, 0]):
        compiled.unwrapped.state = plain.unwrapped.state = np.array(state, float)
        masks.append(compiled.action_masks().tolist())
        assert plain.action_masks().tolist() == masks[-1]
    assert masks == [[False, True], [True, False], [True, True]]


def test_a_copy_and_a_spec_keep_the_table():
    env = governed_cart()
    env.reset(seed=0)
    remade = gym.make(env.spec)
    remade.reset(seed=0)
    for other in (copy.deepcopy(env), remade):
        assert other.step(1)[-1]["desired"] == 10.0


class Menu(gym.Env):
    """A plant of one state behind three numbered actions."""

    action_space = gym.spaces.Discrete(3, start=-1)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), float)

    def __init__(self, plant, table):
        self.plant = plant
        self.references = dict(zip((-1, 0, 1), table, strict=True))

    def reset(self, *, seed=None, options=None):
        self.state = self.plant.nominal_state
        return self.state, {}

    def step(self, action):
        self.state = self.plant.step(self.state, self.references[action])
        return self.state, 0.0, False, False, {}


def menu(plant, table):
    return GovernAction(Menu(plant, table), plant=plant, state=lambda env: env.state, action_table=table)


@pytest.mark.parametrize(("plant", "table", "end"), [(lag, [0.0, 0.8, 1.5], 0.8), (tank, [-1.0, 0.0, 1.0], 0.9)])
def test_setpoints_and_integrators_get_the_nearest_safe_action(plant, table, end):
    env = menu(plant(), table)
    env.reset(seed=0)
    levels = [env.step(1)[0].item() for _ in range(40)]
    assert max(levels) == pytest.approx(end)
    assert env.action_masks().tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: governed_cart(action_table=None), "action_table="),
        (lambda: governed_cart(action_table=[-10, 0, 10]), "shape"),
        (lambda: governed_cart(action_table=[-20, 20]), "within the plant's"),
        (lambda: governed_cart(action_table=[5, 10]), "cannot carry out the backup"),
        (lambda: governed_cart(action_table=[-1e-3, 10]), "cannot carry out the backup|backup"),
        (lambda: governed_cart(action_range=(-10, 10)), "not both"),
        (lambda: menu(tank(), [-1.0, 0.5, 1.0]), "stops under 0.0"),
        (lambda: GovernAction(PlantEnv(mass()), action_table=[-1, 1]), "Discrete action space"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("action", [2, 0.5, [0, 1]])
def test_an_action_outside_the_table_is_refused(action):
    env = governed_cart()
    env.reset(seed=0)
    with pytest.raises(ValueError, match="whole numbers from 0 to 1"):
        env.step(action)


def test_our_batch_keeps_the_limits_of_raw_actions():
    envs = vector.GovernAction(PlantVectorEnv(PlantEnv(mass()), 2, max_episode_steps=60))
    envs.reset(seed=0)
    positions = []
    for _ in range(130):
        *_, info = envs.step(np.array([[1.0], [-1.0]]))
        assert not info["unsafe_start"].any()
        positions.append(info["position"])
    assert np.abs(positions).max(axis=0) == pytest.approx(0.98, abs=0.02)


def test_stress_aims_at_every_limit():
    """Blind commands only ever meet the limit on the angle."""
    report = rg_gym.stress(cart(), steps=8000, progress=False)
    assert report.violations == 0
    assert "aiming at the limits" in str(report)
    assert report.worst_margins["position"] < 0.1
    assert report.worst_margins["angle"] < 0.01


def test_stress_takes_a_discrete_env():
    def outputs(env):
        return {"position": env.unwrapped.state[0], "angle": env.unwrapped.state[2]}

    report = rg_gym.stress(governed_cart(outputs=outputs), steps=1200, progress=False)
    assert report.violations == 0
    assert report.worst_margins["angle"] < 0.05
