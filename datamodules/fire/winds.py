"""A table of winds, as weather stations and reanalyses give them."""

from dataclasses import replace

import numpy as np

from app.config.data import DataOptions
from app.fire.fire import Fire
from datamodules.fire.common import PLACE, to_space
from datamodules.fire.rasters import Layers
from datamodules.tables.cells import numbers, times
from datamodules.tables.table import Column, Reader

TITLES = {
    "date": ("date", "datetime", "timestamp", "time"),
    "speed": ("speed", "wind_speed"),
    "direction": ("direction", "wind_direction"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon"),
}


class Winds:
    """Each day's mean wind, from the station that is nearest to a fire among those that have rows in its days."""

    name = "wind"
    reach_km = 150.0

    def __init__(self, data: DataOptions) -> None:
        self.path = data.fire.winds
        table = Reader(replace(data, origin="1970-01-01T00:00Z")).table("fire.winds", [*sum(TITLES.values(), ())])

        def column(role: str) -> Column:
            return table.column(next(filter(table.has, TITLES[role]), role))

        speeds, directions = column("speed"), column("direction")
        known = speeds.given & (directions.given | speeds.matches("0*[.,]?0*"))  # a calm has no direction
        self.speed = numbers(speeds.among(known))
        speeds.among(known).refuse(self.speed < 0, "is no speed. Correct it, or leave it empty.")
        degrees = np.zeros(len(table))
        degrees[directions.given] = numbers(directions.filled)
        directions.refuse(np.abs(degrees) > 360, "is no direction in degrees. Correct it, or leave it empty.")
        self.source = np.radians(degrees[known])  # a wind is named for where it comes from
        dates = column("date").among(known)
        dates.refuse(dates.matches(r"-?\d{1,7}([.,]\d*)?"), "is no date. Write dates as YYYY-MM-DD.")
        self.times = times(dates)
        located = any(table.has(title) for role in PLACE for title in TITLES[role])
        self.points = (
            to_space(np.transpose([numbers(column(role).among(known)) for role in PLACE])) if located else None
        )

    def gives(self, covariate: str) -> bool:
        """Whether a covariate is one of its layers."""
        return covariate in ("wind_east", "wind_north", "wind_speed")

    def on(self, fire: Fire, days: int) -> Layers:
        """For the fire's first days. A date with no time is local, and a time is in UTC."""
        day = np.floor(self.times - (fire.origin if (self.times % 1).any() else fire.first_date)).astype(int)
        rows = (day >= 0) & (day < days)
        if self.points is not None:
            distance = np.linalg.norm(self.points - to_space(fire.centre), axis=1)
            rows &= distance <= distance[rows].min(initial=self.reach_km)
        speed, source = self.speed[rows], self.source[rows]
        layers = {"wind_east": -speed * np.sin(source), "wind_north": -speed * np.cos(source), "wind_speed": speed}
        counts = np.bincount(day[rows], minlength=days)
        counts = np.where(counts, counts, np.nan)
        return {name: (np.bincount(day[rows], values, days) / counts)[:, None] for name, values in layers.items()}
