"""Fires drawn from the model: is the posterior calibrated, and does a fit recover a covariate's effect?"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import rasterio
from numpy.random import Generator

from app.config.load import load_config
from app.fire.whole import kernels
from app.fire.whole.effects import draw_effects
from app.fire.whole.fire import CELL_METRES, DAY_START, LOCATION_ERROR, TICKS, Fire, Passes, Spots
from app.fire.whole.model import FireModel
from app.fire.whole.parameters import Parameters
from app.fire.whole.posterior import draw_ignitions
from app.fire.whole.weights import Weights
from app.fit import fit
from app.reports.page import read_history
from benchmarks.common import Figures, run_parts
from benchmarks.fire_mapped import mean_and_error, reliability
from datamodules.fire.common import centred_transform, local_crs

SIDE, DAYS, FIRST_DAY = 48, 5, 19_900
HOURS = (10.2, 11.0, 11.8, 22.2, 23.0, 23.8)  # of the passes, after a fire day's start
LEAST_SPOTS = 15
EFFECT = 0.6


def blank(latitude: float = 0.0, longitude: float = 0.0) -> Fire:
    time = np.rint((np.arange(DAYS)[:, None] + np.array(HOURS) / 24).ravel() * TICKS) / TICKS
    passes = Passes(time, np.ones(len(time)), np.arange(len(time)) % 2)
    spots, origin = Spots(np.empty(0, int), np.empty((0, 2)), np.empty((0, 2))), DAY_START - longitude / 360
    place = local_crs(latitude, longitude), centred_transform((SIDE, SIDE))
    return Fire("simulated", (SIDE, SIDE), FIRST_DAY + origin, passes, spots, FIRST_DAY, FIRST_DAY + DAYS, *place)


def simulated(fire: Fire, parameters: Parameters, rng: Generator) -> tuple[Fire, np.ndarray]:
    """The fire with its hot spots, and its cells' ignition times. It is drawn again until it is large enough."""
    model, passes = FireModel(fire, parameters), fire.passes
    while True:
        effects = draw_effects(parameters, model.typical_spread(DAYS), len(passes.time), rng)
        times, start = np.full((SIDE * SIDE, 3), np.inf), rng.random()
        stays = rng.gamma((kernels.STAGES, 1), effects.stays / (kernels.STAGES, 1))
        times[SIDE * (SIDE + 1) // 2] = start + np.cumsum([0, *stays])
        kernels.simulate(model.spread(effects, DAYS), times, start, rng)
        state = (times <= passes.time[:, None, None]).sum(2)  # overpass, cell
        glow = np.take_along_axis(np.pad(model.gains(passes), ((0, 0), (1, 1))), state, 1) + parameters.clutter
        counts = rng.poisson(glow * (effects.sky[passes.day] * effects.view)[:, None])
        overpass, cell = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), SIDE * SIDE)
        noise = rng.random((2, len(cell), 2)).sum(0) - 0.5 + rng.normal(0, LOCATION_ERROR, (len(cell), 2))
        place = np.column_stack(np.divmod(cell, SIDE)) + noise
        spots = Spots(overpass, place, np.ones_like(place))[((place > 1) & (place < SIDE - 1)).all(1)]
        if len(spots.place) >= LEAST_SPOTS:
            return replace(fire, spots=spots), times[:, 0].reshape(fire.shape)


def calibration(parameters: Parameters, count: int, rng: Generator) -> Figures:
    """Of the cells' having ignited, by the end of each day."""
    said, found, within = [], [], []
    for _ in range(count):
        fire, truth = simulated(blank(), parameters, rng)
        draws, ends = draw_ignitions(fire, parameters, DAYS, rng, effort=0.3), np.arange(1, DAYS + 1)
        said.append(np.concatenate([(draws < end).mean(0).ravel() for end in ends]))
        found.append(np.concatenate([(truth < end).ravel() for end in ends]))
        low, high = np.quantile((draws < np.inf).sum((1, 2)), (0.05, 0.95))
        within.append(low <= (truth < np.inf).sum() <= high)
    table = reliability(np.concatenate(said), np.concatenate(found))
    return {"fires": count, "reliability": table, "areas within their 90% band": mean_and_error(within)}


def pattern(longitude: np.ndarray, latitude: np.ndarray, phase: float = 0.0) -> np.ndarray:
    """Patches about 2 km across, with mean 0 and deviation 1."""
    return 2 * np.sin(longitude * 130 + phase) * np.sin(latitude * 170 + 2 * phase)


def write_study(folder: Path, count: int, parameters: Parameters, rng: Generator) -> None:
    """spots.csv, and in Web Mercator fuel.tif, which acts on the spread, and idle.tif, which does not."""
    parameters, rows, across = replace(parameters, effects={"fuel": EFFECT}), [], int(np.ceil(np.sqrt(count)))
    for number in range(count):
        fire = blank(40 + 0.25 * (number // across), -120 + 0.3 * (number % across))
        project, middles = pyproj.Proj(fire.crs), (np.indices(fire.shape) + 0.5 - SIDE / 2) * CELL_METRES
        terrain = pattern(*project(middles[1], -middles[0], inverse=True))
        fire = simulated(replace(fire, terrain=terrain[None]), parameters, rng)[0]
        south, east = (fire.spots.place.T - SIDE / 2) * CELL_METRES
        longitude, latitude = project(east, -south, inverse=True)
        when = pd.to_datetime(fire.spot_times + fire.origin, unit="D")
        columns = {
            "latitude": latitude,
            "longitude": longitude,
            "acq_date": when.date,
            "acq_time": when.strftime("%H%M"),
        }
        rows.append(pd.DataFrame(columns | {"satellite": np.take(["N", "N20"], fire.spots.overpass % 2)}))
    pd.concat(rows).to_csv(folder / "spots.csv", index=False)
    mercator, pixel = pyproj.Proj("EPSG:3857"), 200
    (west, east), (south, north) = mercator([-120.3, -120 + 0.3 * across], [39.75, 40 + 0.25 * across])
    x, y = np.meshgrid(np.arange(west, east, pixel) + pixel / 2, np.arange(north, south, -pixel) - pixel / 2)
    grid = {"crs": "EPSG:3857", "transform": rasterio.Affine(pixel, 0, west, 0, -pixel, north), "dtype": "float32"}
    for name, phase in (("fuel", 0.0), ("idle", np.pi / 2)):
        with rasterio.open(folder / f"{name}.tif", "w", "GTiff", x.shape[1], x.shape[0], 1, **grid) as image:
            image.write(pattern(*mercator(x, y, inverse=True), phase), 1)


def recovery(parameters: Parameters, folder: Path, rng: Generator) -> Figures:
    write_study(folder, 25, parameters, rng)
    settings = [f"data.path={folder}/spots.csv", f"data.fire.rasters=[{folder}/fuel.tif,{folder}/idle.tif]"]
    settings += ["data.fire.split=none", "data.fire.margin=3", "fire.pictures=0", "wandb.mode=disabled"]
    run = fit(load_config("fires", [*settings, f"out={folder}/run"]))
    estimates, history = pd.read_csv(run / "parameters.csv", index_col="name")["estimate"], read_history(run)
    found = {name: estimates[f"effect_{name}"] for name in ("fuel", "idle")}
    return {
        "true fuel": EFFECT,
        **found,
        "fuel at every 30th round": history["parameters/effect_fuel"][29::30].tolist(),
    }


def main() -> None:
    bundled = Weights.bundled().parameters
    # The bundled model's first day often runs to the edge of the grid. A fit, on a wider grid, would see a false stall.
    steady = replace(bundled, spread=(1.0,) * len(bundled.spread), spread_sd=0.2, stays_sd=(0.2, 0.2))
    parts: dict[str, Callable[[Path], Figures]] = {
        "bundled": lambda folder: calibration(bundled, 40, np.random.default_rng(0)),
        "steady": lambda folder: calibration(steady, 30, np.random.default_rng(1)),
        "effect": lambda folder: recovery(steady, folder, np.random.default_rng(2)),
    }
    run_parts("fire_simulated", __doc__, parts)


if __name__ == "__main__":
    main()
