import json
import random

import gymnasium as gym
import joblib
import numpy as np
import pytest
from scipy import stats

import rg_gym
from rg_gym.evaluation.results import rate_bound
from rg_gym.wrappers import GovernAction


def maker(governed=True):
    profile = rg_gym.profiles.random_steps(200, 280, (0.2, 0.5), 1.0)
    wrap = GovernAction if governed else gym.Wrapper
    return lambda: wrap(gym.make("FuelCellAirPath-v0", profile=profile))


def restless():
    generator = np.random.default_rng(0)
    return lambda _: generator.uniform(-0.5, 0.5, 1) + np.random.uniform(-0.5, 0.5) * random.random()  # noqa: NPY002


def test_the_report_sums_up_its_episodes(tmp_path, capsys):
    report = rg_gym.evaluate(maker(governed=False), lambda observation: [0.5], episodes=3, seed=4)
    runs = [rg_gym.rollout(maker(governed=False)(), lambda observation: [0.5], seed) for seed in (4, 5, 6)]
    assert "3/3 episodes" in capsys.readouterr().err
    assert (report.steps, report.violations) == (300, sum(run.cost.sum() for run in runs))
    assert report.violations > 0
    assert report.mean_return == pytest.approx(np.mean([run.reward.sum() for run in runs]))
    assert report.tracking_error == pytest.approx(100 * np.sqrt(-report.mean_return / 100))
    assert report.worst_margins["oer"] == pytest.approx(min(run.start_outputs["oer"].min() for run in runs) - 1.9)
    assert "worst margin: surge" in str(report)
    report.to_json(tmp_path / "report.json")
    assert json.loads((tmp_path / "report.json").read_text())["violations"] == report.violations


def test_the_bound_is_clopper_pearsons():
    assert rate_bound(0, 1000) == pytest.approx(1 - 0.05 ** (1 / 1000))
    assert stats.binom.cdf(7, 1000, rate_bound(7, 1000)) == pytest.approx(0.05)
    assert rate_bound(5, 5) == 1


def test_results_do_not_depend_on_the_workers():
    alone = rg_gym.evaluate(maker(), restless(), 4)
    with joblib.parallel_config(backend="multiprocessing"):  # test_workers.py starts the default back end's
        together = rg_gym.evaluate(maker(), restless(), 4, n_jobs=2)
    assert alone == together
    assert (alone.violations, alone.intervention_rate > 0.5) == (0, True)
    assert 0 < alone.decision_ms["p50"] <= alone.decision_ms["p99"] <= alone.decision_ms["max"]


@pytest.mark.slow
def test_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster):
        with joblib.parallel_config(backend="dask"):
            report = rg_gym.evaluate(maker(), restless(), 4, n_jobs=-1)
        assert cluster.scheduler.n_tasks > 0
    assert report == rg_gym.evaluate(maker(), restless(), 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"make_env": gym.make("Pendulum-v1")}, "must be a function"),
        ({"make_env": lambda: gym.make("Pendulum-v1")}, "no plant"),
        ({"policy": 3}, "policy must be"),
        ({"policy": dict}, "not the class"),
        ({"episodes": 0}, "episodes must be"),
        ({"episodes": 10**9}, "episodes must be at most 100,000"),
        ({"n_jobs": 0}, "n_jobs must"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rg_gym.evaluate(**{"make_env": maker()} | arguments)
