import json
import re
from pathlib import Path

import pytest

from rg_gym import Rollout
from rg_gym.cli import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_run_compares_and_saves_the_figure(capsys):
    assert main(["run"]) == 0
    out, err = capsys.readouterr()
    rows = {name: cells for name, *cells in (re.split("  +", line.strip()) for line in out.splitlines())}
    assert rows["violations"][0] == "0" != rows["violations"][1]
    assert {"worst margin: oer", "tracking error, RMS", "decision time, p50 (ms)"} <= rows.keys()
    assert "governed: 1/1 episodes" in err
    assert Path("rg-gym-run/figure.png").read_bytes().startswith(b"\x89PNG")
    assert Rollout.load("rg-gym-run/governed-0.npz").steps == 3000


def test_json_is_alone_on_standard_output_and_flags_reach_the_governor(capfd):
    Path("cycle.csv").write_text("t (ms);speed\n0;0\n100;9,5\n300;9,5\n")
    csv = "--profile cycle.csv --current-column speed --map-to 180 220"
    governor = "--preset paper --n-scenarios 4 --horizon 8 --backend numpy --recovery"
    assert main(f"run {csv} {governor} --episodes 2 --jobs 2 --seed 5 -o out --json".split()) == 0
    result = json.loads(capfd.readouterr().out)
    assert (result["steps"], result["backend"], result["ungoverned"]["steps"]) == (60, "numpy", 60)
    assert result["violations"] < result["ungoverned"]["violations"]
    assert result["settings"].items() >= {"n_scenarios": 4, "horizon": 8, "refinements": 0, "recovery": True}.items()
    assert Rollout.load("out/governed-1.npz").seed == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --profile missing.csv", "missing.csv"),
        ("run --profile speed.csv", "--current-column"),
        ("run --n-scenarios 0", "n_scenarios must be"),
        ("run --episodes 0", "episodes must be"),
        ("run --map-to 1 2", "applies to a CSV file"),
        ("run -o speed.csv", "a file is in its way"),
        ("bench --scenarios 0", "--scenarios must be"),
    ],
)
def test_bad_input_is_explained_and_writes_nothing(capsys, arguments, message):
    Path("speed.csv").write_text("time,speed,grade\n0,1,0\n1,2,0\n")
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert (out, message in err) == ("", True)
    assert [path.name for path in Path().iterdir()] == ["speed.csv"]


@pytest.mark.slow
def test_bench(capsys):
    assert main(["bench", "--scenarios", "1", "64", "--seconds", "0.01", "--json"]) == 0
    results = json.loads(capsys.readouterr().out)
    kappas = {row["method"]: row["kappa"] for row in results["decisions"] if row["scenarios"] == 64}
    assert kappas["direct, 1 thread"] == kappas["cpu, 1 thread"] == 25 / 31 < kappas["bisection, 1 thread"]
    assert {"steps", "start", "training"} <= results.keys()
    assert {path.name for path in Path("rg-gym-bench").iterdir()} == {"bench.json", "bench.txt", "bench.png"}
