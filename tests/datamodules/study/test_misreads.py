"""Files as people keep them: each is read rightly, refused, or read with a word."""

import io
import re
import zipfile
from datetime import date

import pandas as pd
import pyreadstat
import pytest

from app.common.errors import InputError
from app.config.data import DataOptions
from datamodules.study.panel import read_panel
from tests.helpers.panels import declared
from tests.helpers.workbooks import MODEL, TERMS, book, results_of

CONTACT = {"transitions": [*TERMS, {"jump": "S -> I", "rate": 0.1, "contact": "I"}]}
PLAIN = "node,time,swab/7,0,neg/7,10,pos/8,0,pos/8,31,neg"
DATED = "node,time,swab/7,2022-05-03,neg/7,2022-05-13,pos/8,2022-05-03,pos/8,2022-06-03,neg"
RESULTS = {("7", 0): 0, ("7", 10): 1, ("8", 0): 1, ("8", 31): 0}
DIGITS = {"emissions": {"swab": {"S": {0: 0.9, 1: 0.1}, "I": {0: 0.1, 1: 0.9}}}}


def effect(*names):
    return {"transitions": [TERMS[0] | {"covariates": dict.fromkeys(names, 0.5)}, TERMS[1]]}


@pytest.fixture
def read(tmp_path):
    def read(observations, model=None, edges=None, nodes=None, **data):
        """Text has a slash between its rows, and a backslash for a slash."""
        for role, content in {"observations": observations, "edges": edges, "nodes": nodes}.items():
            if content is not None:
                raw = content.replace("/", "\n").replace("\\\\", "/").encode() if isinstance(content, str) else content
                data[role] = str(tmp_path / role)
                (tmp_path / role).write_bytes(raw)
        return read_panel(DataOptions(**data), declared(MODEL | (model or {})), None)

    return read


ROWS = [["node", "time", "swab"], [7, 0, "neg"], [7, 10, "pos"], [8, 0, "pos"], [8, 31, "neg"]]


@pytest.mark.parametrize(
    "table",
    [
        '"node" "time" "swab" "said"/"1" 7 0 "neg" "a \\"b c\\""/"2" 7 10 "pos" NA/"3" 8 0 "pos" ""/"5" 8 31 "neg" "d"',
        '"","node","X0","X31","X10"/"1",7,"neg",NA,"pos"/"2",8,"pos","neg",NA',
        "node,X2022.05.03,X2022.05.13,X2022.06.03/7,neg,pos,/8,pos,,neg",
        "node,0 days,10 days,31d,X1/7,neg,pos,,4/8,pos,,neg,5",
        "node,form,time,swab/7,intake,,/7,visit,0,neg/7,visit,10,pos/8,intake,NA,/8,visit,0,pos/8,visit,31,neg",
        "node,time,swab/7,03MAY2022:00:00:00,neg/7,13MAY22:00:00:00,pos/8,03may2022,pos/8,03JUN2022:00:00,neg",
        "node,time,swab/7,20220503.0,neg/7,20220513.0,pos/8,20220503.0,pos/8,20220603.0,neg",
        PLAIN + "/8,40,.b/8,41,._",
        'node,time,swab,said/7,0,neg,"ill,/then better"/7,10,pos,/8,0,pos,3" cut/8,31,neg,',
    ],
    ids=lambda table: table[:30],
)
def test_exports_are_read(read, table):
    study = read(table)
    assert results_of(study) == RESULTS and not study.warnings


def test_plain_tables_get_no_word(read):
    study = read(PLAIN, CONTACT, "source,target/7,8")
    assert results_of(study) == RESULTS and study.notes == study.warnings == []


@pytest.mark.parametrize(
    ("times", "keys", "expected"),
    [
        (("2022-01", "2022-03"), {}, 59),
        (("Jan 2022", "February 2022"), {}, 31),
        (("2022m12", "2023m1"), {}, 31),
        (("2020-W53", "2021-W02"), {}, 14),
        (("1032022", "11032022"), {"date_format": "%d%m%Y"}, 10),
    ],
)
def test_months_weeks_and_lost_zeros(read, times, keys, expected):
    assert read("node,time,swab/a,{},neg/a,{},neg".format(*times), **keys).train[0].end == expected


def test_spss_decimals_and_r_powers_of_ten(read):
    study = read("node,time,swab/1e+05,0,.00/3,0,1.00", DIGITS | CONTACT, "source,target/100000,3")
    assert results_of(study) == {("1e+05", 0): 0, ("3", 0): 1} and len(study.train) == 1


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_stata_and_spss_by_their_labels_or_their_codes(read, tmp_path, write):
    days = [date(2022, 5, 3), date(2022, 5, 13), date(2022, 5, 3), date(2022, 6, 3), date(2022, 6, 3)]
    frame = pd.DataFrame({"node": [2, 2, 1, 1, 2], "time": days, "swab": [0, 1, 1, 0, None], "sex": [1, 1, 2, 2, 1]})
    labels = {"node": {1: "8", 2: "7"}, "swab": {0: "neg", 1: "pos"}, "sex": {1: "male", 2: "female"}}
    write(frame, tmp_path / "saved", variable_value_labels=labels)
    raw = (tmp_path / "saved").read_bytes()
    assert results_of(read(raw)) == results_of(read(raw, DIGITS)) == RESULTS
    for name, expected in (("sex=female", [0, 1]), ("sex=1", [1, 0]), ("sex", [1, 2])):
        assert [group.covariates[name][0] for group in read(raw, effect(name)).train] == expected
    with pytest.raises(InputError, match=r"cannot be read as a file of S"):
        read(raw[:300])


def test_a_far_row_of_an_opendocument_file_keeps_its_number(read):
    def row(*cells):
        texts = (f'<table:table-cell office:value-type="string"><text:p>{c}</text:p></table:table-cell>' for c in cells)
        return f"<table:table-row>{''.join(texts)}</table:table-row>"

    gap = '<table:table-row table:number-rows-repeated="900000"><table:table-cell/></table:table-row>'
    sheet = f'<table:table table:name="A &amp; B">{row(*ROWS[0])}{gap}{row(7, 0, "odd")}</table:table>'
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:document-content>{sheet}</office:document-content>")
    with pytest.raises(InputError, match=r"row 900002 .* no result `odd`"):
        read(buffer.getvalue())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("node,hour 12,Day 2/a,neg,pos", "row 1: the titles `Day 2` and `hour 12` count time in days and in hours"),
        ("node,swab_6 weeks,swab_month3/a,neg,pos", "in months and in weeks"),
        ('node,time,swab,said/a,0,neg,"ill/a,1,pos,/b,0,pos,4" cut', "row 2: a quotation mark .* 3 lines"),
        ('node,time,said,swab/a,0,ill,neg/a,1,",pos/a,2,",pos', "row 3: a quotation mark"),
        ("node,time,swab/a,20220227,neg/a,20220228,neg/a,20220230,pos", "row 4.*`20220230` is no date"),
        ("node,time,swab/a,20220227,neg/a,2022031,neg/a,20220302,pos", "row 3.*`2022031` is no date"),
        ("series,node,time,swab/1,a,0,neg/NA,a,1,neg", "row 3, column series: `NA` stands for no value"),
        (PLAIN + "/.,3,pos", "row 6, column node: `.` stands for no value"),
        (PLAIN + "/8,,pos", "row 6, column time: the empty cell is no time"),
        (PLAIN + "/Source: the laboratory,,", "row 6, column time: the empty cell is no time"),
        ("date,cases/2022-05-03,4", "only counts are not supported"),
        (b"X\n\0\0\0\x03\0\x04", r"is an R data file \(.rds\)"),
        (b"ARROW1\0\0", "is a Feather file"),
        (book(ROWS, XFD1048576=" "), "stray cell far from the table"),
        (book(ROWS, AA9000="sum"), "row 9000, column node"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_refusals_name_the_place(read, table, message):
    with pytest.raises(InputError, match=message):
        read(table)


def test_results_that_clash_name_both_rows_and_blame_no_covariate(read):
    table = "node,time,state,feed/a,0,S,hay/b,0,S,hay/b,4,I,oats/b,4,S,/a,4,S,hay"
    with pytest.raises(InputError, match=r"rows 4 and 5 \(node b, time 4\)") as refusal:
        read(table, {"emissions": {}})
    assert "feed" not in str(refusal.value)


WEEKLY = "node,time,swab" + "".join(f"/{node},2022-05-{day:02},neg" for node in "abcdef" for day in (1, 8, 15, 22))
GAPS = "node,time,swab" + "".join(f"/{node},{gap},neg" for node in "abc" for gap in (0, 30, 28))
AGES = "node,age/7,30/8,41/9,35/10,{}"


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"observations": "node,time,swab,swab 2/a,0,neg,pos"}, "column swab 2 seems to hold results"),
        ({"observations": "node,0,7,14,2100/a,neg,neg,neg,neg"}, "`2100` lies 2086 after"),
        ({"observations": DATED, "end": 2022}, "data.end=2022 counts days since 2022-05-03"),
        (
            {"observations": DATED, "model": CONTACT, "edges": "source,target,end/7,8,2022-04-01"},
            r"never holds \(row 2",
        ),
        ({"observations": PLAIN, "model": {"initial": "observed"}}, r"2 nodes fit several.*\{S: rest, I: p_1\}"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_likely_misreads_are_warned_of(read, keys, warning):
    (found,) = read(**keys).warnings
    assert re.search(warning, found), found


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"observations": GAPS}, "3 nodes are out of order.*since the previous visit"),
        ({"observations": WEEKLY + "/f,2022-05-02,neg"}, r"1 node are out of order \(row 26\).*mistyped"),
        ({"observations": PLAIN + "/8,40"}, r"fewer cells than the header \(row 6\)"),
        ({"observations": PLAIN + "/8,40,-"}, "row 6, column swab: `-` counts as no result"),
        ({"observations": PLAIN + "/node,time,swab"}, r"repeat of the header \(row 6\)"),
        ({"observations": PLAIN + "/8,31,pos"}, "rows 5 and 6.*has 1 such repeat\\."),
        ({"observations": "series,node,time,swab/EU,a,0,neg/NA,a,0,neg"}, "`NA` is taken for the name of a series"),
        ({"observations": 'node,time,swab,said/a,0,neg,"ill/a,1,pos/b,0,pos,4"'}, r"several lines \(row 2\)"),
        ({"observations": PLAIN, "columns": {"time": "date"}}, "no column `date`, so its `time` is used"),
        ({"observations": "node,time,swab/a,2022-05-03 10:00+02:00,neg/a,2022-05-04 10:00,neg"}, "row 3.*no time zone"),
        ({"observations": PLAIN, "nodes": "node,entry/7,/8,/9,50"}, r"first: node 9\) leaves no stay"),
        ({"observations": "node,time,swab,dose/a,0,neg,2/a,5,neg,", "model": effect("dose")}, "row 3.*empty cell"),
        ({"observations": "node,time,swab,d/a,0,neg,2", "model": effect("d"), "nodes": "node,d/a,1"}, "is left out"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_assumptions_are_noted(read, keys, note):
    study = read(**keys)
    assert any(re.search(note, found) for found in study.notes) and not study.warnings, study.notes + study.warnings


def test_levels_and_their_reference(read):
    study = read(PLAIN, effect("mask=cloth"), nodes="node,mask/7,Cloth/8,None/9,cotton/10,cloth")
    assert [group.covariates["mask=cloth"][0] for group in study.train] == [1, 0, 0, 1]
    assert "levels cotton (1 node), None (1 node), so together they make up the reference" in study.notes[0]
    assert study.reading["covariate mask"] == "Cloth (2 nodes); reference: cotton (1 node), None (1 node)"
    assert len(read(PLAIN, effect("region=NA"), nodes="node,region/7,NA/8,EU").train) == 2
    with pytest.raises(InputError, match="node 8 has no value of `mask`"):
        read(PLAIN, effect("mask=cloth"), nodes="node,mask/7,cloth/8,NA")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"observations": "node,Baseline,day 7,age/a,neg,pos,3"}, "column Baseline is not read"),
        ({"observations": "node,time,swab/a,030522,neg/a,130522,neg"}, "looks like a date.*%d%m%y"),
        ({"observations": "node,time,swab/a,202211,neg/a,202301,neg"}, "looks like a date.*%Y%m"),
        ({"observations": "node,time,swab/a,3052022,neg/a,13052022,neg"}, "looks like a date.*%d%m%Y"),
        ({"observations": book([ROWS[0], [7, date(2022, 3, 5), "neg"], [7, "13/05/2022", "neg"]])}, "row 2.*mixture"),
        ({"observations": WEEKLY + "/f,2023-05-29,neg"}, "row 26.*`2023-05-29` lies 372 after"),
        ({"observations": WEEKLY + "/f,2002-05-29,neg"}, "row 26.*before the other times"),
        ({"observations": "node,time,swab/9.85E+14,0,neg"}, "row 2.*a spreadsheet rounded"),
        ({"observations": PLAIN + "/unknown,3,pos"}, "row 6.*names no node"),
        ({"observations": book(ROWS, C3="#REF!", C5="#N/A")}, "row 3, column swab.*formula with no value"),
        ({"observations": book(ROWS, C4='=IF(1,"pos")', C2="#N/A")}, "row 4, column swab.*formula with no value"),
        ({"observations": DATED, "nodes": "node,exit/7,/8,44720"}, "row 3, column exit: `44720` is no date"),
        ({"observations": PLAIN, "model": effect("age"), "nodes": AGES.format(999)}, "row 5.*`999`.*code for no value"),
        ({"observations": PLAIN, "model": effect("age"), "nodes": AGES.format(-9)}, "row 5.*`-9`.*code for no value"),
        ({"observations": PLAIN, "model": effect("sex=f"), "nodes": "node,sex/7,f/8,unknown"}, "row 3.*reference"),
        ({"observations": PLAIN, "model": effect("sex=f"), "nodes": "node,sex/7,f/8,m/9,9"}, "row 4.*reference"),
        ({"observations": "node,time,swab,dose/a,0,neg,/a,5,neg,2", "model": effect("dose")}, "row 2.*from the start"),
        ({"observations": "node,time,swab,Survey weight/a,0,neg,2"}, "column Survey weight is not read"),
        ({"observations": PLAIN, "model": CONTACT, "edges": "source,target,/7,8,0.5"}, "column number 3 is not read"),
        ({"observations": PLAIN, "model": CONTACT, "edges": "source,target,weight,day/7,8,1,4"}, "columns.date=day"),
        ({"observations": PLAIN, "model": CONTACT, "edges": "source,target,end/7,8,?"}, r"row 2, column end: `\?`"),
        (
            {"observations": DATED, "model": CONTACT, "edges": "source,target,end/7,8,2042-05-09/8,7,2022-05-20"},
            "row 2, column end: `2042-05-09` lies",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_likely_misreads_are_refused_until_the_user_vouches_for_them(read, keys, message):
    with pytest.raises(InputError, match=message):
        read(**keys)
    assert read(**keys, ignore=["*"], as_written=["*"]).train
