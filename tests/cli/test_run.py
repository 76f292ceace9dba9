"""What `rg-gym run` reads, writes and checks."""

import csv
import json
import shlex
import shutil
import sys
import types
import weakref
from pathlib import Path

import pytest

from rg_gym import Rollout
from rg_gym.cli import main
from rg_gym.cli import run as run_command
from rg_gym.cli.options import in_flags
from rg_gym.governor.settings import DECLARATIONS


@pytest.fixture(autouse=True)
def beside_a_short_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log.csv").write_text("time,current\n0,180\n0.1,220\n0.2,220\n")


def run(flags=""):
    return main(["run", "--profile", "log.csv", "-o", "out", *shlex.split(flags)])


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def demands():
    return list(dict.fromkeys(Rollout.load("out/governed-0.npz").demand.tolist()))


def test_the_columns_and_keys_of_the_first_release_stay():
    assert run() == 0
    with open("out/governed-0.csv", newline="") as file:
        columns = next(csv.reader(file))
    assert columns == [
        *("time", "demand", "desired", "reference", "state.p_ca", "state.omega", "state.p_sm", "state.z"),
        *("output.oer", "output.surge", "output.choke", "margin.oer", "margin.surge", "margin.choke"),
        *("reward", "cost", "kappa", "intervened", "feasible", "recovered"),
    ]
    report = json.loads(Path("out/report.json").read_text())
    metrics = {
        *("episodes", "steps", "violations", "violation_bound", "mean_return", "tracking_error", "worst_margins"),
        *("intervention_rate", "infeasible_steps", "uncertified_steps", "diverged", "decision_ms"),
    }
    assert report.keys() >= metrics | {"ungoverned", "seed", "backend", "settings", "figure"}
    assert report["ungoverned"].keys() >= metrics


def test_every_setting_has_a_flag(capsys):
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    text = capsys.readouterr().out
    assert [name for name in DECLARATIONS if f"--{name.replace('_', '-')}" not in text] == []


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--reserve 2.5 --no-per-reference", {"reserve": 2.5, "per_reference": False}),
        ("--reserve worst", {"reserve": "worst", "per_reference": True}),
        ("--reserve 0", {"reserve": 0}),
    ],
)
def test_the_reserve_reaches_the_governor_and_the_files(flags, expected):
    assert run(flags) == 0
    assert json.loads(Path("out/report.json").read_text())["settings"].items() >= expected.items()
    assert Rollout.load("out/governed-0.npz").settings.items() >= expected.items()


def test_a_setting_that_does_not_parse_gets_its_values_named(capsys):
    with pytest.raises(SystemExit):
        run("--grid-size fine")
    assert "--grid-size: must be a whole number, 2 to 4,096, got 'fine'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("time,current\n0,-180\n0.1,-220\n0.2,-220\n", "--scale -1"),
        ("time,current\n0,-180000\n0.1,-220000\n0.2,-220000\n", "--scale -1e-3"),
        ("time\tcurrent\n0\t180\n0.1\t220\n0.2\t220\n", r"--delimiter '\t'"),
        ("time\tcurrent\n0\t180\n0.1\t220\n0.2\t220\n", "--delimiter tab"),
        ("power,speed\ntime,current\n0,180\n0.1,220\n0.2,220\n", "--header-line 2"),
        ("time,a,b\n0,1,180\n0.1,1,220\n0.2,1,220\n", "--column b"),
        ("time,a,b\n0,1,180\n0.1,1,220\n0.2,1,220\n", "--current-column 2"),
    ],
)
def test_flags_reach_the_reader(text, flags):
    Path("log.csv").write_text(text)
    assert run(flags) == 0
    assert demands() == pytest.approx([180, 220])


def test_the_advice_for_a_negative_discharge_leads_to_a_rising_demand(capsys):
    Path("log.csv").write_text("time,current\n0,-1\n0.1,-3\n0.2,-3\n")
    assert run() == 0
    assert "turn it over with --scale -1." in capsys.readouterr().err
    assert run("--map-to 180 220") == 2
    assert "--scale -1" in capsys.readouterr().err
    assert run("--map-to 180 220 --scale -1") == 0
    assert demands() == pytest.approx([180, 220])


@pytest.mark.parametrize(
    ("advice", "reworded"),
    [
        ("Pass map_to=(1, 2.5).", "Pass --map-to 1 2.5."),
        ("Pass current_column='I (A)'.", "Pass --current-column 'I (A)'."),
        ("Pass decimal=','.", "Pass --decimal ','."),
        ("Set recovery=True, not recovery=False.", "Set --recovery, not --no-recovery."),
        ("The cell 'dt=3' is no number. Give plant=.", "The cell 'dt=3' is no number. Give plant=."),
    ],
)
def test_advice_names_flags(advice, reworded):
    assert in_flags(advice, ["map_to", "current_column", "decimal", "dt", "recovery"]) == reworded


def test_a_workbook_without_openpyxl_is_bad_input(monkeypatch, capsys):
    pytest.importorskip("openpyxl").Workbook().save("log.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert run("--profile log.xlsx") == 2
    assert "rg_gym[xlsx]" in capsys.readouterr().err


def test_a_folder_holds_one_run_and_keeps_the_users_files(capsys):
    assert run("--episodes 3") == 0
    Path("out/notes.txt").write_text("mine")
    Path("out/governed-7.csv").write_text("mine too")
    assert run() == 0
    episodes = {f"{kind}-0.{suffix}" for kind in ("governed", "ungoverned") for suffix in ("npz", "csv")}
    assert contents().keys() == episodes | {"figure.png", "report.json", "notes.txt", "governed-7.csv"}
    assert "governed-7.csv is named like an episode" in capsys.readouterr().err


def test_an_interrupted_run_leaves_the_earlier_one_whole(monkeypatch):
    assert run() == 0
    before = contents()

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(run_command, "run_episodes", interrupt)
    assert run("--seed 1") == 130
    assert contents() == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o log.csv/run", "a file is in its way"),
        ("-o drive/run", "which does not exist"),
        ("-o taken", "where a file must go"),
        ("-o taken --profile taken/governed-0.csv", "its own profile"),
        ("--episodes 1000000000", "--episodes must be at most 100,000"),
        ("--jobs 0", "--jobs must"),
        ("--seed -1", "--seed must"),
        ("--constraints pressure", "pressure"),
        ("--vec-normalize statistics.pkl", "belongs to a policy"),
        ("--risk 0.1 --n-scenarios 4", "not both"),
    ],
)
def test_what_can_fail_does_so_before_the_run(monkeypatch, capsys, flags, message):
    Path("drive").symlink_to("unmounted")
    Path("taken/figure.png").mkdir(parents=True)
    shutil.copy("log.csv", "taken/governed-0.csv")
    before = set(Path().rglob("*"))
    monkeypatch.setattr(run_command, "run_episodes", lambda *_, **__: pytest.fail("The run has started."))
    assert run(flags) == 2
    assert message in capsys.readouterr().err
    assert set(Path().rglob("*")) == before


def test_a_long_run_is_announced_and_a_full_disk_refused(monkeypatch, capsys):
    Path("log.csv").write_text("time,current\n0,180\n1,220\n36000,220\n")

    def stop(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(run_command, "run_episodes", stop)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=10**12))
    assert run() == 130
    assert "7,200,000 steps will write about 2." in capsys.readouterr().err
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=10**9))
    assert run() == 2
    assert "1.0 GB free" in capsys.readouterr().err


def test_one_episode_is_in_memory_at_a_time(monkeypatch):
    save_episode = run_command.save_episode
    saved = []
    alive = []

    def watched(episode, *arguments):
        saved.append(weakref.ref(episode))
        alive.append(sum(each() is not None for each in saved))
        return save_episode(episode, *arguments)

    monkeypatch.setattr(run_command, "save_episode", watched)
    assert run("--episodes 3") == 0
    assert alive == [1] * 7  # the trial too
