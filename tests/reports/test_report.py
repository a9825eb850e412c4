"""What a run hands over: intervals, histories, forecasts and the report, with awkward labels."""

import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from app import api
from app.config.inference import InferenceOptions
from app.inference.posterior import GroupPosterior, Posterior
from app.reports import cautions
from app.reports.tables import write_csv
from app.runs import answers
from app.twists.build import method_for
from tests.helpers.models import design, generator, observe, sirs

NODES = ["=1+1", "<b>x</b>", "-3", "007", "$x_1$", "</svg>", "@here", "牛"]
MODEL = {
    "states": ["-ve", "<i>"],
    "initial": {"-ve": 0.7, "<i>": 0.3},
    "transitions": [
        {"jump": "-ve -> <i>", "rate": "=in"},
        {"jump": "-ve -> <i>", "rate": 0.2, "contact": "<i>"},
        {"jump": "<i> -> -ve", "rate": "out"},
    ],
    "emissions": {"+swab": {"-ve": {"-": 1}, "<i>": {"+ve": 1}}},
    "parameters": {"=in": 0.2, "out": 0.4},
}
SAMPLED = {"inference": {"method": "guided", "step": 0.25}, "training": {"rounds": 2}, "wandb": {"mode": "disabled"}}
OFF = {"intervals": False, "likelihood_error": False, "samples": 0, "report": False}


class Page(HTMLParser):
    def __init__(self, run):
        super().__init__()
        self.tags, self.texts, self.addresses = set(), [], []
        self.feed((run.folder / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href", "xlink:href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    edges = pd.DataFrame({"source": NODES[::2], "target": NODES[1::2]})
    design = {"series": 8, "visits": 5, "end": 4, "missing": 0.1}
    return api.simulate(edges=edges, model=MODEL, data=design, out=tmp_path_factory.mktemp("drawn"))


@pytest.fixture(scope="module")
def fitted(drawn, tmp_path_factory):
    settings = {"data": {"end": 6, "truth": None}, "output": {"every": 1, "samples": 200}, **SAMPLED}
    return api.fit(drawn.folder / "fit.yaml", out=tmp_path_factory.mktemp("fitted"), **settings)


def test_only_labels_that_would_run_are_guarded(tmp_path):
    plain = ["-3", "-0.5", "+2", "-1e-3", "-", "+", "++", "+/-", "007", "a=b", "'tis", "pen-1"]
    running = ["=1+1", "+ve", "-2+3", "@SUM(A1)", "\tx", "'=quoted", "-A1"]
    write_csv(pd.DataFrame({"=title": plain + running, "number": -1.5}), tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv", dtype=str)
    assert table["'=title"].tolist() == plain + [f"'{label}" for label in running]
    assert set(table["number"]) == {"-1.5"}


@pytest.mark.parametrize("rows", [0, 1, 50])
def test_a_table_written_in_parts_reads_back_whole(rows, tmp_path, monkeypatch):
    monkeypatch.setattr("app.reports.tables.ROWS_AT_ONCE", 2)
    monkeypatch.setattr("torch.get_num_threads", lambda: 2)
    labels = pd.Index(["a", "b"]).append(pd.Index(["c, d"]))
    codes = [-1, 0, 1] * 16 + [0, 2]  # only the last part has a comma
    table = pd.DataFrame({"row": range(50), "label": pd.Categorical.from_codes(codes, labels)})[:rows]
    write_csv(table, tmp_path / "table.csv")
    read = pd.read_csv(tmp_path / "table.csv", keep_default_na=False)
    assert list(read) == ["row", "label"] and read["row"].tolist() == list(range(rows))
    assert read["label"].tolist() == [[*labels, ""][code] for code in codes[:rows]]


def test_no_table_holds_a_formula_and_the_labels_read_back(drawn, fitted):
    for path in [*drawn.folder.glob("*.csv"), *fitted.folder.glob("*.csv")]:
        cells = pd.read_csv(path, dtype=str, header=None, keep_default_na=False).stack()
        signed = cells[cells.str.match("[-+=@]") & (cells != "-")]
        assert pd.to_numeric(signed, errors="coerce").notna().all(), path.name
    assert set(fitted.marginals["node"]) == set(NODES)
    assert list(fitted.marginals)[3:] == MODEL["states"]
    assert set(drawn.table("observations")["+swab"].dropna()) == {"-", "+ve"}


def test_the_report_is_whole_and_its_labels_are_text(drawn, fitted):
    for run in (drawn, fitted):
        page = Page(run)
        assert {*NODES, "=in"} <= {text.rpartition(": ")[2] for text in page.texts} and "<i>" in page.texts
        assert "x" not in page.texts and "script" not in page.tags
        assert all(address.startswith(("data:", "#")) for address in page.addresses)
    page = Page(fitted)
    assert f"{fitted.folder.name}: fit" in page.texts
    assert {"Estimates", "Convergence", "Observed against expected", "Most surprising results"} <= set(page.texts)
    assert (
        "The shaded stretch is a forecast" in page.text and f"{fitted.parameters.loc['out', 'upper']:.4g}" in page.texts
    )
    assert all(warning in page.texts for warning in fitted.warnings)


def test_a_fit_has_intervals_a_likelihood_error_and_aic(fitted):
    table, metrics = fitted.parameters, fitted.metrics
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    assert metrics["aic"] == pytest.approx(4 - 2 * metrics["log_likelihood"]) and 0 < metrics["log_likelihood_se"] < 2
    assert metrics["seconds"] == pytest.approx(metrics["training_seconds"] + metrics["inference_seconds"])


def test_histories_pass_through_the_results_and_agree_with_the_forecast(drawn, fitted):
    def states_at(rows):
        wanted = rows.merge(pd.DataFrame({"sample": range(200)}), how="cross").sort_values("time")
        return pd.merge_asof(wanted, fitted.events.sort_values("time"), on="time", by=["sample", "series", "node"])

    seen = states_at(drawn.table("observations").dropna())
    assert ((seen["state"] == "<i>") == (seen["+swab"] == "+ve")).all()
    ahead = states_at(fitted.marginals.query("time == 6"))
    # 9,600 draws, correlated in pairs, against noisy marginals: 0.04 is over five standard errors.
    assert (ahead["state"] == "<i>").mean() == pytest.approx(ahead["<i>"].mean(), abs=0.04)


def test_turning_the_additions_off_changes_nothing_else(drawn, fitted, tmp_path):
    bare = api.fit(fitted.folder / "config.yaml", output=OFF, out=tmp_path)
    assert not (tmp_path / "report.html").exists() and not (tmp_path / "events.csv").exists()
    assert bare.parameters["lower"].isna().all() and bare.marginals.equals(fitted.marginals)
    assert all(value == fitted.metrics[name] for name, value in bare.metrics.items() if "seconds" not in name)


def test_a_study_beyond_the_effort_gets_notes_and_still_a_report(fitted, tmp_path):
    run = api.fit(fitted.folder / "config.yaml", output={"effort": 1e-9}, training={"rounds": 1}, out=tmp_path)
    page = Page(run)
    assert page.text.count("Raise output.effort to allow it") == 5 and "Node by node" in page.texts
    assert run.parameters["upper"].isna().all() and np.isfinite(list(run.metrics.values())).all()


def test_a_part_that_fails_is_a_warning_and_so_is_a_coarse_step(drawn, tmp_path, monkeypatch):
    def die(*arguments):
        raise api.InputError("Every particle died.")

    monkeypatch.setattr(answers, "sampled_events", die)
    fast = {"model": {"parameters": {"out": 5}}, "inference": SAMPLED["inference"] | {"effort": 0.05}}
    run = api.infer(drawn.folder / "fit.yaml", **fast, output=OFF | {"samples": 1, "effort": 0.2}, out=tmp_path)
    assert run.warnings[0] == "The run has no sampled histories. Every particle died."
    assert not any("too coarse" in each for each in run.warnings)  # no answer rests on the step
    fast["inference"]["sweeps"] = 0
    run = api.infer(drawn.folder / "fit.yaml", **fast, output=OFF, out=tmp_path / "grid")
    assert "too coarse" in run.warnings[-1] and "aic" not in run.metrics


def test_a_planted_wrong_result_is_the_most_surprising(tmp_path):
    rows = pd.DataFrame(
        [(node, time, "well") for node in "abc" for time in range(5)], columns=["node", "time", "state"]
    )
    rows.loc[7, "state"] = "ill"
    model = {
        "states": ["well", "ill"],
        "initial": {"well": 1},
        "transitions": [{"jump": "well -> ill", "rate": 0.01}, {"jump": "ill -> well", "rate": 0.5}],
    }
    texts = Page(api.infer(observations=rows, model=model, inference={"method": "exact"}, out=tmp_path)).texts
    first = texts[texts.index("probability") + 1 :]
    assert [text for text in first if text.strip()][:6] == ["0", "b", "2", "state", "ill", "well"]


def test_a_result_that_chance_explains_is_no_surprise_and_a_wrong_rate_is_warned_of(tmp_path):
    rng, times = np.random.default_rng(0), pd.date_range("2021-03-01", periods=8, freq="7D")
    ill = np.cumsum(rng.random((300, 8)) < 1 - np.exp(-7 * 0.01), axis=1) > 0
    rows = [(node, times[at], "ill" if ill[node, at] else "well") for node in range(300) for at in range(node % 4, 8)]
    model = {
        "states": ["well", "ill"],
        "initial": "observed",
        "transitions": [{"jump": "well -> ill", "rate": "onset"}],
    }
    model["transitions"].append({"jump": "ill -> well", "rate": "cure"})
    given = {
        "observations": pd.DataFrame(rows, columns=["node", "time", "state"]),
        "model": model | {"fixed": ["cure"]},
        "output": {"samples": 0, "effort": 0.2},
    }
    right = api.infer(**given, parameters={"onset": 0.01, "cure": 0}, out=tmp_path / "right")
    page = Page(right)
    assert not right.warnings and "None: among 1,650 results" in page.text and "is a forecast" not in page.text
    assert "rate of well → ill per day" in page.texts and "held fixed; rate of ill → well per day" in page.texts
    assert "2021-03-08" in page.texts and "Share of the followed nodes in each state" in page.texts
    wrong = api.infer(**given, parameters={"onset": 0.02, "cure": 0}, out=tmp_path / "wrong")
    assert "more than chance (state = ill after the result well" in wrong.warnings[0]


def test_a_likelihood_that_spreads_too_far_is_warned_of():
    model, method = sirs(noise=0.01), method_for(InferenceOptions(method="guided", sweeps=0, step=0.1))
    ring = [(node, (node + 1) % 3000, 2.0) for node in range(3000)]
    visits = tuple(0.5 * visit for visit in range(1, 21))
    groups = [observe(model, design(visits=visits)), observe(model, design(3000, visits, ring, series="large"))]
    runs = [method.solve(model, groups, generator(seed)) for seed in range(5)]
    small, large = np.std([[each.log_likelihood for each in run] for run in runs], axis=0, ddof=1)
    assert small < 1 and large > 2
    assert not cautions.about_spread(runs[0][:1], 25, 0.5)
    assert "1 of 2 groups" in (text := cautions.about_spread(runs[0], 25, 0.5)[0]) and "series large" in text


def test_rough_marginals_are_noted_with_an_error_of_their_real_size(tmp_path, capsys):
    homes = [f"h{home}" for home in range(30)]
    edges = pd.DataFrame([(f"{h}p{a}", f"{h}p{b}") for h in homes for a in range(4) for b in range(a)])
    swabs = [(f"{home}p0", time, result) for home in homes for time, result in ((0, "-"), (4, "+ve"), (8, "-"))]
    given = {
        "observations": pd.DataFrame(swabs, columns=["node", "time", "+swab"]),
        "edges": edges.set_axis(["source", "target"], axis=1),
        "nodes": pd.DataFrame({"node": pd.unique(edges.stack())}),
        "model": MODEL | {"transitions": [each | {"rate": 0.8} for each in MODEL["transitions"][1:]], "parameters": {}},
        "output": OFF,
    }
    exact = api.infer(**given, inference={"method": "exact"}, out=tmp_path / "exact")
    assert "marginals are rough" not in "".join(capsys.readouterr())
    # This effort is too low to solve the households exactly.
    short = api.infer(**given, inference={"method": "guided", "effort": 5e-5}, out=tmp_path / "short")
    said = " ".join("".join(capsys.readouterr()).split())
    stated = float(re.search(r"marginals are rough: the largest Monte Carlo error is ([\d.]+\d)", said)[1])
    assert stated / 2 < (short.marginals["<i>"] - exact.marginals["<i>"]).abs().max() < 3 * stated


@pytest.mark.parametrize(("error", "noted", "warned"), [(0.04, False, False), (0.1, True, False), (0.25, False, True)])
def test_the_error_of_a_marginal_draws_a_note_and_then_a_warning(error, noted, warned):
    found = Posterior([GroupPosterior(design(), np.zeros((1, 1, 3)), 0.0, marginal_error=error)], "SIR")
    assert (bool(cautions.about_marginals(found)), bool(cautions.about_sweeps(found))) == (noted, warned)


@pytest.mark.parametrize("time", [3, "2021-03-04"])
def test_a_study_of_one_instant_is_drawn_too(time, tmp_path):
    rows = pd.DataFrame({"node": ["a", "b"], "time": time, "+swab": ["-", "+ve"]})
    run = api.infer(
        observations=rows, edges=pd.DataFrame({"source": ["a"], "target": ["b"]}), model=MODEL, out=tmp_path
    )
    assert not run.warnings and {"Node by node", "a", "b"} <= set(Page(run).texts)
