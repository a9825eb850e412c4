"""What is reported of one fire: its maps and its area for each day, past and to come, and its warnings."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Float32
from numpy.random import Generator

from app.common.text import listing
from app.fire.maps import write_geotiff
from app.fire.whole.fire import QUIET_DAYS, Fire
from app.fire.whole.forecast import detection_maps, forecasts
from app.fire.whole.learning import for_forecasts
from app.fire.whole.parameters import Weights
from app.fire.whole.posterior import add_swept, draw_ignitions
from datamodules.fire.common import CELL_KM, geo_library

POINTS = {"median": 0.5, "5%": 0.05, "95%": 0.95}


@dataclass(frozen=True)
class FireMaps:
    """One band for each UTC day, from the fire's first to the end of the forecast."""

    fire: Fire
    reached: Float32[np.ndarray, "day row column"]
    detection: Float32[np.ndarray, "day row column"]
    # Days since the start of the first UTC day, given that the fire arrives; NaN where it more likely does not.
    arrival: Float[np.ndarray, "point row column"]
    days: pd.DataFrame
    diagnostics: dict[str, Any]  # a row of the table that `fire_warnings` reads


def follow(
    fire: Fire, weights: Weights, horizon: int, rng: Generator, effort: float = 1.0, threads: int = 1
) -> FireMaps:
    """The posterior of a fire's whole life, and a forecast of `horizon` days."""
    days = np.arange(fire.first_day, fire.last_day + horizon + 1)
    ends = days + 1 - fire.origin
    end = min(ends[-1], fire.passes.time[-1] + QUIET_DAYS + horizon + 1)
    history = add_swept(fire, draw_ignitions(fire, weights.parameters, end, rng, effort, threads), weights.swept, rng)
    times, same = np.unique(np.minimum(ends, end), return_inverse=True)
    reached = np.stack([history.reached(time) for time in times])[same]
    areas = CELL_KM**2 * np.stack([(history.arrival < time).sum((1, 2)) for time in times])[same]

    detection = np.full(reached.shape, 1e-5, np.float32)  # before a fire is known, and long after it goes quiet
    record, own = for_forecasts(fire, weights)
    checks = Counter[str]()  # of the simulations against each past day
    for forecast in forecasts(record, own.parameters, horizon, rng):
        first = forecast.day - fire.first_day
        detection[first : first + len(forecast.detection)] = detection_maps(fire, forecast, own.detection)
        if fire.scored(forecast.day):
            checks.update(days=1, simulated=forecast.counts[:, 0].mean(), seen=len(fire.spots_on(forecast.day)))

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
            [len(fire.spots_on(day)) if fire.observed(day) else None for day in days.tolist()], "Int64"
        ),
        "area_km2": area.round(2),
        "lower": lower.round(2),
        "upper": upper.round(2),
    }
    rim = np.pad(np.zeros(np.subtract(fire.shape, 4), bool), 2, constant_values=True)
    diagnostics = {
        "name": fire.name,
        "disagreement": history.disagreement(fire.midnight(fire.last_day + 1)),
        "edge": reached[-1][rim].max(),
        "ongoing": fire.ongoing,
        **checks,
    }
    return FireMaps(fire, reached, detection, arrival, pd.DataFrame(table), diagnostics)


def write_rasters(maps: FireMaps, folder: Path) -> None:
    """Three GeoTIFFs, named after the fire."""
    dates = list(maps.days["date"])
    write_geotiff(maps.fire, folder, "reached", maps.reached, dates)
    write_geotiff(maps.fire, folder, "detection", maps.detection, dates)
    write_geotiff(maps.fire, folder, "arrival", maps.arrival, list(POINTS), f"days since {dates[0]} 00:00 UTC")


def outlines(maps: FireMaps) -> list[dict[str, Any]]:
    """For each day, the cells that the fire has more likely reached than not, in longitude and latitude."""
    shapes = geo_library("rasterio.features").shapes
    warp = geo_library("rasterio.warp")
    transform = geo_library("rasterio").Affine(*maps.fire.transform)
    features = []
    before = 0
    geometry = None
    for inside, day in zip(maps.reached >= 0.5, maps.days.itertuples(), strict=True):
        if inside.sum() > before:  # it only grows
            parts = [shape["coordinates"] for shape, _ in shapes(inside.astype(np.uint8), inside, transform=transform)]
            outline = {"type": "MultiPolygon", "coordinates": parts}
            geometry = _right_handed(warp.transform_geom(maps.fire.crs, "EPSG:4326", outline, precision=5))
            before = int(inside.sum())
        area = round(before * CELL_KM**2, 2)
        about = {"fire": day.fire, "date": day.date, "area_km2": area, "forecast": bool(day.forecast)}
        features.append({"type": "Feature", "properties": about, "geometry": geometry})
    return features


def _right_handed(geometry: dict[str, Any]) -> dict[str, Any]:
    """Outer rings run counterclockwise and holes clockwise (RFC 7946, 3.1.6). A cut at the antimeridian turns them."""
    for polygon in [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]:
        for hole, ring in enumerate(polygon):
            east, north = np.subtract(ring, ring[0]).T
            if (east[:-1] @ north[1:] > east[1:] @ north[:-1]) == bool(hole):
                ring.reverse()
    return geometry


@dataclass(frozen=True)
class WarningLimits:
    """Beyond these, a run on whole fires warns."""

    disagreement: float = 0.05  # between the chains, as a share of the area
    edge: float = 0.25  # the probability that a fire reaches the edge of its grid
    miscount: float = 2.0  # the factor between simulated and real hot spots
    days: int = 6  # from which that factor means something
    spots: int = 300  # likewise


def fire_warnings(diagnostics: list[dict[str, Any]], weights: Weights) -> list[str]:
    """From the `FireMaps.diagnostics` of all fires."""
    limits = WarningLimits()
    found = []
    if doubtful := [
        f"{fire['name']} ({fire['disagreement']:.0%})"
        for fire in diagnostics
        if fire["disagreement"] > limits.disagreement
    ]:
        found.append(
            "Chains that began from different guesses still disagree on this share of the area of "
            f"{listing(doubtful, 5)}. The maps average them, so those probabilities are rough. A larger "
            "output.effort runs them for longer."
        )
    if cramped := [fire["name"] for fire in diagnostics if fire["edge"] > limits.edge]:
        found.append(
            f"The maps may be cut short by the edge of the grid for {listing(cramped, 5)}. Raise data.fire.margin."
        )
    if ongoing := [fire["name"] for fire in diagnostics if fire["ongoing"]]:
        found.append(
            f"These fires may have burned before the file began: {listing(ongoing, 5)}. If so, their maps and "
            "areas lack the older ground that their hot spots do not enclose: download from an earlier date."
            + ("" if weights.ongoing else " These weights forecast them as new fires.")
        )
    days, simulated, seen = pd.DataFrame(diagnostics, columns=["days", "simulated", "seen"]).sum()
    if days >= limits.days and seen >= limits.spots and not 1 / limits.miscount < simulated / seen < limits.miscount:
        found.append(
            f"Run a day ahead on the file's own days, the model gave {simulated / seen:.2f} times the hot spots "
            f"that were seen, so its forecasts may be too {'low' if simulated < seen else 'high'}. These fires or "
            "this source differ from those that the weights were fitted to. app.fit on a file of many such fires "
            "gives weights that suit them."
        )
    return found
