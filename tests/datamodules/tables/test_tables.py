import bz2
import csv
import gzip
import io
import lzma
import os
import re
import zipfile
from datetime import date, datetime, timedelta
from functools import partial

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from app.common.errors import InputError
from app.config.data import DataOptions
from datamodules.tables import files
from datamodules.tables.cells import numbers, times
from datamodules.tables.sheets import contained
from datamodules.tables.table import GUARDED, Reader

examples = settings(max_examples=40, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
CLEAN = "node,time\nZoë,0.5\n007,12\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="table", **keys):
        """The nodes, times and row numbers of a file."""
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        table = Reader(DataOptions(observations=str(tmp_path / name), **keys)).table("observations", ["node", "time"])
        when = times(table.column("time"), sets_origin=True)
        return list(table.column("node").ids().map(str, object)), list(when), table.rows.tolist()

    return read


def column_of(cells, separator="\t"):
    return f"node{separator}time\n" + "".join(f'a{separator}"{cell}"\n' for cell in cells)


def workbook(header=True, **sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            pd.DataFrame(frame).to_excel(writer, sheet_name=name, index=False, header=header, startrow=2)
    return buffer.getvalue()


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("table.csv", text)
    return buffer.getvalue()


PACKED = {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zip": zipped}
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": "sep=;\nNode;TIME\nZoë;0,5\n007;12,0\n;\n",
    "spaces": "node   time\nZoë    0.5\n007    12\n",
    "padded": ' Node , "Time" \n Zoë\xa0, 0.5 ,,\n="007",12,\n',
    "title": 'A node, or two\n"over\ntwo lines"\n\nnode,time\n\nZoë,0.5\nnode,time\n007,12',
    "zero padding": CLEAN.replace("007", "007\0\0"),
    "decomposed": CLEAN.replace("ë", "e\u0308"),
    "index column": ",node,time\n0,Zoë,0.5\n1,007,12\n",
    "excel": workbook(about={"text": ["hello"]}, visits={"node": ["Zoë", "007"], "time": [0.5, 12]}),
    "parquet": pd.DataFrame({"node": ["Zoë", "007"], "time": [0.5, 12]}).set_index("node").to_parquet(),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(read, form):
    assert read(SAVED[form])[:2] == (["Zoë", "007"], [0.5, 12])


def test_row_numbers_are_the_spreadsheets(read):
    assert read(SAVED["title"])[2] == [6, 8]
    assert read(SAVED["excel"])[2] == [4, 5]


@pytest.mark.parametrize("encoding", ["cp1250", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_other_encodings_need_their_key(read, encoding):
    raw = "node,time\nŁódź,1\n".encode(encoding)
    with pytest.raises(InputError, match=r"set data\.encoding"):
        read(raw)
    assert read(raw, encoding=encoding)[0] == ["Łódź"]


@pytest.mark.parametrize("ending", PACKED)
def test_packed_files(read, ending):
    raw = PACKED[ending](CLEAN.encode())
    assert read(raw, f"table.csv.{ending}")[:2] == (["Zoë", "007"], [0.5, 12])
    with pytest.raises(InputError, match="cannot be read"):
        read(raw[:-9], f"table.csv.{ending}")


def test_sheets_in_doubt_need_a_key(read):
    book = workbook(old={"node": [1], "time": [1]}, new={"node": [2], "time": [datetime(2021, 3, 4, 12)]})
    with pytest.raises(InputError, match=r"data\.sheets\.observations"):
        read(book)
    assert read(book, sheets={"observations": "New"})[:2] == (["2"], [0.5])


def test_a_cell_that_is_merged_over_rows_is_in_each(read):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in (["Visits"], [None, "node", "time"], [None, "a", 1], [None, None, 2], [None, "b", 3]):
        book.active.append(row)
    for cells in ("A1:C1", "B3:B4"):
        book.active.merge_cells(cells)
    book.save(buffer)
    assert read(buffer.getvalue()) == (["a", "a", "b"], [1, 2, 3], [3, 4, 5])


@pytest.mark.parametrize(
    ("write", "display", "counts", "days"),
    [
        (pyreadstat.write_dta, "%tcnn/dd/ccYY_hh:MM", [1_893_456_000_000, 1_893_585_600_000], [0, 1.5]),
        (pyreadstat.write_dta, "%tdMonth_dd,_CCYY", [21_915, 21_925], [0, 10]),
        (pyreadstat.write_dta, "%tw", [3120, 3173], [0, 373]),
        (pyreadstat.write_dta, "%tm", [720, 722], [0, 60]),
        (pyreadstat.write_dta, "%tq", [240, 241], [0, 91]),
        (pyreadstat.write_sav, "MOYR8", [13_797_216_000, 13_799_894_400], [0, 31]),
    ],
)
def test_dates_of_stata_and_spss_in_any_display_format(read, tmp_path, write, display, counts, days):
    """Each first count is 1 January 2020."""
    frame = pd.DataFrame({"node": ["a", "a"], "time": list(map(float, counts))})
    write(frame, tmp_path / "saved", variable_format={"time": display})
    assert read((tmp_path / "saved").read_bytes(), origin="2020-01-01T00:00Z")[1] == days


@pytest.mark.parametrize("parse", [os.abort, partial(bytearray, 2**34)])
def test_a_parser_that_crashes_or_takes_all_memory_ends_only_itself(parse):
    with pytest.raises(ValueError, match="damaged, or too large"):
        contained(parse)


def test_ids_lose_a_decimal_zero_only_when_all_are_whole(read):
    assert read("node,time\n1.0,0\n1,1\n20.0,1\n")[0] == ["1", "1", "20"]
    assert read("node,time\n1.0,0\n1.1,1\n1.10,1\nNA,1\n")[0] == ["1.0", "1.1", "1.10", "NA"]


def test_renamed_columns(read):
    assert read("time,ID,Days since\n9,a,1\n", columns={"node": "id", "time": "days_since"})[:2] == (["a"], [1])


@pytest.mark.parametrize(
    ("cells", "separator", "keys", "expected"),
    [
        (["1.234", "2"], ",", {}, [1.234, 2]),
        (["1,234", "2"], ";", {}, [1.234, 2]),
        (["1,234", "0.5"], ",", {}, [1234, 0.5]),
        (["1.234", "0,5"], ";", {}, [1234, 0.5]),
        (["1.234", "0.5"], ";", {}, [1.234, 0.5]),
        (["1,234"], ",", {"decimal": "comma"}, [1.234]),
        (["1.234"], ";", {"decimal": "comma"}, [1234]),
        (["1\u202f234,5", "\u22121e-1"], ";", {}, [1234.5, -0.1]),
        (["03/04/2021", "05/04/2021"], ",", {"date_format": "%d/%m/%Y"}, [0, 2]),
        (["03/04/2021", "05/04/2021 06:00"], ",", {"date_format": "%m/%d/%Y"}, [0, 61.25]),
        (["2021-03-04T23:00:00-01:00", "6 March 2021"], ",", {"origin": "2021-03-01T00:00Z"}, [4, 5]),
        (["Thu, 4th Mar 2021 6:00 PM", "Sept 1, 2021"], ",", {}, [0.75, 181]),
        (["20210228", "20210301"], ",", {}, [0, 1]),
        (["20210228", "20210301"], ",", {"date_format": "numbers"}, [20210228, 20210301]),
        (["1981", "1982"], ",", {}, [1981, 1982]),
    ],
)
def test_times(read, cells, separator, keys, expected):
    assert read(column_of(cells, separator), **keys)[1] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (column_of(["03/04/2021", "05/04/2021"]), "row 2.*data.date_format to %d/%m/%Y or %m/%d/%Y"),
        (column_of(["13/04/2021", "14/04/2021", "04/15/2021"]), "row 4.*date like the other rows"),
        (column_of(["2021-02-28", "2021-02-30"]), "row 3.*2021-02-30"),
        (column_of(["2", "1,234"]), "row 3.*data.decimal"),
        (column_of(["1.234"], ";"), "row 2.*data.decimal"),
        (column_of(["0.5", "1.5", "2,5"]), "row 4.*one spelling"),
        (column_of(["1", "2", "soon"]), "row 4, column time: `soon` is no time"),
        (column_of(["1", "inf"]), "row 3"),
        (column_of(["1", "1e999"]), "row 3.*too large"),
        (column_of(["1", "NA"]), "row 3.*no time"),
        ("node,time\n,1\n", "row 2, column node: the empty cell"),
        ("title\nnode,time\na,1\n\nb,1,5\n", "row 5 has more cells"),
        ("title\nnode,time\na,1\n\nb,1,,,,,,,,5\n", "row 5 has more cells"),
        ('title\nnode,time\na,1\n"b,1\nc,2\n', "row 4: a quotation mark"),
        ('"node,time\na,1\n', "row 1: a quotation mark"),
        ("nodes,time\na,1\n", "no column `node`.*Did you mean `nodes`.*data.columns.node"),
        ("node,time,Time\na,1,2\n", "2 columns named `time`"),
        (CLEAN.encode() + "Zoë,3".encode("cp1252"), "row 4: not UTF-8"),
        ("\n \n", "is empty"),
        (gzip.compress(CLEAN.encode()), "is a packed file"),
        (SAVED["excel"][:300], "cannot be read as a workbook"),
        (b"PAR1 cut short PAR1", "Parquet"),
        (b"\xd0\xcf\x11\xe0 cut short", "workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not UTF-8 text"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_tables(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_file_that_unpacks_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match="more than 1,000 bytes"):
        read(gzip.compress(CLEAN.encode() * 100), "table.gz")


names = st.text("aB0é ,;|\"'-", min_size=1, max_size=5).filter(
    lambda name: name == name.strip() and "," not in name[:-1] and not re.match(GUARDED, name)
)


@examples
@given(
    st.lists(st.tuples(names, st.floats(-1e6, 1e6), st.booleans()), min_size=1, max_size=6),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
    st.integers(0, 3),
)
def test_what_a_csv_writer_saves_reads_back(read, rows, separator, encoding, quoting, titles):
    lines, numbered = [["Herd survey"]] * titles + [["Time ", "NODE"]], []
    for name, time, gap in rows:
        lines += [[]] * gap + [[repr(time).replace(".", "," if separator == ";" else "."), name]]
        numbered.append(len(lines))
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting).writerows(lines)
    found = read(text.getvalue().encode(encoding), encoding=encoding, as_written=["node"])
    assert found == ([row[0] for row in rows], [row[1] for row in rows], numbered)


@examples
@given(
    st.lists(st.dates(date(1990, 1, 1), date(2040, 1, 1)), min_size=1, max_size=4),
    st.sampled_from(["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%d-%b-%Y", "%B %d, %Y"]),
)
def test_dates_are_read_right_or_refused(read, days, form):
    content = column_of([day.strftime(form) for day in days])
    expected = [(day - min(days)) / timedelta(days=1) for day in days]
    assert read(content, date_format=form)[1] == expected
    try:
        assert read(content)[1] == expected
    except InputError as error:
        assert "more than one date" in str(error)
        assert "%y" in form or all(day.day <= 12 for day in days)


@examples
@given(st.binary(max_size=30) | st.text('ab1.,;"\n\t -', max_size=30).map(lambda text: f"node,time\n{text}".encode()))
def test_any_bytes_are_read_or_explained(tmp_path, raw):
    (tmp_path / "table").write_bytes(raw)
    try:
        table = Reader(DataOptions(observations=str(tmp_path / "table"))).table("observations", ["node", "time"])
        assert len(numbers(table.column("time"))) == len(table)
    except InputError as error:
        assert str(tmp_path) in str(error)
