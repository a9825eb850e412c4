"""From rasters and tables of winds to the fuel, and the loss that trains the network."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from app.common.errors import InputError
from app.config.data import DataOptions
from app.config.fire import FireDataOptions, FireModelOptions
from app.fire.chain import FireChain, add_swept, draw_ignitions
from app.fire.effects import HEADINGS, draw_effects
from app.fire.fire import Fire, Passes, Spots
from app.fire.model import SpreadModel
from app.fire.network import FuelNetwork
from app.fire.parameters import FireParameters
from app.fire.simulation import draw_on
from app.fire.wake import FuelLoss
from datamodules.fire.covariates import Covariates
from tests.helpers.fires import BUNDLED, LAW, TINY_UTAE, front, geotiff, only_fire, saved, shaken

rasterio, pyproj = pytest.importorskip("rasterio"), pytest.importorskip("pyproj")
WINDS = pd.DataFrame(
    {"date": ["2024-07-01", "2024-07-02", "2024-07-13"], "speed": [4.5, 2, 0], "direction": [270, 180, None]}
)


def covariates_of(**options):
    return Covariates(DataOptions(fire=FireDataOptions(**options)))


def winds_on(folder, text):
    (folder / "winds.csv").write_text(text)
    layers = covariates_of(winds=str(folder / "winds.csv")).sources[0].on(only_fire(saved(folder, front()))[0], 4)
    return np.hstack(list(layers.values()))


@pytest.mark.parametrize(
    "text",
    [
        WINDS.to_csv(index=False),
        "Station 4\n\n" + WINDS.rename(columns=str.upper).to_csv(index=False, sep=";", decimal=","),
        WINDS.assign(date=["01/07/2024", "02/07/2024", "13/07/2024"], direction=[-90, 180, 0]).to_csv(index=False),
        "timestamp,wind_speed,wind_direction\n2024-07-01T23:00Z,4,270\n2024-07-02T08:00Z,5,270\n2024-07-02T23:00Z,2,180",
        pd.concat([WINDS.assign(lat=40.1, lon=-120), WINDS.assign(lat=40.5, lon=-120, speed=7)]).to_csv(index=False),
    ],
)
def test_a_table_of_winds_gives_where_each_fire_days_wind_blows_to(text, tmp_path):
    expected = [[np.nan] * 3, [4.5, 0, 4.5], [0, 2, 2], [np.nan] * 3]
    assert winds_on(tmp_path, text) == pytest.approx(np.array(expected), abs=1e-9, nan_ok=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"direction": 400}, "no direction"), ({"speed": -1.5}, "no speed"), ({"date": 45474}, "no date")],
)
def test_a_bad_wind_is_named(change, message, tmp_path):
    with pytest.raises(InputError, match=message):
        winds_on(tmp_path, WINDS.assign(**change).to_csv(index=False))


def test_heights_give_a_slope_that_points_uphill(tmp_path):
    north = np.tile(np.arange(1000.0)[::-1, None], (1, 1, 1000)) * 11.1  # metres, where a pixel is 111
    path = geotiff(tmp_path / "height.tif", north, pixel=0.001)
    layers = covariates_of(rasters=[path], elevation="height").sources[0].on(only_fire(saved(tmp_path, front()))[0], 1)
    found = [layers[f"height_slope{part}"].mean() for part in ("", "_east", "_north")]
    assert found == pytest.approx([0.1, 0, 0.1], abs=0.002)


def test_no_history_or_forecast_enters_a_barrier(tmp_path):
    cover = geotiff(tmp_path / "cover.tif", 3.0 + 8 * (np.tile(np.arange(1000), (1, 1000, 1)) > 518), pixel=0.001)
    plain = only_fire(saved(tmp_path, front()))[0]
    fire, random = covariates_of(barriers=cover, barrier_classes=[11]).attach(plain, {}), np.random.default_rng(0)
    open_, barred = (
        add_swept(each, draw_ignitions(each, LAW, 8.0, random, 0.01), BUNDLED.swept.tolist(), random) < np.inf
        for each in (plain, fire)
    )
    water = fire.burnable == 0
    assert water[:, -3].all() and open_[:, water].any() and not barred[:, water].any()


def windy(days=3, side=16):
    """A fire with a wind to the east, and a covariate of no meaning."""
    passes = Passes(np.arange(days) + 0.875, np.ones(days), np.zeros(days, int))
    blocks = [np.random.default_rng(0).normal(size=(1, side**2, 1)), np.tile([1.0, 0.0], (days, 1, 1))]
    nothing = Spots(np.empty(0, int), np.empty((0, 2)), np.empty((0, 2)))
    scales = {"noise": [0, 1], "wind_east": [0, 0.6], "wind_north": [0, 0.8]}
    return Fire("windy", (side, side), 0.0, passes, nothing, 0, days, covariates=blocks), scales


@pytest.mark.parametrize("options", [{}, {"networks": "utae", **TINY_UTAE}])
def test_turning_the_wind_turns_the_fuel_and_later_days_reach_nothing(options):
    fire, scales = windy()
    network = shaken(FuelNetwork(scales, FireModelOptions(**options)))
    network.linear.data[:, 2:4] = 0  # a wind from one side may also be the drier
    northward = np.array([[[0, 0.75]], [[0, 0.75]], [[5, 5]]])
    east, north = (
        np.log(network.fuel(replace(fire, covariates=[fire.covariates[0], each]), 3))
        for each in (fire.covariates[1], northward)
    )
    assert np.ptp(east, axis=2).min() > 0
    for way, (down, across) in enumerate(HEADINGS):  # a quarter turn to the left takes east to north
        left = np.abs(HEADINGS - (-across, down)).sum(1).argmin()
        assert north[:2, :, left] == pytest.approx(east[:2, :, way], abs=1e-5)


def test_the_wake_loss_has_no_slope_at_the_true_weights_and_points_to_them_from_others():
    fire, scales = windy()
    given, random = FireParameters(spread=(1.0,) * 5, surge_shape=(4, 4)), np.random.default_rng(0)
    network, slopes = FuelNetwork(scales, FireModelOptions(width=0)), {0.0: [], 0.5: []}
    truth = torch.tensor([[0, 0.5, 0, 0, 0], [0, 0, 0, 0, 1.5]])
    for _ in range(150):
        network.linear.data[:] = truth
        model = SpreadModel(fuelled := replace(fire, fuel=network.fuel(fire, 3)), given)
        effects, times = draw_effects(given, model.typical_spread(2.9), 3, random), model.unburned()
        times[16 * 8 + 8] = 0.1, 0.6, 1.5
        chain = FireChain(draw_on(fuelled, given, times, effects, (0.1, 2.876), random), given, random)
        chain.times, chain.effects = times, effects
        loss = FuelLoss(network, chain, chain.step(by_link=True, sweeps=0))
        for short, found in slopes.items():
            network.linear.data[:] = truth * (1 - short)
            found.append(torch.autograd.grad(loss(), network.linear)[0][truth != 0].numpy())
    at_truth, off = (np.mean(each, 0) / np.std(each, 0) * 150**0.5 for each in slopes.values())
    assert (np.abs(at_truth) < 4).all() and (off < -4).all()


def test_rasters_are_reprojected_and_encoded(tmp_path):
    fire, east = only_fire(saved(tmp_path, front()))[0], np.tile(np.arange(1000.0), (1, 1000, 1))
    files = [
        geotiff(tmp_path / "heat.tif", np.ones((2, 100, 100)) * [[[5]], [[9]]], ["2024-07-01", "2024-07-02"]),
        geotiff(tmp_path / "east.tif", east, pixel=0.001),
        geotiff(tmp_path / "cover.tif", 3 + 4 * (east >= 500), pixel=0.001),
        geotiff(tmp_path / "aspect.tif", np.where(east % 2, 350, 20), pixel=0.001),
    ]
    covariates = covariates_of(rasters=files, categories=["cover"], directions=["aspect"])
    scales = covariates.measure([fire])
    assert list(scales) == ["east", "cover=3", "cover=7", "aspect_cos", "aspect_sin", "heat"]
    assert scales["aspect_cos"][0] > 0.9  # north, where a mean of the degrees would give south
    covariates.check(scales)
    found = covariates.attach(fire, scales)
    (rows, columns), (side, _, west, _, _, north) = np.indices(fire.shape) + 0.5, fire.transform
    longitude = pyproj.Proj(fire.crs)(west + side * columns, north - side * rows, inverse=True)[0]
    assert found.covariates[0].reshape(fire.shape) * scales["east"][1] + scales["east"][0] == pytest.approx(
        (longitude + 120.5) * 1000 - 0.5, abs=0.3
    )
    assert found.covariates[1][..., 1].reshape(fire.shape) + scales["cover=7"][0] == pytest.approx(
        1.0 * (longitude > -120), abs=0.3
    )
    assert list(found.covariates[3][:4, 0, 0]) == [
        0,
        -1,
        1,
        0,
    ]  # the first pass is at night, in the fire day of 30 June
    assert "The covariate heat lacks values" in covariates.notes()[0]


@pytest.mark.parametrize(
    ("degrees", "sine"), [((-90, -90), -1), ((270, 270), -1), ((-1, 90), 0.5), ((-9999, 90), 0.5), ((-1, -90), -0.51)]
)
def test_negative_directions_count_unless_they_mark_flat_ground(tmp_path, degrees, sine):
    path = geotiff(tmp_path / "wind.tif", np.tile(degrees, (1, 1000, 500)), pixel=0.001)
    (raster,) = covariates_of(rasters=[path], directions=["wind"]).sources
    assert raster.on(only_fire(saved(tmp_path, front()))[0], 1)["wind_sin"].mean() == pytest.approx(sine, abs=0.05)


def test_each_band_of_a_packed_raster_has_its_own_scale_and_offset(tmp_path):
    path = geotiff(tmp_path / "heat.tif", np.full((2, 100, 100), 1500), ["2024-07-01", "2024-07-02"])
    with rasterio.open(path, "r+") as image:
        image.scales, image.offsets = (0.01, 0.02), (273, 250)
    (raster,) = covariates_of(rasters=[path]).sources
    assert raster.on(only_fire(saved(tmp_path, front()))[0], 3)["heat"][1:3, 0] == pytest.approx([288, 280])
