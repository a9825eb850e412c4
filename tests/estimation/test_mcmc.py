"""The posterior of the parameters, against quadrature and closed forms."""

from copy import deepcopy
from itertools import groupby, pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.linalg import expm

import app
from app import api
from app.common.errors import InputError
from app.estimation.mcmc.draws import Draws, DrawState, draws_of
from app.estimation.mcmc.moves import Independent, RandomWalk
from app.estimation.mcmc.priors import PriorDensity, Priors
from app.estimation.mcmc.sampling import PosteriorSampler
from app.estimation.mcmc.target import ChainPaths, Position, Target, divide
from app.inference.exact.solver import ExactLikelihood
from app.model.weights import get_point, gradient, set_point
from tests.helpers import rich_study
from tests.helpers.dated_tables import rich
from tests.helpers.models import SIGMAS, assert_mean_is

pytestmark = pytest.mark.filterwarnings("ignore:edges. no edge")
BARE = {"output": {"report": False, "samples": 0, "likelihood_error": False}, "wandb": {"mode": "disabled"}}


def test_the_density_of_paths_and_its_gradient_are_those_worked_out_from_the_tables(tmp_path):
    model, study = rich_study.load(rich_study.write(tmp_path))
    first, jumps = [0, 1, 2], [(0.3, 0, 1), (0.5, 2, 0), (0.55, 1, 2), (0.9, 0, 2), (0.95, 2, 2), (1.05, 1, 0)]
    jumps += [(1.1, 2, 0), (1.2, 1, 1), (1.45, 2, 1)]

    def by_hand():
        values, states = model.values(), list(first)
        answers, total = rich_study.Answers(lambda rates, width: np.eye(27), values=values), np.log(0.5 * 0.3 * 0.2)
        total += np.log(answers.potentials[0, np.dot(states, [9, 3, 1])])
        for before, time in pairwise(sorted([*answers.times, *(jump[0] for jump in jumps)])):
            rates = rich_study.rates_at((before + time) / 2, values)[joint := np.dot(states, [9, 3, 1])]
            total += np.log(answers.potentials[answers.times == time, joint]).sum() - rates.sum() * (time - before)
            for _, node, state in (jump for jump in jumps if jump[0] == time):
                total, states[node] = total + np.log(rates[node, state]), state
        return total

    paths, (times, nodes, states) = ChainPaths(model, study.train, 1), np.transpose(sorted(jumps, key=lambda j: j[1]))
    paths.chains[0][0].place(first, np.bincount(nodes.astype(int)), times, states)
    point, direction = get_point(model) + 0.03, np.random.default_rng(0).normal(size=len(model.names))
    heights = []
    for nudge in (-1e-6, 1e-6, 0):
        set_point(model, point + nudge * direction)
        heights.append(by_hand())
    value, score = paths.density(0, paths.loaded())
    assert np.isfinite(value) and value == pytest.approx(heights[2], abs=1e-6)
    assert score @ direction == pytest.approx((heights[1] - heights[0]) / 2e-6, rel=1e-5)


def test_the_mean_score_of_paths_is_the_likelihoods_with_recorded_jumps_stages_and_changing_covariates():
    model, study = rich()
    paths, rng, scores = ChainPaths(model, study.train * 200, 1), np.random.default_rng(0), []
    paths.begin(rng)
    for _ in range(30):
        paths.refresh([loaded := paths.loaded()], 4, rng)
        scores.append(paths.density(0, loaded)[1] / 200)
    assert_mean_is(scores, gradient(ExactLikelihood(model, study.train)().sum(), model), precision=0.03)


def pairs_posterior(lone):
    """SIS in pairs and in lone nodes, all seen at times 0 and 1. Returns the study, and moments by quadrature."""
    priors = {"spread": (0.01, 3.0), "recovery": (0.2, 2.0)}
    model = app.declare(
        states=["S", "I"],
        initial="observed",
        transitions=[
            {"jump": "S -> I", "rate": 0.1},
            {"jump": "S -> I", "rate": "spread", "contact": "I"},
            {"jump": "I -> S", "rate": "recovery"},
        ],
        parameters={"spread": 1.0, "recovery": 0.2},
        priors={name: {"interval": list(ends)} for name, ends in priors.items()},
    )
    pairs = [(1, 1)] * 5 + [(1, 3), (1, 3), (1, 0), (3, 3), (3, 1)]
    rows = [(at, "ab"[n], t, "SI"[pair[t] >> n & 1]) for at, pair in enumerate(pairs) for n in (0, 1) for t in (0, 1)]
    rows += [(0, f"lone{at}", t, "SI"[not t or at % 2]) for at in range(lone) for t in (0, 1)]
    frame = pd.DataFrame(rows, columns=["series", "node", "time", "state"])
    edges = pd.DataFrame({"series": range(len(pairs)), "source": "a", "target": "b"})
    grid = np.stack(np.meshgrid(np.linspace(-8, 4, 37), np.linspace(-3, 2, 41)), axis=-1).reshape(-1, 2)
    logs = np.zeros(len(grid))
    for at, (b, r) in enumerate(np.exp(grid)):
        rates = np.array([[0, 0.1, 0.1, 0], [r, 0, 0, 0.1 + b], [r, 0, 0, 0.1 + b], [0, r, r, 0]])
        cleared = r / (r + 0.1) * -np.expm1(-r - 0.1)
        logs[at] = np.log(expm(rates - np.diag(rates.sum(1)))[*np.transpose(pairs)]).sum()
        logs[at] += lone / 2 * np.log(cleared * (1 - cleared))
    ends = np.log(list(priors.values()))
    weights = special.softmax(logs + stats.norm.logpdf(grid, ends.mean(1), np.ptp(ends, axis=1) / 3.92).sum(1))
    mean = weights @ grid
    return model, app.Study.from_frames(frame, edges, model=model), mean, np.sqrt(weights @ (grid - mean) ** 2)


@pytest.mark.parametrize("method", [app.Exact(), app.SMC(app.Guide())], ids=["exact", "sampled"])
def test_draws_follow_the_posterior_by_quadrature(method):
    model, study, mean, deviation = pairs_posterior(lone=4)
    draws = app.sample_posterior(model, study, method, draws=60)
    logs, effective = np.log(draws.values).reshape(-1, 2), draws.summary["ess_bulk"].to_numpy()
    assert (effective >= 60).all() and model.values()["spread"] == 1
    assert (np.abs(logs.mean(0) - mean) < SIGMAS * deviation / np.sqrt(effective)).all()
    assert (np.abs(np.log(logs.std(0) / deviation)) < SIGMAS / np.sqrt(60)).all()


def test_a_chain_neither_misses_a_plateau_nor_sticks_on_it():
    """Two rates that the visits hardly resolve may both be huge. The proposals are fitted to the bulk alone."""

    def log_density(logs):
        up, down = np.exp(logs)
        mixed = -np.expm1(-up - down) / (up + down)
        chances = [1 - up * mixed, up * mixed, down * mixed, 1 - down * mixed]
        return np.tensordot([33, 17, 20, 30], np.log(chances), 1) - (logs**2).sum(0) / (2 * 3.5**2)

    grid = np.array(np.meshgrid(*[np.linspace(-4, 12, 321)] * 2))
    plateau = special.softmax(log_density(grid))[grid[0] > 1].sum()
    target = SimpleNamespace(paths=None, at=lambda at, *_, **__: Position(at, log_density(at.clip(-9, 30)), at, at))
    root, rng = np.linalg.cholesky([[0.12, 0.07], [0.07, 0.12]]), np.random.default_rng(0)
    bulk, walk = Independent(np.array([-0.5, -0.35]), root), RandomWalk.where_weak(root, np.full(2, 3.5))
    here, drawn = target.at(bulk.centre), []
    for _ in range(8000):
        here = walk.move(target, bulk.move(target, here, 0, rng)[0], 0, rng)
        drawn.append(here.point[0])
    assert plateau > 0.05
    assert_mean_is((np.reshape(drawn, (20, -1)) > 1).mean(1), plateau, precision=0.03)
    assert max(len(list(stay)) for _, stay in groupby(drawn)) < 40


def test_sampled_chains_go_on_from_a_stored_state_bit_for_bit():
    model, study = rich()
    method, again = app.SMC(app.Guide()), deepcopy(model)
    unbroken = PosteriorSampler(model, method, study.train)
    unbroken.round(0)
    unbroken.state.due = 3
    resumed = PosteriorSampler(again, method, study.train, stored=unbroken.state.stored())
    for each in (unbroken, resumed):
        each.round(1)
    np.testing.assert_array_equal(unbroken.state.values, resumed.state.values)


def test_groups_that_make_up_most_of_a_study_add_their_exact_likelihood_to_the_paths_of_the_others():
    model, study, _, _ = pairs_posterior(lone=60)
    exact, sampled = divide(model, app.SMC(app.Guide()), study.train)
    assert (len(exact), len(sampled)) == (60, 10)
    both, alone = (Target(model, Priors.of(model), own, sampled, 1) for own in (exact, []))
    both.paths.begin(np.random.default_rng(0))
    alone.paths.restore(both.paths.state())

    def by_hand(log_recovery):
        cleared = -np.expm1(-np.exp(log_recovery) - 0.1) / (1 + 0.1 / np.exp(log_recovery))
        return 30 * np.log(cleared * (1 - cleared))

    whole, part = (each.again(each.at(np.array([-1.0, -0.5]), 0), 0) for each in (both, alone))
    assert whole.value - part.value == pytest.approx(by_hand(-0.5))
    assert whole.score - part.score == pytest.approx([0, (by_hand(-0.499) - by_hand(-0.501)) / 0.002], abs=1e-4)


def test_probabilities_that_share_a_distribution_keep_their_logit_normal_priors():
    priors = {"a": (0.05, 0.4), "b": (0.1, 0.3), "rate": (0.5, 3.0)}
    model = app.declare(
        states=["A", "B", "C"],
        initial={"A": "rest", "B": "a", "C": "b"},
        transitions=[{"jump": "A -> B", "rate": "rate"}],
        emissions={"test": {"A": {0: 1}, "B": {0: "rest", 1: "b", 2: 0.3}, "C": {1: 1}}},
        parameters={"a": 0.2, "b": 0.2, "rate": 1.0},
        priors={name: {"interval": list(ends)} for name, ends in priors.items()},
    )
    density, differences = PriorDensity(Priors.of(model), model.named), []

    def scaled(values):
        return np.append(special.logit(values[:2]), np.log(values[2]))

    def at(point):
        set_point(model, point)
        return scaled(list(model.values().values()))

    lower, upper = map(scaled, np.transpose(list(priors.values())))
    for point in np.random.default_rng(0).normal(size=(8, 3)):
        jacobian = np.array([at(point + shift) - at(point - shift) for shift in 1e-6 * np.eye(3)]) / 2e-6
        wanted = stats.norm.logpdf(at(point), (lower + upper) / 2, (upper - lower) / 3.919928).sum()
        differences.append(density()[0] - wanted - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(differences) < 1e-4


def decay(out, command=api.fit, **settings):
    """Three of six nodes decay by time 1. The others are followed on, with no results, until time 6."""
    rows = [(node, time, "AB"[time and node % 2]) for node in range(6) for time in (0, 1)]
    model = {"states": ["A", "B"], "initial": "observed", "transitions": [{"jump": "A -> B", "rate": "rate"}]}
    model["priors"] = {"rate": {"interval": [0.05, 5]}}
    observations = pd.DataFrame(rows, columns=["node", "time", "state"])
    settings = BARE | {"output": BARE["output"] | {"every": 6}, "inference": {"effort": 0.1}} | settings
    return command(observations=observations, model=model, data={"end": 6}, out=out, **settings)


def test_a_run_writes_its_draws_resumes_exactly_and_forecasts_with_them(tmp_path):
    whole = decay(tmp_path / "whole", training={"draws": 40}, output={"every": 6, "samples": 0})
    draws = whole.table("draws")
    assert list(draws) == ["chain", "draw", "rate"] and draws["chain"].nunique() == 4
    assert list(whole.parameters.loc["rate"]) == pytest.approx(list(draws["rate"].quantile([0.5, 0.025, 0.975])))
    assert "credible" in (whole.folder / "report.html").read_text("utf-8") and "aic" not in whole.metrics
    survival, at_median = np.exp(-5 * draws["rate"]).mean(), np.exp(-5 * draws["rate"].median())
    assert survival > 1.5 * at_median
    for run in (whole, decay(tmp_path / "infer", api.infer, checkpoint=whole.checkpoint)):
        assert run.marginals.query("node == '0' and time == 6")["A"].item() == pytest.approx(survival, rel=0.15)

    assert "warm-up" in decay(tmp_path / "cut", training={"draws": 40, "rounds": 3}).warnings[0]
    resumed = decay(tmp_path / "cut", training={"draws": 40, "rounds": None}, resume=True)
    pd.testing.assert_frame_equal(resumed.table("draws"), draws, rtol=0, atol=0)
    longer = decay(tmp_path / "cut", training={"draws": int(whole.metrics["effective_draws"]) + 20}, resume=True)
    assert longer.metrics["effective_draws"] > whole.metrics["effective_draws"] + 19


def test_warnings_name_chains_that_disagree_and_priors_that_decide():
    rng, (yes, no) = np.random.default_rng(0), np.array([[True] * 3, [False] * 3])
    priors = Priors(["a", "b", "c"], np.array([[-5.0] * 3, [5.0] * 3]), np.array([True, False, False]), yes, no)
    state = DrawState(priors.names, priors.intervals, warming=False, steps=500, ended="budget")
    state.values = rng.normal(size=(4, 500, 3))
    assert draws_of(state, priors).warnings == []
    state.values = state.values * [1, 2, 1] + [6, 0, 0] + np.array([0, 0, 0, 2])[:, None, None] * [0, 0, 1]
    apart, outside, wide = draws_of(state, priors).warnings[:3]
    assert "for c, and should be under 1.01" in apart and "median of a" in outside and "little about b" in wide
    assert Draws(["a"], np.ones((4, 500, 1))).summary["ess_bulk"].item() == 0


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"bet": {"interval": [1, 2]}}, "no such parameter.*beta"),
        ({"beta": [1, 2]}, "must be a 95% interval"),
        ({"beta": {"interval": [1, "gamma"]}}, "must be a 95% interval"),
        ({"beta": {"interval": [0, 2]}}, "above 0"),
        ({"beta": {"interval": [2, 1]}}, "lower end first"),
        ({"start": {"interval": ["10%", 1]}}, "between 0 and 1"),
    ],
)
def test_bad_priors_are_named(priors, message):
    with pytest.raises(InputError, match=message):
        app.declare("sirs", initial={"S": "rest", "I": "start"}, parameters={"start": 0.1}, priors=priors)


def test_methods_on_a_time_grid_are_refused(tmp_path):
    with pytest.raises(InputError, match="priors need the exact likelihood"):
        decay(tmp_path, inference={"method": "mean-field"})
