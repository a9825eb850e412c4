"""Every column and every odd cell is accounted for: it is read, or refused with advice that works, or harmless."""

import itertools
import random
from contextlib import suppress
from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd
import pytest

from app.common.errors import InputError
from tests.helpers.panels import read_texts

MODEL = {
    "states": ["S", "I", "D"],
    "initial": {"S": 1},
    "recorded": ["D"],
    "transitions": [
        {"jump": "S -> I", "rate": 0.02, "covariates": {"dose": 0.3, "size": 0.1}},
        {"jump": "S -> I", "rate": 0.1, "contact": "I"},
        {"jump": "I -> D", "rate": 0.05},
    ],
    "emissions": {"swab": {"S": {"neg": 0.9, "pos": 0.1}, "I": {"neg": 0.2, "pos": 0.8}, "D": {"neg": 1}}},
}
KEYS = {"events": {"death": "D"}, "layers": ["home"], "start": 0, "end": 100, "resolution": 0}
COUNT = 24


def draw(seed, dated):
    """The tables of a valid study."""
    rng, names = random.Random(seed), [f"p{node}" for node in range(COUNT)]

    def when(day):
        return "" if day is None else str(date(2022, 3, 1) + timedelta(day) if dated else day)

    tables = {"nodes": [], "observations": [], "edges": [], "covariates": []}
    for node, name in enumerate(names):
        entry = rng.randrange(1, 60)
        exit = entry + rng.randrange(12, 35)
        death = exit - 1 if node % 3 == 0 else None
        stay = {"entry": when(entry), "exit": when(exit), "death": when(death)}
        tables["nodes"].append({"node": name, "home": node // 3 + 1, "size": round(rng.gauss(0, 1), 2)} | stay)
        for day in (entry, entry + 4, entry + 9):
            tables["observations"].append({"node": name, "time": when(day), "swab": rng.choice(["neg", "pos"])})
        tables["covariates"] += [
            {"node": name, "time": when(day), "dose": dose} for day, dose in ((0, 0), (node + 1, 1))
        ]
        window = {"start": when(entry), "end": when(entry + rng.randrange(1, 9))}
        tables["edges"].append({"source": name, "target": names[node - 1], "weight": rng.choice([0.5, 2])} | window)
    return {role: pd.DataFrame(rows).astype(str) for role, rows in tables.items()}


def answer(tables, dated=False, **keys):
    """All that the likelihood depends on."""
    study = read_texts(MODEL, **tables, **KEYS | {"origin": "2022-03-01" if dated else None} | keys)
    found = []
    for group in study.train:
        links, record = group.all_links, group.record
        parts = [group.nodes, group.visit_times, group.results, group.presence, links.index, links.window]
        parts += [*links.layers.values(), *group.covariates.values(), *vars(group.changing["dose"]).values()]
        found.append([np.asarray(part).tolist() for part in (*parts, record.nodes, record.times, record.until)])
    return found


@cache
def usual_answer():
    return answer(draw(3, False))


def changes(tables, rng):
    """Each column with another title, with some cells in another code, and emptied."""
    for role, table in tables.items():
        for title, cells in table.items():
            yield role, title, "retitled", table.rename(columns={title: rng.choice(["var", "Q7", "x_2", "value"])})
            code = rng.choice(["?", "unknown", '"', "#REF!"])
            yield (
                role,
                title,
                code,
                table.assign(**{title: cells.mask(cells.index.isin(rng.sample(range(COUNT), 3)), code)}),
            )
            yield role, title, "emptied", table.assign(**{title: ""})


# docs/data.md and docs/studies.md say what these mean.
MEANINGFUL = {
    *itertools.product(["entry", "exit", "death", "home", "swab", "start", "end"], ["emptied"]),
    *itertools.product(["swab", "home", "dose"], ["?"]),
}


def misreads(seed, dated, **keys):
    """The changes that give another answer, with no refusal and no meaning."""
    tables = draw(seed, dated)
    expected = answer(tables, dated)
    for role, title, change, table in changes(tables, random.Random(seed)):
        with suppress(InputError):
            if answer(tables | {role: table}, dated, **keys) != expected and (title, change) not in MEANINGFUL:
                yield role, title, change


@pytest.mark.parametrize(("seed", "dated"), [(0, False), (1, True)])
def test_a_changed_column_gives_the_same_answer_or_a_refusal_or_has_a_meaning(seed, dated):
    assert not list(misreads(seed, dated))


@pytest.mark.parametrize("key", ["ignore", "as_written"])
def test_without_either_kind_of_check_a_changed_column_is_misread(key):
    assert next(misreads(0, False, **{key: ["*"]}), None)


@pytest.mark.parametrize("dated", [False, True])
def test_harmless_columns_stop_nothing(dated):
    tables, rng = draw(2, dated), np.random.default_rng(0)

    def padded(role, table):
        count = len(table)
        more = {
            "Name": [f"Person {row}" for row in range(count)],
            "comments": rng.choice(["", "seen twice", "3 calls", "died in May?"], count),
            "age": rng.integers(1, 90, count),
            "sex": rng.integers(2, size=count),
            "Date of birth": rng.choice(["1980-03-04", "2001-12-30"], count),
            "setting": rng.choice(["work", "school"], count),
            "record_id": np.arange(count) + 500,
            "empty": "",
        }
        if role != "edges":
            more |= {"bmi": rng.normal(25, 3, count).round(1), "smoking_status": rng.integers(2, size=count)}
        return table.assign(**more)

    assert answer({role: padded(role, table) for role, table in tables.items()}, dated) == answer(tables, dated)


@pytest.mark.parametrize(
    ("role", "title", "other", "advice"),
    [
        ("nodes", "exit", "discharged", "exit=discharged"),
        ("nodes", "entry", "t0", "likewise entry"),
        ("edges", "weight", "minutes", "or weight"),
        ("edges", "end", "finish", "start, end"),
        ("covariates", "node", "who", "node=who"),
        ("nodes", "exit", "age_out", "exit=age_out"),
        ("edges", "start", "day_id", "start, end"),
        ("covariates", "node", "observer", "node=observer"),
    ],
)
def test_a_refusal_names_the_key_that_gives_the_answer(role, title, other, advice):
    tables = draw(3, False)
    changed = tables | {role: tables[role].rename(columns={title: other})}
    with pytest.raises(InputError, match=rf"^{role}, column {other} is not read.*{advice}.*data\.ignore"):
        answer(changed)
    assert answer(changed, columns={title: other}) == usual_answer()


def test_an_ignored_column_is_left_out_whatever_its_title():
    tables = draw(3, False)
    changed = tables | {"nodes": tables["nodes"].assign(interviewed="2022-04-05")}
    with pytest.raises(InputError, match="column interviewed"):
        answer(changed)
    unweighted = tables | {"edges": tables["edges"].drop(columns="weight")}
    assert answer(changed, ignore=["Interviewed", "weight"]) == answer(unweighted)


def with_homes(code, form="{}"):
    """Every third node has the code for a home."""
    tables = draw(4, False)
    tables["nodes"]["home"] = [form.format(node // 3 + 1) if node % 3 else code for node in range(COUNT)]
    return tables


@pytest.mark.parametrize(
    ("code", "form"),
    [
        *((code, "{}") for code in ["Not known", "999", "888", "0", "-1", "-7", "no", "other", "--", "homeless"]),
        *((code, "H{}") for code in ["n.k.", "not stated", "777", "x"]),
    ],
)
def test_a_code_for_no_household_is_refused(code, form):
    with pytest.raises(InputError, match=rf"row 1, column home: `{code}` .*data\.empty\.home"):
        answer(with_homes(code, form))


def test_a_code_for_no_household_is_declared_or_vouched_for():
    expected = answer(with_homes(""))
    for code in ("Not known", "999"):
        assert answer(with_homes(code), empty={"home": [code]}) == expected
        assert answer(with_homes(code), as_written=["home"]) != expected


@pytest.mark.parametrize(
    ("role", "title", "code"),
    [
        ("nodes", "size", "888"),
        ("nodes", "size", "999.9"),
        ("nodes", "entry", "999"),
        ("nodes", "exit", "-1"),
        ("observations", "time", "-99"),
        ("edges", "weight", "9999"),
        ("edges", "start", "-9"),
        ("covariates", "dose", "9"),
        ("covariates", "time", "777"),
    ],
)
def test_a_code_for_no_value_is_refused_in_any_column_of_numbers(role, title, code):
    tables = draw(3, False)
    tables[role].loc[[4, 7], title] = code
    with pytest.raises(InputError, match=rf"^{role}, row 5, column {title}: `{code}` .* a code for no"):
        answer(tables)


@pytest.mark.parametrize(
    ("role", "title", "cells", "advice"),
    [
        ("edges", "when", lambda rows: "day " + rows.start, "date=when"),
        ("edges", "met", lambda rows: ["Mon", "Tuesday"] * (COUNT // 2), "date=met"),
        ("edges", "close", lambda rows: ["yes", "no"] * (COUNT // 2), "or weight"),
        ("nodes", "gone", lambda rows: ["2022-04-05", *["still here"] * (COUNT - 1)], "exit=gone"),
        ("covariates", "bis", lambda rows: rows.time.astype(int) + 2, "end a value"),
        ("observations", "span", lambda rows: [4, 5, 3] * COUNT, "stop=span"),
    ],
)
def test_a_further_column_is_judged_by_its_cells(role, title, cells, advice):
    tables = draw(3, False)
    with pytest.raises(InputError, match=rf"^{role}, column {title} is not read.*{advice}"):
        answer(tables | {role: tables[role].assign(**{title: cells})})


def test_covariates_for_a_few_numbered_nodes_are_not_taken_for_all():
    tables = {role: table.replace(r"^p(\d+)$", r"\1", regex=True) for role, table in draw(3, False).items()}
    with pytest.raises(InputError, match=r"column tag is not read.*node=tag"):
        answer(tables | {"covariates": tables["covariates"].head(8).rename(columns={"node": "tag"})})


@pytest.mark.parametrize(
    ("homes", "message"),
    [
        ("1 1 01 2 2 2", "`1` is another set than `01`"),
        ("H1 H1 H-01 H2 H2 H2", "is another set than"),
        ("x x x. y y y", r"`x\.` is another set than `x`"),
        ("1 ditto ditto 2 2 2", "row 2, column home: `ditto` is a ditto mark"),
        ("1 do. do. 2 2 2", "row 2, column home: `do.` is a ditto mark"),
        ("1 - 2 - 3 -", "Were the cells merged"),
    ],
)
def test_households_that_are_not_what_they_seem(homes, message):
    tables = draw(4, False)
    tables["nodes"]["home"] = [*homes.split(), *[""] * (COUNT - 6)]
    with pytest.raises(InputError, match=message):
        answer(tables)


@pytest.mark.parametrize(
    ("role", "title", "typed"), [("covariates", "time", "2042-03-04"), ("edges", "start", "2012-03-04")]
)
def test_a_mistyped_year(role, title, typed):
    tables = draw(5, True)
    tables[role].loc[5, title] = typed
    with pytest.raises(InputError, match=f"row 6, column {title}: `{typed}` lies"):
        answer(tables, True)


LINE_LIST = {
    "states": ["S", "I"],
    "initial": {"S": 1},
    "recorded": ["I"],
    "transitions": [{"jump": "S -> I", "rate": 1}],
}
PANEL = LINE_LIST | {"recorded": []}


@pytest.mark.parametrize(
    ("nodes", "refused"),
    [
        ("node,t,d a,3,1 b,5,0 c,9,1", True),
        ("node,t,vital a,3,dead b,5,alive c,9,lost", True),
        ("node,t,outcome a,3,ill b,5,moved c,,", True),
        ("node,t,case a,3,yes b,,yes c,,no", True),
        ("node,t,note a,3, b,5,censored c,9,", True),
        ("node,t,Ereignis " + " ".join(f"{at},{at},{('ja', 'nein')[at % 2]}" for at in range(1, 9)), True),
        ("node,t,why " + " ".join(f"{at},{at},{at % 5 + 2}" for at in range(1, 9)), True),
        ("node,t,village " + " ".join(f"{at},{at},{'abc'[at % 3]}" for at in range(1, 9)), False),
        ("node,t,case a,3,yes b,4,yes c,,no", False),
        ("node,t,pet a,3,1 b,5,0 c,,1", False),
    ],
)
def test_a_status_matters_unless_it_agrees_with_the_times(nodes, refused):
    data = {"nodes": nodes, "events": {"t": "I"}, "start": 0, "end": 10}
    if refused:
        with pytest.raises(InputError, match=r"may be the status of the event.*data\.events\.t "):
            read_texts(LINE_LIST, **data)
    else:
        assert len(read_texts(LINE_LIST, **data).train) == nodes.count(" ")


@pytest.mark.parametrize(
    ("results", "advice"),
    [
        ("node,time,state,t2 a,0,S,2 a,2,S,5 a,5,I,8 b,0,S,3 b,3,I,9", "stop=t2"),
        ("node,time,state,EndDay a,0,S,2 b,0,S,3", "stop=EndDay"),
        ("node,time,state,run a,0,S,x a,1,S,x a,0,S,y a,1,I,y", "series=run"),
        ("node,time,state,lot a,0.1,S,x a,1.2,S,x a,0.3,S,y a,1.4,I,y", "series=lot"),
        ("node,time,state,freq a,0,S,12", "several times"),
    ],
)
def test_columns_that_change_what_a_result_means(results, advice):
    with pytest.raises(InputError, match=advice):
        read_texts(PANEL, observations=results)
