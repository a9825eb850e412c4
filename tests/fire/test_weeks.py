"""Daily masks as the passes and hot spots of a fire."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from app.config.fire import FireModelOptions
from app.fire.training import FireModel
from app.fire.weeks import WeekSampler
from datamodules.fire.week import FireWeek
from tests.helpers.fires import random_week, shaken


def test_each_footprint_is_one_hot_spot_and_what_was_not_seen_is_hidden():
    masks = np.zeros((3, 6, 6), np.int8)
    masks[0, 1:3, 1:4], masks[0, 5, 5], masks[1], masks[2, 0], masks[2, 3:5, 3:5] = 1, 1, -1, -1, 1
    fire = FireWeek("a", masks).as_fire(False, "past")
    assert sorted(fire.spots_on(0).place.tolist()) == [[3, 3], [3, 4], [6.5, 6.5]] and not fire.observed(1)
    assert np.array_equal(fire.touched(2)[1:-1, 1:-1], masks[2] == 1) and fire.hidden.sum(1).tolist() == [0, 6]
    exact = FireWeek("a", masks).as_fire(True, "past")
    assert np.array_equal(exact.counts(exact.spots_on(0))[1:-1, 1:-1], masks[0])


def forecast(week, task, regime="past"):
    torch.manual_seed(0)
    model = FireModel({"band0": [0, 1], "band1": [0, 1]}, FireModelOptions())
    shaken(model.network)
    return WeekSampler(True, regime, 0.01).solve([task], None, model, [week], torch.Generator().manual_seed(0))[task]


def changed(week, days, results=True):
    other, fire, bands = random_week(1), week.fire.copy(), week.covariates.copy()
    fire[days], bands[days] = other.fire[days], 3 * other.covariates[days]
    return replace(week, fire=fire if results else week.fire, covariates=bands)


@pytest.mark.parametrize(
    ("task", "hidden", "scored"),
    [("prediction", [1, 2, 3], [1, 2, 3]), ("next_day", [2, 3], [1, 2]), ("gap", [2], [2])],
)
def test_hidden_days_cannot_change_a_forecast(task, hidden, scored):
    week = random_week()
    usual = forecast(week, task)[scored]
    assert np.isfinite(usual).all() and (forecast(changed(week, hidden), task)[scored] == usual).all()
    assert (forecast(changed(week, [hidden[0] - 1]), task)[scored] != usual).any()


@pytest.mark.parametrize(("regime", "read_on"), [("past", []), ("rolling", [3]), ("week", [2])])
def test_which_fire_day_reads_the_covariates_of_a_hidden_day(regime, read_on):
    usual, other = (
        week.as_fire(True, regime, [0]).covariates[0] for week in (random_week(), changed(random_week(), [2]))
    )
    assert np.flatnonzero((usual != other).any((1, 2))).tolist() == read_on
