"""A study that is written another way has the likelihood of its plain twin, or is refused with advice that works."""

from math import exp, log

import pandas as pd
import pyreadstat
import pytest

from app.common.errors import InputError
from tests.datamodules.study.test_survival import DEATH, RELAPSE, SPELLS, SPREAD, SWABBED, WINDOW
from tests.helpers.panels import frame_of, log_likelihood, read_texts

LISTED = {"events": {"t": "D"}} | WINDOW
DATED = LISTED | {"start": "2021-05-01", "end": "2021-05-21"}
TEN = "node,t " + " ".join(f"{node},{node + 1}" for node in range(9)) + " 9,"


def with_status(status):
    return WINDOW | {"events": {"t": {"state": "D", "status": status}}}


@pytest.mark.parametrize("code", ["unknown", "9999-09-09", "0000-00-00", "2021-05-??"])
def test_undated_events_beside_dates(code):
    nodes = f"node,t a,2021-05-04 b, c,{code} d,{code}"
    with pytest.raises(InputError, match=r"row 3, column t: .*(code|data\.undated)"):
        read_texts(DEATH, nodes=nodes, **DATED)
    found = log_likelihood(DEATH, nodes=nodes, undated=[code], **DATED)
    assert found == pytest.approx(log(0.1) - 0.1 * 23 + 2 * log(1 - exp(-2)))


@pytest.mark.parametrize("title", ["alive", "Survived", "is_censored", "LTFU"])
def test_a_status_whose_title_says_that_1_is_no_event(title):
    nodes = f"node,t,{title} a,3,0 b,7,1"
    with pytest.raises(InputError, match=f"`{title}=0`"):
        read_texts(DEATH, nodes=nodes, **with_status(title))
    assert log_likelihood(DEATH, nodes=nodes, **with_status(f"{title}=0")) == pytest.approx(log(0.1) - 1)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        *((f"c,5,{cell}", "column s: .* would count as no event") for cell in ("", "?", "9", "inconnu")),
        ("c,?,alive", r"column t: `\?`"),
        ("c,999,dead", "column t: `999` looks like a code"),
        ("c,5+,alive", r"column t: `5\+` is no time"),
    ],
)
def test_an_unknown_status_or_time(row, message):
    with pytest.raises(InputError, match=f"row 3, {message}"):
        read_texts(DEATH, nodes=f"node,t,s a,3,dead b,7,alive {row}", **with_status("s=dead"))


def test_a_status_may_be_a_tick_beside_empty_cells():
    assert log_likelihood(DEATH, nodes="node,t,s a,3,x b,7,", **with_status("s=x")) == pytest.approx(log(0.1) - 1)


def test_spss_keeps_an_unknown_time_apart_from_none(tmp_path):
    frame = pd.DataFrame({"node": [1, 2, 3], "t": [3, None, -9]})
    pyreadstat.write_sav(frame, tmp_path / "saved", missing_ranges={"t": [-9]})
    with pytest.raises(InputError, match=r"row 3, column t: `<missing -9\.0>`"):
        read_texts(DEATH, nodes=tmp_path / "saved", **LISTED)
    found = log_likelihood(DEATH, nodes=tmp_path / "saved", undated=["<missing -9.0>"], **LISTED)
    assert found == pytest.approx(log(0.1) - 0.1 * 23 + log(1 - exp(-2)))


@pytest.mark.parametrize(("name", "row"), [("Gesamt", 11), ("Source: the laboratory", 11), ("Village A", 1)])
def test_a_row_that_is_no_node(name, row):
    nodes = frame_of(TEN)
    nodes.loc[row - 1.5] = name, ""
    with pytest.raises(InputError, match=f"row {row}, column node: `{name}` looks like a row of totals"):
        read_texts(DEATH, nodes=nodes.sort_index(), **LISTED)


@pytest.mark.parametrize(
    "nodes",
    [
        TEN.replace(" 0,", " index,"),
        TEN + "".join(f" {node},1" for node in range(10, 22)),
        TEN + "".join(f" {node},9" for node in range(10, 22)),
        TEN + " 10,98 11,99 12,99 13,99",
        "node,t,age_at_enrolment,marital_status a,3,40,single b,50,2,married c,70,61,single",
    ],
)
def test_ordinary_line_lists_need_no_key(nodes):
    assert len(read_texts(DEATH, nodes=nodes, **LISTED | {"end": 120}).train) == nodes.count(" ")


def test_a_household_may_be_called_n():
    model = DEATH | {"transitions": [{"jump": "A -> D", "rate": 0.1, "contact": "D"}]}
    assert len(read_texts(model, nodes="node,t,home a,3,M b,,M c,,N d,,N", layers=["home"], **LISTED).train) == 2


def test_each_column_of_a_spell_is_asked_for_whatever_its_title():
    spells, columns = "node,begin,fin,state,vers,statut a,0,2.5,A,I,1 b,0,5,A,I,0", {"time": "begin"}
    for role, title in {"stop": "fin", "to": "vers", "status": "statut"}.items():
        with pytest.raises(InputError, match=rf"data\.columns\.{role}={title}"):
            read_texts(RELAPSE, observations=spells, columns=columns)
        columns[role] = title
    found = log_likelihood(RELAPSE, observations=spells, **SPELLS | {"columns": columns})
    assert found == pytest.approx(log(0.2) - 0.2 * 7.5)


def test_a_diary_s_time_of_day_is_ignored_and_the_results_keep_their_time():
    data = {"observations": "node,time,state a,0,I b,0,S b,9,S", "edges": "source,target,date,time a,b,3,14:30"}
    with pytest.raises(InputError, match=r"add time to data\.ignore"):
        read_texts(SPREAD, **data)
    assert log_likelihood(SPREAD, ignore=["time"], **data) == pytest.approx(-0.3)


def test_a_number_that_stands_for_a_non_detect():
    results = "node,time,ct a,5,27.5 b,5,31.2 c,5,40 d,5,40 e,5,40 f,5,40"
    with pytest.raises(InputError, match=r"row 3, column ct: `40` heaps up.*model\.emissions"):
        read_texts(SWABBED, observations=results, start=0)
    coded = SWABBED | {"emissions": {"ct": {"S": {40: 1}, "I": {40: 0.25, "normal": {"mean": 30, "sd": 2}}}}}
    expected = log_likelihood(SWABBED, observations=results.replace("40", "ND"), start=0)
    assert log_likelihood(coded, observations=results, start=0) == pytest.approx(expected)


def test_a_date_format_needs_a_year():
    with pytest.raises(InputError, match=r"data\.date_format: .*year"):
        read_texts(DEATH, nodes="node,t a,04/05", date_format="%d/%m", **DATED)
