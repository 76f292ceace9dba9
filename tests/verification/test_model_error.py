"""`model_error`, what it returns, and governors that are given that."""

import copy
import json
import pickle

import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from simulators import DT, FLAWS, drive, governed, measured_error, shared_spring, simulator, spring
from support import ROOT, tank

import rg_gym
from rg_gym.cli import main
from rg_gym.envs import PlantEnv
from rg_gym.verification.model_error.shortfall import Log, shortfalls
from rg_gym.verification.stress.simulator import drive_episodes, numbered_episodes
from rg_gym.wrappers import GovernAction, vector

pytestmark = pytest.mark.filterwarnings("ignore:The env does not follow")


def correction(infos):
    return sum(info["total_correction"] for info in infos[59::60])


@pytest.mark.parametrize("flaw", FLAWS)
def test_the_true_limit_is_kept_at_a_small_price(flaw):
    bare = governed(FLAWS[flaw])
    cautious = governed(FLAWS[flaw], model_error=measured_error(flaw))
    price = correction(drive(cautious)) / correction(drive(bare))
    assert not any(cautious.unwrapped.broken)
    assert any(bare.unwrapped.broken) or flaw == "friction"  # which only damps the swing
    assert price < 1.5


def test_a_wrong_formula_costs_margin_from_the_first_step():
    error = measured_error("formula")
    assert (error.table[0] > 0.1).all()
    assert (measured_error("delay").table[0] == 0).all()
    assert 1 - 1 / 1.15 < error.margins["position"] < 0.25


def test_an_exact_model_costs_nothing():
    assert rg_gym.model_error(governed({}), steps=1000, progress=False).margins["position"] < 1e-9


def test_shortfalls_are_those_of_a_replay_for_a_linear_loop():
    plant = shared_spring()
    episodes = list(drive_episodes(governed({"lag": 0.5, "sensor": 1.1}), numbered_episodes(0, 20), 40, int))
    log = Log.joined([Log.of(plant._analysis.model, each) for each in episodes])
    *_, found = shortfalls(plant._analysis, log, 5)
    expected = np.full(40, np.nan)
    for number, (_, run, _) in enumerate(episodes):
        for start in range(16):
            state = run.state[start]
            for reference in run.reference[start : start + 5]:
                state = plant.step(state, reference)
            expected[20 * number + start + 4] = state[0] - run.outputs["position"][start + 4]
    np.testing.assert_allclose(found, np.column_stack([expected, -expected]), atol=1e-12)


def test_it_keeps_to_its_budget_and_uses_episodes_that_end_early(capsys):
    env, again = (governed({"delay": 1, "breaks_at": 1.0}) for _ in range(2))
    error = rg_gym.model_error(env, seed=3, steps=2500)
    assert 0 < len(capsys.readouterr().err.splitlines()) <= 4
    assert error.bare.broken_episodes == error.bare.violations > 0
    assert error.total_steps == env.unwrapped.steps <= 2500
    assert error.violations == sum(env.unwrapped.broken[-error.steps :]) == 0
    confirming = error.confirmed.episodes
    assert not set(env.unwrapped.seeds[-confirming:]) & set(env.unwrapped.seeds[:-confirming])
    assert rg_gym.model_error(again, seed=3, steps=2500, progress=False) == error


def test_an_integrator_with_a_wrong_gain():
    def make(error=None):
        return GovernAction(PlantEnv(true), plant=model, model_error=error)

    true, model = tank(step=lambda x, v: [x[0] + 0.17 * v[0]]), tank()
    assert rg_gym.stress(make(), 500, seed=1, progress=False).violations > 0
    assert rg_gym.stress(make(rg_gym.model_error(make(), steps=2500, progress=False)), 500, 1, progress=False).passed


def test_raw_actions_under_a_backup():
    """The mass is unstable, and heavier than the model's, so the backup brakes less than it expects."""

    def mass(weight):
        return spring(
            step=lambda x, v: [x[0] + DT * x[1], x[1] + DT * (0.3 * x[0] + v[0]) / weight],
            backup=lambda x: [-2 * x[0] - 3 * x[1]],
        )

    def make(error=None):
        return GovernAction(PlantEnv(true), plant=model, model_error=error)

    true, model = mass(1.25), mass(1.0)
    assert rg_gym.stress(make(), 800, seed=1, progress=False).violations > 0
    report = rg_gym.stress(make(rg_gym.model_error(make(), steps=5120, progress=False)), 800, 1, progress=False)
    assert 0 < report.worst_margins["position"] < 0.3


def test_the_text_and_the_plot(tmp_path):
    error = measured_error("formula")
    text = " ".join(str(error).split())
    assert f"position <= 1 {error.table[-1, 1]:.3g}" in text
    assert f"0 violations in {error.steps:,} steps" in text
    assert error.violation_bound == pytest.approx(1 - 0.025 ** (1 / error.steps))
    assert f"{error.violation_bound:.2g} a step" in text
    true, from_state, *_ = error.plot(tmp_path / "error.png").axes[0].lines
    assert true.get_ydata() == pytest.approx(1.15 * from_state.get_ydata())


def test_it_survives_a_file_and_a_copy(tmp_path):
    error = measured_error("delay")
    error.save(tmp_path / "error.json")
    loaded = rg_gym.ModelError.load(tmp_path / "error.json")
    assert loaded == error == pickle.loads(pickle.dumps(error)) != measured_error("formula")
    assert str(loaded) == str(error)
    env = governed(FLAWS["delay"], model_error=loaded)
    assert drive(copy.deepcopy(env), 2) == drive(governed(FLAWS["delay"], model_error=error), 2)


def test_the_stored_file_still_fits_its_plant():
    env = governed(FLAWS["formula"], model_error=rg_gym.ModelError.load(ROOT / "tests/stored/model-error-1.json"))
    drive(env)
    assert not any(env.unwrapped.broken)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade rg_gym"),
        ({"format": "other"}, "damaged"),
        ({"table": [[0.1, -0.1]]}, "damaged"),
        ({"table": [[0.1, None]]}, "damaged"),
        ({"table": []}, "damaged"),
        ({"signature": {}}, "damaged"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, change, message):
    path = tmp_path / "error.json"
    measured_error("delay").save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        rg_gym.ModelError.load(path)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"step": lambda x, v: [x[0] + DT * x[1], x[1] + DT * (4 * (v[0] - x[0]) - 2.01 * x[1])]}, "dynamics"),
        ({"outputs": lambda x, v: {"position": 1.01 * x[0]}}, "outputs"),
        ({"limits": {"position": (-1.0, 1.1)}}, "limits"),
        ({"dt": 0.1}, "dt"),
        ({"reference_range": (-1.5, 2.0)}, "reference_range"),
        ({"disturbance": rg_gym.Uniform([0.0, 0.01])}, "disturbance"),
    ],
)
def test_another_plant_is_refused(changes, named):
    with pytest.raises(ValueError, match=f"another plant.*{named}"):
        rg_gym.ReferenceGovernor(spring(**changes), model_error=measured_error("delay"), backend="numpy")


def test_the_same_equations_written_otherwise_are_accepted():
    rewritten = spring(step=lambda x, v: [x[0] + x[1] / 5, 0.6 * x[1] + 0.8 * v[0] - 0.8 * x[0]], states=["s", "v"])
    error = measured_error("formula")
    governor = rg_gym.ReferenceGovernor(rewritten, model_error=error, backend="numpy", horizon=80)
    assert governor.decide([0.7, 0.0], 0.7, 1.5).reference <= 0.95 - error.table[-1, 1]


@pytest.mark.parametrize("settings", [{}, {"reserve": 0.0, "epsilon": 0.06}])
@pytest.mark.filterwarnings("ignore:model_error was measured with")
def test_the_back_ends_agree(settings):
    error = measured_error("delay")
    cpu, numpy, bare = (
        rg_gym.ReferenceGovernor(shared_spring(), backend=backend, model_error=given, **settings)
        for backend, given in (("cpu", error), ("numpy", error), ("cpu", None))
    )
    differ = 0
    for position, speed, previous, desired in np.random.default_rng(0).uniform(-0.8, 0.8, (25, 4)):
        ours, theirs, bold = (each.decide([position, speed], previous, 2 * desired) for each in (cpu, numpy, bare))
        assert ours == pytest.approx(theirs, abs=0.005)
        differ += ours != bold
    assert differ > 5


def test_a_batch_decides_as_a_single_env_does():
    error = measured_error("delay")
    single = governed(FLAWS["delay"], model_error=error)
    bare = SyncVectorEnv([lambda: simulator(delay=1)])
    batch = vector.GovernAction(bare, plant=shared_spring(), state=lambda envs: envs.get_attr("x"), model_error=error)
    for env in (single, batch):
        env.reset(seed=0)
    for command in np.repeat([1.5, -1.5], 10):
        assert (batch.step([[command]])[0][0] == single.step([command])[0]).all()


def test_a_model_that_is_too_poor_names_its_limit():
    with pytest.warns(rg_gym.GovernorWarning) as caught:
        error = rg_gym.model_error(governed({"sensor": 12.0}), steps=1500, progress=False)
    assert any("no room under the limit of 'position'" in str(each.message) for each in caught)
    with pytest.warns(rg_gym.GovernorWarning) as caught:
        governed({}, model_error=error)
    assert any("no room under the limit of 'position'" in str(each.message) for each in caught)
    with pytest.raises(ValueError, match=r"leaves no room.*'position'"):
        governed({}, model_error=measured_error("formula"), epsilon=0.95)


def test_less_cautious_settings_warn():
    with pytest.warns(rg_gym.GovernorWarning, match="measured with epsilon=0.05"):
        governed({}, model_error=measured_error("delay"), epsilon=0.0)


def test_bad_arguments():
    with pytest.raises(ValueError, match="outputs="):
        rg_gym.model_error(governed({}, outputs=None))
    with pytest.raises(TypeError, match="GovernAction"):
        rg_gym.model_error(simulator())
    with pytest.raises(ValueError, match="steps must be"):
        rg_gym.model_error(governed({}), steps=5)
    with pytest.raises(TypeError, match=r"ModelError\.load"):
        governed({}, model_error="error.json")


def test_stress_judges_an_env_by_its_true_outputs():
    env = governed(FLAWS["formula"])
    report = rg_gym.stress(env, steps=1000, progress=False)
    assert (report.steps, report.violations) == (env.unwrapped.steps, sum(env.unwrapped.broken))
    assert report.violations > 0
    assert "model_error(env)" in report.verdict
    assert rg_gym.stress(
        governed(FLAWS["formula"], model_error=measured_error("formula")), 1000, 5, progress=False
    ).passed
    blind = rg_gym.stress(governed(FLAWS["formula"], outputs=None), steps=500, progress=False)
    assert blind.passed
    assert "by the model" in blind.verdict


def test_the_command_checks_an_env(tmp_path, capsys):
    file = tmp_path / "mine.py"
    file.write_text(
        "from simulators import governed, simulator\n"
        "make_env = lambda: governed({'sensor': 1.15})\n"
        "crashing = governed({}, outputs=lambda env: 1 / 0)\n"
    )
    assert main(["check", f"{file}:make_env", "--steps", "500"]) == 1
    assert "model_error" in capsys.readouterr().out
    assert main(["check", f"{file}:crashing"]) == 2
    assert main(["check", f"{file}:simulator"]) == 2
    assert "inside GovernAction" in capsys.readouterr().err
