"""What is reported of one fire: its maps and its area for each day, past and to come."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Float32
from numpy.random import Generator

from app.common.files import write_atomically
from app.common.text import listing
from app.fire.whole.fire import CELL_METRES, QUIET_DAYS, Fire
from app.fire.whole.forecast import detection_maps, forecasts
from app.fire.whole.ongoing import for_forecasts
from app.fire.whole.parameters import Weights
from app.fire.whole.posterior import add_swept, draw_ignitions
from datamodules.fire.common import geo_library

CELL_KM2 = (CELL_METRES / 1000) ** 2
POINTS = {"median": 0.5, "5%": 0.05, "95%": 0.95}
BACKGROUND = 1e-5  # the probability of a detection before a fire is known, and long after it has gone quiet


@dataclass(frozen=True)
class FireMaps:
    fire: Fire
    reached: Float32[np.ndarray, "day row column"]
    detection: Float32[np.ndarray, "day row column"]
    # Days since the start of the first UTC day, given that the fire arrives; NaN where it more likely does not.
    arrival: Float32[np.ndarray, "point row column"]
    days: pd.DataFrame
    disagreement: float  # between the chains
    edge: float  # the probability that the fire reaches the edge of its grid
    counts: Float[np.ndarray, "day 2"]  # hot spots on each past day that was forecast: the simulations' mean, and seen


def follow(
    fire: Fire, weights: Weights, horizon: int, rng: Generator, effort: float = 1.0, threads: int = 1
) -> FireMaps:
    days = np.arange(fire.first_day, fire.last_day + horizon + 1)
    ends = days + 1 - fire.origin
    end = min(ends[-1], fire.passes.time[-1] + QUIET_DAYS + horizon + 1)
    history = add_swept(fire, draw_ignitions(fire, weights.parameters, end, rng, effort, threads), weights.swept, rng)
    times, same = np.unique(np.minimum(ends, end), return_inverse=True)
    reached = np.stack([history.reached(time) for time in times])[same]
    areas = CELL_KM2 * np.stack([(history.arrival < time).sum((1, 2)) for time in times])[same]

    detection = np.full(reached.shape, BACKGROUND, np.float32)
    record, own = for_forecasts(fire, weights)
    counts = []
    for forecast in forecasts(record, own.parameters, horizon, rng):
        first = forecast.day - fire.first_day
        detection[first : first + len(forecast.detection)] = detection_maps(fire, forecast, own.detection)
        if fire.scored(forecast.day):
            counts.append((forecast.counts[:, 0].mean(), len(fire.spots_on(forecast.day).place)))

    ordered = np.sort(history.arrival, axis=0)
    count = (history.arrival < np.inf).sum(0)
    ranks = np.stack([point * count for point in POINTS.values()]).astype(int)
    arrival = np.where(reached[-1] >= 0.5, np.take_along_axis(ordered, ranks, 0) - fire.midnight(days[0]), np.nan)
    area, lower, upper = np.quantile(areas, list(POINTS.values()), axis=1)
    table = {
        "fire": fire.name,
        "date": days.astype("datetime64[D]").astype(str),
        "forecast": (days > fire.last_day).astype(int),
        "hot_spots": pd.array(
            [len(fire.spots_on(day).place) if fire.observed(day) else None for day in days.tolist()], "Int64"
        ),
        "area_km2": area.round(2),
        "lower": lower.round(2),
        "upper": upper.round(2),
    }
    rim = np.pad(np.zeros(np.subtract(fire.shape, 4), bool), 2, constant_values=True)
    edge = float(reached[-1][rim].max())
    disagreement = history.disagreement(fire.midnight(fire.last_day + 1))
    maps = reached, detection, arrival.astype(np.float32)
    return FireMaps(fire, *maps, pd.DataFrame(table), disagreement, edge, np.reshape(counts, (-1, 2)))


def write_rasters(course: FireMaps, folder: Path) -> None:
    fire = course.fire
    dates = list(course.days["date"])
    for name, values, bands, unit in (
        ("reached", course.reached, dates, "probability"),
        ("detection", course.detection, dates, "probability"),
        ("arrival", course.arrival, list(POINTS), f"days since {dates[0]} 00:00 UTC"),
    ):
        write_raster(fire, values, bands, unit, folder / f"{fire.name}_{name}.tif")


def write_raster(
    fire: Fire, values: Float32[np.ndarray, "band row column"], bands: list[str], unit: str, path: Path
) -> None:
    rasterio = geo_library("rasterio")
    count, height, width = values.shape
    place = {"crs": fire.crs, "transform": rasterio.Affine(*fire.transform), "height": height, "width": width}
    form = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    with rasterio.MemoryFile() as memory:  # GDAL would only log a full disk
        with memory.open(count=count, **place, **form) as image:
            image.write(values)
            image.descriptions = bands
            image.units = [unit] * count
        write_atomically(path, memory.read())


def outlines(course: FireMaps) -> list[dict[str, Any]]:
    """For each day, the cells that the fire has more likely reached than not, in longitude and latitude."""
    shapes = geo_library("rasterio.features").shapes
    warp = geo_library("rasterio.warp")
    transform = geo_library("rasterio").Affine(*course.fire.transform)
    features = []
    before = np.zeros(course.fire.shape, bool)
    geometry = None
    for chance, day in zip(course.reached, course.days.itertuples(), strict=True):
        inside = chance >= 0.5
        if (inside != before).any():
            parts = [shape["coordinates"] for shape, _ in shapes(inside.astype(np.uint8), inside, transform=transform)]
            outline = {"type": "MultiPolygon", "coordinates": parts}
            before = inside
            geometry = warp.transform_geom(course.fire.crs, "EPSG:4326", outline, precision=5)
        area = round(float(inside.sum() * CELL_KM2), 2)
        about = {"fire": day.fire, "date": day.date, "area_km2": area, "forecast": bool(day.forecast)}
        features.append({"type": "Feature", "properties": about, "geometry": geometry})
    return features


MOST_DISAGREEMENT = 0.05
MOST_AT_EDGE = 0.25
MOST_MISCOUNT = 2.0  # the factor between simulated and real hot spots
LEAST_DAYS, LEAST_SPOTS = 6, 300  # from which that factor means something


@dataclass
class FireWarnings:
    disagreement: dict[str, float] = field(default_factory=dict)
    cramped: list[str] = field(default_factory=list)
    ongoing: list[str] = field(default_factory=list)
    counts: list[list[float]] = field(default_factory=list)  # simulated and seen, for each day of each fire

    def add(self, course: FireMaps) -> None:
        name = course.fire.name
        self.disagreement[name] = course.disagreement
        self.cramped += [name] * (course.edge > MOST_AT_EDGE)
        self.ongoing += [name] * course.fire.ongoing
        self.counts += course.counts.tolist()

    def warnings(self, weights: Weights) -> list[str]:
        found = []
        shares = self.disagreement.items()
        if doubtful := [f"{name} ({share:.0%})" for name, share in shares if share > MOST_DISAGREEMENT]:
            found.append(
                "Chains that began from different guesses still disagree on this share of the area of "
                f"{listing(doubtful, 5)}. The maps average them, so those probabilities are rough. A larger "
                "output.effort runs them for longer."
            )
        if self.cramped:
            found.append(
                f"The maps may be cut short by the edge of the grid for {listing(self.cramped, 5)}. Raise "
                "data.fire.margin."
            )
        if self.ongoing:
            found.append(
                f"These fires may have burned before the file began: {listing(self.ongoing, 5)}. If so, their maps and "
                "areas lack the older ground that their hot spots do not enclose: download from an earlier date."
                + ("" if weights.ongoing else " These weights forecast them as new fires.")
            )
        simulated, seen = (sum(day[part] for day in self.counts) for part in (0, 1))
        telling = len(self.counts) >= LEAST_DAYS and seen >= LEAST_SPOTS
        if telling and not 1 / MOST_MISCOUNT < simulated / seen < MOST_MISCOUNT:
            found.append(
                f"Run a day ahead on the file's own days, the model gave {simulated / seen:.2f} times the hot spots "
                f"that were seen, so its forecasts may be too {'low' if simulated < seen else 'high'}. These fires or "
                "this source differ from those that the weights were fitted to. app.fit on a file of many such fires "
                "gives weights that suit them."
            )
        return found
