"""Workbooks, binary files and long logs."""

import gzip
import io
import pickle
import sys
import tracemalloc
import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import pytest
import scipy.io

from rg_gym.profiles import from_array, from_csv

EXPECTED = from_array([150.125, 200, 180], times=[0, 1.5, 90])
TABLE = [["Time (s)", "Current (A)"], [0, 150.125], [1.5, 200], [90, 180]]


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "times",
    [
        [0, 1.5, 90],
        ["0", "1.5", "90"],
        [datetime(2024, 2, 29, 23, 59) + timedelta(seconds=seconds) for seconds in (0, 1.5, 90)],
        [timedelta(hours=23, minutes=59, seconds=seconds) for seconds in (0, 1.5, 90)],
        [time(9, 0), time(9, 0, 1, 500_000), time(9, 1, 30)],
    ],
)
def test_each_kind_of_time_cell(read, times):
    rows = [[None, stamp, row[1]] for stamp, row in zip(times, TABLE[1:], strict=True)]
    rows[1].append('a "note"\twith\nmarks')
    assert read(workbook(Log=[["Rig 3"], [], [None, "Time", "Current", "Note"], *rows])) == EXPECTED


def test_a_sheet_of_notes_is_no_rival(read):
    assert read(workbook(Info=[["Rig", 3], ["Operator", "A"]], Empty=[], Log=TABLE)) == EXPECTED


def test_of_several_tables_one_must_be_named(read):
    content = workbook(First=[["time", "current"], [0, 1], [1, 2]], Second=TABLE)
    for options in ({}, {"sheet": "Third"}):
        with pytest.raises(ValueError, match="sheet= as one of 'First', 'Second'"):
            read(content, **options)
    assert read(content, sheet="Second") == EXPECTED


def test_a_formula_that_was_never_computed_is_a_gap(read):
    with pytest.raises(ValueError, match=r"line 5: .* has no value"):
        read(workbook(Log=[*TABLE, [100, "=B4*2"]]))


def test_a_damaged_workbook_is_named(read):
    pytest.importorskip("openpyxl")
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.xml", "<")
    with pytest.raises(ValueError, match="workbook is damaged"):
        read(file.getvalue())


def test_the_missing_extra_is_named(read, monkeypatch):
    content = workbook(Log=TABLE)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"rg_gym\[xlsx\]"):
        read(content)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (saved(lambda file: scipy.io.savemat(file, {"time": [0, 1]})), "MATLAB"),
        (saved(lambda file: np.save(file, [0, 1])), "NumPy"),
        (saved(lambda file: np.savez(file, time=[0, 1])), "ZIP"),
        (gzip.compress(b"0,1\n1,2\n"), "gzip"),
        (pickle.dumps([0, 1]), "pickle"),
    ],
    ids=["mat", "npy", "npz", "gz", "pickle"],
)
def test_a_binary_format_is_named(read, content, kind):
    with pytest.raises(ValueError, match=f"{kind}.*from_array"):
        read(content)


def test_memory_does_not_grow_with_the_columns_that_are_not_read(tmp_path):
    count = 20_000
    others = ",3.14159" * 30
    path = tmp_path / "long.csv"
    rows = (f"{row / 100},{150.5 + row % 100}{others}\n" for row in range(count))
    path.write_text("time,current" + ",volts" * 30 + "\n" + "".join(rows))
    tracemalloc.start()
    try:
        profile = from_csv(path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert profile.duration == (count - 1) / 100
    assert peak < 200 * count < path.stat().st_size
