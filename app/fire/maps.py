"""What is reported of one fire: its maps and its area for each day, past and to come, in files and in the report."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Float32
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from numpy.random import Generator

from app.common.text import listing
from app.fire.chain import add_swept, disagreement, draw_ignitions
from app.fire.fire import QUIET_DAYS, Fire
from app.fire.forecast import forecasts
from app.fire.training import FireModel
from app.reports.charts import Chart, Curve, Section, band, colour, embed_file
from datamodules.fire.common import CELL_KM, geo_library
from datamodules.fire.geotiff import write_geotiff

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


def follow(fire: Fire, model: FireModel, horizon: int, rng: Generator, effort: float = 1.0) -> FireMaps:
    """The posterior of a fire's whole life, and a forecast of `horizon` days."""
    days = np.arange(fire.first_day, fire.last_day + horizon + 1)
    ends = days + 1 - fire.origin
    end = min(ends[-1], fire.passes.time[-1] + QUIET_DAYS + horizon + 1)
    fire = model.fuelled(fire, end)
    ignitions = draw_ignitions(fire, model.law, end, rng, effort)
    draws = add_swept(fire, ignitions, model.swept.tolist(), rng)
    times, same = np.unique(np.minimum(ends, end), return_inverse=True)
    reached = np.stack([(draws < time).mean(0, np.float32) for time in times])[same]
    areas = CELL_KM**2 * np.stack([(draws < time).sum((1, 2)) for time in times])[same]

    detection = np.zeros(reached.shape, np.float32)
    counts = np.full((3, len(days)), np.nan)  # before a fire is known, and long after it goes quiet
    checks = Counter[str]()  # of the simulations against each past day
    for forecast in forecasts(fire, model.law, horizon, rng, effort):
        own = slice(first := forecast.day - fire.first_day, first + len(forecast.detection))
        detection[own] = forecast.detection
        counts[:, own] = forecast.counts.mean(0).round(1), *forecast.band
        if fire.scored(forecast.day):
            checks.update(days=1, simulated=counts[0, first], seen=len(fire.spots_on(forecast.day)))

    ordered = np.sort(draws, axis=0)
    count = (draws < np.inf).sum(0)
    ranks = np.stack([point * count for point in POINTS.values()]).astype(int)
    arrival = np.where(reached[-1] >= 0.5, np.take_along_axis(ordered, ranks, 0) - fire.midnight(days[0]), np.nan)
    area, lower, upper = np.quantile(areas, list(POINTS.values()), axis=1).round(2)
    table = {
        "fire": fire.name,
        "date": days.astype("datetime64[D]").astype(str),
        "forecast": (days > fire.last_day).astype(int),
        "hot_spots": pd.array(
            [len(fire.spots_on(day)) if fire.observed(day) else None for day in days.tolist()], "Int64"
        ),
        "area_km2": area,
        "lower": lower,
        "upper": upper,
        "expected_hot_spots": counts[0],
        "hot_spots_lower": pd.array(counts[1], "Int64"),
        "hot_spots_upper": pd.array(counts[2], "Int64"),
    }
    rim = (ignitions < end).mean(0)
    rim[2:-2, 2:-2] = 0
    diagnostics = {
        "name": fire.name,
        "disagreement": disagreement(draws, fire.midnight(fire.last_day + 1)),
        "edge": rim.max(),
        "ongoing": fire.ongoing,
        **checks,
    }
    return FireMaps(replace(fire, fuel=None), reached, detection, arrival, pd.DataFrame(table), diagnostics)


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


def fire_warnings(diagnostics: list[dict[str, Any]]) -> list[str]:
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


def fire_section(maps: FireMaps, picture: Path) -> Section:
    """The maps are also saved at `picture`."""
    days = maps.days
    known = int((maps.days["forecast"] == 0).sum())
    _draw(maps, known, picture)
    ends = np.arange(1.0, len(days) + 1)
    now = days.iloc[known - 1]
    curves = [
        band(ends, days["lower"].to_numpy(), days["upper"].to_numpy(), colour(1)),
        Curve("line" if len(days) > 1 else "dots", ends, days["area_km2"].to_numpy(), colour(1)),
    ]
    since = f"days since {days['date'].iloc[0]} 00:00 UTC"
    ahead = known if known < len(days) else None
    chart = Chart("Area reached, in km², with its 90% band", since, curves, wide=True, from_zero=True, forecast=ahead)
    text = (
        f"{len(maps.fire.spots):,} hot spots. By the end of {now.date} the fire had reached "
        f"{now.area_km2:,.1f} km² ({now.lower:,.1f} to {now.upper:,.1f})."
    )
    return Section(maps.fire.name, text, [chart], images={"The spread, and the days to come": embed_file(picture)})


def _draw(maps: FireMaps, known: int, path: Path, *, most_ahead: int = 3) -> None:
    fire = maps.fire
    dates = list(maps.days["date"])
    ahead = range(known, min(known + most_ahead, len(dates)))
    shown = np.vstack([np.argwhere(maps.reached[-1] > 0.1), fire.spots.place])  # the grid has room for a long run
    (north, west), (south, east) = np.clip([shown.min(0) - 8, shown.max(0) + 8], 0, fire.shape) * CELL_KM
    tall = np.clip((south - north) / (east - west), 0.5, 1.4)
    heights = [4.2 * tall + 0.7] + [2.9 * tall + 0.7] * bool(ahead)
    figure = Figure((10.5, sum(heights)), layout="constrained")
    rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    extent = (0, fire.shape[1] * CELL_KM, 0, fire.shape[0] * CELL_KM)
    now = maps.reached[known - 1]

    def show(axes: Axes, values: np.ndarray, title: str, **style: Any) -> Any:
        image = axes.imshow(values, extent=extent, interpolation="nearest", **style)
        if now.min() < 0.5 < now.max():
            axes.contour(now, [0.5], colors="#1b2733", linewidths=0.6, extent=extent, origin="upper")
        axes.set(xlim=(west, east), ylim=(extent[3] - south, extent[3] - north))
        axes.set_title(title, fontsize=10)
        axes.set_xlabel("km east", fontsize=8)
        axes.tick_params(labelsize=8)
        return image

    left, right = rows[0].subplots(1, 2)
    arrival = show(left, np.where(now >= 0.5, maps.arrival[0], np.nan), "When the fire arrived", cmap="viridis")
    rows[0].colorbar(arrival, ax=left, shrink=0.8, label=f"days since {dates[0]} (median)")
    left.set_ylabel("km north", fontsize=8)
    reached = show(right, now, f"Reached by {dates[known - 1]}, and hot spots", cmap="Oranges", vmin=0, vmax=1)
    rows[0].colorbar(reached, ax=right, shrink=0.8, label="probability")
    down, across = fire.spots.place.T * CELL_KM
    right.scatter(across, extent[3] - down, min(3, 1500 / len(down)), "black", linewidths=0)
    if ahead:
        panels = rows[1].subplots(1, len(ahead), squeeze=False)[0]
        scale = PowerNorm(0.5, 0, max(0.1, float(maps.detection[known:].max())))
        for axes, day in zip(panels, ahead, strict=True):
            image = show(axes, maps.detection[day], f"Forecast for {dates[day]}", cmap="RdPu", norm=scale)
        rows[1].colorbar(image, ax=panels, shrink=0.8, label="probability of a detection")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
