import re

import numpy as np
import pytest
from support import capped, lag, pendulum, tank

import rg_gym
from rg_gym import Uniform
from rg_gym.verification.stress import inputs
from rg_gym.verification.stress.batch import simulate_episodes
from rg_gym.verification.stress.inputs import POLICIES, Leaner

pytestmark = pytest.mark.filterwarnings("ignore:horizon=")


def stress(plant, steps=4000, **options):
    return rg_gym.stress(plant, steps, progress=False, **options)


def episodes(plant, steps, **settings):
    specs = inputs.plan_episodes(plant._analysis, steps, 0)
    return list(simulate_episodes(rg_gym.ReferenceGovernor(plant, **settings), specs, lambda steps: None))


@pytest.mark.parametrize("steps", [1, 7, 1001, 20_003])
def test_it_takes_exactly_the_steps_asked_for(steps):
    assert stress(lag(), steps).steps == steps


def test_a_pass_is_said_and_comes_close_to_a_limit():
    report = stress(pendulum())
    assert (report.passed, report.violations, report.uncertified_steps) == (True, 0, 0)
    assert "PASSED" in str(report)
    assert all(policy in str(report) for policy in POLICIES)
    assert 0 < report.worst_margins["angle"] == report.worst_episode.margins["angle"].min() < 0.05


def test_the_counts_are_those_of_the_episodes():
    plant = pendulum()
    report, runs = stress(plant, horizon=3, reserve=0), episodes(plant, 4000, horizon=3, reserve=0)
    angles = [np.abs(run.state[:, 0]) for run in runs]
    assert report.violations == sum((np.maximum(each[:-1], each[1:]) > 0.6).sum() for each in angles) > 0
    errors = np.concatenate([run.reference - run.desired for run in runs])
    assert report.command_error == pytest.approx(np.sqrt(np.mean(errors**2)))
    with pytest.warns(rg_gym.GovernorWarning, match="now called command_error"):
        assert report.tracking_error == report.command_error
    assert report.worst_margins["angle"] == pytest.approx(0.6 - max(map(np.max, angles)))


@pytest.mark.parametrize(
    ("plant", "settings", "name"),
    [
        (pendulum, {"horizon": 3, "reserve": 0}, "horizon"),
        (lambda: lag(disturbance=Uniform([0.1])), {"reserve": 0, "vertex_steps": 0, "n_scenarios": 2}, "reserve"),
    ],
)
def test_a_failure_names_a_setting_that_cures_it(plant, settings, name):
    report = stress(plant(), **settings)
    assert not report.passed
    assert report.verdict.startswith("FAILED")
    value = re.search(rf"Set {name}=([\d.]+\d)", report.verdict)[1]
    assert stress(plant(), **settings | {name: float(value) if "." in value else int(value)}).passed


@pytest.mark.filterwarnings("ignore:With reserve")
def test_noise_that_no_setting_can_hold_is_said_to_be_so():
    report = stress(lag(disturbance=Uniform([1.1])), 1000)
    assert report.violations > 0
    assert "widen the limits" in report.verdict


def test_a_short_test_says_so():
    assert "too short" in stress(pendulum(), 100).verdict
    assert "too short" not in stress(pendulum(), 4000).verdict


def test_one_seed_gives_one_report():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (stress(pendulum(), 1000, seed=seed, threads=n) for seed, n in ((0, 1), (0, 2), (1, 1)))
    assert first == again != other
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_the_true_plant_draws_its_own_parameters():
    plant = lag(
        step=lambda x, v, p: [p["gain"] * v[0]],
        outputs=lambda x, v, p: {"level": x[0]},
        parameters={"gain": 1.0},
        uncertainty={"gain": Uniform(0.2)},
    )
    gains = [run.state[1:, 0] / run.reference for run in episodes(plant, 10_000)]
    assert all(np.ptp(each) < 1e-12 for each in gains)
    assert 0.8 <= min(map(np.min, gains)) < 0.9 < 1.1 < max(map(np.max, gains)) <= 1.2


def test_the_governor_sees_only_an_estimate():
    """Told nothing but one sample of the error, it is wrong about half the times that it goes to the limit."""
    plant = lag(outputs=lambda x, v: {"level": 2 * v[0] - x[0]}, state_error=Uniform([0.1]))
    assert stress(plant, 1000, reserve=0, vertex_steps=0, n_scenarios=1).violations > 20
    assert stress(plant, 1000).passed


def test_measured_signals_move_at_their_rate_and_within_their_range():
    runs = episodes(capped(rate=0.02), 6000)
    caps = np.array([run.start_outputs["room"] + run.state[:-1, 0] for run in runs[-8:]])
    assert (caps.min(), caps.max()) == pytest.approx((0.5, 1.5))
    assert np.abs(np.diff(caps)).max() == pytest.approx(0.02)
    assert sum(run.violations for run in runs) == 0


def test_an_integrator_is_driven_to_both_its_limits():
    runs = episodes(tank(), 4000)
    levels = np.concatenate([run.state for run in runs])
    assert (levels.min(), levels.max()) == pytest.approx((0.025, 0.975), abs=0.002)


def test_the_leaning_policy_pushes_toward_the_nearest_limit():
    plant = lag(outputs=lambda x, v: {"level": -x[0]})
    margins = plant._analysis.model.margins(plant._analysis.model.points(state=np.array([[0.3], [-0.3]])))
    assert Leaner(plant._analysis, 2).commands(margins, np.full((2, 1), 0.5)).tolist() == [[1.0], [0.0]]


def test_the_plot_shows_the_worst_episode(tmp_path):
    report = stress(pendulum(), horizon=3)
    figure = report.plot(tmp_path / "worst.png")
    angles = figure.axes[1].lines[0].get_ydata()
    assert 0.6 - np.abs(angles).max() == pytest.approx(report.worst_margins["angle"])
    assert (tmp_path / "worst.png").stat().st_size > 10_000


def test_the_progress_bar(capsys):
    rg_gym.stress(lag(), steps=500)
    assert re.fullmatch(r"(stress: [\d,]+/500 steps in \d+ s\n){1,4}", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"steps": 0}, "steps must be"), ({"seed": -1}, "seed must be"), ({"horizen": 5}, "Did you mean 'horizon'")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rg_gym.stress(lag(), **arguments)
