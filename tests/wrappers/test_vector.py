import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from support import FUEL_CELL, lag, plain, random_actions, trace

from rg_gym import Uniform, profiles
from rg_gym.envs import PlantEnv, PlantVectorEnv
from rg_gym.wrappers import GovernAction, HoldAction, vector

SHORT = {
    FUEL_CELL: profiles.random_steps(140, 300, (0.02, 0.05), 0.07),
    "TwoTanks-v0": profiles.random_steps([0.8, 0.8], [1.2, 1.2], (0.2, 0.5), 0.7),
}
SETTINGS = {"penalty": 0.3, "n_scenarios": 4, "vertex_steps": 0, "refinements": 2}  # so that every draw shows


def visible(info):
    """A batched info without the entries that its masks hide."""
    return {
        key: visible(value) if isinstance(value, dict) else plain(value[info[f"_{key}"]])
        for key, value in info.items()
        if not key.startswith("_")
    }


def history(envs, mode):
    observations, info = envs.reset(seed=3)
    results = [plain(observations), visible(info)]
    for step, actions in enumerate(random_actions(envs.action_space, 30)):
        *arrays, info = envs.step(actions)
        results += [plain(arrays), visible(info)]
        # Resetting one env early puts it out of step with the others.
        mask = (arrays[2] | arrays[3]) & (mode is AutoresetMode.DISABLED) | (np.arange(3) == 1) & (step == 2)
        if mask.any():
            observations, info = envs.reset(options={"reset_mask": mask})
            results += [plain(observations), visible(info)]
    envs.close()
    return results


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    ("env_id", "kind"),
    [(FUEL_CELL, "native"), (FUEL_CELL, SyncVectorEnv), (FUEL_CELL, AsyncVectorEnv), ("TwoTanks-v0", "native")],
)
def test_a_batch_follows_the_trajectories_of_single_envs(env_id, kind, mode):
    make = functools.partial(gym.make, f"rg_gym:{env_id}", profile=SHORT[env_id])
    singles = SyncVectorEnv([lambda: GovernAction(make(), **SETTINGS)] * 3, autoreset_mode=mode)
    if kind == "native":
        envs = gym.make_vec(env_id, 3, profile=SHORT[env_id], autoreset_mode=mode)
    else:
        envs = kind([make] * 3, autoreset_mode=mode)
    assert history(vector.GovernAction(envs, **SETTINGS), mode) == history(singles, mode)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_envs_that_are_not_ours(mode):
    from examples.foreign_env import PLANT, make_env, state_of

    def make():
        return gym.wrappers.TimeLimit(make_env(), 7)

    singles = SyncVectorEnv([lambda: GovernAction(make(), plant=PLANT, state=state_of)] * 3, autoreset_mode=mode)
    envs = SyncVectorEnv([make] * 3, autoreset_mode=mode)
    batch = vector.GovernAction(envs, plant=PLANT, state=lambda envs: [state_of(env) for env in envs.envs])
    assert history(batch, mode) == history(singles, mode)


def test_one_bad_action_changes_no_env():
    envs, twins = (vector.GovernAction(gym.make_vec(FUEL_CELL, 2)) for _ in range(2))
    envs.reset(seed=0), twins.reset(seed=0)
    for actions in ([[0.0], [np.nan]], [[0.0]], np.zeros((2, 2))):
        with pytest.raises(ValueError, match="action must"):
            envs.step(actions)
    actions = random_actions(envs.action_space, 5)
    assert trace(envs, actions) == trace(twins, actions)


def test_what_one_governor_cannot_serve_is_refused():
    mixed = [functools.partial(gym.make, FUEL_CELL, constraints=names) for names in (("oer",), ("oer", "surge"))]
    with pytest.raises(ValueError, match="differ in plant"):
        vector.GovernAction(SyncVectorEnv(mixed))
    with pytest.raises(ValueError, match="ClipAction is inside"):
        vector.GovernAction(gym.make_vec(FUEL_CELL, 2, "sync", wrappers=[gym.wrappers.ClipAction]))
    with pytest.raises(ValueError, match="ClipAction is inside"):
        vector.GovernAction(gym.wrappers.vector.ClipAction(gym.make_vec(FUEL_CELL, 2)))
    with pytest.raises(TypeError, match=r"vector\.GovernAction"):
        GovernAction(gym.make_vec(FUEL_CELL, 2))


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_held_batch_follows_the_trajectories_of_single_envs(mode):
    """Episodes of 7 steps end inside a hold of 3."""

    def make():
        return HoldAction(GovernAction(gym.make(FUEL_CELL, profile=SHORT[FUEL_CELL]), **SETTINGS), 3)

    envs = gym.make_vec(FUEL_CELL, 3, profile=SHORT[FUEL_CELL], autoreset_mode=mode)
    held = vector.HoldAction(vector.GovernAction(envs, **SETTINGS), 3)
    assert history(held, mode) == history(SyncVectorEnv([make] * 3, autoreset_mode=mode), mode)


def test_a_hold_that_is_cut_short_says_so():
    makers = [functools.partial(gym.make, FUEL_CELL, max_episode_steps=limit) for limit in (2, 50)]
    envs = vector.HoldAction(vector.GovernAction(SyncVectorEnv(makers)), 3)
    envs.reset(seed=0)
    with pytest.warns(UserWarning, match="cut short"):
        *_, truncated, info = envs.step(np.ones((2, 1)))
    assert (truncated.tolist(), info["total_decisions"].tolist()) == ([True, False], [2, 2])


def test_a_vector_hold_inside_the_governor_is_refused():
    with pytest.raises(ValueError, match="HoldAction is inside"):
        vector.GovernAction(vector.HoldAction(gym.make_vec(FUEL_CELL, 2), 3))


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("kind", ["native", SyncVectorEnv])
def test_each_governor_has_its_own_start_and_leaves_the_envs_alone(kind, mode):
    """The worst noise takes 0.1 / (1 - 0.5) of the margin, and epsilon 0.05."""

    def make():
        return PlantEnv(lag(disturbance=Uniform(0.1)), profile=profiles.steps([2.0], 2.0), normalize=False)

    envs = PlantVectorEnv(make(), 2, autoreset_mode=mode) if kind == "native" else kind([make] * 2, autoreset_mode=mode)
    careful = vector.GovernAction(envs, reserve="worst")
    bold = vector.GovernAction(envs, reserve=0)
    assert careful.reset(seed=0)[1]["reference"] == pytest.approx(0.8, abs=0.005)
    for _ in range(7):
        assert careful.step(np.full((2, 1), 2.0))[-1]["reference"] == pytest.approx(0.8, abs=0.005)
    assert envs.reset(seed=0)[1]["reference"] == pytest.approx(0.95)
    assert bold.reset(seed=0)[1]["reference"] == pytest.approx(0.95)
