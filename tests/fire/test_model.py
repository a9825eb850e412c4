"""The model of whole fires, against a simulation in small steps that shares no code with its kernels."""

from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from app.fire import kernels, swept
from app.fire.baselines import fit_logistic
from app.fire.chain import TIGHT, FireChain
from app.fire.effects import (
    CALM,
    STEPS,
    Effects,
    direction_rates,
    draw_effects,
    flaming_law,
    update_daily,
    update_detection,
)
from app.fire.fire import Fire, Passes, Spots, share_of_footprint
from app.fire.initialiser import initialisers
from app.fire.learning import _autoregression, _beta_law
from app.fire.model import SpreadModel, footprints
from app.fire.parameters import USUAL_STAY, FireParameters
from app.fire.simulation import draw_on
from tests.helpers.fires import BUNDLED, LAW

END = 1.5
SEEDS = 0.3  # a rate, until the first hot spot
PARAMETERS = FireParameters(spark=0.1, embers=(0.5, 1.0), creep=0.2, brightness=(0.8, 0.5, 0.1, 0.2), clutter=0.03)
EFFECTS = Effects(
    np.array([[0.6, 0.8, -0.5], [0.6, 0.8, -0.5]]),
    np.array([[1.5, 0.4, 1.0, 2.0], [0.5, 1, 1, 1]]),
    np.array([0.3, 0.4]),
    np.array([1.2, 0.8, 1.0]),
    np.array([1.0, 0.7]),
    np.array([0.4]),
    np.array([1.5, 1.25, 1.0, 2.0]),
)
FIRE = Fire(
    "tiny",
    (4, 5),
    0.0,
    Passes(np.array([0.5, 1.125]), np.ones(2), np.zeros(2, int)),
    Spots(np.array([0, 1]), np.array([[1.4, 1.6], [2.5, 3.2]]), np.ones((2, 2))),
    0,
    0,
    burnable=np.linspace(0.5, 1, 20).reshape(4, 5),
    fuel=np.random.default_rng(0).lognormal(0, 1, (2, 20, 8)).astype(np.float32),
    hidden=np.arange(20) == [[8], [7]],
)


def overlap(first, second):
    return (first & second).sum() / (first | second).sum()


def summary(times):
    """For each inner cell: whether it has ignited by two times, and whether it flames, or is out, at the end."""
    inner = times.reshape(-1, 4, 5, 3)[:, 1:-1, 1:-1].reshape(-1, 6, 3)
    flags = [
        inner[..., 0] < 0.4,
        inner[..., 0] < END,
        (inner[..., 0] < END) & (inner[..., 1] > END),
        inner[..., 2] < END,
    ]
    return np.concatenate(flags, axis=1).astype(float)


@cache
def stepped(seeds):
    """Draws from the prior in steps of 1/320 day, and each one's likelihood of the hot spots."""
    random, count, width = np.random.default_rng(0), 30_000, 1 / 320
    cells = [(row, column) for row in (1, 2) for column in (1, 2, 3)]
    flat, links = [5 * row + column for row, column in cells], np.zeros((2, 6, 6))
    ground = FIRE.burnable.ravel()[flat]
    for source, target in np.ndindex(6, 6):
        step = np.subtract(cells[target], cells[source])
        if np.abs(step).max() == 1:
            wind = np.exp(STEPS / np.hypot(*STEPS.T)[:, None] @ (0.8, -0.5))
            turned = np.exp(step @ (0.8, -0.5) / np.hypot(*step)) / wind.mean()
            fuel = FIRE.fuel[:, flat[target], STEPS.tolist().index(step.tolist())] * ground[target]
            links[:, source, target] = np.exp(0.6) * fuel * turned / (step @ step)
    apart = np.square(np.subtract(cells, (1, 1))).sum(1)  # from the first day's hot spot
    near, far = (np.sqrt(stats.norm.pdf(apart**0.5, 0, blur) * stats.norm.pdf(0, 0, blur)) for blur in (2, 6))
    sparks = 1.25 * ground * np.array([0.1 + 0 * near, 0.1 + 0.5 * near + far])
    lit, flames, smoulders = (
        np.full((count, 6), np.inf),
        random.gamma(3, 0.1, (count, 6)),
        random.exponential(0.4, (count, 6)),
    )
    dose = random.exponential(size=lit.shape)
    for time in np.arange(width / 2, END, width):
        heat = np.where(time < lit + flames, 1.0 * (lit < time), 0.3 * (time < lit + flames + smoulders))
        spread = EFFECTS.gusts.ravel()[int(4 * time)] * heat @ links[int(time)]
        dose -= width * (seeds * (time < 0.5) + sparks[int(time)] + spread)
        lit[(dose < 0) & (lit == np.inf)] = time
    times, weight = np.full((count, 20, 3), np.inf), np.ones(count)
    times[:, flat] = np.stack([lit, lit + flames, lit + flames + smoulders], axis=-1)
    spot, cell, share = footprints(FIRE)
    for number, (time, clear, intensity) in enumerate(
        [(0.5, 1.2, [0, 0.5, 0.4, 0]), (1.125, 0.8 * 0.7, [0, 0.8, 0.2, 0])]
    ):
        bright = np.take(intensity, (times <= time).sum(2))
        weight *= np.exp(-clear * bright @ ~FIRE.hidden[number])
        weight *= bright[:, cell[spot == number]] @ share[spot == number] + 0.03
    return summary(times), weight / weight.sum()


@pytest.mark.parametrize("legs", [[0, END], [0, 0.3, 1.05, END]])
def test_simulation_follows_the_rates_however_time_is_cut(legs):
    model, random, draws = SpreadModel(FIRE, PARAMETERS), np.random.default_rng(1), np.full((8000, 20, 3), np.inf)
    for start, end in pairwise(legs):
        spread = model.spread(EFFECTS, end)
        for times in draws:
            kernels.simulate(spread, times, float(start), random)
    # Four standard errors are at most 0.025, so 24 comparisons raise a false alarm once in 600 seeds.
    assert summary(draws).mean(0) == pytest.approx(stepped(0)[0].mean(0), abs=0.025)


def test_sweeps_draw_from_the_posterior():
    model, random, times = SpreadModel(FIRE, PARAMETERS), np.random.default_rng(2), np.full((20, 3), np.inf)
    spread, observation, draws = model.spread(EFFECTS, END)._replace(seeds=SEEDS), model.observation(EFFECTS), []
    for _ in range(15_000):
        kernels.sweep(spread, observation, times, np.flatnonzero(model.home), 6, random)
        draws.append(times.copy())
    flags, weight = stepped(SEEDS)
    assert np.abs(weight @ flags - flags.mean(0)).max() > 0.15  # the hot spots matter
    assert summary(np.array(draws)).mean(0) == pytest.approx(weight @ flags, abs=0.03)  # about four standard errors


def gain_of_a_fitted_run(seed):
    """A fire runs east across the grid, and one pass sees only what still flames. Closing gaps misses the rest."""
    random, given = (
        np.random.default_rng(seed),
        FireParameters(spread=(9.0, 0.5, 0.4, 0.3, 0.2), wind_sd=1.0, spark=0.0),
    )
    passes, nothing = Passes(np.array([0.875]), np.ones(1), np.zeros(1, int)), FIRE.spots[:0]
    model = SpreadModel(Fire("run", (40, 40), 0.0, passes, nothing, 0, 0), given)
    effects = replace(
        EFFECTS, traits=np.ones(4), daily=np.array([[2.2, 0, 1.0]]), gusts=np.ones((1, 4)), stays=np.array([0.1, 1.0])
    )
    truth = np.full((1600, 3), np.inf)
    truth[20 * 40 + 10] = 0.35, 0.5, 1
    kernels.simulate(model.spread(effects, 0.875), truth, 0.35, random)
    flames = random.choice(np.flatnonzero((truth[:, 0] < np.inf) & (truth[:, 1] > 0.875)), 80)
    spots = Spots(np.zeros(80, int), np.column_stack(np.divmod(flames, 40)) + 0.5, np.ones((80, 2)))
    fire, burned, found = replace(model.fire, spots=spots), truth[:, 0] < np.inf, []
    chain = FireChain(fire, given, random)
    plain = overlap(chain.times[:, 0] < np.inf, burned)
    for initialiser in initialisers(chain.model, 4, random):
        chain.initialise(initialiser, TIGHT)
        found.append(chain.times[:, 0] < np.inf)
    return overlap(np.mean(found, 0) >= 0.5, burned) - plain


def test_a_fitted_run_finds_the_ground_behind_a_front_that_was_seen_once():
    assert np.mean([gain_of_a_fitted_run(seed) for seed in range(4)]) > 0.25


def test_no_run_is_fitted_to_a_shape_that_one_front_cannot_make():
    steps, passes = np.linspace(5, 35, 100), Passes(np.array([0.875]), np.ones(1), np.zeros(1, int))
    cross = np.column_stack([np.tile(steps, 2), np.append(steps, steps[::-1])])
    fire = Fire("cross", (40, 40), 0.0, passes, Spots(np.zeros(200, int), cross, np.ones((200, 2))), 0, 0)
    assert initialisers(SpreadModel(fire, LAW), 4, np.random.default_rng(8)) == []


def test_tallies_are_those_of_the_rates():
    """Over the prior, ignitions match their compensators."""
    model, random, totals = SpreadModel(FIRE, PARAMETERS), np.random.default_rng(3), np.zeros(6)
    spread, observation = model.spread(EFFECTS, END)._replace(seeds=0.0), model.observation(EFFECTS)
    for _ in range(3000):
        times = np.full((20, 3), np.inf)
        kernels.simulate(spread, times, 0.0, random)
        pressure = kernels.sweep(spread, observation, times, np.empty(0, int), 0, random)
        caused, risk, sparked, due, links = kernels.spread_statistics(
            spread, times, pressure, np.empty((999, 5)), random
        )
        by_link = links[:, 4] @ spread.clock[*links[:, [0, 2]].T.astype(int), 1]
        totals += (
            caused.sum(),
            links[:, 3].sum(),
            (risk @ (1, 0.3) * spread.clock[..., 1]).sum(),
            by_link,
            sparked.sum(),
            due,
        )
        in_flames = (times[:, 0] <= [[0.5], [1.125]]) & (times[:, 1] > [[0.5], [1.125]])
        assert np.array_equal(model.in_view(times)[:, 0], (in_flames & ~FIRE.hidden).sum(1))
    assert totals[[0, 2]] == pytest.approx(totals[[1, 3]])
    assert (np.abs(totals[[0, 4]] - totals[[2, 5]]) < 4 * np.sqrt(totals[[2, 5]])).all()


def test_a_chain_keeps_the_prior_of_a_fires_traits_and_surges_when_its_data_are_drawn_anew():
    """Draws of a whole fire and a step of the chain, in turn, leave the joint law as it is (Geweke 2004)."""
    given = replace(PARAMETERS, spark=0.3, embers=(1e-9, 1e-9), surge_shape=(3, 3), gust_shape=2.0, missed=0.1)
    random, blank, found = np.random.default_rng(9), replace(FIRE, spots=FIRE.spots[:0], hidden=None, exact=False), []
    blank = replace(blank, shape=(8, 8), burnable=1.0, fuel=None)
    model = SpreadModel(blank, given)
    for _ in range(600):
        effects = draw_effects(given, model.typical_spread(1.2), 2, random)
        chain = FireChain(draw_on(blank, given, times := model.unburned(), effects, (0, 1.126), random), given, random)
        chain.model.spread = partial(chain.model.spread, seeds=(0, 0))
        chain.times, chain.effects, before = times, effects, [*np.log(effects.traits), np.log(effects.gusts).mean()]
        for _ in range(3):
            chain.step()
        found.append(np.array([*np.log(effects.traits), np.log(effects.gusts).mean()]) - before)
    assert (np.abs(np.mean(found, 0)) < 4 * stats.sem(found)).all() and (np.std(found, 0) > 0.1).all()


def test_hidden_effects_keep_their_prior_when_the_data_are_drawn_from_them():
    """Geweke's test: drawing the data and updating the effects in turn leaves the prior as it is."""
    random, hours, risk = np.random.default_rng(4), np.array([1.5, 0.5]), np.full((2, 2, 8), 0.1)
    law = np.full((2, 3), 0.2), np.array([0.5, 0.8, 0.8]), np.array([0.7, 0.2, 0.2]), np.tile(hours, (2, 1)), 0.8
    daily, gusts, sky, view, draws = np.zeros((2, 3)), np.ones((2, 2)), np.ones(1), np.ones(2), []
    for _ in range(12_000):
        caused = random.poisson(risk * gusts[..., None] * direction_rates(daily)[:, None]).astype(float)
        update_daily(daily, gusts, caused, risk, law, random)
        update_detection(
            sky, view, np.zeros(2, int), random.poisson(2 * sky * view), np.full(2, 2.0), (3.0, 2.0, 0.3), random
        )
        draws.append([*daily[:, 0], daily[0, 1], *(gusts[0] - CALM), sky[0], view[0], view[0] == 0])
    draws = np.array(draws)
    assert draws.mean(0) == pytest.approx([0.2, 0.2, 0.2, 1.5, 0.5, 1, 0.7, 0.3], rel=0.08, abs=0.05)
    assert draws[:, [0, 2, 5]].std(0) == pytest.approx([0.5, 0.8, 3**-0.5], rel=0.08)
    assert np.corrcoef(draws[:, :2].T)[0, 1] == pytest.approx(0.7, abs=0.05)


def test_the_law_of_the_stay_given_the_spread_is_that_of_the_joint_normal():
    given, typical, daily = (
        FireParameters(stays=(0.4, 1.0)),
        np.array([0.5, 0.1, 0.0]),
        np.arange(9.0).reshape(3, 3) / 7,
    )
    covariance = given.spread_sd**2 * given.spread_memory ** np.abs(np.subtract.outer(range(3), range(3)))
    stays = np.linspace(-5, 4, 2001)
    means = typical + given.tempo * (stays[:, None] - np.log(USUAL_STAY))
    weight = stats.multivariate_normal(cov=covariance).pdf(daily[:, 0] - means) * stats.norm(np.log(0.4), 0.5).pdf(
        stays
    )
    mean = np.average(stays, weights=weight)
    expected = np.exp(mean), np.sqrt(np.average((stays - mean) ** 2, weights=weight))
    assert flaming_law(given, typical, daily) == pytest.approx(expected)


def test_the_regressions_recover_their_slopes():
    random = np.random.default_rng(5)
    inputs = random.normal(size=(2000, 6, 1))
    errors = random.multivariate_normal(np.zeros(6), 0.49 * 0.6 ** np.abs(np.subtract.outer(range(6), range(6))), 2000)
    slopes, deviation, memory = _autoregression(np.dstack([inputs, 2 * inputs[..., 0] + errors]), [0.0], 1.0)
    assert (slopes[0], deviation, memory) == pytest.approx((2, 0.7, 0.6), abs=0.03)
    table = inputs.reshape(-1, 2)
    assert fit_logistic(table, stats.logistic.cdf(table @ (3, -1)), np.ones(6000), 1e-9) == pytest.approx([3, -1])


def test_the_law_of_missed_passes_is_recovered():
    random = np.random.default_rng(6)
    missed = random.binomial(20, random.beta(1.5, 5, 4000))
    assert _beta_law(np.column_stack([missed, 20 - missed])) == pytest.approx([1.5, 5], rel=0.12)  # four errors


def test_a_footprint_is_shared_out_whole_and_a_larger_one_further():
    offsets = np.arange(-6, 7) + 0.3
    assert [share_of_footprint(offsets, size).sum() for size in (1.0, 2.7)] == pytest.approx([1, 1])
    one = replace(FIRE, shape=(11, 11), spots=Spots(np.zeros(1, int), np.full((1, 2), 5.5), np.array([[1.0, 5.0]])))
    rows, columns = np.divmod(footprints(one)[1], 11)
    assert (np.ptp(rows), np.ptp(columns)) == (2, 6)


def test_swept_ground_is_what_the_ignited_cells_enclose_and_no_stray_spark_counts():
    rows, columns = np.indices((40, 40))
    radius = np.hypot(rows - 20, columns - 20)
    ignition = np.where((radius > 5) & (radius < 7), 1 + (columns > 20), np.inf)
    fire = replace(
        FIRE, shape=(40, 40), burnable=1.0, spots=replace(FIRE.spots, place=np.array([[20.5, 14.5], [14.5, 20.5]]))
    )
    ring, ignition[3, 3] = ignition.copy(), 0.5
    fire = replace(fire, passes=replace(fire.passes, time=np.array([1.0, 3.0])))
    inner, outer = swept.zones(radius < 7, [(0, -2), (8, 3)])
    assert (radius[inner].max(), radius[~outer].min()) == pytest.approx((5, 10), abs=0.4)
    slopes = [0.5, 0.5, 1, 1, 0.5, 0.5, 0.5, 2, 0.3, 0.2, 0.2, 0.4, 0.1, 0.1, 0.3, 0.2, -1, -2, -5]
    draws = np.array([swept.arrival(fire, ignition, slopes, share) for share in np.arange(0.005, 1, 0.01)])
    assert np.array_equal(draws.min(0)[ring < np.inf], ring[ring < np.inf]) and (draws[:, 3, 3] == np.inf).all()
    assert draws[0, 20, [17, 23]].tolist() == [1, 2]
    found = swept.inputs(fire, ring < np.inf, fire.counts(fire.spots) > 0)
    expected = stats.logistic.cdf(found @ slopes) * found[..., : swept.ZONES].any(2)
    assert (draws < np.inf).mean(0) == pytest.approx(expected, abs=0.006)
    filled = swept.fit_swept([swept.examples(fire, [ignition], radius < 7)])
    assert np.array_equal(swept.arrival(fire, ring, filled, 0.5) < np.inf, radius < 7)


def test_ground_that_ignites_in_a_forecast_is_reached_then_and_changes_no_earlier_day():
    rows, columns = np.indices((40, 40))
    ignition = np.where(abs(rows - 20) < 6, columns / 20, np.inf)
    seen = np.argwhere(ignition < 1)[::2] + 0.5
    fire = replace(FIRE, shape=(40, 40), burnable=1.0, spots=Spots(np.ones(len(seen), int), seen, np.ones_like(seen)))
    whole, known = (
        swept.arrival(fire, each, BUNDLED.swept.tolist(), 0.5)
        for each in (ignition, np.where(ignition < 1.125, ignition, np.inf))
    )
    assert np.array_equal(whole < 1.125, known < np.inf) and whole[17:24, 26:36] == pytest.approx(
        ignition[17:24, 26:36]
    )
