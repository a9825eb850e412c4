"""The probability maps of a run, as arrays and as GeoTIFFs."""

from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path

import numpy as np
from jaxtyping import Float

from datamodules.fire.week import FireWeek


def write_maps(
    maps: dict[str, Float[np.ndarray, "fire day row column"]], weeks: Sequence[FireWeek], folder: Path
) -> list[str]:
    """`maps.npz` has an array per name. `maps/WEEK_NAME.tif` has a band per day. Returns notes for the user."""
    np.savez(folder / "maps.npz", name=np.array([week.name for week in weeks]), allow_pickle=False, **maps)
    located = [(index, week) for index, week in enumerate(weeks) if week.crs and week.transform]
    if not located:
        return ["These weeks have no coordinates, so the probability maps are in maps.npz and not in GeoTIFFs."]
    try:
        import rasterio
    except ImportError:
        return ['The probability maps are in maps.npz only. For GeoTIFFs, run pip install ".[geo]" in a clone.']
    (folder / "maps").mkdir(exist_ok=True)
    for index, week in located:
        days, rows, columns = week.fire.shape
        profile = {"driver": "GTiff", "count": days, "height": rows, "width": columns, "dtype": "float32"}
        place = {"crs": rasterio.CRS.from_user_input(week.crs), "transform": rasterio.Affine(*week.transform or ())}
        for name, values in maps.items():
            path = folder / "maps" / f"{week.name}_{name}.tif"
            with rasterio.open(path, "w", nodata=np.nan, compress="deflate", **profile, **place) as file:
                file.write(values[index].astype(np.float32))
                file.descriptions = tuple(day_label(week, day) for day in range(days))
    return []


def day_label(week: FireWeek, day: int) -> str:
    return f"day {day + 1}" if week.start is None else str(date.fromisoformat(week.start) + timedelta(day))
