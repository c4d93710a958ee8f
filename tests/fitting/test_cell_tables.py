"""Tables as people save them give the clean file's cells, or a message that names the row."""

import cells
import pandas as pd
import pytest

from safem_fenicsx import SafemError, SafemWarning
from safem_fenicsx.analysis.fitting import _table
from safem_fenicsx.analysis.fitting._cells import cell_groups

CLEAN = "time,M\n0,3\n0,3\n0.5,1200\n0.5,0\n"
WANTED = [(0, [3], [2]), (0.5, [0, 1200], [1, 1])]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = content if isinstance(content, pd.DataFrame) else tmp_path / "cells.csv"
        if not isinstance(content, pd.DataFrame):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        asked = {"observed": None, "time": "time", "where": None} | options
        groups = cell_groups(cells.supply(), ["k"], path, **asked)
        return [(g.time, g.counts.ravel().tolist(), g.cells.tolist()) for g in groups]

    return read


def workbook(tmp_path, **sheets):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name, rows in sheets.items():
            pd.DataFrame(rows).to_excel(book, sheet_name=name, header=False, index=False)
    return (tmp_path / "book.xlsx").read_bytes()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , ").replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("0.5", '"0,5"'),
        CLEAN.replace("3\n", "3.0\n").replace("1200", "1.2E+03"),
        CLEAN.upper(),
        CLEAN.lower().rstrip(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        "Counts of M, by time\n\n" + CLEAN.replace("0.5,0", ",\n\n0.5,0") + "\n,\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        'µm²,time,note,M,\n1,0,"a, b",3,\n,0,,3,\n2,0.5,é,1200,\n3,0.5,,0,\n'.encode("cp1252"),
        pd.DataFrame({"M": [3, 3, 0, 1200], "time": ["0", "0", "0.5", "0.5"]}),
    ],
)
def test_every_form_gives_the_same_cells(read, content):
    assert read(content) == WANTED


def test_a_workbook_is_searched_for_its_table(read, tmp_path):
    rows = [["A title"], [], [None, "Time", "M"], [None, 0, 3], [None, 0, "3"], []]
    rows += [[None, 0.5, 1200], [None, 0.5, 0]]
    assert read(workbook(tmp_path, notes=[["nothing"]], cells=rows)) == WANTED
    with pytest.raises(SafemError, match="sheets 'a' and 'b'"):
        read(workbook(tmp_path, a=rows, b=rows))
    with pytest.raises(SafemError, match=r"Row 9 .*negative"):
        read(workbook(tmp_path, cells=[*rows, [None, 1, -2]]))
    with pytest.raises(SafemError, match="damaged"):
        read(workbook(tmp_path, cells=rows)[:300])


@pytest.mark.parametrize("missing", ["", "NA", "NaN", "#N/A"])
def test_a_row_without_a_count_is_named(read, missing):
    with pytest.warns(SafemWarning, match="no count, and are left out: 6"):
        assert read(f"{CLEAN}0,{missing}\n") == WANTED


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0,-1", "negative"),
        ("0,2.5", "no whole count"),
        ("0,many", "not a number"),
        ("0,inf", "too large"),
        ('0,"1,200"', "separator of thousands"),
        ("0,5,7", "beyond the last column"),
        (",4", "no finite number"),
        ("-1,4", "before the start"),
        ("Total,1206", "sums the others up"),
    ],
)
def test_a_bad_row_is_named(read, row, cause):
    with pytest.raises(SafemError, match=f"Row 8 of .*{cause}"):
        read(f"A title\n\n{CLEAN}{row}\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no header"),
        ("a,b\n1,2\n", "seem to be 'a' and 'b'"),
        ("time,M\n", "no row with a count"),
        ("time,M,M\n0,1,2\n", "2 columns"),
        (b"\xd0\xcf\x11\xe0\0\0\0", "neither text nor"),
    ],
)
def test_a_bad_file_is_refused(read, content, cause):
    with pytest.raises(SafemError, match=cause):
        read(content)


def test_rows_are_selected_by_number_or_by_text(read):
    content = "time,M,strain\n0.0,3,WT\n0,3,wt\n0,9,mutant\n1,9,WT\n"
    assert read(content, where={"strain": "WT", "time": [0, 5]}) == WANTED[:1]


def test_stray_quotes_swallow_no_row_in_silence(read):
    with pytest.warns(SafemWarning, match="Row 3 .* several lines"):
        read('time,M,note\n0,1,\n0,2,"big\n0,3,\n0,4,small"\n')


def test_the_size_is_limited(read, monkeypatch):
    monkeypatch.setattr(_table, "MAX_BYTES", 10)
    with pytest.raises(SafemError, match="the limit"):
        read(CLEAN)
