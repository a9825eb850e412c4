"""Survival data as they come. Each likelihood is held to its closed form."""

from datetime import date
from math import exp, log

import pytest
from scipy import stats

from app import api
from app.common.errors import InputError
from app.config.settings import config_with
from tests.helpers.panels import frame_of, log_likelihood, read_texts


def model(*jumps, **more):
    terms = [{"jump": jump, "rate": rate} for jump, rate in jumps]
    states = list(dict.fromkeys(state for jump, _ in jumps for state in jump.split(" -> ")))
    targets = list(dict.fromkeys(jump.split(" -> ")[1] for jump, _ in jumps))
    return {"states": states, "initial": {states[0]: 1}, "recorded": targets, "transitions": terms} | more


DEATH = model(("A -> D", 0.1))
ILLNESS = model(("A -> I", 0.2), ("I -> D", 0.1))
CAUSES = model(("A -> D", 0.1), ("A -> T", 0.3))
RELAPSE = model(("A -> I", 0.2), ("I -> A", 0.1), initial="observed")
WINDOW = {"start": 0, "end": 20, "resolution": 0}


@pytest.mark.parametrize(("yes", "no"), [("1", "0"), ("TRUE", "FALSE"), ("Dead", "Alive"), ("1.0", "0.0")])
def test_a_time_and_a_status(yes, no):
    nodes = f"node,t,code a,3,{yes} b,7,{no} c,12,{no} d,,{no}"
    found = log_likelihood(DEATH, nodes=nodes, events={"t": {"state": "D", "status": "code"}}, **WINDOW)
    assert found == pytest.approx(log(0.1) - 0.1 * (3 + 7 + 12 + 20))


def test_a_status_of_1_and_2_must_say_which_is_the_event():
    nodes = "node,t,code a,3,2 b,7,1"
    with pytest.raises(InputError, match=r"row 1, column code: `2` says neither .* `status: code=2`"):
        read_texts(DEATH, nodes=nodes, events={"t": {"state": "D", "status": "code"}}, **WINDOW)
    found = log_likelihood(DEATH, nodes=nodes, events={"t": {"state": "D", "status": "code=2"}}, **WINDOW)
    assert found == pytest.approx(log(0.1) - 1)


def test_competing_causes_share_one_time():
    events = {"t": [{"state": "D", "status": "cause=1"}, {"state": "T", "status": "cause=2"}]}
    found = log_likelihood(CAUSES, nodes="node,t,cause a,3,1 b,4,2 c,5,0", events=events, **WINDOW)
    assert found == pytest.approx(log(0.1 * 0.3) - 0.4 * 12)


def test_a_censored_time_ends_the_record_of_events_with_no_status():
    events = {"onset": "I", "t": {"state": "D", "status": "died"}}
    found = log_likelihood(ILLNESS, nodes="node,onset,t,died a,2,5,1 b,,6,0 c,1,9,0", events=events, **WINDOW)
    assert found == pytest.approx(log(0.2**2 * 0.1) - 0.2 * (2 + 6 + 1) - 0.1 * (3 + 8))
    with pytest.raises(InputError, match="row 2, column onset: `7` lies after the end"):
        read_texts(ILLNESS, nodes="node,onset,t,died a,2,5,1 b,7,6,0", events=events, **WINDOW)


def test_each_event_may_be_followed_for_its_own_time():
    """After time 2 the node may have fallen ill unseen, but it has not died by 6."""
    events = {"t1": {"state": "I", "status": "s1"}, "t2": {"state": "D", "status": "s2"}}
    found = log_likelihood(ILLNESS, nodes="node,t1,s1,t2,s2 a,2,0,6,0", events=events, **WINDOW)
    assert found == pytest.approx(-0.4 + log(2 * exp(-0.4) - exp(-0.8)))


@pytest.mark.parametrize("code", ["0", "-1", "20", "never", "No"])
def test_a_code_for_never_is_refused_until_it_is_declared(code):
    data = {"nodes": f"node,t a,3 b,{code} c,{code} d,8 e,{code}", "events": {"t": "D"}} | WINDOW
    with pytest.raises(InputError, match=rf"row 2, column t: `{code}` .*data\.never"):
        read_texts(DEATH, **data)
    assert log_likelihood(DEATH, never=[code], **data) == pytest.approx(2 * log(0.1) - 0.1 * 71)


@pytest.mark.parametrize("code", ["", "NA", "Inf", "999"])
def test_one_plain_way_to_say_never_needs_no_key(code):
    nodes = f"node,t a,3 b,{code} c,{code} d,8 e,{code}"
    assert log_likelihood(DEATH, nodes=nodes, events={"t": "D"}, **WINDOW) == pytest.approx(2 * log(0.1) - 0.1 * 71)


@pytest.mark.parametrize("code", ["?", "NA", "unknown", "999", "888"])
def test_a_cell_that_may_be_an_unknown_date_is_refused(code):
    with pytest.raises(InputError, match=r"row 3, column t: .*data\.undated"):
        read_texts(DEATH, nodes=f"node,t a,3 b, c,{code}", events={"t": "D"}, **WINDOW)
    found = log_likelihood(DEATH, nodes=f"node,t a,3 b, c,{code}", events={"t": "D"}, undated=[code], **WINDOW)
    assert found == pytest.approx(log(0.1) - 0.1 * 23 + log(1 - exp(-2)))


def test_a_status_with_whole_days_and_an_event_with_no_time():
    events = {"t": {"state": "D", "status": "died"}}
    found = log_likelihood(DEATH, nodes="node,t,died a,3,1 b,7,0 c,,1", events=events, start=0, end=20)
    assert found == pytest.approx(log(exp(-0.3) - exp(-0.4)) - 0.7 + log(1 - exp(-2)))


@pytest.mark.parametrize(
    ("nodes", "keys", "message"),
    [
        ("node,t a,2021-05-04 b,0 c,0", {}, r"row 2, column t: `0` is a number among dates.*data\.never"),
        ("node,t a,44320 b,", {}, "`44320` lies far after data.end"),
        ("node,t a,44320 b,", {"start": "2021-05-01"}, "`44320` is no date"),
        ("node,t,exit a,3,9 b,,0", {}, "row 2, column exit: `0` may be a code"),
        ("node,t a,3 b,4 Total,7", {}, "row 3.*row of totals"),
        ("node,t,censored a,3,0 b,4,1", {"events": {"t": {"state": "D", "status": "censored"}}}, "censored=0"),
    ],
)
def test_line_lists_that_are_not_what_they_seem(nodes, keys, message):
    with pytest.raises(InputError, match=message):
        read_texts(DEATH, **{"nodes": nodes, "events": {"t": "D"}} | WINDOW | keys)


def test_events_after_the_last_visit_need_the_end_of_follow_up():
    data = {"observations": "node,time,state a,0,A a,4,A b,0,A b,4,A", "nodes": "node,t a,9.5 b,", "events": {"t": "D"}}
    with pytest.raises(InputError, match=r"column t: some events \(row 1\).*data\.end"):
        read_texts(DEATH, **data)
    assert log_likelihood(DEATH, end=12, **data) == pytest.approx(log(0.1) - 0.1 * 21.5)


SPELLS = {"columns": {"time": "begin", "stop": "until"}, "resolution": 0}


@pytest.mark.parametrize(
    "spells",
    [
        "node,begin,until,state,to a,0,2,A,I a,2,7,I,A b,1,5,I,",
        "node,begin,until,state,to,status b,1,5,I,A,0 a,2,7,I,A,1 a,0,2,A,I,1",
        "node,begin,until,state,to a,0,1,A,A a,1,2,A,I a,2,7,I,A b,1,5,I,I",
    ],
)
def test_spells_with_a_start_and_a_stop(spells):
    expected = log(0.2 * 0.1) - 0.2 * 2 - 0.1 * 9
    assert log_likelihood(RELAPSE, observations=spells, **SPELLS) == pytest.approx(expected)


def test_spells_with_a_row_for_each_jump_that_could_end_them():
    spells = "node,begin,until,state,to,status a,0,3,A,D,1 a,0,3,A,T,0 b,0,5,A,D,0 b,0,5,A,T,0"
    assert log_likelihood(CAUSES, observations=spells, **SPELLS) == pytest.approx(log(0.1) - 0.4 * 8)


def test_counting_process_rows_with_a_covariate_that_changes():
    treated = model(("0 -> 1", 0.1))
    treated["transitions"][0]["covariates"] = {"drug": 0.5}
    spells = "node,begin,until,drug,event a,0,2,0,0 a,2,5,1,1 b,0,4,0,0"
    with pytest.raises(InputError, match=r"row 2, column event.*data\.columns\.to"):
        read_texts(treated, observations=spells, columns=SPELLS["columns"] | {"state": "event"})
    found = log_likelihood(treated, observations=spells, columns=SPELLS["columns"] | {"to": "event"}, resolution=0)
    assert found == pytest.approx(log(0.1) + 0.5 - 0.1 * (6 + 3 * exp(0.5)))


@pytest.mark.parametrize(
    ("spells", "message"),
    [
        ("node,begin,until,state a,0,2,A a,3,7,I", "row 1, column until: `2` is not where the node's next"),
        ("node,begin,until,state a,0,2,A a,2,2,I", "row 2, column until: `2` is not after"),
        ("node,begin,until,state,to a,0,2,A,I a,2,7,A,", "row 1.*another state than the next"),
        ("node,begin,until,state,next a,0,2,A,I", r"data\.columns\.to=next"),
        ("node,begin,until,state,status a,0,2,A,1", r"data\.columns\.to"),
    ],
)
def test_spells_that_do_not_fit_together(spells, message):
    with pytest.raises(InputError, match=message):
        read_texts(RELAPSE, observations=spells, **SPELLS)


SPREAD = {"states": ["S", "I"], "initial": "observed", "transitions": [{"jump": "S -> I", "rate": 0.3, "contact": "I"}]}


@pytest.mark.parametrize(
    ("title", "times", "keys", "exposure"),
    [
        ("time", ["0", "3", "4", "90"], {}, 2),
        ("Date", ["2023-01-01", "2023-01-05", "2023-01-09", "2023-04-01"], {}, 2),
        ("date", ["2023-W01", "2023-W02", "2023-W05", "2023-W09"], {}, 14),
        ("met", ["0", "3.25", "7.5", "90"], {"columns": {"date": "met"}, "resolution": 0.5}, 1),
    ],
)
def test_a_contact_with_one_date_lasts_one_resolution(title, times, keys, exposure):
    first, *met, last = times
    results = f"node,time,state a,{first},I b,{first},S b,{last},S"
    edges = f"source,target,{title} a,b,{met[0]} b,a,{met[0]} a,b,{met[1]}"
    assert log_likelihood(SPREAD, observations=results, edges=edges, **keys) == pytest.approx(-0.3 * exposure)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("3 5", "1"),
        ("3 5.5", "exact times"),
        ("2024-01-03 2024-01-10", "1"),
        ("2024-01-03T10:00 2024-01-05", "exact times"),
        ("2024-W01 2024-W05", "7"),
        ("2024-01-03 2024-01-10 2024-01-24 2024-02-07 2024-02-14", "7"),
        ("2024-01 2024-03", "30.4375"),
        ("2020-01-01 2021-01-01 2022-01-01 2024-01-01", "365.25"),
    ],
)
def test_the_resolution_is_the_unit_of_the_dates(times, expected):
    nodes = "node,t " + " ".join(f"{node},{time}" for node, time in enumerate(times.split()))
    assert (
        read_texts(DEATH, nodes=nodes, events={"t": "D"}, start=0, end=2000).reading["resolution of events"] == expected
    )


def test_dates_as_the_start_and_the_end():
    data = config_with(None, {"data": {"start": date(2021, 5, 1), "end": "2021-05-21"}}).data
    window = {"start": data.start, "end": data.end, "events": {"t": "D"}, "resolution": 0}
    assert log_likelihood(DEATH, nodes="node,t a,2021-05-04 b,", **window) == pytest.approx(log(0.1) - 0.1 * 23)
    with pytest.raises(InputError, match=r"data\.end is a date, but the study's times are numbers"):
        read_texts(DEATH, nodes="node,t a,4 b,", **window | {"start": 0})
    with pytest.raises(InputError, match=r"data\.end: `21 May` is not a date"):
        read_texts(DEATH, nodes="node,t a,2021-05-04 b,", **window | {"end": "21 May"})


CT = {"S": {"ND": 1}, "I": {"ND": 0.25, "normal": {"mean": 30, "sd": 2}}}
SWABBED = model(("S -> I", 0.1), recorded=[], emissions={"ct": CT})


@pytest.mark.parametrize(
    "results", ["node,time,ct a,5,nd b,5,27.5 c,5,>33 d,5,", "node,time,test,result a,5,ct,ND b,5,ct,27.5 c,5,ct,>33"]
)
def test_words_beside_numbers(results):
    ill, law = 1 - exp(-0.5), stats.norm(30, 2)
    expected = log(1 - 0.75 * ill) + log(0.75 * ill * law.pdf(27.5)) + log(0.75 * ill * law.sf(33))
    assert log_likelihood(SWABBED, observations=results, start=0) == pytest.approx(expected)


def test_simulated_words_and_numbers_share_their_column(tmp_path):
    design = frame_of("node,time,ct " + " ".join(f"{node},100,ND" for node in range(400)))
    run = api.simulate(observations=design, model=SWABBED, data={"start": 0}, output={"report": False}, out=tmp_path)
    drawn = run.table("observations").ct
    # Each bound is 4.5 standard deviations.
    assert abs((drawn == "ND").mean() - 0.25) < 0.1
    assert abs(drawn[drawn != "ND"].astype(float).mean() - 30) < 0.55


def test_the_column_of_the_series_may_be_a_covariate():
    herds = model(("S -> I", 0.1), recorded=[])
    herds["transitions"][0]["covariates"] = {"herd=y": 1}
    found = log_likelihood(
        herds, observations="herd,node,time,state x,a,2,S y,a,3,S", columns={"series": "herd"}, start=0
    )
    assert found == pytest.approx(-0.2 - 0.3 * exp(1))


def test_initial_by_may_name_a_level_that_no_row_has():
    laws = {"old": {"A": 0.5, "D": 0.5}, "young": {"A": 1}, "unborn": {"A": 1}}
    aged = DEATH | {"recorded": [], "initial_by": "group", "initial": laws}
    assert log_likelihood(aged, observations="node,time,state,group a,0,A,old b,0,A,young") == pytest.approx(log(0.5))
