import itertools
import re
import sys
import types

from rg_gym.evaluation import progress


def count_to(total, **options):
    with progress.progress_bar(total, "episodes", "governed", **options) as advance:
        for _ in range(total):
            advance(0)
            advance(1)


def test_a_log_gets_a_line_for_each_quarter_of_slow_work(monkeypatch, capsys):
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=itertools.count().__next__))
    count_to(1000)
    lines = capsys.readouterr().err.splitlines()
    assert [line.split()[1] for line in lines] == ["250/1,000", "500/1,000", "750/1,000", "1,000/1,000"]


def test_quick_work_gets_one_line_and_hidden_work_none(monkeypatch, capsys):
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: 0.0))
    count_to(8)
    count_to(8, show=False)
    assert capsys.readouterr().err == "governed: 8/8 episodes in 0 s\n"


def test_a_terminal_gets_a_bar_of_whole_units(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    count_to(3)
    counts = re.findall(r"\| (\S+) episodes", capsys.readouterr().err)
    assert (counts[0], counts[-1]) == ("0/3", "3/3")
