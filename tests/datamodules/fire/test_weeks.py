import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from app.common.errors import InputError
from datamodules.fire.common import geo_library
from datamodules.fire.simulated import burn
from tests.helpers.fires import weeks_in

FIRE = np.ones((6, 3, 4, 5), np.uint8)


def load(folder, options=None, standardisation=None, **arrays):
    np.savez(folder / "weeks.npz", **{"fire": FIRE, **arrays})
    return weeks_in(folder / "weeks.npz", "weeks", 0, standardisation, **options or {})


def names(weeks):
    return {week.name for week in weeks}


def test_bands_are_standardised_on_train_weeks_alone_and_missing_values_flagged(tmp_path):
    bands = np.random.default_rng(0).normal(50, 7, (6, 3, 2, 4, 5))
    bands[5] += 1000
    bands[:, :, 1], bands[0, 0, 0, 0, 0] = np.nan, np.inf
    data = load(tmp_path, covariates=bands, split=["train"] * 5 + ["test"])
    train = np.stack([week.covariates for week in data.train])
    present = train[:, :, 0][train[:, :, 2] == 0]
    assert train.dtype == np.float32 and len(present) == 299 and train[0, 0, 0, 0, 0] == 0
    assert (present.mean(), present.std()) == pytest.approx((0, 1), abs=1e-5)
    assert (train[:, :, 1] == 0).all() and (train[:, :, 3] == 1).all()
    assert data.test[0].covariates[:, 0].min() > 100

    stored = json.loads(json.dumps(data.standardisation))
    again = load(tmp_path, standardisation=stored, fire=FIRE[5:], covariates=bands[5:])
    assert np.array_equal(again.test[0].covariates, data.test[0].covariates)
    assert load(tmp_path, None, {"mean": [], "deviation": []}, covariates=bands).test[0].covariates is None
    with pytest.raises(InputError, match="gives 0 covariate bands, and the model was fitted on 2"):
        load(tmp_path, standardisation=stored)


def test_splits(tmp_path):
    data = load(tmp_path, fire=np.ones((156, 2, 2, 2)))
    assert (len(data.train), len(data.test), len(names(data.train + data.test))) == (130, 26, 156)
    inner = load(tmp_path, {"validate": True}, fire=np.ones((156, 2, 2, 2)))
    assert inner.held_out and names(inner.train + inner.test) == names(data.train)
    sample = load(tmp_path, {"max_weeks": 4})
    assert len(names(sample.train + sample.test)) == 4

    start = ["2019-05-01"] * 4 + ["2020-05-01"] * 2
    assert names(load(tmp_path, {"split": "year"}, start=start).test) == {"week_4", "week_5"}
    assert len(load(tmp_path, {"split": "year", "test_years": [2019]}, start=start).test) == 4
    with pytest.raises(InputError, match=r"from \[2019, 2020\]"):
        load(tmp_path, {"split": "year", "test_years": [2021]}, start=start)

    # A chain of 22 km steps across the date line is one place.
    placed = load(tmp_path, latitude=[0] * 6, longitude=[179.7, 179.9, -179.9, -179.7, 10, 10.1])
    assert names(placed.test) == {"week_4", "week_5"}


def test_one_week_is_not_split_and_says_so(tmp_path):
    data = load(tmp_path, fire=FIRE[:1])
    assert data.train == data.test and len(data.train) == 1 and not data.held_out
    assert "No weeks are held out" in data.notes[-1]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"fire": FIRE[0]}, "week, day, row, column"),
        ({"fire": FIRE * 255}, r"fire\[0, 0, 0, 0\] is 255"),
        ({"fire": FIRE * np.nan}, "every cell"),
        ({"covariates": np.ones((6, 3, 1, 4, 4))}, "covariates is"),
        ({"split": ["val"] * 6}, r"split\[0\] is 'val'"),
        ({"start": ["May"] * 6}, "YYYY-MM-DD"),
        ({"start": ["2020-01-01"]}, "one value per week"),
        ({"name": ["a"] * 6}, "repeats 'a'"),
        ({"latitude": [1.0] * 6}, "longitude is missing"),
    ],
)
def test_bad_arrays_are_named(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, **arrays)


def test_a_missing_library_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r'pip install "\.\[geo\]"'):
        geo_library("rasterio")


def test_the_options_import_no_numerical_library():
    code = "import sys, app.config.fire; assert not {'numpy', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_simulated_fires_are_labelled_and_repeatable():
    options = {"crop": 16, "days": 4, "simulated_fires": 6}
    first, again, other = (weeks_in(None, "wildfirespreadts", seed, **options) for seed in (0, 0, 1))
    assert first.simulated and "SIMULATED" in first.notes[0] and "10.5281/zenodo.8006177" in first.notes[1]
    assert first.train[0].covariates.shape == (4, 4, 16, 16)
    assert np.array_equal(first.train[0].fire, again.train[0].fire)
    assert not np.array_equal(first.train[0].fire, other.train[0].fire)


def test_the_simulator_has_the_stated_rates():
    """Maximum likelihood on whole paths. Three checks at 4 standard errors: false alarms about 2 in 10,000."""
    random = np.random.default_rng(0)
    band = random.normal(size=(100, 100))
    lit, out = burn(0.5 * np.exp(0.7 * band), 0.6, random)
    burned, caught = np.isfinite(lit), np.isfinite(lit) & (lit > 0)
    windows = [
        np.lib.stride_tricks.sliding_window_view(np.pad(t, 1, constant_values=np.inf), (3, 3)) for t in (lit, out)
    ]
    begin, end = (np.nan_to_num(np.minimum(times, lit[:, :, None, None]), posinf=0) for times in windows)
    exposure = (end - begin).sum((2, 3))  # neighbour-days of fire beside each cell while it was unburned
    count = caught.sum()
    assert count > 5000
    effect = minimize_scalar(lambda b: count * np.log((exposure * np.exp(b * band)).sum()) - b * band[caught].sum()).x
    assert effect == pytest.approx(0.7, abs=4 / np.sqrt(count))
    assert count / (exposure * np.exp(0.7 * band)).sum() == pytest.approx(0.5, rel=4 / np.sqrt(count))
    assert (out[burned] - lit[burned]).mean() == pytest.approx(1 / 0.6, rel=4 / np.sqrt(count))


def test_real_weeks(shared_data):
    data = weeks_in(shared_data / "fire" / "weeks.npz", "weeks")
    assert (len(data.train), len(data.test), data.simulated) == (120, 34, False)
    assert data.train[0].fire.dtype == np.int8 and data.train[0].transform == (375, 0, -12000, 0, -375, 12000)
