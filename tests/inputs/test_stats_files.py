"""Files of R, SAS, SPSS and Stata give the values that those programs show."""

import datetime as dt
import gzip
import io
import pickle
import sqlite3
import sys
import warnings
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import tidyboot as tb

R_FILES = Path(__file__).parents[1] / "reference" / "r_files"
HOUR = dt.timedelta(hours=1)
DAY = dt.date(2020, 3, 26)
NOON = dt.datetime(2020, 3, 26, 12)
SPSS_NOON = (NOON - dt.datetime(1582, 10, 14)).total_seconds()
SAS_NOON = (NOON - dt.datetime(1960, 1, 1)).total_seconds()


def read(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = tb.read_data(path, **options)
    assert [each.category for each in caught] in ([], [tb.TidybootWarning])
    return frame, "".join(str(each.message) for each in caught)


@pytest.fixture
def write(tmp_path):
    def write(kind, values, display=None, **options):
        path = tmp_path / f"data.{kind.replace('xport', 'xpt')}"
        if display:
            options["variable_format"] = {"X": display}
        writer = getattr(pyreadstat, f"write_{kind}")
        writer(pd.DataFrame({"X": values}), str(path), **options)
        return path

    return write


@pytest.mark.parametrize(
    ("kind", "display", "stored", "meant"),
    [
        ("dta", "%tdDD/NN/CCYY", 22000, DAY),
        ("dta", "%-tdMon_dd", -1, dt.date(1959, 12, 31)),
        ("dta", "%dM_d,_CY", 22000, DAY),
        ("dta", "%tcCCYY.NN.DD_HH:MM", SAS_NOON * 1000, NOON),
        ("dta", "%tC", (SAS_NOON + 27) * 1000, NOON),
        ("dta", "%tcHH:MM", SAS_NOON * 1000, NOON),
        ("dta", "%tcHH:MM:SS", 3.6e6, dt.time(1)),
        ("dta", "%tcHH:MM:SS", 30 * 3.6e6, 30 * HOUR),
        ("dta", "%tmMon_CCYY", -1, dt.date(1959, 12, 1)),
        ("dta", "%tq", 241, dt.date(2020, 4, 1)),
        ("dta", "%th", 121, dt.date(2020, 7, 1)),
        ("dta", "%tw", 53, dt.date(1961, 1, 8)),
        ("dta", "%ty", 2020, 2020),
        ("sav", "SDATE10", SPSS_NOON, DAY),
        ("sav", "MOYR8", SPSS_NOON, DAY),
        ("sav", "DATETIME23.2", SPSS_NOON + 0.25, NOON.replace(microsecond=250000)),
        ("sav", "TIME8", 3600, dt.time(1)),
        ("sav", "TIME8", 30 * 3600, 30 * HOUR),
        ("sav", "TIME8", -3600, -HOUR),
        ("sav", "DTIME11", 3600, HOUR),
        ("sav", "WKDAY3", 2, 2),
        ("por", "EDATE10", SPSS_NOON, DAY),
        ("por", "F8.2", 5.1, 5.1),
        ("xport", "WORDDATE18.", 22000, DAY),
        ("xport", "DDMMYYP10.", 22000, DAY),
        ("xport", "DTDATE9.", SAS_NOON, NOON),
        ("xport", "HHMM5.", 30 * 3600, 30 * HOUR),
        ("xport", "BEST12.", 5.1, 5.1),
    ],
)
def test_display_formats(write, kind, display, stored, meant):
    path = write(kind, [np.nan, float(stored)], display)
    assert read(path)[0]["X"].to_list() == [None, meant]
    assert tb.read_data(path, numbers="X")["X"].to_list() == [None, stored]


def test_date_out_of_range(write):
    path = write("sav", [SPSS_NOON, 6e12], "DATETIME20")
    frame, note = read(path)
    assert frame["X"].to_list() == [SPSS_NOON, 6e12]
    assert "out of range for a date" in note
    assert tb.read_data(path, missing=[6e12])["X"].to_list() == [NOON, None]


def test_missing_adds_to_the_files_codes(write):
    ranges = {"X": [{"lo": 97, "hi": 99}]}
    path = write("sav", [30.0, 98, 999], missing_ranges=ranges)
    for missing in [999], {"X": 999}:
        assert tb.read_data(path, missing=missing)["X"].to_list() == [30, None, None]
    assert tb.read_data(path, missing=[])["X"].to_list() == [30, 98, 999]
    path = write("sav", ["a", "x", "y"], missing_ranges={"X": ["x"]})
    assert tb.read_data(path, missing="y")["X"].to_list() == ["a", None, None]


@pytest.mark.parametrize("version", [114, 118])
def test_single_precision(tmp_path, version):
    typed = [5.1, 1e-7, 123456792.0, None, -99.9]
    table = pd.DataFrame({"x": np.array(typed, dtype="float32")})
    table.to_stata(path := tmp_path / "a.dta", write_index=False, version=version)
    assert tb.read_data(path)["x"].to_list() == typed
    assert tb.read_data(path, missing=-99.9)["x"][-1] is None


def test_several_tables_in_a_transport_file(write):
    first = write("xport", [1.0], table_name="ONE").read_bytes()
    path = write("xport", [2.0, 3.0], table_name="TWO")
    path.write_bytes(first + path.read_bytes()[240:])
    with pytest.raises(tb.InputError, match="sheet='ONE'"):
        tb.read_data(path)
    assert [tb.read_data(path, sheet=s).height for s in ("ONE", 2)] == [1, 2]


def test_text_in_another_encoding(write):
    path = write("xport", ["cafe"])
    path.write_bytes(path.read_bytes().replace(b"cafe", b"caf\xe9"))
    with pytest.raises(tb.InputError, match="encoding='cp1252'"):
        tb.read_data(path)
    assert tb.read_data(path, encoding="cp1252").item() == "café"


@pytest.mark.parametrize(
    "name", ["gzip.rds", "bzip2.rds", "xz.rds", "plain.rds", "ascii.rds", "one.rda"]
)
def test_r_data_frame(name):
    frame, _ = read(R_FILES / name)
    assert frame["arm"].dtype == pl.Enum(["b", "a", "unused"])
    assert frame["dose"].dtype == pl.Enum(["3", "2", "1"])
    local = frame.with_columns(pl.col("seen").dt.replace_time_zone(None))
    assert local.to_dict(as_series=False) == {
        "rownames": ["Ann", "Bo", "Cy"],
        "arm": ["b", None, "a"],
        "dose": ["3", "1", "2"],
        "day": [DAY, None, dt.date(1899, 12, 31)],
        "seen": [dt.datetime(2020, 7, 1, 12, 30), None, dt.datetime(2020, 1, 1)],
        "stay": [30 * HOUR, None, -1.5 * HOUR],
        "cured": [True, None, False],
        "visits": [1, None, 3],
        "weight": [5.1, None, np.inf],
        "town": ["Łódź", None, "café"],
    }


def test_missing_names_a_factors_level_and_not_its_code():
    path = R_FILES / "gzip.rds"
    assert read(path, missing=[3])[0]["dose"].to_list() == [None, "1", "2"]
    assert read(path, missing=[3], labels=False)[0]["dose"].to_list() == [None, 3, 2]


def test_tibble():
    frame, note = read(R_FILES / "tibble.rds")
    assert frame.to_dict(as_series=False) == {
        "down": [3, 2, 1],
        "id": ["100000", None, "3"],
        "size": ["1e+05", None, "0.3"],
        "sorted": [1, 2, 3],
        "answer": ["yes", None, "no"],
        "start": [dt.time(0), dt.time(0, 1), dt.time(1)],
        "last": [DAY, None, None],
        "z": [-1, 0, 1],
        "m.a": [1, 2, 3],
        "m.b": [4, 5, 6],
    }
    assert "Set aside 'nested'" in note


def test_several_objects_from_r():
    path = R_FILES / "several.RData"
    with pytest.raises(tb.InputError, match="sheet='trial'"):
        tb.read_data(path)
    assert "arm" in read(path, sheet="trial")[0].columns
    assert "down" in read(path, sheet=2)[0].columns
    assert tb.read_data(path, sheet="grid").rows() == [(1, 3), (2, 4)]
    with pytest.raises(tb.InputError, match="not a table"):
        tb.read_data(path, sheet="twice")
    with pytest.raises(tb.InputError, match="no data frame"):
        tb.read_data(R_FILES / "function.rds")


def test_missing_library(write, monkeypatch):
    paths = {"rdata": R_FILES / "xz.rds", "pyreadstat": write("xport", [1.0])}
    for name, path in paths.items():
        monkeypatch.setitem(sys.modules, name, None)
        with pytest.raises(tb.InputError, match=f"pip install {name}.*stats-files"):
            tb.read_data(path)


@pytest.mark.parametrize("kind", ["dta", "sav", "por", "xport"])
def test_kind_is_told_from_the_content(write, tmp_path, kind):
    content = write(kind, [1.0, 2.0]).read_bytes()
    (path := tmp_path / "a.csv").write_bytes(gzip.compress(content))
    assert tb.read_data(path)["X"].to_list() == [1, 2]


@pytest.mark.parametrize("kind", ["dta", "sav", "por", "xport", "plain.rds", "xz.rds"])
def test_file_cut_short(write, tmp_path, kind):
    whole = R_FILES / kind if "." in kind else write(kind, np.arange(200.0))
    content, path = whole.read_bytes(), tmp_path / f"cut{whole.suffix}"
    for size in 0, 3, 30, len(content) // 2 + 1, len(content) - 101:
        path.write_bytes(content[:size])
        with pytest.raises(tb.InputError, match="saved in full") as caught:
            tb.read_data(path)
        assert "encoding" not in str(caught.value)


def test_other_binary_files(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.db")) as database:
        database.execute("create table t (x)")
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as opened:
        opened.writestr("inner.csv", "x\n1\n")
    for content, said in [
        ((tmp_path / "a.db").read_bytes(), "SQLite"),
        (archive.getvalue(), "zip archive of 'inner.csv'"),
        (archive.getvalue()[:40], "cut short"),
        (pickle.dumps([1.5]), "pickle"),
        (b"\x89PNG\r\n\x1a\n", "image"),
        (np.random.default_rng(1).bytes(100), "not text"),
        (np.arange(500.0).tobytes(), "not text"),
        (np.arange(100, dtype="int16").tobytes(), "not text"),
        (bytes(500), "not text"),
    ]:
        (path := tmp_path / "a.csv").write_bytes(content)
        for encoding in None, "cp1252":
            with pytest.raises(tb.InputError, match=said) as caught:
                tb.read_data(path, encoding=encoding)
            assert "encoding" not in str(caught.value)


def test_old_workbook_cut_short(tmp_path, capfd):
    header = bytearray(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1".ljust(76, b"\0"))
    header[30] = 9  # Sectors have 512 bytes, and the first holds their index.
    sectors = np.array([0, *[-1] * 108, -3, *range(2, 10), -2, *[-1] * 118], "<i4")
    (path := tmp_path / "a.xls").write_bytes(header + sectors.tobytes() + bytes(700))
    with pytest.raises(tb.InputError, match="cut short"):
        tb.read_data(path)
    assert not capfd.readouterr().err
