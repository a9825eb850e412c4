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
from app.fire.whole.chain import DRAWS, INITIALISED, disagreement, draw_ignitions
from app.fire.whole.fire import DAY_START, TICKS, Fire, Passes, Spots
from app.fire.whole.maps import WarningLimits
from app.fire.whole.model import SpreadModel
from app.fire.whole.parameters import FireParameters, Weights
from app.fire.whole.simulation import draw_fire, hot_spot_table, reaches_edge
from app.fire.whole.swept import Ignitions
from app.fit import fit
from benchmarks.common import Figures, run_parts
from benchmarks.fire_mapped import BINS, mean_and_error
from datamodules.fire.common import CELL_METRES, centred_transform, local_crs

DAYS, FIRST_DAY = 5, 19_900
SIDE, WIDE = 40, 140  # cells: for calibration, and for a fit, which would take a grid's edge for a stall
HOURS = (10.2, 11.0, 11.8, 22.2, 23.0, 23.8)  # of the passes, after a fire day's start
LEAST_SPOTS = 15
EFFECT = 0.6
APART = 0.7  # degrees between fires
STUDIES = 3


def blank(side: int, latitude: float = 0.0, longitude: float = 0.0) -> Fire:
    time = np.rint((np.arange(DAYS)[:, None] + np.array(HOURS) / 24).ravel() * TICKS) / TICKS
    passes = Passes(time, np.ones(len(time)), np.arange(len(time)) % 2)
    spots, origin = Spots(np.empty(0, int), np.empty((0, 2)), np.empty((0, 2))), DAY_START - longitude / 360
    place = local_crs(latitude, longitude), centred_transform((side, side))
    return Fire("simulated", (side, side), FIRST_DAY + origin, passes, spots, FIRST_DAY, FIRST_DAY + DAYS, *place)


def simulated(fire: Fire, parameters: FireParameters, rng: Generator, central: bool = False) -> tuple[Fire, Ignitions]:
    """Sparks begin it, as inference assumes, unless it is `central`. It is drawn again until it has some hot spots."""
    model, side = SpreadModel(fire, parameters), fire.shape[0]
    while True:
        drawn, ignition = draw_fire(model, DAYS, rng, (side * (side + 1) // 2, rng.random()) if central else None)
        if len(drawn.spots.place) >= LEAST_SPOTS:
            return drawn, ignition


def calibration(parameters: FireParameters, count: int, seed: int) -> Figures:
    """Of the cells' having ignited by the end of each day, at the default effort."""
    within, ranks, ends = [], [], np.arange(1, DAYS + 1)[:, None]
    said, plain, found, warned = [], [], [], []
    for number in range(count):
        rng = np.random.default_rng([seed, number])
        fire, truth = simulated(blank(SIDE), parameters, rng)
        draws = draw_ignitions(fire, parameters, DAYS, rng)
        by_chain = (draws.reshape(-1, DRAWS, 1, truth.size) < ends).mean(1)
        said.append(by_chain.mean(0).ravel())
        plain.append(np.delete(by_chain, INITIALISED, 0).mean(0).ravel())
        found.append((truth.ravel() < ends).ravel())
        warned.append(disagreement(draws, DAYS) > WarningLimits.disagreement)
        areas, area = (draws < np.inf).sum((1, 2)), (truth < np.inf).sum()
        low, high = np.quantile(areas, (0.05, 0.95))
        within.append(low <= area <= high)
        ranks.append((areas < area).mean() + (areas == area).mean() / 2)
    return {
        "fires": count,
        "reliability": reliability(np.array(said), np.array(found)),
        "chains with no fitted run": reliability(np.array(plain), np.array(found)),
        "fires whose chains disagree": sum(warned),
        "areas within their 90% band": mean_and_error(within),
        "share of draws below the true area": mean_and_error(ranks),
    }


def reliability(chances: np.ndarray, truths: np.ndarray) -> Figures:
    """One row for each fire, over which the errors are jackknifed."""
    tallies = np.array(
        [
            [np.bincount(np.digitize(chance, BINS) - 1, each, len(BINS)) for each in (None, chance, truth)]
            for chance, truth in zip(chances, truths, strict=True)
        ]
    )
    (cells, said, found), others = tallies.sum(0), tallies.sum(0) - tallies
    gaps, missed = (others[:, 2] - others[:, 1]) / others[:, 0], (truths - chances).sum(1)
    table = {
        "cells": cells,
        "said": said / cells,
        "found": found / cells,
        "error of the difference": gaps.std(0) * np.sqrt(len(tallies) - 1),
        "difference without the worst fire": gaps[np.abs(missed).argmax()],
        "found less said, in all and on the worst fire": np.array([missed.sum(), missed[np.abs(missed).argmax()]]),
        "brier": np.square(truths - chances).mean(),
    }
    return {name: values.round(4).tolist() for name, values in table.items()}


def pattern(longitude: np.ndarray, latitude: np.ndarray, phase: float = 0.0) -> np.ndarray:
    """Patches about 2 km across, with mean 0 and deviation 1."""
    return 2 * np.sin(longitude * 130 + phase) * np.sin(latitude * 170 + 2 * phase)


def write_study(folder: Path, count: int, parameters: FireParameters, rng: Generator) -> int:
    """spots.csv, and in Web Mercator fuel.tif, which acts on the spread, and idle.tif, which does not.

    Returns the number of fires that reached the edge of their grid.
    """
    parameters, rows, across = replace(parameters, effects={"fuel": EFFECT}), [], int(np.ceil(np.sqrt(count)))
    cramped = 0
    for number in range(count):
        fire = blank(WIDE, 40 + APART * (number // across), -120 + APART * (number % across))
        project, middles = pyproj.Proj(fire.crs), (np.indices(fire.shape) + 0.5 - WIDE / 2) * CELL_METRES
        terrain = pattern(*project(middles[1], -middles[0], inverse=True))
        fire, ignition = simulated(replace(fire, terrain=[terrain]), parameters, rng, central=True)
        rows.append(hot_spot_table(fire, ["N", "N20"]))
        cramped += reaches_edge(ignition)
    pd.concat(rows).to_csv(folder / "spots.csv", index=False)
    mercator, pixel = pyproj.Proj("EPSG:3857"), 200
    (west, east), (south, north) = mercator(*np.add([[-120], [40]], [-APART, APART * across]))
    x, y = np.meshgrid(np.arange(west, east, pixel) + pixel / 2, np.arange(north, south, -pixel) - pixel / 2)
    grid = {"crs": "EPSG:3857", "transform": rasterio.Affine(pixel, 0, west, 0, -pixel, north), "dtype": "float32"}
    for name, phase in (("fuel", 0.0), ("idle", np.pi / 2)):
        with rasterio.open(folder / f"{name}.tif", "w", "GTiff", x.shape[1], x.shape[0], 1, **grid) as image:
            image.write(pattern(*mercator(x, y, inverse=True), phase), 1)
    return cramped


def recovery(parameters: FireParameters, folder: Path) -> Figures:
    found: dict[str, list[float]] = {"fuel": [], "idle": [], "fires at the edge": []}
    for seed in range(STUDIES):
        (study := folder / str(seed)).mkdir()
        found["fires at the edge"].append(write_study(study, 20, parameters, np.random.default_rng([2, seed])))
        settings = [f"data.path={study}/spots.csv", f"data.fire.rasters=[{study}/fuel.tif,{study}/idle.tif]"]
        settings += ["data.fire.split=none", "data.fire.margin=3", "fire.pictures=0", "wandb.mode=disabled"]
        run = fit(load_config("fires", [*settings, f"out={study}/run"]))
        estimates = pd.read_csv(run / "parameters.csv", index_col="name")["estimate"]
        for name in ("fuel", "idle"):
            found[name].append(estimates[f"effect_{name}"])
    return {"true fuel": EFFECT, **found, **{f"mean {name}": mean_and_error(found[name]) for name in ("fuel", "idle")}}


def main() -> None:
    bundled = Weights.bundled().parameters
    # The bundled model's first day often runs to the edge of any grid, and sparks would fill a wide one with fires.
    steady = replace(bundled, spread=(0.7,) * len(bundled.spread), spread_sd=0.2, stays_sd=(0.2, 0.2), spark=1e-5)
    parts: dict[str, Callable[[Path], Figures]] = {
        "bundled": lambda folder: calibration(bundled, 50, 0),
        "effect": lambda folder: recovery(steady, folder),
    }
    run_parts("fire_simulated", __doc__, parts)


if __name__ == "__main__":
    main()
