"""Every fire in a hot-spot file, for its whole life, on a grid that fits it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from app.common.errors import InputError
from app.common.text import listing
from app.config.fire import FireDataOptions
from app.fire.whole.fire import DAY_START, QUIET_DAYS, TICKS, Fire, Passes, Spots
from datamodules.fire.common import (
    CELL_METRES,
    ReadingLog,
    cells_from,
    centred_transform,
    components,
    local_crs,
    to_space,
)
from datamodules.fire.events import link_events
from datamodules.fire.hot_spots import choose_satellite, covered_days, keep_usable, read_tables

CELL_KM = CELL_METRES / 1000
MOST_CELLS = 1_000_000
GEOSTATIONARY_KM = 2.0
OLD_PATCHES, PATCH_GAP = 3, 3.0  # and the cells between them


@dataclass(frozen=True)
class Event:
    """A fire's hot spots, before it has a grid."""

    name: str
    centre: tuple[float, float]  # latitude and longitude of one of its first hot spots
    entry: int  # the tick at which it had lit `min_cells`
    spots: pd.DataFrame
    since: int  # the UTC day on which its record begins

    @property
    def ongoing(self) -> bool:
        """Whether it seems to have burned before its record: a new fire is seldom in several patches at once."""
        first = _places(self.spots[self.spots["day"] == self.since], self.centre)
        pairs = KDTree(first).query_pairs(PATCH_GAP, output_type="ndarray")
        return len(first) > 0 and bool(components(pairs, len(first)).max() + 1 >= OLD_PATCHES)


class HotSpotFile:
    def __init__(self, path: Path, options: FireDataOptions, encoding: str | None = None) -> None:
        self.path = path
        self.options = options
        log = ReadingLog(options, encoding=encoding)
        self.notes = log.notes
        tables = read_tables(path, log)
        total = sum(map(len, tables.values()))
        tables = choose_satellite(path, tables, "all" if options.satellite == "auto" else options.satellite, log)
        covered = [covered_days(file, table, log, whole_days=False) for file, table in tables.items()]
        rows = self._timed(pd.concat(tables.values(), ignore_index=True), log)
        self.first_day = int(rows["day"].min())
        self.last_day = int(rows["day"].max())
        self.satellites = sorted(rows["name"].unique())  # `Passes.satellite` counts these
        self.log = PassLog(rows, np.unique(np.concatenate(covered)))
        if options.bounds:
            if len(options.bounds) != 4:
                raise InputError("data.fire.bounds takes four numbers, in degrees: [west, south, east, north].")
            west, south, east, north = options.bounds
            within = rows["latitude"].between(south, north) & (
                (rows["longitude"] - west) % 360 <= (east - west) % 360.001
            )
            rows.loc[~within, "rejected"] = "outside data.fire.bounds"
        self.events = self._events(keep_usable(path, rows, total, log))
        if early := [event.ongoing for event in self.events if event.spots["day"].iloc[0] == self.first_day]:
            self.notes.append(
                f"Fires with hot spots on the file's first day: {len(early)}. Taken to be older, as they are in "
                f"several patches: {sum(early)}. What burned before that day is missing."
            )
        if any((event.spots["pixel"] > CELL_KM).any() for event in self.events):
            self.notes.append(
                "Pixels of 1 km, as MODIS has, are taken to give a seventh of the hot spots. This is untested."
            )
        for name, days in outages(rows).items():
            dates = listing([np.datetime64(int(day), "D") for day in days], 5)
            self.notes.append(f"No rows from {name}, and so no result from it, on days when others have some: {dates}.")

    def fire(self, event: Event, most_days: int | None = None, last_day: int | None = None) -> Fire:
        """The record is cut after `most_days` UTC days, or after `last_day`."""
        spots = event.spots
        latitude, longitude = event.centre
        first = int(spots["tick"].min())
        offset = round((DAY_START - longitude / 360) * TICKS)
        origin = (first - TICKS // 4 - offset) // TICKS * TICKS + offset
        last_day = self.last_day if last_day is None else min(last_day, self.last_day)
        last_day = last_day if most_days is None else min(last_day, first // TICKS + most_days - 1)
        end = (min(last_day, int(spots["day"].max()) + QUIET_DAYS) + 1) * TICKS
        spots = spots[spots["tick"] < end]
        point = to_space(*np.array([[latitude], [longitude]]))[0]
        start = max(origin, event.since * TICKS)
        passes, overpass = self.log.over(point, spots, start, end)

        crs = local_crs(latitude, longitude)
        margin = self.options.margin / CELL_KM
        place = _places(spots, event.centre)
        low = np.floor(place.min(0) - margin)
        high = np.ceil(place.max(0) + margin)
        rows, columns = (int(length) for length in high - low)
        down, across = (low + high) / 2 * CELL_METRES
        return Fire(
            event.name,
            (rows, columns),
            origin / TICKS,
            Passes(
                (passes["tick"].to_numpy() - origin) / TICKS,
                passes["pixel"].to_numpy() / CELL_KM,
                passes["satellite"].to_numpy(),
            ),
            Spots(overpass, place - low, spots[["track", "scan"]].to_numpy() / CELL_KM)[np.argsort(overpass)],
            first // TICKS,
            last_day,
            crs,
            centred_transform((rows, columns), across, -down),
            event.centre,
            (event.entry - origin) / TICKS,
            margin,
            event.ongoing,
        )

    def cut(self, event: Event, since: int, days: int) -> Event | None:
        """The fire as a download of so many days would show it; None if it is then too small to count."""
        spots = event.spots[event.spots["day"].between(since, since + days - 1)]
        entry = _entry(spots, _places(spots, event.centre), self.options.min_cells)
        return None if entry is None else replace(event, entry=entry, spots=spots, since=since)

    def _timed(self, rows: pd.DataFrame, log: ReadingLog) -> pd.DataFrame:
        """The rows of polar orbiters, with `tick` since 1970, and the satellite as a number and a `name`."""
        for reason, unusable in (
            ("with no time of day (acq_time or Time, as in 0930)", rows["minute"].isna()),
            ("from geostationary satellites, which make no passes", rows["pixel"] >= GEOSTATIONARY_KM),
        ):
            log.rows_left_out[reason] += int(unusable.loc[rows.index].sum())
            rows = rows[~unusable.loc[rows.index]]
            if rows.empty:
                raise InputError(f"{self.path} has only rows {reason}. Download VIIRS or MODIS hot spots, with times.")
        tick = rows["day"] * TICKS + (rows["minute"] * TICKS // 1440).astype(np.int64)
        return rows.assign(tick=tick, name=rows["satellite"], satellite=pd.factorize(rows["satellite"], sort=True)[0])

    def _events(self, spots: pd.DataFrame) -> list[Event]:
        spots = spots.sort_values(["tick", "latitude", "longitude"], ignore_index=True)
        points = to_space(spots["latitude"].to_numpy(), spots["longitude"].to_numpy())
        labels = link_events(points, spots["day"].to_numpy(), self.options)
        least = self.options.min_cells
        events = []
        wide = []
        most = np.bincount(labels, np.ceil(spots["scan"] / CELL_KM + 1) * np.ceil(spots["track"] / CELL_KM + 1))
        for _, own in spots[most[labels] >= least].groupby(labels[most[labels] >= least]):
            first = own.index[own["tick"] == own["tick"].iloc[0]]
            middle = first[np.square(points[first] - points[first].mean(0)).sum(1).argmin()]
            latitude = float(own["latitude"][middle])
            longitude = (float(own["longitude"][middle]) + 180) % 360 - 180
            place = _places(own, (latitude, longitude))
            date = np.datetime64(int(own["day"].iloc[0]), "D")
            name = f"{date}_{abs(latitude):.4f}{'NS'[latitude < 0]}_{abs(longitude):.4f}{'EW'[longitude < 0]}"
            if np.prod(np.ptp(place, axis=0) + 2 * self.options.margin / CELL_KM) > MOST_CELLS:
                wide.append(name)
            elif (entry := _entry(own, place, least)) is not None:
                events.append(Event(name, (latitude, longitude), entry, own, self.first_day))
        small = len(most) - len(events) - len(wide)
        reasons = [f"{small} lit fewer than {least} cells (data.fire.min_cells)"] * bool(small)
        reasons += [f"{listing(wide, 3)} would need over {MOST_CELLS:,} cells (data.fire.link_distance)"] * bool(wide)
        if not events:
            raise InputError(f"{self.path} holds no fire to follow: {'; '.join(reasons)}. Lower that key.")
        self.notes.append(f"Found {len(events)} fires in {len(most)} events{': ' * bool(reasons)}{'; '.join(reasons)}.")
        return sorted(events, key=lambda event: event.name)


def first_to_light(place: Float[np.ndarray, "spot 2"], size: Float[np.ndarray, "spot 2"]) -> Int[np.ndarray, " cell"]:
    """For each cell that a footprint overlaps, the first hot spot that does, in increasing order."""
    low = np.floor(place - size / 2).astype(int)
    high = np.ceil(place + size / 2).astype(int)
    cells = low[:, None] + np.array(list(np.ndindex(*(high - low).max(0))))
    spot, step = np.nonzero((cells < high[:, None]).all(2))
    return np.sort(spot[np.unique(cells[spot, step] @ (2**20, 1), return_index=True)[1]])


def _entry(spots: pd.DataFrame, place: Float[np.ndarray, "spot 2"], cells: int) -> int | None:
    """The tick at which the hot spots have lit so many cells, if they do."""
    lit = first_to_light(place, spots[["track", "scan"]].to_numpy() / CELL_KM)
    return int(spots["tick"].iloc[lit[cells - 1]]) if len(lit) >= cells else None


def _places(spots: pd.DataFrame, centre: tuple[float, float]) -> Float[np.ndarray, "spot 2"]:
    return cells_from(centre, spots["latitude"].to_numpy(), spots["longitude"].to_numpy())


SAME_PASS = 25 * TICKS // 1440  # ticks; one orbit takes 100 minutes
WITNESS_KM = 500.0  # a row this near shows that the pass covered the place too: a swath is 2,300 to 3,000 km wide


class PassLog:
    """Built from every row of a file, for a row that is no fire still shows its pass."""

    def __init__(self, rows: pd.DataFrame, covered: Int[np.ndarray, " day"]) -> None:
        coarse = rows.assign(latitude=rows["latitude"].round(), longitude=rows["longitude"].round())
        columns = ["tick", "satellite", "pixel", "latitude", "longitude"]
        self.witnesses = coarse[columns].drop_duplicates().sort_values("tick", ignore_index=True)
        self.points = to_space(self.witnesses["latitude"].to_numpy(), self.witnesses["longitude"].to_numpy())
        self.covered = covered

    def over(
        self, point: Float[np.ndarray, " 3"], own: pd.DataFrame, start: int, end: int
    ) -> tuple[pd.DataFrame, Int[np.ndarray, " spot"]]:
        """The passes (tick, satellite, pixel) from tick `start` to `end`, and the pass of each row of `own`."""
        during = slice(*self.witnesses["tick"].searchsorted([start, end]))
        near = np.linalg.norm(self.points[during] - point, axis=1) < WITNESS_KM
        rows = pd.concat([own, self.witnesses[during][near]], ignore_index=True)[["tick", "satellite", "pixel"]]
        rows = rows.sort_values(["satellite", "tick"], kind="stable")
        rows["overpass"] = ((rows["tick"].diff() > SAME_PASS) | (rows["satellite"].diff() != 0)).cumsum() - 1
        # The fire's own rows come first, and so give the pass its time.
        passes = rows.sort_index().groupby("overpass").first()
        passes = pd.concat([passes, self._blank(passes, end)], ignore_index=True).sort_values("tick", kind="stable")
        return passes, np.argsort(passes.index)[rows["overpass"].sort_index().to_numpy()[: len(own)]]

    def _blank(self, passes: pd.DataFrame, end: int) -> pd.DataFrame:
        """A day that the file covers, with no row near, had the passes of the last day that has some."""
        days = passes["tick"].to_numpy() // TICKS
        silent = self.covered[(self.covered > days.min()) & (self.covered * TICKS < end) & ~np.isin(self.covered, days)]
        copies = [passes[:0]]
        for day in silent:
            last = days[days < day].max()
            copies.append(passes[days == last].assign(tick=lambda same, by=(day - last) * TICKS: same["tick"] + by))
        blank = pd.concat(copies)
        return blank[blank["tick"] < min(end, self.witnesses["tick"].iloc[-1] + 1)]


def outages(rows: pd.DataFrame) -> dict[str, Int[np.ndarray, " day"]]:
    """For each satellite that has any, the days with rows from others and none from it."""
    days = np.unique(rows["day"])
    missed = {name: np.setdiff1d(days, own) for name, own in rows.groupby("name")["day"]}
    return {name: absent for name, absent in missed.items() if len(absent)}
