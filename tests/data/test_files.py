"""Plain CSV is read faithfully, and anything else is refused."""

import gzip
from pathlib import Path

import pandas as pd
import pytest

import bayesfrail as bf
from bayesfrail.data.files import read_with_lines

SHARED = Path(__file__).parents[3] / "shared" / "data"


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_types_and_missing_cells(file, newline):
    lines = ["\ufeffn, x,ok,name,gap", '1, 1.5e1,TRUE,"Léa; or, ""L""",NA', "", "-2,.5,FALSE,None,3", ",,,,"]
    expected = {"n": [1, -2], "x": [15, 0.5], "ok": [True, False], "name": ['Léa; or, "L"', "None"]}
    found = bf.read(file(newline.join(lines)))
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected | {"gap": [None, 3.0]}))


def test_identifiers_are_not_turned_into_numbers(file):
    found = bf.read(file("herd,tag,code\n007,12345678901234567,M\n7,12345678901234568,\n"))
    assert found.herd.tolist() == ["007", "7"]
    assert found.tag.tolist() == ["12345678901234567", "12345678901234568"]
    assert found.code.isna().tolist() == [False, True]


def test_row_names_written_by_r_get_a_column_name(file):
    assert bf.read(file('"","time"\n"1",5\n')).columns.tolist() == ["column 1", "time"]


def test_messages_point_at_the_line_where_a_row_begins(file):
    data = read_with_lines(file('time,status,note\n1,1,a\n\n-2,1,"two\nlines"\n'))
    with pytest.raises(bf.DataError, match=r"1 row: line 4 \(-2\)"):
        bf.Model("Surv(time, status) ~ 1", data)


def test_a_header_alone_gives_no_rows(file):
    assert bf.read(file("time,status\n")).shape == (0, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time;status\n1,5;1\n", "semicolons"),
        ("time;weight, kg\n1;2,5\n3;4,5\n", "semicolons"),
        ("time\tstatus\n1\t1\n", "tabs"),
        ("time|status\n1|1\n", "vertical bars"),
        ("time status\n1 1\n", "has no comma"),
        ("sep=;\ntime;status\n", "semicolons"),
        ("Herd records\ntime,status\n1,1\n", "names of the columns on the first line"),
        ("5,1\n6,0\n", "holds numbers"),
        ("time,status\n1,1\n2,5,1\n", "Line 3 .* has 3 cells, but the header has 2"),
        ("time,status\n1\n", "Line 2 .* has 1 cell,"),
        ('time,note\n1,"open\n2,b\n', "Line 2 .* Check its quotes"),
        ("time,time\n1,2\n", "2 columns .* are called 'time'"),
        ("time,name\n1,Léa\n".encode("latin-1"), "Line 2 .* not UTF-8"),
        ("time,status\n".encode("utf-16"), "not UTF-8"),
        (b"PK\x03\x04\x14\x00", "a workbook"),
        (gzip.compress(b"time,status\n1,1\n", mtime=0), "compressed"),
        ('[{"time":1,"status":1}]', "JSON"),
    ],
)
def test_other_files_are_refused(file, content, message):
    with pytest.raises(bf.DataError, match=message):
        bf.read(file(content))


def test_what_is_not_a_file(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(bf.DataError, match=r"Cannot read .* Check the path"):
            bf.read(path)
    with pytest.raises(bf.DataError, match="path of a CSV file, not a DataFrame"):
        bf.read(pd.DataFrame())


@pytest.mark.skipif(not SHARED.is_dir(), reason="the data sets in ../shared/data are absent")
@pytest.mark.parametrize("name", ["cgd", "dairy_culling", "lung", "retinopathy"])
def test_real_files_read_as_pandas_reads_them(name):
    pd.testing.assert_frame_equal(bf.read(SHARED / f"{name}.csv"), pd.read_csv(SHARED / f"{name}.csv"))
