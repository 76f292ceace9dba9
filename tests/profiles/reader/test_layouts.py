"""One log in many layouts: each is read right, or refused with advice that leads to the right result."""

import ast
import re
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from rg_gym.profiles import from_array

SECONDS = [0, 3, 6, 42, 75, 121]
AMPERES = [152.5, 184, 236.5, 271, 208, 165.5]


class Layout(NamedTuple):
    name: str
    options: dict
    text: str


def _row(number, seconds, amperes):
    step = seconds % 40  # A time that restarts.
    return {
        "n": number,
        "s": seconds,
        "us": seconds * 10**6,
        "ms": seconds * 1000,
        "min": seconds / 60,
        "h": seconds / 3600,
        "clock": f"00:{seconds // 60:02}:{seconds % 60:02}",
        "at": datetime(2025, 4, 17, 9, 20) + timedelta(seconds=seconds),
        "unix": 1744881600 + seconds,
        "serial": 45764.388889 + seconds / 86400,
        "step": step,
        "stepclock": f"0:00:{step:02}",
        "A": amperes,
        "dA": amperes / 10,
        "cA": amperes / 100,
        "mA": int(amperes * 1000),
        "uA": int(amperes * 1e6),
        "V": 3.6 + number / 100,
    }


def _layout(block):
    title, *templates = block.splitlines()
    name, _, arguments = title.partition("|")
    keywords = ast.parse(f"f({arguments})", mode="eval").body.keywords
    options = {keyword.arg: ast.literal_eval(keyword.value) for keyword in keywords}
    lines = []
    for template in templates:
        if "{" not in template:
            lines.append(template)
            continue
        for index, (seconds, amperes) in enumerate(zip(SECONDS, AMPERES, strict=True)):
            line = template.format(**_row(index + 1, seconds, amperes))
            if name.endswith("with commas"):
                line = re.sub(r"(?<![.\d])(\d+)\.(\d+)(?![.\d])", r"\1,\2", line)
            lines.append(line)
    return Layout(name, options, "\n".join(lines).replace("→", "\t") + "\n")


_BLOCKS = Path(__file__).with_name("layouts.txt").read_text("utf-8").split("\n== ")[1:]
LAYOUTS = [_layout(block) for block in _BLOCKS]
PLAIN = [pytest.param(layout, id=layout.name) for layout in LAYOUTS if not layout.options]
AMBIGUOUS = [pytest.param(layout, id=layout.name) for layout in LAYOUTS if layout.options]


def assert_is_the_log(profile, sign=1):
    assert profile.duration == pytest.approx(SECONDS[-1])
    assert sign * profile(np.add(SECONDS, 1e-3)) == pytest.approx(AMPERES)
    assert sign * profile(np.add(SECONDS[1:], -1e-3)) == pytest.approx(AMPERES[:-1])


@pytest.mark.parametrize("layout", PLAIN)
def test_a_plain_layout_needs_no_options(read, layout):
    assert_is_the_log(read(layout.text))
    assert_is_the_log(read(layout.text.replace("\n", "\r\n").encode("utf-16"), scale=-1), sign=-1)


@pytest.mark.parametrize("layout", AMBIGUOUS)
def test_each_refusal_names_an_option_that_leads_on(read, layout):
    passed = {}
    while True:
        try:
            profile = read(layout.text, **passed)
            break
        except ValueError as refusal:
            advised = [name for name in layout.options if f"{name}=" in str(refusal)]
            assert set(advised) - set(passed), refusal
            passed |= {name: layout.options[name] for name in advised}
    assert passed == layout.options
    assert_is_the_log(profile)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("between", [",", ", ", "; ", "\t", " ", "   "])
@pytest.mark.parametrize("mark", ["", "# ", "% ", "// "])
@pytest.mark.parametrize(
    ("name", "word"), [("Power (kW)", "kW"), ("v [mph]", "mph"), ("torque", "torque"), ("q (cfm)", "cfm")]
)
def test_another_quantity_is_never_amperes(read, delimiter, between, mark, name, word):
    text = f"Run 3\n{mark}Time (s){between}{name}\n0{delimiter}11.5\n3{delimiter}18.5\n6{delimiter}15\n"
    with pytest.raises(ValueError, match=word):
        read(text)
    assert read(text, current_column=1, map_to=(100, 170))([0, 3, 6]).tolist() == [100, 170, 135]


@pytest.mark.parametrize(
    "title",
    [
        "Date: 2024-03-01",
        "Time: 12:00",
        "Sample rate,10,Hz",
        "# Power supply: bench 2",
        "Test of the air supply at high pressure",
        "Run 3 (new)",
        "Voltage limit: 200 V",
        "Drive cycle current",
        "Low voltage test",
        "Time series",
        "Measured in UK",
        "# time in seconds, current in amperes",
    ],
)
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_title_that_names_no_column_is_passed_over(read, title, delimiter):
    rows = [f"{seconds}{delimiter}{amperes}" for seconds, amperes in zip(SECONDS, AMPERES, strict=True)]
    assert_is_the_log(read("\n".join([title, *rows])))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Urban drive cycle\n0,0\n1,4.2\n", "drive cycle"),
        ("Voltage Current\n3.1,5\n3.2,6\n", "no column is plainly the time"),
        ("# 时间 功率\n0 5\n1 6\n", "功率"),
        ("0,5\n1,6\nValues in kW\n", "kW"),
        ("time,current\n0,5\n1,6\n(kW)\n", "kW"),
        ("# time unit = 10 ms\ntime,current\n0,5\n1,6\n", "10 ms"),
        ("time,current_cA\n0,5\n1,6\n", "current_cA"),
        ("Time,Current gain (A)\n0,5\n1,6\n", "no column is plainly the current"),
        ("Flow l/min,Current\n0,5\n1,6\n", "no column is plainly the time"),
        ("X,CH1,Start,Increment,\nSequence,Ampere,0,1e-5,\n0,5,\n1,6,\n", "no column is plainly the time"),
        (",time,volts,current,power\n0,3.1,5,15\n1,3.2,6,19\n", "line 1: .* may be shifted"),
        (",0,5\n1,6\n2,7\n", "line 1: "),
        ("time,current,unit\n0,5,\n1,6,mA\n", "line 2: column 'unit' has no value"),
        ("time,current\n0,5\n1,9.9E+37\n", "line 3: .* overload"),
        ("time,current\n250417092000,5\n250417092100,6\n", "may be a date"),
        ("time,current,comment\n0,150,5\n1,200,5\n", "line 2: .* decimal comma"),
        ("time,current,volts\n0,150,\n1,200,5\n2,180,\n", "line 3: .* decimal comma"),
        ("time,current\n0,5\n1,6\ntime,power\n2,7\n", "line 4: .* interrupts the rows"),
        ("time,current,test time\n0,5,0\n1,6,7\n2,7,30\n", "2 columns could be the time"),
        ("Load in lbf\n0,5\n1,6\n", "lbf"),
        ("time,current,T\n0,5,20\n9,6,21\n0,7,22\n", "line 4: time goes backwards"),
        ("time,current\n0959,5\n1000,6\n", "may be a time of day"),
        ("Power in kW\ntime,demand\n0,5\n1,6\n", "kW"),
        ("Logged in nA\ntime,current\n0,5\n1,6\n", "mentions 'nA'"),
        ("# table_unit = N*m\n0 5\n1 6\n", r"N\*m"),
        ("# Column 1: time\n# Column 2: lambda\n0 5\n1 6\n", "line 2: .* 'lambda'"),
        ("time,current\n0,5\n1,6\nThe current is a C-rate\n", "line 4: .* 'C-rate'"),
        ("# distance (m), speed (km/h)\n0\t5\n1\t6\n", "no column is plainly the time"),
        ("time,Milli Amps\n0,5\n1,6\n", "Milli Amps"),
        ("time,Normalized current\n0,5\n1,6\n", "no column is plainly the current"),
        ("Revs/min,current\n0,5\n1,6\n", "no column is plainly the time"),
        ("time,current,voltage\n0,150,50\n1,200,05\n", "line 3: .* decimal comma"),
    ],
)
def test_nothing_doubtful_is_read_in_silence(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_line_break_in_the_first_row_is_part_of_its_cell(read):
    text = 'time,note,current\n0,"two\nlines",5\n1,b,6\n2,c,7\n'
    assert read(text)([0, 1, 2]).tolist() == [5, 6, 7]


@pytest.mark.parametrize(("prefix", "size"), [("n", 1e-9), ("u", 1e-6), ("µ", 1e-6), ("m", 1e-3), ("Milli", 1e-3)])
@pytest.mark.parametrize("form", ["{}", "{name}_{}", "{name} ({})"])
def test_a_prefix_counts_on_a_unit_that_is_spelled_out(read, form, prefix, size):
    time = form.format(prefix + "Secs", name="Time")
    current = form.format(prefix + "Amps", name="Current")
    profile = read(f"{time},{current}\n0,5\n2,6\n")
    assert profile.duration == pytest.approx(2 * size)
    assert profile.bounds == pytest.approx((5 * size, 6 * size))


def test_summaries_among_nested_records_are_skipped(read):
    header = "Step,Mode,Length (s),Charge (Ah)\n,Record,Time (s),Current (A)\n"
    profile = read(header + "1,Rest,2,0\n,1,0,5\n,2,1,6\n2,Load,9,1\n,3,2,7\n,4,3,8\n")
    assert profile == from_array([5, 6, 7, 8], times=[0, 1, 2, 3])


def test_summaries_may_outnumber_the_records(read):
    header = "Step,Mode,Length (s),Charge (Ah)\n,Record,Time (s),Current (A)\n"
    text = header + "1,Rest,2,0\n,1,0,5\n,2,1,6\n" + "2,Skipped,0,0\n" * 6
    assert read(text) == from_array([5, 6], times=[0, 1])


def test_a_mark_in_the_margin_hides_no_row(read):
    profile = read("Load profile,,\n,time,current\nx,0,5\n,1,6\nx,2,7\n,3,8\n")
    assert profile == from_array([5, 6, 7, 8], times=[0, 1, 2, 3])


def test_a_unit_among_settings_beside_the_data_counts(read):
    text = "Record Length,4,,0,1.5\nVertical Units,V,,1,2\n,,,2,2.5\n,,,3,2.5\n"
    columns = {"time_column": 3, "current_column": 4}
    with pytest.raises(ValueError, match=r"line 2: 'Vertical Units V' .* scale="):
        read(text, **columns)
    assert read(text, **columns, scale=100)([0, 1, 2]).tolist() == [150, 200, 250]
    assert read(text.replace(",V,", ",A,"), **columns).bounds == (1.5, 2.5)


def test_the_last_reading_of_a_step_may_share_its_time_with_the_next(read):
    text = "time,current\n0,100.1\n5,99.9\n5,100.2\n5,200\n9,200\n"
    assert read(text)([4.99, 5]).tolist() == [100.1, 200]
    falling = "time,current\n0,100\n5,80\n5,200\n9,200\n"
    with pytest.raises(ValueError, match=r"line 4: .* interpolation='linear'"):
        read(falling)
    assert read(falling, interpolation="linear")([2.5, 5]).tolist() == [90, 200]


def test_mapping_a_negative_discharge_asks_for_its_sign(read):
    text = "time,current\n0,-160\n1,-220\n2,-280\n"
    with pytest.raises(ValueError, match=r"negative.*scale=-1"):
        read(text, map_to=(140, 300))
    assert read(text, map_to=(140, 300), scale=-1)([0, 1, 2]).tolist() == [140, 220, 300]
    assert read(text, map_to=(140, 300), scale=1)([0, 1, 2]).tolist() == [300, 220, 140]
    with pytest.warns(UserWarning, match="scale=-1"):
        read(text + "3,20\n", map_to=(140, 300))


def test_turning_a_column_over_does_not_make_it_a_current(read):
    with pytest.raises(ValueError, match="kW"):
        read("time,power (kW)\n0,-5\n1,-6\n", current_column=1, scale=-1)


@pytest.mark.parametrize(
    "options",
    [{"scale": 0}, {"scale": np.nan}, {"scale": "-1"}, {"header_line": 0}, {"header_line": 9}, {"sheet": "a"}],
)
def test_bad_new_options_are_named(read, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read("time,current\n0,5\n1,6\n", **options)


@pytest.mark.parametrize("tab", ["\t", r"\t", "tab"])
def test_a_tab_may_be_spelled_out(read, tab):
    assert read("time\tcurrent\n0\t5\n1\t6\n", delimiter=tab).bounds == (5, 6)
