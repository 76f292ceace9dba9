import csv
import dataclasses
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, ROOT, lag, trace

import rg_gym
from rg_gym import Rollout, profiles, rollout
from rg_gym.envs import PlantEnv
from rg_gym.wrappers import GovernAction, HoldAction

PROFILE = profiles.steps([180, 250], 0.1)


def make(**options):
    return gym.make(FUEL_CELL, **{"profile": PROFILE} | options)


def test_it_records_what_the_env_returned():
    env = GovernAction(make())
    run = rollout(env, lambda observation: [0.5], seed=0)
    env.reset(seed=0)
    steps = trace(env, [[0.5]] * 20)
    for key in ("reference", "demand", "desired", "kappa", "cost", "feasible"):
        assert getattr(run, key).tolist() == [step[4][key] for step in steps]
    assert run.outputs["oer"] == pytest.approx([step[4]["oer"] for step in steps])
    assert run.episode_return == pytest.approx(sum(step[1] for step in steps))
    assert (run.state[-1] == env.unwrapped.state).all()


def test_no_policy_follows_the_demand():
    run = rollout(make(), seed=0)
    assert run.reference == pytest.approx([180] * 10 + [250] * 10)
    assert run.violations == 10 == (run.margins["oer"] < 0).sum()


@pytest.mark.parametrize("wrapper", [HoldAction, getattr(gym.wrappers, "RepeatAction", HoldAction)])
def test_steps_inside_a_held_action_are_recorded(wrapper):
    env = wrapper(inner := make(), 10)
    run = rollout(env, seed=0)
    assert (run.steps, run.violations) == (20, 10)
    assert env.env is inner


@pytest.mark.parametrize("profile", ["paper", "steps", pytest.param("fc-dlc", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("error")
def test_the_built_in_profiles_run_with_no_violation(profile):
    run = rollout(GovernAction(make(profile=profile)), seed=0)
    assert (run.steps, run.violations) == (118_100 if profile == "fc-dlc" else 3000, 0)
    assert run.reference[-1] == pytest.approx(run.demand[-1], abs=0.1)


@pytest.mark.parametrize("env_id", [FUEL_CELL, "TwoTanks-v0"])
def test_a_saved_rollout_loads_whole(tmp_path, env_id):
    run = rollout(GovernAction(gym.make(env_id, max_episode_steps=30)), seed=0)
    run.save(tmp_path / "run.npz")
    np.testing.assert_equal(dataclasses.asdict(Rollout.load(tmp_path / "run.npz")), dataclasses.asdict(run))
    assert len(run.plot().axes) == len(run.reference_units) + len(run.limits) + 1


def test_format_version_1_opens():
    run = Rollout.load(ROOT / "tests" / "stored" / "rollout-1.npz")
    assert (run.steps, run.violations, run.seed, run.dt, run.governed) == (20, 0, 0, 0.01, True)
    assert run.demand.tolist() == [180] * 10 + [250] * 10
    assert run.limits == {"oer": (1.9, None), "surge": (0, None), "choke": (0, None)}
    plant = rg_gym.plants.fuel_cell()
    assert run.state_units == plant.states
    assert run.outputs["surge"] == pytest.approx(plant.outputs(run.state[1:], run.reference)["surge"])


def test_format_version_2_opens():
    run = Rollout.load(ROOT / "tests" / "stored" / "rollout-2.npz")
    assert (run.steps, run.violations, run.seed, run.governed) == (20, 0, 0, True)
    assert run.demand.tolist() == [180] * 10 + [250] * 10
    assert run.settings["n_scenarios"] == 16
    assert Rollout.load(ROOT / "tests" / "stored" / "rollout-1.npz").settings is None


def test_a_long_rollout_is_saved_whole_and_without_a_copy(tmp_path):
    run = rollout(make(profile=profiles.steps([180, 190], 50)), seed=0)
    size = sum(values.nbytes for values in (run.state, *run.outputs.values(), *run.start_outputs.values()))
    tracemalloc.start()
    run.save(tmp_path / "run.npz")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 0.6 * size  # most of it is the compressor's own
    np.testing.assert_equal(dataclasses.asdict(Rollout.load(tmp_path / "run.npz")), dataclasses.asdict(run))
    with np.load(tmp_path / "run.npz") as archive:
        assert archive["outputs"][:, 1].tolist() == run.outputs["surge"].tolist()


def test_a_damaged_copy_is_refused_by_name_or_loads_unchanged(tmp_path):
    stored = ROOT / "tests" / "stored" / "rollout-2.npz"
    whole = stored.read_bytes()
    expected = dataclasses.asdict(Rollout.load(stored))
    refused = 0
    for at in range(0, len(whole), 61):
        flipped = bytes([whole[at] ^ 0x10])
        (tmp_path / "copy.npz").write_bytes(whole[:at] + flipped + whole[at + 1 :])
        try:
            np.testing.assert_equal(dataclasses.asdict(Rollout.load(tmp_path / "copy.npz")), expected)
        except ValueError as error:
            assert "copy.npz is damaged" in str(error)
            refused += 1
    assert refused > 40


def test_files_that_cannot_be_read(tmp_path):
    np.savez(tmp_path / "newer.npz", format_version=99)
    np.savez(tmp_path / "pickled.npz", format_version=1, description=np.array([{}], object))
    (tmp_path / "cut.npz").write_bytes((ROOT / "tests" / "stored" / "rollout-1.npz").read_bytes()[:2000])
    for name, message in (("newer", "Upgrade rg_gym"), ("pickled", "damaged"), ("cut", "damaged")):
        with pytest.raises(ValueError, match=message):
            Rollout.load(tmp_path / f"{name}.npz")


def test_users_names_stay_text(tmp_path):
    name = '=1+1;"$\\bad{$\n@x'
    plant = lag(outputs=lambda x, v: {name: x[0]}, limits={name: (-1, 1)}, states=[name], references={name: name})
    env = GovernAction(PlantEnv(plant, profiles.steps([0.5], 5), render_mode="rgb_array"))
    run = rollout(env)
    run.to_csv(tmp_path / "run.csv")
    run.plot(tmp_path / "run.png")
    assert env.render().any()
    with open(tmp_path / "run.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert all(column[0].isalpha() for column in rows[0])
    assert [float(row[f"output.{name}"]) for row in rows] == run.outputs[name].tolist()
