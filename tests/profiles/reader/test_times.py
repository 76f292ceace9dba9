"""The unit of time is checked against a file's clocks, and a clock without colons is not taken for a count."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from rg_gym.profiles import from_array

START = datetime(2025, 2, 1, 23, 58, 20)  # Midnight follows, and the day could be the month.
SECONDS = np.array([0, 30, 60, 120, 150, 210])
SIZES = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}
CLOCKS = {
    "iso": ("DPT Time", lambda seconds: f"{START + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"),
    "doubtful date": ("Wall", lambda seconds: f"{START + timedelta(seconds=seconds):%d/%m/%Y %H:%M:%S}"),
    "unknown form": ("GPS", lambda seconds: f"{START + timedelta(seconds=seconds):%a %b %d %H:%M:%S CET %Y}"),
    "time of day": ("Clock", lambda seconds: f"{START + timedelta(seconds=seconds):%I:%M:%S %p}"),
    "no colons": ("Clock (hhmmss)", lambda seconds: f"{START + timedelta(seconds=seconds):%H%M%S}"),
    "unix": ("DateTime", lambda seconds: 1738454300 + seconds),
    "unix ms": ("Timestamp", lambda seconds: 1738454300_000 + 1000 * seconds),
    "spreadsheet": ("DateTime", lambda seconds: f"{45689.5 + seconds / 86400:.7f}"),
    "step time": ("Step Time (s)", lambda seconds: seconds % 140),
}


def log(counts, seconds, clock="iso", name="TestTime"):
    label, written = CLOCKS[clock]
    rows = (
        f"{count:.12g};{written(float(at))};{row}\n"
        for row, (count, at) in enumerate(zip(counts, seconds, strict=True))
    )
    return f"{name};{label};Current\n" + "".join(rows)


@pytest.mark.parametrize("unit", ["ms", "min", "h"])
@pytest.mark.parametrize("clock", CLOCKS)
def test_only_the_unit_that_fits_the_clock_is_accepted(read, clock, unit):
    text = log(SECONDS / SIZES[unit], SECONDS, clock)
    for wrong in [None, *SIZES.keys() - {unit}]:
        with pytest.raises(ValueError, match=f"line 1: .* Pass time_unit='{unit}'"):
            read(text, time_column="TestTime", time_unit=wrong)
    assert read(text, time_column="TestTime", time_unit=unit)(SECONDS + 1e-3).tolist() == list(range(6))


@pytest.mark.parametrize("seed", range(20))
def test_pauses_and_a_coarse_clock_raise_no_alarm_and_hide_no_error(read, seed):
    rng = np.random.default_rng(seed)
    seconds = np.cumsum(rng.uniform(0.5, 1.5, 80)) * rng.choice([0.1, 0.7, 5, 600])
    paused = seconds + 50_000 * (np.arange(80) >= rng.integers(80))
    duration = pytest.approx(seconds[-1] - seconds[0])
    assert read(log(seconds, paused), time_column=0).duration == duration
    with pytest.raises(ValueError, match="time_unit='min'"):
        read(log(seconds / 60, paused), time_column=0)


def test_a_count_that_is_coarser_than_the_clock_raises_no_alarm(read):
    seconds = np.arange(200)
    text = log((seconds / 3600).round(2), seconds + 1000 * (seconds > 90), name="Time (h)")
    with pytest.raises(ValueError, match="the time repeats"):
        read(text, time_column=0)


def test_a_count_in_no_known_unit_is_questioned(read):
    text = log(100 * SECONDS, SECONDS)
    with pytest.raises(ValueError, match=r"states no unit\. Pass time_column=1"):
        read(text, time_column=0)
    assert read(text, time_column=1).duration == 210
    assert read(text, time_column=0, time_unit="s").duration == 21_000


def test_a_simulation_may_outrun_the_wall_clock(read):
    assert read(log(40 * SECONDS, SECONDS, name="Time (s)")).duration == 8400
    text = log(1000 * SECONDS, SECONDS, name="Time (s)")
    with pytest.raises(ValueError, match="time_unit='ms'"):
        read(text)
    assert read(text, time_unit="s").duration == 210_000


def test_the_first_field_of_a_short_timestamp_is_checked(read):
    text = "time,wall,current\n00:00,10:00:00,1\n00:30,10:00:30,2\n01:30,10:01:30,3\n"
    with pytest.raises(ValueError, match="time_unit='min'"):
        read(text, time_unit="h")
    assert read(text, time_unit="min").duration == 90


def counted(times, name="time"):
    return f"{name},current\n" + "".join(f"{time},{row}\n" for row, time in enumerate(times))


@pytest.mark.parametrize(
    ("times", "minutes"),
    [
        ([958, 959, 1000, 1001], [0, 1, 2, 3]),
        ([930, 945, 1005, 1140], [0, 15, 35, 130]),
        ([1250.0, 1255.0, 1300.0], [0, 5, 10]),
        ([800, 900, 1000], [0, 60, 120]),
        ([0, 30, 100, 130], [0, 30, 60, 90]),
        ([57, 58, 59, 100], [0, 1, 2, 3]),
        (["0930", "0931"], [0, 1]),
    ],
)
def test_hours_and_minutes_without_a_colon(read, times, minutes):
    with pytest.raises(ValueError, match="time_unit='hhmm'"):
        read(counted(times))
    expected = from_array(range(len(times)), times=60 * np.array(minutes))
    assert read(counted(times), time_unit="hhmm") == read(counted(times, "Time (hhmm)")) == expected


def test_a_date_beside_it_marks_a_time_of_day(read):
    text = "date,time,current\n2025-04-17,930,1\n2025-04-17,945,2\n2025-04-18,930,3\n"
    with pytest.raises(ValueError, match="time_unit='hhmm'"):
        read(text)
    assert read(text, time_unit="hhmm") == from_array([1, 2, 3], times=[0, 900, 86400])


@pytest.mark.parametrize(
    "times",
    [
        [0, 100, 200],
        [100, 200, 300],
        [100, 150, 200, 250],
        [0, 10, 20, 50, 100],
        [0, 30, 100],
        [958, 960, 1000],
        [5, 120],
    ],
)
def test_a_round_count_is_no_time_of_day(read, times):
    assert read(counted(times)).duration == times[-1] - times[0]
