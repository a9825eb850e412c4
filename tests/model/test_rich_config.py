"""Declaring and reading the richer models: closed forms, starting values, round trips, and what is refused."""

import importlib
import json
import math
import sys

import numpy as np
import pandas as pd
import pytest

from app import fit, infer, simulate
from app.common.errors import InputError
from app.config.inference import InferenceOptions
from app.config.load import load_config
from app.inference.exact.solver import exact_log_likelihood
from app.kernels import jit
from app.model.declared import DeclaredModel
from app.model.language.declare import declare
from app.runs.plan import build_problem
from app.twists.build import method_for
from datamodules.study import contacts, sirs
from datamodules.study.panel import read_panel
from tests.helpers import rich_study

SI = "model={states: [S, I], initial: observed, transitions: [{jump: S -> I, rate: 0.5, contact: I}]}"
PAIR = "node,time,state a,0,I b,0,S b,4,S"
KERNEL = "model.transitions.0.kernel={power_law: 2}"
EFFECT = "model.transitions.0.covariates={age: 0.1}"


@pytest.fixture
def tables(tmp_path):
    def tables(observations=PAIR, edges="source,target a,b", nodes=None):
        """Settings that name the tables, which are written with a space between rows."""
        given = {"observations": observations, "edges": edges, "nodes": nodes}
        for role, text in given.items():
            (tmp_path / f"{role}.csv").write_text((text or "").replace(" ", "\n"))
        return [f"data.{role}={tmp_path / role}.csv" for role, text in given.items() if text]

    return tables


def run(command, out, *settings, config=None):
    named = ["--config", str(config)] if config else []
    assert command.main([*named, f"out={out}", "wandb.mode=disabled", *settings]) == 0
    return pd.read_csv(out / "parameters.csv", index_col="name")["estimate"]


@pytest.mark.parametrize(
    ("files", "settings", "exposure"),
    [
        ({"edges": "source,target b,a"}, [], 4),
        ({"edges": "source,target b,a"}, ["data.directed=true"], 0),
        ({"edges": "source,target,weight b,a,7 a,b,2"}, ["data.directed=true"], 8),
        ({"edges": "source,target,layer a,b,pen b,a,Pen a,b,yard b,a,"}, [], 12),
        ({"edges": "source,target,layer,weight a,b,Pen,2 a,b,yard,1"}, ["model.transitions.0.layer=pen"], 8),
        ({"edges": "source,target,start,end a,b,,1 b,a,0.5,2 a,b,0.5,2 a,b,3.75,"}, [], 2.75),
        (
            {"observations": "node,time,state a,2021-03-01,I b,2021-03-01,S b,2021-03-05,S",
             "edges": "source,target,from a,b,2021-03-04"},
            ["data.columns.start=from"], 1,
        ),
        ({"edges": None, "nodes": "node,x,y a,5e6,1 b,5000003,5"}, [KERNEL], 4 / 25),
        ({"edges": None, "nodes": "node,x,y a,0,0 b,3,4"}, [KERNEL, "data.radius=5"], 4 / 25),
        ({"edges": None, "nodes": "node,x,y a,0,0 b,3,4"}, [KERNEL, "data.radius=4.9"], 0),
        ({"edges": None, "nodes": "node,x,y a,0,0 b,3,4"},
         ["model.transitions.0.kernel={exponential: 2.5}"], 4 / math.e**2),
        ({"nodes": "node,age b,-10 a,3"}, [EFFECT], 4 / math.e),
        ({"observations": "node,time,state,years a,0,I,3 b,0,S,10 b,4,S,"},
         [EFFECT, "data.columns.age=years"], 4 * math.e),
        ({"nodes": "node,sex b,m a,F"}, ["model.transitions.0.contact_covariates={sex=f: -1}"], 4 / math.e),
        ({"observations": "node,time,state a,1,I b,0,S b,4,S"}, ["data.staggered=true"], 3),
        ({"observations": "node,time,state a,0,I b,1.5,S b,4,S", "nodes": "node,entry,exit a,,3 b,1.5,"}, [], 1.5),
        ({"observations": PAIR + " b,2,S b,2,S b,6,any"}, ["model.censored={state: {any: [S, I]}}"], 4),
    ],
)  # fmt: skip
def test_escaping_infection_has_its_closed_form(tables, files, settings, exposure):
    model, study = rich_study.load(None, SI, *tables(**files), *settings)
    assert exact_log_likelihood(model, study.train).sum().item() == pytest.approx(-0.5 * exposure, abs=1e-9)


def test_a_layer_that_no_term_names_is_reported(tables):
    settings = tables(edges="source,target,layer a,b,pen b,a,penn")
    study = build_problem(load_config(None, [SI, "model.transitions.0.layer=pen", *settings])).study
    assert any("no transition names the layer penn" in note for note in study.notes)


def test_a_simulated_study_reads_back_as_its_design(tmp_path):
    file = rich_study.write(tmp_path)
    run(simulate, tmp_path / "drawn", "output.every=0.2", config=file)
    (before,), (after,) = (rich_study.load(each)[1].train for each in (file, tmp_path / "drawn/fit.yaml"))
    for part in (
        lambda group: (group.nodes, group.presence, group.covariates, vars(group.links)),
        lambda group: (group.visit_times, (group.results >= 0).sum(-1)),
    ):
        np.testing.assert_equal(part(before), part(after))
    assert pd.read_csv(tmp_path / "drawn/events.csv").groupby("node")["time"].min().tolist() == [0, 0, 0.4]
    quick = (
        "training={rounds: 1, warmup: 1, sleep: {batch_size: 2}}",
        "model.fixed=[reach, ageing]",
        "inference.effort=0.05",
        "output={report: false, samples: 0, intervals: false, likelihood_error: false}",
    )
    found = run(fit, tmp_path / "fit", *quick, config=tmp_path / "drawn/fit.yaml")
    assert [name for name, value in rich_study.VALUES.items() if found[name] == value] == ["ageing", "reach"]
    followed = pd.read_csv(tmp_path / "fit/marginals.csv").groupby("node")["time"]
    assert (followed.min().tolist(), followed.max().tolist()) == ([0, 0, 0.4], [1.2, 1.6, 1.6])


@pytest.mark.parametrize(("method", "unit", "tolerance"), [("exact", 1e4, 1e-4), ("mean-field", 1e-3, 0.05)])
def test_a_fit_with_no_starting_values_finds_the_closed_form(tables, tmp_path, method, unit, tolerance):
    """Of 50 nodes at each of two uncentred doses, 10 and 30 fall ill. The tolerance is a sixth of a standard error."""
    doses = {node: 2000 + 100 * (node >= 50) for node in range(100)}
    rows = [f"{n},0,S,{dose} {n},{unit},{'I' if n % 50 < (10, 30)[n >= 50] else 'S'}," for n, dose in doses.items()]
    settings = [SI, "model.transitions=[{jump: S -> I, rate: base, covariates: {dose: effect}}]"]
    settings += [
        *tables(" ".join(["node,time,state,dose", *rows]), None),
        f"inference.method={method}",
        "output={effort: 0.01, samples: 0, report: false}",
    ]
    found = run(fit, tmp_path / "fit", *settings)
    rates = found["base"] * np.exp(found["effect"] * np.array([2000, 2100])) * unit
    assert rates == pytest.approx(-np.log([0.8, 0.4]), rel=tolerance)
    assert infer.main([*settings, f"out={tmp_path / 'refused'}"]) == 2
    run(infer, tmp_path / "infer", *settings, f"checkpoint={tmp_path / 'fit/checkpoints/last.ckpt'}")
    best = 50 * sum(share * math.log(share) for share in (0.2, 0.8, 0.6, 0.4))
    assert json.loads((tmp_path / "infer/metrics.json").read_text())["log_likelihood"] == pytest.approx(best, abs=0.03)


def test_open_starts_follow_the_units_of_time_and_distance(tables):
    def starts(time, length):
        files = tables(f"node,time,state a,0,I b,0,S b,{time},S", None, f"node,x,y a,0,0 b,{length},0")
        term = "model.transitions=[{jump: S -> I, rate: r, contact: I, kernel: {exponential: reach}}]"
        noise = "model.emissions={state: {S: {S: right, I: rest}, I: {S: wrong, I: rest}}}"
        return build_problem(load_config(None, [SI, term, noise, *files]), fitting=True).model.values()

    first = starts(1, 1)
    assert starts(50, 1000) == pytest.approx(first | {"r": first["r"] / 50, "reach": first["reach"] * 1000})
    assert first["wrong"] < 0.5 < first["right"]


@pytest.mark.parametrize("name", ["sis", "sir", "seir"])
def test_the_bundled_models_fit(name, tmp_path, monkeypatch):
    simulate_sirs, studies = sirs.simulate_sirs, []

    def once(*arguments):
        studies.append(studies[0] if studies else simulate_sirs(*arguments))
        return studies[0]

    monkeypatch.setattr(sirs, "simulate_sirs", once)
    small = "data={num_nodes: 2, degree: 2, train_series: 150, test_series: 150, visits: 6, end: 6}"
    quick = "inference.method=exact", "output={report: false, samples: 0, intervals: false}"
    for rounds in (0, 1):
        found = run(fit, tmp_path / str(rounds), small, *quick, f"training.rounds={rounds}", config=name)
    assert found.keys().tolist() == list(load_config(name).data.true_parameters)
    before, after = (json.loads((tmp_path / f"{each}/metrics.json").read_text())["log_likelihood"] for each in (0, 1))
    assert after > before + 5  # on series that the fit has not seen


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["model.transitions.0={jump: S -> I, rate: 1, layer: pen}"], "`layer` but no `contact`"),
        (["model.transitions.0.kernel={gauss: 1}"], "kernel must be {power_law: power} or"),
        (["model.transitions.0.kernel={exponential: 0}"], "range must be finite and above 0"),
        (["model.transitions.0.covariates=[age]"], "covariates must be a mapping"),
        (["model.transitions.0.rate=a", "model.transitions.0.covariates={age: a}"], "a rate in .* a coefficient in"),
        (["model.fixed=[a]"], "model.fixed: `a` is not used"),
        (["model.transitions.0.rate=a", "model.fixed=[a]"], "`a`, which model.parameters lacks"),
        (["model.censored={swab: {x: [S]}}"], "no such test"),
        (["model.censored={state: {S: [S, I]}}"], "an ordinary result already"),
        (["model.censored={state: {x: [S, R]}}"], "must list some of the results S, I"),
        (["model.emissions={t: {S: {0: a, 1: rest}, I: {0: rest, 1: b}}}"], "which result goes with which state"),
        (["data.kind=sirs", KERNEL], "data.kind=sirs has no covariates"),
    ],
)
def test_bad_models(settings, message):
    with pytest.raises(InputError, match=message):
        declare(load_config(None, [SI, *settings]), open_starts=True)


@pytest.mark.parametrize(
    ("files", "settings", "message"),
    [
        ({}, [EFFECT], "needs each node's `age`"),
        ({"nodes": "node,age a,1 b,NA"}, [EFFECT], "node b has no value of `age`"),
        ({"nodes": "node,age a,old b,young"}, [EFFECT], "row 2.*`age=old`"),
        ({"nodes": "node,sex a,m b,m"}, ["model.transitions.0.covariates={sex=F: 1}"], "no row has `F`"),
        ({"observations": "node,time,state,age a,0,I,3 b,0,S, b,2,S,1 b,4,S,5"}, [EFFECT], "node b has no value yet"),
        ({"nodes": "node,x,y a,1,1 b,1,1"}, [KERNEL], "node a and node b are the same"),
        ({"nodes": "node,x,y a,1,1 b,1,2 c,1,3"}, [KERNEL], "6 ordered pairs.*Set data.radius"),
        ({}, ["data.radius=3"], "data.radius limits a `kernel`"),
        ({}, ["model.transitions.0.layer=pen"], "no column `layer`"),
        ({"edges": "source,target,layer a,b,pens"}, ["model.transitions.0.layer=pen"], "Did you mean `pens`"),
        ({"edges": "source,target,start,end a,b,2,2"}, [], "row 2: the edge's end is not after its start"),
        ({"edges": "source,target,weight a,b,1 b,a,2"}, [], "data.directed=true"),
        ({"nodes": "node,entry,exit a,, b,2,1"}, [], "row 3.*exit that lies before"),
        ({"nodes": "node,entry a, b,1"}, [], "row 3: node b has a result at time 0, before its entry at 1"),
        ({"nodes": "node,exit a, b,1"}, [], "row 4: node b has a result at time 4, after its exit at 1"),
        ({"observations": "node,time,state a,0,I b,1,S"}, [], "node b has no result at time 0.*data.staggered=true"),
        ({"observations": PAIR + " b,2,I"}, [], r"node b.* time 4 \(.*row 4\).* time 2 \(.*row 5\)\. Allow test error"),
        ({"observations": PAIR + " b,4,I"}, [], "rows 4 and 5 .node b, time 4.*no state can give them all"),
        ({"observations": "node,time,state a,0,S b,0,S b,4,I"}, [], "node b.*time 4.*no neighbour can give"),
        ({"observations": PAIR + " b,5,I", "edges": "source,target,end a,b,4"}, [], "node b.*time 5.*no neighbour"),
        (
            {"observations": PAIR + " c,0,S c,4,I", "edges": "source,target a,b b,c"}, [],
            "node c.*time 4.*no neighbour can give",
        ),
        ({}, ["inference.step=1e-5"], "400,000 steps.*Raise inference.step"),
        ({}, ["output.every=3e-5"], "133,333 steps.*raise output.every"),
        ({}, ["inference.particles=1000000000"], "GiB.*lower inference.particles"),
    ],
)  # fmt: skip
def test_bad_data_is_explained_before_fitting(tables, monkeypatch, files, settings, message):
    monkeypatch.setattr(contacts, "MOST_PAIRS", 5)
    config = load_config(None, [SI, *tables(**files), *settings, "inference={method: guided, sweeps: 0}"])
    with pytest.raises(InputError, match=message):
        model = DeclaredModel(declare(config))
        study = read_panel(config.data, model.declaration, config.output.every)
        method_for(config.inference).check(model, study.train)


def test_a_chain_of_infections_between_two_visits_is_allowed(tables):
    files = tables("node,time,state a,0,I b,0,S c,0,S c,4,I", "source,target,start,end a,b,0,1 b,c,2,3")
    model, study = rich_study.load(None, SI, *files)
    method_for(InferenceOptions(method="guided")).check(model, study.train)
    assert exact_log_likelihood(model, study.train).item() == pytest.approx(2 * math.log(1 - math.exp(-0.5)))


def test_a_cached_kernel_notices_a_change_in_the_file_of_its_callee(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    head = "from app.kernels.jit import kernel\n"
    (tmp_path / "calling.py").write_text(f"{head}from called import inner\n@kernel\ndef outer():\n    return inner()\n")
    for answer, hits in ((1, 0), (1, 1), (2, 0)):
        (tmp_path / "called.py").write_text(f"{head}@kernel\ndef inner():\n    return {answer}\n")
        importlib.invalidate_caches()
        jit._digest.cache_clear()  # as in a new process
        outer = importlib.import_module("calling").outer
        assert (outer(), len(outer.stats.cache_hits)) == (answer, hits)
        del sys.modules["calling"], sys.modules["called"]


@pytest.mark.parametrize(
    "zero",
    [
        ["model.transitions=[{jump: S -> I, rate: rate}, {jump: S -> I, rate: naught}]", "model.fixed=[naught]"],
        ["model.transitions=[{jump: S -> I, rate: rate, covariates: {dose: naught}}]"],  # no dose, so no gradient
    ],
)
def test_a_parameter_that_may_be_zero_is_no_divergence(zero, tables, tmp_path):
    files = tables("node,time,state,dose a,0,S,0 a,1,I,0 b,0,S,0 b,1,S,0", None)
    quick = "training.rounds=1", "output={report: false, samples: 0, intervals: false}"
    found = run(fit, tmp_path / "fit", SI, *zero, "model.parameters={rate: 0.3, naught: 0}", *files, *quick)
    assert found["naught"] == 0 and found["rate"] > 0.3
