"""A fire's part of the report: its spread as a map, its area over time, and the days to come."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from app.fire.whole.maps import FireMaps
from app.reports.charts import Chart, Curve, Section, band, colour, embed_file
from datamodules.fire.common import CELL_KM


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
    tall = np.clip(fire.shape[0] / fire.shape[1], 0.5, 1.4)
    heights = [4.2 * tall + 0.7] + [2.9 * tall + 0.7] * bool(ahead)
    figure = Figure((10.5, sum(heights)), layout="constrained")
    rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    extent = (0, fire.shape[1] * CELL_KM, 0, fire.shape[0] * CELL_KM)
    now = maps.reached[known - 1]

    def show(axes: Axes, values: np.ndarray, title: str, **style: Any) -> Any:
        image = axes.imshow(values, extent=extent, interpolation="nearest", **style)
        if now.min() < 0.5 < now.max():
            axes.contour(now, [0.5], colors="#1b2733", linewidths=0.6, extent=extent, origin="upper")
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
