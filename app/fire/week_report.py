"""The probability maps of fire weeks, as arrays, GeoTIFFs and pictures."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int
from matplotlib.animation import PillowWriter
from matplotlib.colors import PowerNorm, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from app.fire.scores import Maps
from datamodules.fire.geotiff import write_geotiff
from datamodules.fire.week import FireWeek

COLOURS = {"unburned": "#f4f1e8", "active": "#e8420c", "burned": "#4a4a4a", "unobserved": "#a9c4de"}
PALETTE = to_rgba_array(list(COLOURS.values()))[:, :3]  # by state; or by result, where -1 picks the last
FORECASTS = {"next_day": "forecast from\nthe days before", "prediction": "forecast from\nday 1"}


def write_maps(maps: dict[str, Maps], weeks: list[FireWeek], folder: Path) -> list[str]:
    """`maps.npz` has an array per name. `maps/WEEK_NAME.tif` has a band per day. Returns notes for the user."""
    np.savez(folder / "maps.npz", name=[week.name for week in weeks], allow_pickle=False, **maps)
    if not any(week.crs for week in weeks):
        return ["These weeks have no coordinates, so the probability maps are in maps.npz and not in GeoTIFFs."]
    if not find_spec("rasterio"):
        return ['The probability maps are in maps.npz only. For GeoTIFFs, run pip install ".[geo]" in a clone.']
    for index, week in enumerate(weeks):
        for name, values in maps.items() if week.crs else ():
            write_geotiff(week, folder / "maps", name, values[index], week.dates)
    return []


def draw_week(
    week: FireWeek,
    posterior: Float[np.ndarray, "day row column state"],
    forecasts: dict[str, Float[np.ndarray, "day row column"]],
    title: str,
    path: Path,
) -> None:
    """The detections, the posterior and the forecasts, with a column for each day."""
    days = len(week.fire)
    figure = Figure(figsize=(1.5 * days + 1.4, 7), layout="compressed")
    axes = figure.subplots(2 + len(FORECASTS), days, subplot_kw={"xticks": [], "yticks": []})
    for day in range(days):
        axes[0, day].set_title(week.dates[day], fontsize=9)
        axes[0, day].imshow(PALETTE[week.fire[day]])
        axes[1, day].imshow((posterior[day] @ PALETTE[:3]).clip(0, 1))
        for row, task in enumerate(FORECASTS, start=2):
            image = axes[row, day].imshow(forecasts[task][day], cmap="inferno", norm=PowerNorm(0.5, 0, 1))
            if day == 0:
                axes[row, day].text(0.5, 0.5, "given", ha="center", transform=axes[row, day].transAxes)
    for panel, label in zip(axes[:, 0], ("detections", "posterior", *FORECASTS.values()), strict=True):
        panel.set_ylabel(label, fontsize=9)
    figure.colorbar(image, ax=axes[2:], label="probability of a detection", ticks=[0, 0.01, 0.1, 0.3, 0.6, 1])
    figure.legend(handles=_legend(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(title)
    figure.savefig(path, dpi=90)


def animate_week(
    week: FireWeek,
    times: Float[np.ndarray, " time"],
    states: Int[np.ndarray, "time row column"],
    title: str,
    path: Path,
) -> None:
    """One path from the posterior, beside the latest pass."""
    figure = Figure(figsize=(6.4, 3.9))
    figure.subplots_adjust(0.02, 0.1, 0.98, 0.84, wspace=0.04)
    seen, drawn = figure.subplots(1, 2, subplot_kw={"xticks": [], "yticks": []})
    detections = seen.imshow(PALETTE[week.fire[0]])
    fire = drawn.imshow(PALETTE[states[0]])
    figure.legend(handles=_legend(), loc="lower center", ncols=4, frameon=False)
    figure.suptitle(title)
    writer = PillowWriter(fps=5)
    with writer.saving(figure, str(path), dpi=80):
        for time, now in zip(times, states, strict=True):
            detections.set_data(PALETTE[week.fire[int(time)]])
            fire.set_data(PALETTE[now])
            seen.set_title(f"latest pass: {week.dates[int(time)]}", fontsize=10)
            drawn.set_title(f"a posterior path, {24 * (time % 1):.0f} hours later", fontsize=10)
            writer.grab_frame()


def _legend() -> list[Patch]:
    return [Patch(facecolor=colour, edgecolor="grey", label=name) for name, colour in COLOURS.items()]
