"""A last line that is cut off, and decimal commas that spill in every row."""

import warnings

import pytest

from rg_gym import GovernorWarning
from rg_gym.profiles import from_array

SECONDS = [0, 3, 6, 12, 15, 21]
AMPERES = [152.5, 184, 236.5, 271, 208, 165.5]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Rec\tTime\tCurrent\tVolts", "7\t{0}\t{1:.1f}\t3.7"),
        ("time,current", "{0},{1:.3f}"),
        ("time,current,unit", "{0},{1},A"),
        ("time current", "{0:.2E} {1:.4E}"),
        ("current;time", "{1};2025-04-17 09:20:{0:02}"),
        ('"time","current","note"', '"{0}","{1:.2f}","ok"'),
        ('"time,current,volts"', '"{0},{1},3.7"'),
    ],
)
def test_a_file_may_be_cut_anywhere_in_its_last_line(read, header, row):
    *lines, last = [header, *map(row.format, SECONDS, AMPERES)]
    whole, shorter = from_array(AMPERES, times=SECONDS), from_array(AMPERES[:-1], times=SECONDS[:-1])
    for length in range(2, len(last) + 1):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            profile = read("\n".join([*lines, last[:length]]))
        assert profile == (shorter if caught else whole), last[:length]
        assert all("line 7: " in str(warning.message) and "conftest" in warning.filename for warning in caught)
    assert not caught


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("end", ["4,180", "4,180\n\0\0\0", "4,180\nEnd of test"])
def test_a_last_line_needs_no_end(read, end):
    assert read(f"time,current\n0,1.0\n1,2.5\n2,3.0\n3,4.5\n{end}")(4) == 180


@pytest.mark.filterwarnings("error")
def test_a_quoted_column_stays_one_column(read):
    assert read('"Rig 3, run 2"\n"Current, A"\n"150,5"\n"200,0"\n', dt=1) == from_array([150.5, 200], dt=1)


def beside(name, values):
    return f"time,current,{name}\n" + "".join(f"{row},{150 + row},{value}\n" for row, value in enumerate(values))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "values"),
    [("voltage", [5, 0, 5]), ("T (°C)", [37, 8, 91]), ("Power (kW)", [5, 25, 75]), ("U", [5, 5, 5])],
)
def test_decimals_in_the_place_of_a_measurement_are_refused(read, name, values):
    with pytest.raises(ValueError, match=r"line 2: .* decimal comma .* decimal='\.'"):
        read(beside(name, values))
    assert read(beside(name, values), decimal=".").bounds == (150, 152)


@pytest.mark.parametrize(
    "text",
    [beside("power", [37, 8, 91]), beside("aux", [5, 0, 5]), "time,current,voltage\n0,0,150\n1,5,200\n3,0,180\n"],
)
def test_what_may_be_decimals_gets_a_warning(read, text):
    with pytest.warns(GovernorWarning, match="decimal comma") as caught:
        read(text)
    assert "conftest" in caught[0].filename


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("voltage", [48, 45, 47]),
        ("Step", [5, 0, 5]),
        ("relay", [0, 1, 0]),
        ("voltage", [3.5, 0, 5]),
        ("power", [2, 4, 6, 8, 11]),
    ],
)
def test_whole_numbers_that_are_no_decimals_are_read_in_silence(read, name, values):
    assert read(beside(name, values)).bounds == (150, 149 + len(values))
