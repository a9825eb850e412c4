"""A date is an interval: line lists through the reader and the engines, against dense matrices that share no code.

The reference gives each node a plain count of its jumps into every recorded state.
"""

from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import app
from app import api
from app.common.errors import InputError
from app.estimation.mcmc.target import ChainPaths
from app.inference.exact.chain import SOLVER
from app.inference.exact.histories import ExactHistories
from app.inference.exact.solver import ExactLikelihood, exact_log_likelihood
from app.inference.gibbs.chains import Chains
from app.inference.gibbs.integral import integrate
from app.model.counters import ExtendedStates
from app.model.weights import gradient
from tests.helpers.dated_tables import read
from tests.helpers.models import SIGMAS, assert_mean_is

END, REPORTS = 4, np.arange(9) / 2
SIR = {"SI": 0.3, "IR": 0.8}
SIS = {"SI": 0.3, "IS": 0.8}
SIRS = SIR | {"RS": 0.9}
ILLNESS = SIR | {"SR": 0.2}
CONTACT, HIT, FALSE_ALARM = 0.7, 0.8, 0.1
UNDATED = "?"
SWABS = [("a", 1.25, 1), ("b", 2.5, 0), ("b", 3.5, 1)]

# The jumps, the recorded states, the share that starts in I, each node's events, and the copies of the states needed.
CASES = {
    "all on one day": (SIR, "IR", 0, {"a": "I1 R1", "b": "I1 R3"}, 1),
    "hidden recoveries": (SIR, "I", 0.2, {"a": "I1", "b": ""}, 1),
    "the entry's date": (SIR, "IR", 0.2, {"a": "I0 R0", "b": "I0"}, 1),
    "the entry's date, where nobody starts ill": (SIR, "IR", 0, {"a": "I0 R2", "b": ""}, 1),
    "reinfection": (SIS, "I", 0.2, {"a": "I1 I2", "b": "I0"}, 2),
    "reinfection within a day": (SIS, "I", 0, {"a": "I1 I1", "b": "I3"}, 3),
    "a cycle": (SIRS, "IRS", 0, {"a": "I0 R1 S2 I3", "b": "I2"}, 2),
    "a cycle within a day": (SIS, "IS", 0.2, {"a": "I1 S1", "b": "S2"}, 4),
    "a state that can be bypassed": (ILLNESS, "IR", 0, {"a": "I1 R1", "b": "R2"}, 2),
}
UNDATED_CASES = {
    "an undated onset": (SIR, "IR", 0.2, {"a": "I? R2", "b": "I1 R?"}, 1),
    "an undated onset before an exact death": (ILLNESS, "IR", 0, {"a": "I? R2.5", "b": "I0.75 R3.25"}, 2),
}


def line_list(jumps, recorded, prevalence, events, swabs=SWABS, **data):
    states = list(dict.fromkeys("".join(jumps)))
    terms = [{"jump": " -> ".join(jump), "rate": jump} for jump in jumps]
    model = app.declare(
        states=states,
        recorded=list(recorded),
        initial={"S": 1 - prevalence, "I": prevalence},
        transitions=[*terms, {"jump": "S -> I", "rate": "contact", "contact": "I", "layer": "home"}],
        emissions={"swab": {state: {0: "rest", 1: HIT if state == "I" else FALSE_ALARM} for state in states}},
        parameters=jumps | {"contact": CONTACT},
    )
    columns = {f"{state}{turn}": state for state in recorded for turn in range(2)}
    rows = [{"node": node, "home": "x"} for node in events]
    for row, own in zip(rows, events.values(), strict=True):
        for event in own.split():
            row[f"{event[0]}{int(f'{event[0]}0' in row)}"] = event[1:]
    nodes = pd.DataFrame(rows, columns=["node", "home", *columns])
    results = pd.DataFrame(swabs, columns=["node", "time", "swab"]) if swabs else None
    data = {
        "events": columns,
        "as_written": list(columns),
        "layers": ["home"],
        "start": 0,
        "end": END,
        "every": 0.5,
    } | data
    return model, read(model, results, nodes=nodes, **data)


def dense(jumps, recorded, prevalence, events, width=1.0, swabs=SWABS, end=END):
    """The log-likelihood, and the marginals [report, node, state]."""
    states = list(dict.fromkeys("".join(jumps)))
    windows = [
        [(e[0], 0, end) if e[1:] == UNDATED else (e[0], float(e[1:]), float(e[1:]) + width) for e in own.split()]
        for own in events.values()
    ]

    def counts(node, time, side):
        return tuple(sum(each[0] == state and each[side] <= time for each in windows[node]) for state in recorded)

    def entering(own, state):
        return state, tuple(count + (state == each) for count, each in zip(own, recorded, strict=True))

    alone = [list(product(states, product(*(range(n + 1) for n in counts(node, end, 1))))) for node in range(2)]
    joint = {each: at for at, each in enumerate(product(*alone))}
    initial = np.zeros((2, max(map(len, alone))))
    for node, (state, share) in product(range(2), {"S": 1 - prevalence, "I": prevalence}.items()):
        none = (0,) * len(recorded)
        dated = f"{state}0" in list(events.values())[node].split()
        initial[node, alone[node].index(entering(none, state) if dated else (state, none))] = share
    law = np.outer(initial[0, : len(alone[0])], initial[1, : len(alone[1])]).ravel()
    edges = [time for own in windows for each in own for time in each[1:]]
    knots, steps = np.unique([*REPORTS, *edges, *(time for _, time, _ in swabs)]), []
    for before, after in pairwise(knots):
        generator, fit = np.zeros((len(joint), len(joint))), np.ones(len(joint))
        for (both, at), node in product(joint.items(), range(2)):
            (state, own), pressed = both[node], both[1 - node][0] == "I"
            for (source, target), rate in jumps.items():
                rate = (rate + CONTACT * pressed * (source + target == "SI")) * (source == state)
                generator[at, at] -= rate
                if np.all(np.less_equal((new := entering(own, target))[1], counts(node, before, 1))):
                    generator[at, joint[(new, both[1]) if node == 0 else (both[0], new)]] += rate
            fit[at] *= np.all(np.greater_equal(own, counts(node, after, 2)))
            for _, _, positive in (each for each in swabs if each[:2] == ("ab"[node], after)):
                fit[at] *= abs(1 - positive - (HIT if state == "I" else FALSE_ALARM))
        steps.append(expm(generator * (after - before)) * fit)
    forward, backward = [law], [np.ones(len(joint))]
    for ahead, behind in zip(steps, steps[::-1], strict=True):
        forward.append(forward[-1] @ ahead)
        backward.append(behind @ backward[-1])
    smoothed = (np.array(forward) * backward[::-1] / forward[-1].sum())[np.searchsorted(knots, REPORTS)]
    shown = np.array([[[own[0] == state for state in states] for own in both] for both in joint])
    return np.log(forward[-1].sum()), np.einsum("tj,jns->tns", smoothed, shown)


def exactly(model, study):
    """The log-likelihood, score and marginals, which torch and the kernel must agree on."""
    (found,) = app.Exact().posterior(model, study)
    plain, compiled = (ExactLikelihood(model, study.train, each)().sum() for each in (False, True))
    assert [plain.item(), compiled.item()] == pytest.approx([found.log_likelihood] * 2, abs=1e-9)
    np.testing.assert_allclose(gradient(compiled, model), score := gradient(plain, model), atol=1e-8)
    return found.log_likelihood, score, found.marginals


@pytest.mark.parametrize("name", CASES)
def test_the_exact_solver_matches_dense_matrices(name):
    *case, copies = CASES[name]
    model, study = line_list(*case)
    assert ExtendedStates(model.rates, study.train).copies == copies
    (value, _, marginals), expected = exactly(model, study), dense(*case)
    assert value == pytest.approx(expected[0], abs=1e-8)
    np.testing.assert_allclose(marginals, expected[1], atol=1e-8)


@pytest.mark.parametrize("name", UNDATED_CASES)
def test_an_undated_event_has_the_whole_follow_up_for_its_window(name):
    """For the reference, an exact time is a very short window, divided by its length."""
    *case, copies = UNDATED_CASES[name]
    model, study = line_list(*case, swabs=SWABS[:1], undated=[UNDATED])
    assert ExtendedStates(model.rates, study.train).copies == copies
    exact = 3 * ("exact" in name)
    expected = dense(*case, width=1e-7 if exact else 1, swabs=SWABS[:1])[0] - exact * np.log(1e-7)
    assert exactly(model, study)[0] == pytest.approx(expected, abs=1e-5)


def test_an_undated_event_beside_a_dated_one_into_the_same_state_is_refused():
    with pytest.raises(InputError, match="row 1: node a has an event at time 1, and an undated one"):
        line_list(SIS, "I", 0, {"a": "I? I1", "b": ""}, undated=[UNDATED])


def test_windows_that_overlap_in_part():
    case = SIS, "I", 0, {"a": "I1 I2", "b": "I2"}
    assert exactly(*line_list(*case, resolution=1.5))[0] == pytest.approx(dense(*case, width=1.5)[0], abs=1e-8)


def test_a_result_with_the_date_of_a_jump_lies_halfway_through_that_date():
    case = SIR, "IR", 0, {"a": "I1 R1", "b": "I2"}
    found = exactly(*line_list(*case, swabs=[("a", 1, 1), ("b", 1, 0), ("b", 2, 1), ("b", 3, 1)]))[0]
    moved = [("a", 1.5, 1), ("b", 1, 0), ("b", 2.5, 1), ("b", 3, 1)]
    assert found == pytest.approx(dense(*case, swabs=moved)[0], abs=1e-4)


def test_an_event_on_the_last_date_puts_all_of_that_date_in_the_study():
    case = SIR, "IR", 0, {"a": "I1 R4", "b": ""}
    assert exactly(*line_list(*case))[0] == pytest.approx(dense(*case, end=END + 1)[0], abs=1e-8)


def assert_paths_keep_their_windows(paths, group):
    record = group.record
    for path in paths:
        for node, state in set(zip(record.nodes, record.states, strict=True)):
            own = (record.nodes == node) & (record.states == state)
            times = np.sort(path.times[(path.nodes == node) & (path.states == state)])
            if record.may_start[own][0] and path.initial[node] == state:
                times = np.append(0, times)
            assert ((record.times[own] <= times) & (times <= record.latest[own])).all() and len(times) == own.sum()


@pytest.mark.parametrize("name", ["all on one day", "the entry's date", "reinfection", "a state that can be bypassed"])
def test_exact_histories_keep_the_windows_and_have_the_marginals(name, monkeypatch):
    monkeypatch.setitem(vars(SOLVER), "dense_states", 64)
    model, study = line_list(*CASES[name][:4])
    paths = ExactHistories(model, study.train).draw(2000, np.random.default_rng(0))
    assert_paths_keep_their_windows(paths[:200], study.train[0])
    expected = dense(*CASES[name][:4])[1].clip(0, 1)
    shares = np.eye(len(model.states))[np.stack([path.at(REPORTS) for path in paths])].mean(0)
    assert (np.abs(shares - expected) <= SIGMAS * np.sqrt(expected * (1 - expected) / len(paths)) + 1e-9).all()


@pytest.mark.parametrize("name", ["all on one day", "the entry's date", "reinfection"])
def test_the_sweeps_their_integral_and_their_density_match_dense_matrices(name):
    model, study = line_list(*CASES[name][:4])
    (value, marginals), score = dense(*CASES[name][:4]), exactly(model, study)[1]
    chains = Chains(model, study.train, 32, reports=True)
    chains.start()
    assert_mean_is(chains.shards[0].scores(chains.sweep(10, 2000)[0]), score, precision=0.005)
    assert_mean_is(chains.marginals(0, 1000)[0], marginals, precision=0.003)
    assert_paths_keep_their_windows(map(chains.history, range(32)), study.train[0])
    chains.keep(4)
    found = integrate(chains, effort=0.04)
    assert found.log_likelihood.sum() == pytest.approx(value, abs=SIGMAS * found.error) and found.error < 0.1
    paths, rng, scores = ChainPaths(model, study.train * 100, 1), np.random.default_rng(0), []
    paths.begin(rng)
    for _ in range(40):
        paths.refresh([loaded := paths.loaded()], 4, rng)
        scores.append(paths.density(0, loaded)[1] / 100)
    assert_mean_is(scores, score, precision=0.04)


DEATH = {"states": ["A", "D"], "initial": {"A": 1}, "recorded": ["D"], "transitions": [{"jump": "A -> D", "rate": 0.2}]}


@pytest.mark.parametrize(
    "tables",
    [
        {"nodes": pd.DataFrame({"node": [1, 2], "died": [3, None], "exit": [3, 5]}), "events": {"died": "D"}, "end": 9},
        {"observations": pd.DataFrame({"node": [1, 1, 2, 2], "time": [0, 3, 0, 5], "state": list("ADAA")})},
    ],
    ids=["on the day of the exit", "by a row of the results"],
)
def test_a_dated_death_has_the_chance_of_its_day(tables):
    model = app.declare(**DEATH)
    found = app.Exact().posterior(model, read(model, start=0, **tables)).log_likelihood
    assert found == pytest.approx(np.log(np.exp(-0.6) - np.exp(-0.8)) - 1.0, abs=1e-5)


@pytest.mark.parametrize(
    ("events", "data", "message"),
    [
        ({"a": "", "b": "R0"}, {"resolution": 0}, "row 2: node b has an event at time 0, as has .* data.resolution"),
        ({"a": "I2 R1", "b": ""}, {}, r"node a .* jumps to R at time 1 \(data.nodes, row 1\).* leave it in S"),
        ({"a": "I1 I1", "b": ""}, {}, "node a .* jumps to I at time 1"),
        ({"a": "I-1", "b": ""}, {}, "before its group starts at 0"),
    ],
)
def test_what_no_window_explains_is_refused(events, data, message):
    with pytest.raises(InputError, match=message):
        app.Exact().posterior(*line_list(SIR, "IR", 0, events, **data))


def test_exact_times_of_one_node_that_tie_are_an_instant_apart():
    model, study = line_list(SIR, "IR", 0, {"a": "I0 R0", "b": "I2 R2"}, swabs=None, resolution=0)
    assert app.Exact().posterior(model, study).log_likelihood == pytest.approx(2 * np.log(0.3 * 0.8) - 0.3 * 2)


def test_a_window_without_a_source_is_named():
    model = app.declare(**DEATH | {"transitions": [{"jump": "A -> D", "rate": 0.2, "end": 2}]})
    nodes = pd.DataFrame({"node": [1], "died": [3]})
    with pytest.raises(InputError, match=r"time 3: the recorded jump of node 1 \(data.nodes, row 1\) has rate 0"):
        exact_log_likelihood(model, read(model, nodes=nodes, events={"died": "D"}, start=0, end=9).train)


def test_a_simulation_dates_its_events_to_the_resolution_and_the_fit_finds_its_rate(tmp_path):
    data = {"events": {"died": "D"}, "start": 0, "end": 28, "resolution": 7}
    model = DEATH | {"transitions": [{"jump": "A -> D", "rate": "death"}], "parameters": {"death": 0.17}}
    quiet = {"report": False, "samples": 0}
    nodes = pd.DataFrame({"node": range(2000)})
    drawn = api.simulate(nodes=nodes, model=model, data=data, output=quiet, out=tmp_path / "drawn")
    assert set(drawn.table("nodes")["died"].dropna()) == {0, 7, 14, 21}
    fitted = api.fit(drawn.folder / "fit.yaml", output=quiet, out=tmp_path / "fit", wandb={"mode": "disabled"})
    assert fitted.parameters.estimate["death"] == pytest.approx(0.17, rel=SIGMAS * 0.024)
