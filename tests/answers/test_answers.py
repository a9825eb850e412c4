"""Derived quantities, sources and scenarios, against closed forms and dense matrices."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from app import Draws, Exact, InputError, Questions, api, declare
from app.answers.causes import Hazards, covering
from app.answers.exposure import Expected
from app.answers.parameter_draws import ParameterDraws
from app.answers.quantities import of_parameters
from app.answers.sampling import HistorySampler
from app.answers.stays import NodeIndex, Stays
from app.inference.exact.histories import ExactHistories
from app.inference.exact.solver import exact_posterior
from app.model.gillespie import simulate_events
from app.reports.checks import recorded_section
from app.reports.clock import Clock
from tests.helpers import dated_study as dated
from tests.helpers.dated_tables import read, rich
from tests.helpers.models import SIGMAS

SIS = {
    "states": ["S", "I"],
    "initial": {"S": 0.6, "I": 0.4},
    "transitions": [
        {"jump": "S -> I", "rate": "outside"},
        {"jump": "S -> I", "rate": "spread", "contact": "I", "layer": "home"},
        {"jump": "I -> S", "rate": "cure"},
    ],
    "parameters": {"outside": 0.1, "spread": 0.8, "cure": 0.5},
}
SEEN = pd.DataFrame({"node": list("abcdabcd"), "time": [0] * 4 + [2] * 4, "state": list("ISSSIISS")})
HOME = pd.DataFrame({"source": list("abc"), "target": list("bcd"), "layer": "home"})
QUICK = {"wandb": {"mode": "disabled"}, "inference": {"method": "exact"}}


def test_sources_match_dense_matrices():
    """With layers, dilution, stages, ties, windows and covariates that change. 4,000 histories err by under 0.008."""
    model, study = rich()
    found = Questions(model, study).sources(effort=4).fillna({"source": ""}).set_index(["node", "term", "source"])
    whole, marginals = dated.dense()
    for cause in [("b", "home", "a"), ("c", "town", "b"), ("d", "town", "c"), ("b", "market", "")]:
        exact = 1 - np.exp(dated.dense(barred=cause)[0] - whole)
        assert exact > 0.02 and found["probability"][cause] == pytest.approx(exact, abs=SIGMAS * np.sqrt(exact / 4000))
    # c is surely infected, but may have come so.
    assert found["probability"]["c"].sum() == pytest.approx(marginals[1, 2, 0], abs=SIGMAS * 0.004)
    assert "a" not in found.index


def test_a_pool_has_the_sources_of_its_pairs():
    """In the second model a node is in the state of its own contacts, and must not count itself."""
    peers = {"jump": "I -> R", "rate": 0.7, "contact": "I", "layer": "everyone"}
    for terms in (dated.MODEL["transitions"], [*dated.MODEL["transitions"], peers]):
        model, found = declare(**dated.MODEL | {"transitions": terms, "stages": {}}), []
        tables = {"nodes": dated.NODES, "covariates": dated.WEATHER, **dated.DATA}
        paired, pooled = (read(model, dated.RESULTS, largest_paired=most, **tables).train[0] for most in (40, 1))
        rng = np.random.default_rng(0)
        paths = [simulate_events(model, replace(paired, record=None), rng) for _ in range(40)]
        for node_index in (NodeIndex([paired]), NodeIndex([pooled])):
            causes = Hazards(model, node_index, rng).causes(Stays.of(node_index, paths))
            found.append(pd.DataFrame(causes._asdict()).sort_values(["jump", "term", "source"], ignore_index=True))
        assert pooled.pools and (found[0]["source"] >= 0).sum() > 50
        pd.testing.assert_frame_equal(*found, check_dtype=False)


def test_a_large_pool_draws_each_source_by_its_weight():
    rng = np.random.default_rng(0)
    first, last, weights = rng.integers(0, 6, 9), rng.integers(3, 12, 9), rng.random(9)
    exact = weights * ((first <= np.arange(11)[:, None]) & (np.arange(11)[:, None] < last))
    copies = 11 * np.arange(3000)[:, None]
    points, which, totals = covering(
        *((end + copies).ravel() for end in (first, last)), np.tile(weights, 3000), 33000, rng, listed=0
    )
    np.testing.assert_allclose(totals, exact.sum(1)[points % 11])
    drawn = np.bincount(points % 11 * 9 + which % 9, totals, 99).reshape(11, 9) / 3000
    assert (drawn[exact == 0] == 0).all()
    assert (np.abs(drawn - exact) <= SIGMAS * np.sqrt(exact * exact.sum(1, keepdims=True) / 3000)).all()


def test_each_history_has_caught_up_with_its_own_parameters(monkeypatch):
    """Only the chain that is read moves, and a node without contacts is drawn anew each time."""
    monkeypatch.setattr(ExactHistories, "suits", lambda *_: False)
    model, lone = declare(**SIS), pd.DataFrame({"node": "z", "time": [0, 2], "state": list("SI")})
    groups, values = read(model, pd.concat([SEEN, lone]), edges=HOME, every=1).train, [0.02, 2.0]
    copies = [replace(group, series=str(copy)) for copy in range(10) for group in groups]
    sampler, draws = HistorySampler(model, node_index := NodeIndex(copies), 0), np.tile(values, 40)
    parameters = SimpleNamespace(some=lambda _: [model.values() | {"outside": value} for value in draws])
    stays = Stays.of(node_index, [path for chunk in sampler.draw(len(draws), parameters) for path in chunk])
    owners = np.arange(len(draws) * node_index.size).reshape(40, 2, 10, -1)
    states = stays.before(owners, np.ones(owners.shape))
    for at, value in enumerate(values):
        own = declare(**SIS | {"parameters": SIS["parameters"] | {"outside": value}})
        exact = np.concatenate([each.marginals[1, :, 1] for each in exact_posterior(own, groups)])
        assert (np.abs(states[:, at].mean((0, 1)) - exact) < SIGMAS * np.sqrt(exact * (1 - exact) / 400)).all()
    assert len(np.unique(times := stays.start[stays.jumps])) == len(times)


@pytest.fixture(scope="module")
def forecast(tmp_path_factory):
    scenarios = {"same": {}, "apart": {"parameters": {"spread": 0}}, "shut": {"close": "home"}}
    settings = {"data": {"end": 5}, "output": {"every": 1}, "what_if": {"scenarios": scenarios, "samples": 3000}}
    return api.infer(observations=SEEN, edges=HOME, model=SIS, out=tmp_path_factory.mktemp("run"), **settings, **QUICK)


def test_a_scenario_without_change_is_the_forecast_and_one_without_contact_has_its_closed_form(forecast):
    table = forecast.table("scenarios").set_index(["scenario", "name", "time"]).sort_index()
    assert table.loc["same"].equals(table.loc["unchanged"])
    plain, times = forecast.marginals.groupby("time")["I"].sum()[2.0:], np.arange(4)
    # A count of four nodes has a deviation of at most 2, or 1 if they are independent.
    np.testing.assert_allclose(table["mean"]["unchanged", "I"], plain, atol=SIGMAS * 2 / np.sqrt(3000))
    alone = 4 / 6 + (2 - 4 / 6) * np.exp(-0.6 * times)
    infections = 0.1 * (4 * times - 4 / 6 * times - (2 - 4 / 6) * (1 - np.exp(-0.6 * times)) / 0.6)
    for name in ("apart", "shut"):
        np.testing.assert_allclose(table["mean"][name, "I"], alone, atol=SIGMAS / np.sqrt(3000))
        np.testing.assert_allclose(table["mean"][name, "jumps S -> I"], infections, atol=SIGMAS / np.sqrt(3000))
    assert plain.iloc[-1] > alone[-1] + 0.5 and "What if" in (forecast.folder / "report.html").read_text()


@pytest.mark.parametrize("paired", [None, 1])
def test_an_unchanged_scenario_keeps_stages_pools_and_covariates(paired):
    """After the last result, and with a jump recorded at the very start."""
    model = declare(**dated.MODEL)
    tables = {"nodes": dated.NODES.assign(removed=[2.5, 2.5, None, None]), "covariates": dated.WEATHER, "every": 0.5}
    data = dated.DATA | {"recorded_until": 2.5, "largest_paired": paired}
    study = read(model, dated.RESULTS[dated.RESULTS.time < 2.5], **tables, **data)
    table = Questions(model, study).what_if({"same": {}}, samples=1000).query("scenario == 'same'")
    plain = Exact().posterior(model, study).marginals.groupby("time")[["S", "I", "R"]].sum()
    for time in (2.5, 6.0):
        found = table[table["time"] == time].set_index("name")["mean"]
        np.testing.assert_allclose(found[["S", "I", "R"]], plain.loc[time], atol=SIGMAS / np.sqrt(1000))


def test_sources_and_counts_stop_where_the_forecast_begins(forecast):
    sources, events, derived = forecast.sources, forecast.events, forecast.derived["estimate"]
    totals = sources.groupby("node")["probability"].sum()
    assert totals["b"] == pytest.approx(1) and totals["d"] < 0.3
    assert derived["jumps S -> I"] - derived["jumps I -> S"] == pytest.approx(1)
    assert derived["share of S -> I by outside"] + derived["share of S -> I by spread"] == pytest.approx(1)
    by_contact = events[events["term"] == "spread"]
    assert 0 < len(by_contact) == events["source"].count()
    for jump in by_contact.itertuples():
        earlier = events[
            (events["sample"] == jump.sample) & (events["node"] == jump.source) & (events["time"] < jump.time)
        ]
        assert earlier["state"].iloc[-1] == "I" and abs(ord(jump.node) - ord(jump.source)) == 1


def test_draws_of_the_parameters_reach_the_quantities_and_the_scenarios():
    model, cure = declare(**SIS, derived={"R0": "spread / cure", "twice": "2 * R0"}), np.tile([0.05, 3.0], 10)
    draws = Draws(model.names, np.stack([np.full(20, 1e-9), np.full(20, 0.8), cure], axis=-1).reshape(4, 5, 3))
    asked = Questions(model, read(model, SEEN, edges=HOME, end=3), draws)
    assert asked.derived().loc["twice", ["lower", "upper"]].tolist() == pytest.approx([1.6 / 3, 32])
    table = asked.what_if({"apart": {"close": ["home"]}}, samples=400).query("scenario == 'apart' and name == 'I'")
    # At the model's own rate it would be 1.3. The draws are chosen to balance, so only the paths add noise.
    assert table["mean"].iloc[-1] == pytest.approx(np.exp(-0.05) + np.exp(-3), abs=SIGMAS * 0.5 / 20)


def test_intervals_of_a_fit_match_the_closed_form(tmp_path):
    """Of 200 nodes 80 die by time 2 in one arm, and 120 in the other."""
    states = [f"{'dead' if at < dead else 'alive'}" for dead in (80, 120) for at in range(200)]
    ends = pd.DataFrame({"node": range(400), "time": 2, "state": states, "arm": np.repeat([0, 1], 200)})
    model = {"states": ["alive", "dead"], "initial": {"alive": 1}, "derived": {"median": "0.693147 / death"}}
    model["transitions"] = [{"jump": "alive -> dead", "rate": "death", "covariates": {"arm": "effect"}}]
    settings = {"data": {"start": 0}, "output": {"horizons": [2], "report": False, "samples": 1, "effort": 0.2}}
    found = api.fit(observations=ends, model=model, out=tmp_path, **settings, **QUICK).derived
    hazards = -np.log([0.6, 0.4])
    errors = np.sqrt(np.array([0.4 / 0.6, 0.6 / 0.4]) / 200) / hazards
    control = hazards[0] * np.exp(1.96 * errors[0] * np.array([0, -1, 1]))
    np.testing.assert_allclose(found.loc["mean stay in alive (arm = 0)"], 2 / control[[0, 2, 1]], rtol=1e-3)
    np.testing.assert_allclose(found.loc["median"], 2 * np.log(2) / control[[0, 2, 1]], rtol=1e-3)
    np.testing.assert_allclose(found.loc["probability alive -> dead over 2 (arm = 0)"], 1 - np.exp(-control), rtol=1e-3)
    ratio = hazards[1] / hazards[0] * np.exp(1.96 * np.hypot(*errors) * np.array([0, -1, 1]))
    np.testing.assert_allclose(found.loc["rate ratio of death for arm"], ratio, rtol=1e-3)
    assert found.loc["jumps alive -> dead"].tolist() == [200, 200, 200]


def test_transition_probabilities_follow_stages_and_windows():
    terms = [{"jump": "E -> I", "rate": "1 / stay", "start": 1}, {"jump": "I -> R", "rate": 0.5}]
    model = declare(states=list("EIR"), initial={"E": 1}, stages={"E": 3}, transitions=terms, parameters={"stay": 4})
    found = {
        each.name: each.estimate for each in of_parameters(model.declaration, ParameterDraws({"stay": 4.0}), (), [6], 0)
    }
    assert found["probability E -> E over 6"] == pytest.approx(stats.gamma(3, scale=4 / 3).sf(5))
    assert found["mean stay in I"] == 2 and "mean stay in E" not in found


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model.derived": {"R0": "sprad / cure"}}, "`sprad` is no parameter. Did you mean `spread`"),
        ({"model.derived": {"cure": "1 / cure"}}, "is a parameter already"),
        ({"output.horizons": [1]}, "with contacts"),
        ({"what_if.scenarios": {"a": {"close": ["school"]}}}, "no layer `school`"),
        ({"what_if.scenarios": {"a": {"spread": 0}}}, "unknown key `spread`"),
        ({"what_if.scenarios": {"a": {"parameters": {"sprad": 0}}}}, "Did you mean `spread`"),
        ({"what_if.scenarios": {"a": {"parameters": {"spread": "50%"}}}}, "a value or a factor"),
        ({"what_if.scenarios": {"a": {"parameters": {"spread": "spread - 1"}}}}, "would be -0.2"),
        ({"output.samples": 10**8}, "output.samples must be at most"),
        ({"what_if.samples": 10**9}, "what_if.samples must be at most"),
        ({"what_if.scenarios": {"a": {}}}, "Set a later data.end"),
        ({"what_if": {"scenarios": {"a": {}}, "start": -1}}, "runs from 0 to 2"),
        ({"what_if": {"scenarios": {"a": {}}, "start": "2021-03-04"}}, "must be a number"),
    ],
)
def test_bad_questions_are_refused_before_any_work(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        api.infer(observations=SEEN, edges=HOME, model=SIS, out=tmp_path / "run", **settings)
    assert not (tmp_path / "run").exists()


def test_a_checkpoint_of_another_model_is_refused(forecast, tmp_path):
    def run(**changes):
        model, bare = SIS | changes, {"samples": 0, "report": False}
        return api.infer(
            observations=SEEN, edges=HOME, model=model, checkpoint=forecast.checkpoint, output=bare, out=tmp_path
        )

    outside, spread, cure = SIS["transitions"]
    with pytest.raises(InputError, match=r"another model: model\.transitions\.0 is not one of its terms"):
        run(transitions=[outside | {"rate": "cure"}, spread, cure | {"rate": "outside"}])
    with pytest.raises(InputError, match="another model: it has other `stages`"):
        run(stages={"I": 2})
    reordered = run(states=["I", "S"], transitions=[cure, spread, outside])
    assert reordered.metrics["log_likelihood"] == pytest.approx(forecast.metrics["log_likelihood"])


def test_a_period_that_no_probe_reached_raises_no_alarm():
    for observed in (0.01, 30):
        found = Expected(0, 1, True, np.arange(3.0), np.array([20, observed]), np.array([20.0, 0]), np.zeros(2))
        assert bool(recorded_section([found], declare(**SIS).declaration, Clock(), False)[1]) == (observed > 1)


def test_stays_that_are_not_exponential_are_warned_of(tmp_path):
    model = {
        "states": ["I", "R"],
        "initial": {"I": 1},
        "recorded": ["R"],
        "transitions": [{"jump": "I -> R", "rate": 0.2}],
    }
    for shape in (1, 8):
        days = np.random.default_rng(0).gamma(shape, 5 / shape, 200)
        nodes, data = pd.DataFrame({"node": range(200), "well": days}), {"events": {"well": "R"}, "start": 0, "end": 60}
        warnings = api.infer(
            nodes=nodes, model=model, data=data, output={"samples": 0}, out=tmp_path / str(shape)
        ).warnings
        assert any("recorded jumps differ" in each for each in warnings) == (shape > 1)


def test_a_complete_line_list_too_large_to_enumerate_has_its_one_history(tmp_path):
    """No sweep is due, for nothing is hidden."""
    onsets = np.r_[0, np.arange(1, 15) / 4, [np.nan] * 5]
    people = pd.DataFrame({"node": range(20), "onset": onsets, "removed": onsets + 1.1, "first": onsets == 0})
    people["first"] = people["first"].map({True: "case", False: "other"})
    people.loc[0, "onset"] = np.nan
    model = {"states": ["S", "I", "R"], "recorded": ["I", "R"], "initial_by": "first"}
    model["initial"] = {"case": {"I": 1}, "other": {"S": 1}}
    model["transitions"] = [
        {"jump": "S -> I", "rate": "spread", "contact": "I", "layer": "everyone"},
        {"jump": "I -> R", "rate": "removal"},
    ]
    data = {"events": {"onset": "I", "removed": "R"}, "start": 0, "end": 9}
    run = api.fit(
        nodes=people,
        model=model,
        data=data,
        output={"samples": 3, "effort": 0.2},
        wandb={"mode": "disabled"},
        out=tmp_path / "run",
    )
    assert run.parameters.estimate["removal"] == pytest.approx(1 / 1.1, rel=1e-3)
    drawn = run.table("events")
    assert drawn["sample"].nunique() > 1 and (drawn.groupby("sample").time.nunique() >= 29).all()
    assert (drawn.value_counts(["node", "time"]) == drawn["sample"].nunique()).all()
