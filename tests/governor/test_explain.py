import gymnasium as gym
import numpy as np
import pytest
from support import FUEL_CELL, lag, mass, transients

import rg_gym
from rg_gym import Plant, ReferenceGovernor, Uniform
from rg_gym.plants import fuel_cell, two_tanks
from rg_gym.wrappers import GovernAction, HoldAction, vector

BACKENDS = pytest.mark.parametrize("backend", ["cpu", "numpy"])


def kicked(**changes):
    """Its rate, `v - x`, jumps with the reference."""
    outputs = {
        "outputs": lambda x, v: {"level": x[0], "rate": v[0] - x[0]},
        "limits": {"level": (-1, 1), "rate": (-0.5, 0.5)},
    }
    return lag(**outputs | changes)


@BACKENDS
def test_the_terms_are_those_of_the_closed_form(backend):
    """The noise adds up as a geometric series, and the state error counts three times and fades."""
    plant = lag(step=lambda x, v: [0.5 * x[0] + 0.5 * v[0]], disturbance=Uniform(0.04), state_error=Uniform(0.02))
    why = ReferenceGovernor(plant, backend=backend, seed=0).explain([0.0], 0.0, 2.0)
    assert (why.limit, why.bound, why.test, why.case) == ("level", 1.0, "prediction", "nominal")
    terms = {term.name: term for term in why.terms}
    assert terms["noise"].margin == pytest.approx(0.08 * (1 - 0.5**why.step), rel=0.02)
    assert terms["state error"].margin == pytest.approx(0.06 * 0.5**why.step)
    assert (terms["noise"].basis, terms["rounding"].basis) == ("proven", "measured")
    assert sum(term.share for term in why.terms) == pytest.approx(1)
    assert why.margin == pytest.approx(1 - why.refused * (1 - 0.5**why.step))
    assert why.decision.reference < why.refused < why.decision.reference + 0.003
    assert why.margin < why.needed


@BACKENDS
def test_each_test_is_told_apart(backend):
    governor = ReferenceGovernor(kicked(), backend=backend)
    at_once = governor.explain([0.0], 0.0, -0.9)
    assert (at_once.limit, at_once.bound, at_once.test, at_once.step) == ("rate", -0.5, "prediction", 0)
    at_rest = governor.explain([0.9], 0.9, 1.2)
    assert (at_rest.limit, at_rest.test, at_rest.step) == ("level", "steady state", None)
    assert [(term.name, term.margin, term.basis) for term in at_rest.terms] == [("epsilon", 0.05, "tuned")]
    passed = governor.explain([0.0], 0.0, 0.4)
    assert (passed.refused, passed.test, passed.limit, passed.margin) == (None, None, "rate", pytest.approx(0.1))

    by_noise = ReferenceGovernor(kicked(disturbance=Uniform(0.1)), backend=backend, reserve=0, seed=0)
    why = by_noise.explain([0.7], 0.7, 0.94)
    assert (why.limit, why.test) == ("level", "scenarios")
    assert why.margin < 0


@BACKENDS
def test_a_peak_beyond_the_horizon_is_put_down_to_the_terminal_set(backend):
    options = {"limits": {"y": (None, 1)}, "dt": 0.1, "reference_range": (0, 2), "horizon": 10}
    with pytest.warns(rg_gym.GovernorWarning, match="horizon=10"):
        governor = ReferenceGovernor(
            Plant.linear([[0, 1], [-1, -0.2]], [[0], [1]], [[1, 0]], **options), backend=backend
        )
    why = governor.explain([0, 0], 0.0, 0.9)
    assert (why.limit, why.test) == ("y", "terminal set")
    assert 28 <= why.step <= 32  # the peak is at pi / 0.0995 steps
    assert "kept until it settles" in repr(why)


def test_the_case_names_the_corner_and_the_push():
    plant = mass(
        dynamics=lambda x, v, p: [x[1], v[0] / p["mass"]],
        outputs=lambda x, v, p: {"position": x[0]},
        parameters={"mass": 1.0},
        uncertainty={"mass": Uniform(0.2)},
        disturbance=Uniform([0.0, 0.005]),
        backup=lambda x, p: [-10 * x[0] - 10 * x[1]],
    )
    why = ReferenceGovernor(plant, seed=0).explain([0.5, 0.8], 0.0, 1.0)
    assert (why.limit, why.bound, why.case) == ("position", 1.0, "mass = 1.2, noise (0, +)")


def test_a_command_out_of_range_has_no_limit():
    why = ReferenceGovernor(lag(limits={"level": (-5, 5)})).explain([0.0], 0.0, 3.0)
    assert (why.limit, why.terms) == (None, ())
    assert "out of range" in repr(why)


@pytest.mark.parametrize("plant", [fuel_cell, two_tanks])
def test_explaining_changes_nothing_and_gives_the_decision(plant):
    governor, twin = (ReferenceGovernor(plant(), seed=0) for _ in range(2))
    for asked in transients(plant(), 6, 0):
        why = governor.explain(*asked)
        np.testing.assert_equal(tuple(why.decision), tuple(twin.decide(*asked)))
        governor.decide(*asked)


@pytest.mark.parametrize("env_id", [FUEL_CELL, "StirredTank-v1", "TwoTanks-v0", "FastCharge-v0"])
def test_info_names_the_limit_that_the_explanation_finds(env_id):
    env = GovernAction(gym.make(env_id))
    assert env.reset(seed=0)[1]["limited_by"] == ""
    with pytest.raises(ValueError, match="Call step"):
        env.explain()
    named = []
    for step, action in enumerate(np.repeat([[1.0], [-1.0]], 30, axis=0) * np.ones(env.action_space.shape)):
        info = env.step(action)[-1]
        assert bool(info["limited_by"]) == info["intervened"]
        if step % 10 == 3 and info["intervened"]:
            why = env.explain()
            np.testing.assert_equal(why.decision.reference, info["reference"])
            assert why.limit == info["limited_by"]
            named.append(why.limit)
    assert named


def test_a_batch_explains_each_env():
    envs = vector.GovernAction(gym.make_vec(FUEL_CELL, 3, profile=rg_gym.profiles.steps([200.0], 1.0)))
    envs.reset(seed=0)
    info = envs.step(np.array([[1.0], [0.0], [-1.0]]))[-1]
    assert info["limited_by"].tolist() == ["oer", "", "surge"]
    assert [envs.explain(index).decision.reference for index in range(3)] == info["reference"].tolist()
    assert envs.explain(2).limit == "surge"
    with pytest.raises(ValueError, match="index"):
        envs.explain(3)


def test_a_batch_explains_the_last_step_of_an_env_that_was_reset_in_it():
    envs = vector.GovernAction(gym.make_vec(FUEL_CELL, 2, max_episode_steps=1, autoreset_mode="SameStep"))
    envs.reset(seed=0)
    final = envs.step(np.ones((2, 1)))[-1]["final_info"]
    assert envs.explain(0).decision.reference == final["reference"][0]


def test_a_limit_that_only_the_governor_has_is_counted_and_saved(tmp_path):
    def make():
        return GovernAction(rg_gym.envs.PlantEnv(lag(), profile=rg_gym.profiles.steps([0.0, 0.9], 5.0)), plant=kicked())

    report = rg_gym.evaluate(make, episodes=1, progress=False)
    assert "steps limited by rate" in str(report)
    report.rollouts[0].save(tmp_path / "run.npz")
    assert set(rg_gym.Rollout.load(tmp_path / "run.npz").limited_by) == {"", "rate"}


def test_a_hold_remembers_the_limit_of_an_earlier_step():
    env = HoldAction(GovernAction(rg_gym.envs.PlantEnv(kicked(), profile=rg_gym.profiles.steps([0.0], 50.0))), 10)
    env.reset(seed=0)
    info = env.step([0.4])[-1]
    assert (info["kappa"], info["limited_by"]) == (1, "rate")


def test_reports_count_interventions_by_limit(tmp_path):
    def make():
        return GovernAction(rg_gym.envs.PlantEnv(kicked(), profile=rg_gym.profiles.steps([0.0, 2.0], 10.0)))

    report = rg_gym.evaluate(make, episodes=1, progress=False)
    assert report.interventions_by_limit == {"level": 8, "rate": 2}  # the level goes 0, 0.25 and then 0.5
    assert "steps limited by rate" in str(report)
    (run,) = report.rollouts
    run.save(tmp_path / "run.npz")
    assert rg_gym.Rollout.load(tmp_path / "run.npz").limited_by.tolist() == [""] * 10 + ["rate"] * 2 + ["level"] * 8

    stressed = rg_gym.stress(kicked(disturbance=Uniform(0.01)), steps=2000, progress=False)
    assert min(stressed.interventions_by_limit.values()) > 0
    noise = next(term for term in stressed.terms if term.name == "noise")
    assert noise.shares == pytest.approx({"level": 0.02, "rate": 0.04}, rel=0.02)
    assert "epsilon" in repr(stressed)


def test_the_figure_shows_the_outputs_the_limits_and_the_tightening(tmp_path):
    name = "$a^{b$"
    plant = kicked(outputs=lambda x, v: {name: x[0]}, limits={name: (None, 1.0)}, disturbance=Uniform(0.04))
    why = ReferenceGovernor(plant, seed=0).explain([0.0], 0.0, 2.0)
    (panel,) = why.plot(tmp_path / "why.png").axes
    lines = {line.get_label(): line.get_ydata() for line in panel.lines}
    approach = 1 - 0.5 ** np.arange(21)
    assert lines["applied"] == pytest.approx(why.decision.reference * approach)
    assert lines["command"] == pytest.approx(2 * approach)
    assert lines["limit"] == [1, 1]
    assert panel.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(1 - why.needed, abs=1e-3)
    assert panel.get_ylabel() == name
