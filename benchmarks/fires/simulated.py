"""Simulated fires: is the posterior calibrated, does the network find wind, slope and a barrier, and what it costs."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import rasterio
from numpy.random import Generator

from app import api
from app.config.checkpoints import load_checkpoint
from app.config.load import run_config
from app.fire.chain import DRAWS, INITIALISED, draw_ignitions
from app.fire.effects import HEADINGS, draw_effects
from app.fire.fire import DAY_START, TICKS, Fire, Passes, Spots
from app.fire.forecast import next_day_table
from app.fire.model import SpreadModel
from app.fire.parameters import FireParameters
from app.fire.problem import HotSpotProblem
from app.fire.scores import log_loss, pooled_ratio
from app.fire.simulation import draw_on, hot_spot_table
from benchmarks.common import Figures, measured_run
from benchmarks.fires.mapped import bundled, mean_and_error, reliability
from datamodules.fire.common import CELL_KM, centred_transform, local_crs

DAYS, FIRST_DAY, SIDE = 5, 19_900, 40
HOURS = (10.2, 11.0, 11.8, 22.2, 23.0, 23.8)  # of the passes, after a fire day's start
APART = 0.5  # degrees between fires


def blank(side: int, latitude: float = 0.0, longitude: float = 0.0, days: int = DAYS) -> Fire:
    time = np.rint((np.arange(days)[:, None] + np.array(HOURS) / 24).ravel() * TICKS) / TICKS
    passes = Passes(time, np.ones(len(time)), np.arange(len(time)) % 2)
    spots, origin = Spots(np.empty(0, int), np.empty((0, 2)), np.empty((0, 2))), DAY_START - longitude / 360
    place = local_crs(latitude, longitude), centred_transform((side, side)), (latitude, longitude)
    return Fire("simulated", (side, side), FIRST_DAY + origin, passes, spots, FIRST_DAY, FIRST_DAY + days, *place)


def drawn(fire: Fire, parameters: FireParameters, rng: Generator, least_spots: int) -> tuple[Fire, np.ndarray]:
    """From the middle, on the first day. It is drawn again until it is seen then, and has so many hot spots in all."""
    model, side = SpreadModel(fire, parameters), fire.shape[0]
    while True:
        effects = draw_effects(parameters, model.typical_spread(DAYS), len(fire.passes), rng)
        times, start = model.unburned(), rng.random()
        times[side * (side + 1) // 2] = start + np.cumsum([0, *rng.gamma((3, 1), effects.stays / (3, 1))])
        found = draw_on(fire, parameters, times, effects, (start, 1.0), rng)
        if (
            found.spots
            and len((found := draw_on(found, parameters, times, effects, (1.0, DAYS), rng)).spots) >= least_spots
        ):
            return found, times[:, 0].reshape(fire.shape)


@cache
def histories(count: int = 30) -> list[tuple[Fire, np.ndarray, np.ndarray]]:
    """Fires from the bundled weights: the cells that have ignited by the end, in truth and in the posterior's draws."""
    law = bundled().law
    rngs = [np.random.default_rng([0, number]) for number in range(count)]
    fires = [(*drawn(blank(SIDE), law, rng, 15), rng) for rng in rngs]
    return [(fire, truth < np.inf, draw_ignitions(fire, law, DAYS, rng) < np.inf) for fire, truth, rng in fires]


def calibration(scratch: Path) -> Figures:
    rows, cells = [], []
    for _, truth, draws in histories():
        by_chain = draws.reshape(-1, DRAWS, *truth.shape).mean(1)
        low, high = np.quantile(draws.sum((1, 2)), (0.05, 0.95))
        errors = [
            np.square(each.mean(0) - truth).sum() / truth.sum()
            for each in (by_chain, np.delete(by_chain, INITIALISED, 0))
        ]
        rows.append([low <= truth.sum() <= high, *errors])
        cells.append((draws.mean(0)[draws.any(0) | truth], truth[draws.any(0) | truth]))
    names = "areas within their 90% band", "squared error", "squared error of the chains with no fitted front"
    figures: Figures = dict(zip(names, map(mean_and_error, np.transpose(rows)), strict=True))
    return figures | {"fires": len(rows), "reliability": reliability(*map(np.concatenate, zip(*cells, strict=True)))}


def height(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Hills about 4 km across, in metres."""
    return 350 * np.sin(longitude * 55) * np.sin(latitude * 70)


def is_water(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Winding rivers, 1 km wide and 9 km apart."""
    return np.sin(longitude * 60 + 2 * np.sin(latitude * 40)) > 0.94


def true_log_fuel(fire: Fire, winds: np.ndarray) -> np.ndarray:
    """[day, cell, direction], given each day's wind as east + i north. The wind's pull levels off with its speed."""
    side, _, west, _, _, north = fire.transform
    row, column = np.indices(fire.shape).reshape(2, -1, 1) + 0.5
    project = pyproj.Proj(fire.crs)

    def place(down: np.ndarray | float, across: np.ndarray | float) -> tuple:
        return project(west + side * (column + across), north - side * (row + down), inverse=True)

    rise = (height(*place(*HEADINGS.T / 2)) - height(*place(*-HEADINGS.T / 2))) / side
    water = is_water(*place(*np.indices((4, 4)).reshape(2, -1) / 4 - 0.375)).mean(1, keepdims=True)
    speed = np.abs(winds)[:, None, None]
    along = (winds[:, None, None] * (HEADINGS[:, 1] + 1j * HEADINGS[:, 0])).real / speed
    return 1.5 * np.tanh(speed / 5) * along + 0.06 * (speed - 5) + 2.5 * rise - 3 * water


def write_study(folder: Path, count: int, rng: Generator) -> dict[tuple[int, int], np.ndarray]:
    """Hot spots, winds as they were and shuffled, and in Web Mercator heights and land cover. Returns the winds."""
    law = replace(bundled().law, spread=(0.5,) * 5, spread_sd=0.2, wind_sd=0.3, stays_sd=(0.2, 0.2))
    law = replace(law, surge_shape=(20, 20), gust_shape=2.0, stays=(0.5, 1.0))
    across = int(np.ceil(np.sqrt(count)))
    spots, stations, winds = [], [], {}
    for number in range(count):
        north, east = divmod(number, across)
        fire = blank(100, 40 + APART * north, -120 + APART * east)
        winds[north, east] = own = rng.uniform(1, 9, DAYS + 3) * np.exp(2j * np.pi * rng.random(DAYS + 3))
        fire = replace(fire, fuel=np.exp(true_log_fuel(fire, own), dtype=np.float32))
        spots.append(hot_spot_table(drawn(fire, law, rng, 40)[0], ["N", "N20"]))
        dates = np.arange(fire.first_date, fire.first_date + len(own)).astype("datetime64[D]")
        source = np.degrees(np.arctan2(-own.real, -own.imag)) % 360
        station = {"latitude": fire.centre[0], "longitude": fire.centre[1]}
        stations.append(pd.DataFrame({"date": dates, "speed": np.abs(own), "direction": source, **station}))
    pd.concat(spots).to_csv(folder / "spots.csv", index=False)
    (table := pd.concat(stations, ignore_index=True)).to_csv(folder / "true.csv", index=False)
    table[["speed", "direction"]] = rng.permutation(table[["speed", "direction"]].to_numpy())
    table.to_csv(folder / "shuffled.csv", index=False)
    mercator, pixel = pyproj.Proj("EPSG:3857"), 150
    (west, east), (south, north) = mercator(*np.add([[-120], [40]], [-APART, APART * across]))
    x, y = np.meshgrid(np.arange(west, east, pixel) + pixel / 2, np.arange(north, south, -pixel) - pixel / 2)
    places = mercator(x, y, inverse=True)
    grid = {"crs": "EPSG:3857", "transform": rasterio.Affine(pixel, 0, west, 0, -pixel, north), "dtype": "float32"}
    for name, values in {"height": height(*places), "cover": 1.0 * is_water(*places)}.items():
        with rasterio.open(folder / f"{name}.tif", "w", "GTiff", *x.shape[::-1], 1, tiled=True, **grid) as image:
            image.write(values, 1)
    return winds


def recovery(scratch: Path, count: int = 64) -> Figures:
    """Three fits by the real command. R² is over the held-out fires' cells with a hot spot, and those beside them."""
    winds = write_study(scratch, count, np.random.default_rng(2))
    rasters = {"rasters": [str(scratch / f"{name}.tif") for name in ("height", "cover")], "categories": ["cover"]}
    figures: Figures = {}
    losses = {}
    for name in ("true", "shuffled", "none"):
        fire = rasters | {
            "elevation": "height",
            "test_share": 0.3,
            "winds": None if name == "none" else scratch / f"{name}.csv",
        }
        settings = {"data": {"path": scratch / "spots.csv", "fire": fire}, "fire": {"pictures": 0}}
        run = api.fit("fires", wandb={"mode": "disabled"}, out=scratch / name, **settings)  # type: ignore[arg-type]
        fitted = HotSpotProblem(run_config(run.folder), None, fitting=True)
        model = HotSpotProblem(run_config(run.folder), load_checkpoint(run.checkpoint)).model
        pairs, rows = [], []
        for held in map(model.fuelled, fitted.fires(fitted.tested)):
            own = winds[*np.rint(np.subtract(held.centre, (40, -120)) / APART).astype(int).tolist()]
            days = np.arange(1, DAYS) + round(FIRST_DAY + DAY_START - held.centre[1] / 360 - held.origin)
            near = np.any([held.touched(day) for day in range(held.first_day, held.last_day + 1)], 0).ravel()
            found = np.log(np.asarray(held.fuel).take(days, 0, mode="clip"))
            pairs.append(np.stack([true_log_fuel(held, own[1:DAYS]), found])[:, :, near].reshape(2, -1))
            rows += next_day_table(held, model.law, np.random.default_rng(0))
        truth, estimate = np.hstack(pairs)
        losses[name] = [log_loss(row["detection"], row["touched"]).sum() for row in rows]
        figures[name] = {"r_squared": 1 - np.var(truth - estimate) / truth.var(), "held_out_fires": len(pairs)}
    owner = pd.factorize(np.array([row["fire"] for row in rows]))[0]
    for name in ("true", "shuffled"):
        figures[name] |= pooled_ratio(
            "gain_over_no_wind", owner, np.subtract(losses["none"], losses[name]), losses["none"]
        )
    return figures


def six_weeks(scratch: Path, area: float = 1500, days: int = 42) -> Figures:
    """A round fire that grows steadily to so many km², from its file to the report, as a whole process."""
    radius, rng = np.sqrt(area / np.pi) / CELL_KM, np.random.default_rng(0)
    fire = blank(2 * int(radius) + 4, 40.0, -120.0, days)
    middles = np.indices(fire.shape).reshape(2, -1).T + 0.5
    distance = np.hypot(*(middles - fire.shape[0] / 2).T) / radius
    age = fire.passes.time[:, None] - days * distance
    overpass, cell = np.nonzero((distance < 1) & (age > 0) & (age < 1) & (rng.random(age.shape) < 0.3))
    spots = Spots(overpass, middles[cell] + rng.normal(0, 0.4, (len(cell), 2)), np.ones((len(cell), 2)))
    hot_spot_table(replace(fire, spots=spots), ["N", "N20"]).to_csv(scratch / "spots.csv", index=False)
    figures = measured_run("infer", "fires", scratch / "run", f"data.path={scratch}/spots.csv", "wandb.mode=disabled")
    mapped = api.Run(scratch / "run").table("areas").query("forecast == 0")["area_km2"].max()
    return figures | {"hot_spots": len(cell), "mapped_km2": mapped}
