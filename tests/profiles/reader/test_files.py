"""Workbooks, binary files and long logs."""

import contextlib
import gc
import gzip
import io
import pickle
import sys
import tracemalloc
import warnings
import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import pytest
import scipy.io

from rg_gym.profiles import from_array, from_csv
from rg_gym.profiles.reader.workbook import sheet_lines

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


def with_part(content, name, chunks):
    """Add a part to a workbook's archive."""
    file = io.BytesIO(content)
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive, archive.open(name, "w") as part:
        part.writelines(chunks)
    return file.getvalue()


@pytest.mark.parametrize("name", ["xl/sharedStrings.xml", "xl/worksheets/sheet2.xml"])
def test_a_workbook_that_expands_is_refused_unread(read, name):
    with pytest.raises(ValueError, match=r"unpacks to 11 MiB\. The limit is .* 100 times"):
        read(with_part(workbook(Log=TABLE), name, [b"a" * 2**20] * 11))


@pytest.mark.parametrize("limit", ["MAX_BYTES", "_MAX_HELD_BYTES"])
def test_a_workbook_has_limits_however_it_is_packed(read, monkeypatch, limit):
    monkeypatch.setattr(f"rg_gym.profiles.reader.workbook.{limit}", 5000)
    with pytest.raises(ValueError, match="unpacks to"):
        read(workbook(Log=TABLE))


def test_stray_formats_and_empty_rows_add_no_lines(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [[], *TABLE]:
        book.active.append(row)
    for cell in ("XFD1", "XFD3", "A9000"):
        book.active[cell].number_format = "0.0"
    book.save(path := tmp_path / "load.xlsx")
    lines = [(line.number, line.text) for line in sheet_lines(path, None)]
    assert lines == [(2, "Time (s)\tCurrent (A)"), (3, "0\t150.1250"), (4, "1.5\t200"), (5, "90\t180")]
    assert from_csv(path) == EXPECTED


def test_a_line_has_a_limit(read):
    rows = "\r\ntime,current\r\n0,150.125\r\n1.5,200\r\n90,180\r\n"
    assert read("#" + " " * 999_999 + rows) == EXPECTED
    with pytest.raises(ValueError, match=r"line 1: .* limit of 1,000,000 characters"):
        read("#" + " " * 1_000_000 + rows)


@pytest.mark.parametrize("padding", [" ", "\t", "-", " \t"])
def test_a_padded_note_is_still_heeded(read, padding):
    title = f"Rig three{padding * 20_000}page 1"
    rows = "\ntime,current\n0,150.125\n1.5,200\n90,180\n"
    assert read(title + rows) == EXPECTED
    with pytest.raises(ValueError, match="mentions 'mA'"):
        read(title + " and more words" * 100 + ", logged in mA" + rows)


@pytest.mark.parametrize("fault", ["", "1,2,3\n"])
def test_the_file_is_closed(read, fault):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResourceWarning)
        with contextlib.suppress(ValueError):
            read("time,current\n" + "0,1\n" * 600 + fault + "1,1\n" * 600)
        gc.collect(0)
    assert not [warning for warning in caught if "load.csv" in str(warning.message)]
