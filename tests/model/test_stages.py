"""Which stage a node starts in, against the gamma law of what is left of its stay."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma

from app import api
from app.common.errors import InputError
from app.library import declare
from tests.helpers.models import SIGMAS

STAY = 3.0
MODEL = {  # with the shape of SIRS, whose kernels other tests compile
    "states": ["I", "R"],
    "initial": {"I": 1},
    "transitions": [{"jump": "R -> I", "rate": 1e-9, "contact": "I"}, {"jump": "I -> R", "rate": "1 / stay"}],
    "stages": {"I": 2},
    "parameters": {"stay": STAY},
}
FIRST = {"stages": {"I": {"number": 2, "start": "first"}}}
BARE = {"intervals": False, "samples": 0, "report": False, "likelihood_error": False}
PAIRS = pd.DataFrame({"source": range(0, 4000, 2), "target": range(1, 4000, 2)})
FRESH, LAST_STAGE = gamma(2, scale=STAY / 2), gamma(1, scale=STAY / 2)


def prevalent(figure, time):
    """A figure of what is left of the stay, from either stage alike."""
    return (getattr(FRESH, figure)(time) + getattr(LAST_STAGE, figure)(time)) / 2


@pytest.mark.parametrize(
    ("method", "changes", "ill"),
    [
        ("exact", FIRST, FRESH.sf(2)),
        ("exact", {}, prevalent("sf", 2)),
        ("exact", {"initial": "observed"}, prevalent("sf", 2)),
        ("guided", {}, prevalent("sf", 2)),
        ("mean-field", {}, prevalent("sf", 2)),
        ("bpf", {}, prevalent("sf", 2)),
    ],
)
def test_every_engine_starts_a_prevalent_case_in_any_stage(method, changes, ill, tmp_path):
    """The two starts differ by 0.34 nats a node."""
    rows = [(node, time, "I") for node in range(40) for time in (0, 2)]
    run = api.infer(
        observations=pd.DataFrame(rows, columns=["node", "time", "state"]),
        edges=PAIRS[:20],
        model=MODEL | changes,
        inference={"method": method, "step": 0.02, "particles": 400, "effort": 0.1},
        output=BARE,
        out=tmp_path,
    )
    assert run.metrics["log_likelihood"] / 40 == pytest.approx(np.log(ill), abs=1e-6 if method == "exact" else 0.05)


def test_a_case_whose_onset_is_dated_at_its_entry_starts_in_the_first_stage(tmp_path):
    nodes = pd.DataFrame({"node": [0, 1], "onset": [0, None], "cleared": [2.5, 1.25]})
    data = {"events": {"onset": "I", "cleared": "R"}, "start": 0, "end": 5, "resolution": 0}
    given = {"nodes": nodes, "edges": PAIRS[:1], "data": data, "model": MODEL | {"recorded": ["I", "R"]}}
    run = api.infer(**given, inference={"method": "exact"}, output=BARE, out=tmp_path)
    assert run.metrics["log_likelihood"] == pytest.approx(np.log(FRESH.pdf(2.5) * prevalent("pdf", 1.25)), abs=1e-6)


@pytest.mark.parametrize(("changes", "ill"), [(FIRST, FRESH.sf(2)), ({}, prevalent("sf", 2))])
def test_a_simulation_starts_likewise(changes, ill, tmp_path):
    edges = PAIRS.assign(target=PAIRS["source"] + 2)  # one group, which is quickest
    run = api.simulate(edges=edges, model=MODEL | changes, data={"visits": 1, "end": 2}, output=BARE, out=tmp_path)
    states = run.events.groupby("node")["state"].last()
    assert (states == "I").mean() == pytest.approx(ill, abs=SIGMAS * 0.5 / np.sqrt(len(states)))


@pytest.mark.parametrize("given", [{"number": 2, "start": "last"}, {"count": 2}, {"start": "first"}])
def test_other_words_are_refused(given):
    with pytest.raises(InputError, match=r"model\.stages\.I must be"):
        declare(**MODEL | {"stages": {"I": given}})
