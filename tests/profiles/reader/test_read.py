"""Files as people save them are read right, or refused with the line and the fix."""

import copy
import pickle
import random

import numpy as np
import pytest

from rg_gym.profiles import from_array

EXPECTED = from_array([150.5, 200, 180], times=[0, 1.5, 90])
ROWS = "0,150.5\n1.5,200\n90,180\n"


def stamped(*stamps, header="time"):
    rows = (f"{stamp};{current}\n" for stamp, current in zip(stamps, (150.5, 200, 180), strict=True))
    return f"{header};current\n" + "".join(rows)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(read, encoding, newline):
    text = "Time (µs),Current,°C\n0,150.5,60\n1500000,200,61\n90000000,180,62"
    assert read(text.replace("\n", newline).encode(encoding)) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        "A title\n\n" + ROWS,
        "# time,current\n" + ROWS,
        "A 5 min test, rig 3\nRig,3\nRun,4\nCell,5\nDay,6\nDate,2024-03-01\nShift,1\nBay,2\nTIME,CURRENT\n" + ROWS,
        "t,I\n# start\n0,150.5\n,\n\n1.5,200\n90,180\n,\n",
        "sep=;\nZeit [s];Strom [A];\n0;150,5;\n1,5;200;\n90;180;\n",
        "0,0;150,5\n1,5;200,0\n90,0;180,0\n",
        "0,0 150,5\n1,5 200,0\n90,0 180,0\n",
        "time\tcurrent\n0\t150,5\n1,5\t200\n90\t180\n",
        "  Time (s)   Current (A)\n  0  150.5\n  1.5  200\n  90  1.8e2\n",
        "# t/ms I/mA\n0 150500\n1500 200000\n90000 180000\n",
        '"time", "current"\n"0", "150,5"\n"1,5", "200"\n"90", "180"\n',
        ",time_s,current_a\n0,0,150.5\n1,1.5,200\n2,90,180\n",
        "i,Stack current,current_limit,T,time\n0,150.5,9,60,0\n1,200,9,61,1.5\n2,180,9,62,90\n",
        'time,current,note\n0,150.5,"two\nlines, quoted"\n1.5,200\n90,180,end\n',
        "time,current\nms,kA\n0,0.1505\n1500,0.2\n90000,0.18\n",
        "timeMs,stackcurrentma\n0,150500\n1500,200000\n90000,180000\n",
        "Time in min,Load (A)\n0,150.5\n0.025,200\n1.5,180\n",
        'time (ms),current\n0,150.5\n"1,500",200\n"90,000",180\n',
        "time (ms);current\n0;150,5\n1.500;200\n90 000;180\n",
        "Elapsed time   Stack current\n0   150.5\n1.5   200\n90   180\n",
        "2024-03-01,12:00:00\ntime,current\n" + ROWS,
        "Stack current over time, at 50 km/h, built in US\n" + ROWS,
        pytest.param("# setting\n" * 600 + "time,current\n" + ROWS, id="long preamble"),
        "time (s),current (A)\n-,-\n" + ROWS,
        "time,min,max,current\n0,1,2,150.5\n1.5,1,2,200\n90,1,2,180\n",
        stamped("0 days 23:59:00", "0 days 23:59:01.500000", "1 days 00:00:30"),
        stamped("2024-02-28;23:59:00", "2024-02-28;23:59:01.5", "2024-02-29;00:00:30", header="Fecha;Tiempo"),
        stamped(1709294400.1, 1709294401.6, 1709294490.1),
        stamped("2024-02-29T23:59:00Z", "2024-02-29T23:59:01.5Z", "2024-03-01T01:00:30+01:00"),
        stamped("29.02.2024 23:59:00", "29.02.2024 23:59:01,5", "01.03.2024 00:00:30"),
        stamped("2/29/2024 11:59 PM", "2/29/2024 11:59:01.5 PM", "3/1/2024 12:00:30 AM"),
        stamped("01/02/2024 10:00:00", "01/02/2024 10:00:01.5", "01/02/2024 10:01:30"),
        stamped("29-Feb-2024 23:59:00", "29-Feb-2024 23:59:01.5", "01-Mar-2024 00:00:30"),
        stamped("0:00:00", "0:00:01.5", "0:01:30"),
        stamped("00:00", "00:01.5", "01:30", header="Time (mm:ss)"),
        stamped("2024-02-29;23:59:00", "2024-02-29;23:59:01.5", "2024-03-01;00:00:30", header="Date;Time"),
        "date time current\n2024-02-29 23:59:00 150.5\n2024-02-29 23:59:01.5 200\n2024-03-01 00:00:30 180\n",
    ],
)
def test_forms_of_one_profile(read, text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize(
    ("text", "line", "options", "times", "values"),
    [
        ("a,b,c,d\n1,0,5,0\n2,3,6,1\n", 1, {"time_column": "B", "current_column": -2}, [0, 3], [5, 6]),
        ("0,0,5\n1,3,6\n", 1, {"time_column": 1, "current_column": 2}, [0, 3], [5, 6]),
        ("t,current (A),current (mA)\n0,1,2\n1,3,4\n", 1, {"current_column": [1, 2]}, [0, 1], [[1, 2e-3], [3, 4e-3]]),
        ("time (m),current\n0,5\n2,6\n", 1, {"time_unit": "min"}, [0, 120], [5, 6]),
        ("time,current (%)\n0,0\n1,50\n2,100\n", 1, {"map_to": (100, 200)}, [0, 1, 2], [100, 150, 200]),
        ("# logged in mA\n0,5000\n1,6000\n", 1, {"current_unit": "mA"}, [0, 1], [5, 6]),
        ("# time in h\ntime,current\n0,5\n1,6\n", 1, {"time_unit": "h"}, [0, 3600], [5, 6]),
        ("Title\n# time unit: us\n0,5\n1000000,6\n", 2, {"time_unit": "us"}, [0, 1], [5, 6]),
        ("time,current\n,-\n0,0\n1,1\n", 1, {"map_to": (100, 200)}, [0, 1], [100, 200]),
        ("time ?s,current\n0,5\n1000000,6\n", 1, {"time_unit": "us"}, [0, 1], [5, 6]),
        ("# current in % of rated\n0,0\n1,100\n", 1, {"map_to": (100, 200)}, [0, 1], [100, 200]),
        ("# 1: current\n# 2: time\n5,0\n6,3\n", 1, {"time_column": 1, "current_column": 0}, [0, 3], [5, 6]),
        ("time,demand,current\n0,5,4.9\n1,6,5.9\n", 1, {"current_column": "demand"}, [0, 1], [5, 6]),
        ("time,i,load\n0,0,5\n3,1,6\n", 1, {"current_column": "load"}, [0, 3], [5, 6]),
        ("day,time,current\n1,10:00:00,5\n1,10:00:03,6\n", 1, {"time_column": "time"}, [0, 3], [5, 6]),
        ("time,current\n45323.5,5\n45323.75,6\n", 2, {"time_unit": "d"}, [0, 21600], [5, 6]),
        ("time;current\n0;1,250\n1;1,500\n", 2, {"decimal": ","}, [0, 1], [1.25, 1.5]),
        ("time;current\n0;1.250\n1;1.500\n", 2, {"decimal": ","}, [0, 1], [1250, 1500]),
        ("time,current\n01/02/2024 00:00,5\n02/02/2024 00:00,6\n", 3, {"date_order": "dmy"}, [0, 86400], [5, 6]),
        ("time,current\n00:00,5\n01:30,6\n", 2, {"time_unit": "h"}, [0, 5400], [5, 6]),
        ("timestamp,current\n1709294400000,5\n1709294400500,6\n", 2, {"time_unit": "ms"}, [0, 0.5], [5, 6]),
        ("time,current\n45323.5,5\n45323.501,6\n", 2, {"time_unit": "d"}, [0, 86.4], [5, 6]),
        ("t,ток\n0,5\n1,6\n".encode("cp1251"), 1, {"encoding": "cp1251", "current_column": "Ток"}, [0, 1], [5, 6]),
    ],
)
def test_an_option_settles_what_is_ambiguous(read, text, line, options, times, values):
    with pytest.raises(ValueError, match=rf"load\.csv: line {line}: .*({'|'.join(options)})="):
        read(text)
    profile = read(text, **options)
    assert profile.duration == pytest.approx(times[-1])
    assert profile(times).tolist() == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,current\n0,1\n\n2,1\n1,1\n", "line 5: time goes backwards"),
        ("time,current\n0,1\n1,2\n1,3\n2,3\n", "line 4: the time repeats"),
        ("time,current\n0,1\n", "line 2: the rows span no time"),
        ("time,current\n0,\n1,2\n2,2\n", "line 2: column 'current' has no value"),
        ("0,\n1,2\n2,2\n", "line 1: column 1 has no value"),
        ("time,current\nn/a,n/a\n1,2\n2,2\n", "line 2: 'n/a'"),
        ("time,current\n0,1\n#N/A,2\n2,2\n", "line 3: '#N/A'"),
        ("time,current\n0,1\n1,nan\n2,2\n", "line 3: 'nan'"),
        ("time,current\n0,1\n1,1e999\n2,2\n", "line 3: '1e999'"),
        ("time,current\n0,1\n1,1_0\n2,2\n", "line 3: '1_0'"),
        ("time;current\n0;1,5\n1;2.5\n", "line 3: '2.5' .* decimal mark"),
        ("time,current\n0,1\n1,150,5\n2,2\n3,2\n", "line 3: found 3 cells"),
        ("time,current\n0,0,150,5\n1,5,200,5\n", "line 2: found 4 cells"),
        ("time,current,volts\n0,1,9\n1,9\n2,2,9\n", "line 3: found 2 cells"),
        ('time,current,note\n0,1,a\n1,2,"b\n2,3,c\n3,4,d\n', "line 3: a quoted cell is not closed"),
        ("time,current (A/cm²)\n0,1\n1,2\n", "line 1: .* not in a known unit"),
        ("# time,speed\n0,1\n1,2\n", "line 1: no column is plainly the current"),
        ("time,current\n2024-02-28 10:00,1\n2024-02-30 10:00,2\n", "line 3: .* not a valid date"),
        ("time,current\n2024-02-28 10:00Z,1\n2024-02-28 11:00,2\n", "line 3: .* time zone"),
        ("#DIV/0!,150\n1,2\n2,2\n", "line 1: '#DIV/0!'"),
        ("NaN,NaN\n1,2\n2,2\n", "line 1: 'NaN'"),
        ("time,current\n0,150 A\n1,200 A\n", "line 2: '150 A' .* no unit"),
        ("min,sec,current\n0,1,5\n1,2,6\n", "line 1: column 'min' may hold a part of the time"),
        ("date,current\n20240131,1\n20240201,2\n", "line 2: .* may be a date"),
        ("time,current\n23:59:59,1\n00:00:01,2\n", "line 3: .* past midnight"),
        ("time,current\n10:00:00 CET,1\n10:00:01 CET,2\n", "line 2: .* not a timestamp"),
        ("a,b,time,current\n" + "2024-01-01,2024-01-02,10:00:00,1\n" * 2, "line 1: 2 columns could be the date"),
        ("time (h),current\n0,1\n1e308,2\n", "line 3: the time is too large"),
        ("time,current\n0,1\n1,2\0\n", "line 3: .* NUL byte"),
        ("time,current\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_faults_are_located(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("case", [str, str.upper, str.lower])
@pytest.mark.parametrize(("unit", "seconds"), [("ms", 0.001), ("s", 1), ("min", 60), ("h", 3600)])
@pytest.mark.parametrize("name", ["Time ({})", "Time [{}]", "Time_{}", "t/{}"])
def test_the_header_gives_the_unit_of_time(read, name, unit, seconds, case):
    assert read(case(f"{name.format(unit)},Current\n0,1\n2,3\n")).duration == 2 * seconds


def test_a_scaled_unit_is_not_taken_for_seconds(read):
    with pytest.raises(ValueError, match=r"line 1: .* not in a known unit"):
        read("time_10ms,current\n" + ROWS, time_column=0)


def test_uneven_rows_are_held_or_joined(read):
    text = "time,current\n10,100\n11,200\n15,300\n"
    assert read(text).duration == 5
    assert read(text).bounds == (100, 300)
    assert read(text)([0, 0.99, 1, 3, 5]).tolist() == [100, 100, 200, 200, 300]
    assert read(text, interpolation="linear")([0.5, 3]).tolist() == [150, 250]


def test_a_profile_from_a_file_can_be_copied(read):
    profile = read(ROWS)
    assert pickle.loads(pickle.dumps(profile)) == copy.deepcopy(profile) == EXPECTED


@pytest.mark.parametrize("seed", range(100))
def test_mixed_forms_read_alike(read, seed):
    rng = random.Random(seed)
    delimiter, decimal = rng.choice([",.", ";.", ";,", "\t.", "\t,", " .", " ,"])
    times = np.cumsum([0] + [rng.randint(1, 40) / 4 for _ in range(rng.randint(2, 30))])
    currents = [rng.randint(400, 1200) / 4 for _ in times]
    columns = [("Time(s)", times), ("Current(A)", currents)]
    if header := rng.random() < 0.8:
        columns += [(name, [rng.random() for _ in times]) for name in rng.sample(["Volts", "T(°C)", "p"], 2)]
        rng.shuffle(columns)
        columns.insert(0, ("index", range(len(times))))
    names, cells = zip(*columns, strict=True)
    rows = [delimiter.join(f"{cell:g}".replace(".", decimal) for cell in row) for row in zip(*cells, strict=True)]
    rows.insert(rng.randrange(len(rows)), rng.choice(["", "# pause", delimiter]))
    lines = [rng.choice(["", "Rig 3, run 2", "# Prüfstand"]), delimiter.join(names) if header else "", *rows]
    content = rng.choice(["\n", "\r\n"]).join(lines).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    assert read(content) == from_array(currents, times=times)


def test_two_rows_at_one_time_make_a_jump(read):
    assert read("0,100\n5,100\n5,200\n9,200\n")([4.99, 5]).tolist() == [100, 200]


@pytest.mark.parametrize("text", ["150.5\n200\n", "current\n150.5\n200\n\n", "Current (A)\n150,5\n200,0\n"])
def test_a_single_column_needs_dt(read, text):
    assert read(text, dt=0.5) == from_array([150.5, 200], dt=0.5)
    with pytest.raises(ValueError, match="dt="):
        read(text)


def test_an_empty_line_in_a_single_column_is_a_gap(read):
    with pytest.raises(ValueError, match="line 3: the only column has no value"):
        read("1\n2\n\n4\n", dt=1)


def test_a_drive_cycle_needs_a_column_and_a_mapping(read):
    text = "\ufeffcycSecs,cycMps,cycGrade\r\n0,0,0\r\n1,10,0\r\n2,40,0"
    with pytest.raises(ValueError, match=r"1: 'cycMps'.*current_column=.*map_to="):
        read(text)
    with pytest.raises(ValueError, match="map_to="):
        read(text, current_column="cycMps")
    with pytest.raises(ValueError, match="never changes"):
        read(text, current_column="cycGrade", map_to=(140, 300))
    profile = read(text, current_column="cycMps", map_to=(140, 300), interpolation="linear")
    assert profile([0, 0.5, 1, 2]).tolist() == [140, 160, 180, 300]


def test_rows_far_past_the_start_are_read_and_checked(read):
    text = "time (ms),current\n" + "".join(f"{10 * row},{row}\n" for row in range(5000))
    assert read(text)(np.arange(5000) * 0.01).tolist() == list(range(5000))
    with pytest.raises(ValueError, match="line 5002"):
        read(text + "50000,x\n")


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr("rg_gym.profiles.reader.text.MAX_BYTES", 10)
    with pytest.raises(ValueError, match="over the limit"):
        read(ROWS)


@pytest.mark.parametrize(
    "options",
    [
        {"time_unit": "weeks"},
        {"current_unit": "V"},
        {"decimal": ";"},
        {"delimiter": "ab"},
        {"encoding": "none"},
        {"map_to": (2, 1)},
        {"current_column": 2},
        {"time_column": 0, "current_column": 0},
        {"dt": 1, "time_column": 0},
        {"map_to": (1, 2), "current_unit": "A"},
    ],
)
def test_bad_options_are_named(read, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read(ROWS, **options)


@pytest.mark.parametrize(
    "name", ["Speed (km/h)", "Level", "T (K)", "Power [kW]", "Load (%)", "Current density (A/cm²)"]
)
def test_column_takes_any_quantity_as_it_is_written(read, name):
    text = f"Power in kW\nTime (s),{name},Current (mA)\n0,150.5,1\n1.5,200,2\n90,180,3\n"
    assert read(text, column=name) == read(text, column=1) == EXPECTED
    assert read(text, column=name, scale=-1).bounds == (-200, -150.5)
    assert read(text, column=name, map_to=(0, 1)).bounds == (0, 1)
    assert read(text, column=[1, "Current (mA)"])(2).tolist() == [200, 0.002]


def test_column_is_advised_and_leaves_no_current_in_doubt(read):
    with pytest.raises(ValueError, match="pass column="):
        read("time,speed\n" + ROWS)
    assert read("Logged with a 20 mA loop, in mA\ntime,speed\n" + ROWS, column="speed") == EXPECTED
    with pytest.raises(ValueError, match="mentions 'mA'"):
        read("Logged in mA\ntime,current\n" + ROWS, column="current")
    with pytest.raises(ValueError, match="only one of them"):
        read(ROWS, column=1, current_column=1)
