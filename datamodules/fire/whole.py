"""Every fire in a hot-spot file, for its whole life, on a grid that fits it, with the passes that saw it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.stats import mode

from app.common.errors import InputError
from app.common.text import listing
from app.config.fire import FireDataOptions
from app.fire.fire import DAY_START, QUIET_DAYS, TICKS, Fire, Passes, Spots, room_to_run
from datamodules.fire.common import (
    CELL_KM,
    CELL_METRES,
    PLACE,
    Place,
    ReadingLog,
    cells_from,
    centred_transform,
    dates_of,
    local_crs,
    middle_of,
    to_space,
)
from datamodules.fire.events import cells_within, event_name, link_events
from datamodules.fire.hot_spots import Days, keep_usable, read_hot_spots
from datamodules.study.population import components


@dataclass(frozen=True)
class Event:
    """A fire's hot spots, before it has a grid."""

    name: str
    centre: Place  # of one of its first hot spots
    entry: float  # the tick at which it had lit `min_cells`; infinite if it never did
    spots: pd.DataFrame
    since: int  # the UTC day on which its record begins
    satellite: int | None = None  # the only one whose passes count

    def is_ongoing(self, *, patches: int = 3, gap: float = 3.0) -> bool:
        """Whether it seems older than its record: a new fire is seldom in so many `patches`, `gap` cells apart."""
        first = cells_from(self.centre, self.spots[self.spots["day"] == self.since])
        return len(set(components(len(first), KDTree(first).query_pairs(gap, output_type="ndarray").T))) >= patches


class HotSpotFile:
    """A download's `events`, each of which `fire` puts on a grid. `notes` tell the user what was read."""

    def __init__(self, path: Path, options: FireDataOptions, encoding: str | None = None) -> None:
        log = ReadingLog(path, options, encoding)
        self.options = options
        self.notes = log.notes
        rows, covered = read_hot_spots(log, daily=False)
        days = np.unique(rows["day"])
        self.first_day = int(days[0])
        self.last_day = int(days[-1])
        for name, own in rows.groupby("satellite")["day"]:
            if len(out := np.setdiff1d(days, own)):
                self.notes.append(
                    f"No rows from {name}, and so no result from it, on days when others have some: {dates_of(out)}."
                )
        satellite, self.satellites = pd.factorize(rows["satellite"], sort=True)  # `Passes.satellite` counts these
        tick = rows["day"] * TICKS + rows["minute"].astype(np.int64) * TICKS // 1440  # since 1970
        rows = rows.assign(tick=tick, satellite=satellite)
        self.passes = PassLog(rows, covered)
        if options.bounds:
            if len(options.bounds) != 4:
                raise InputError("data.fire.bounds takes four numbers, in degrees: [west, south, east, north].")
            west, south, east, north = options.bounds
            within = (rows["longitude"] - west) % 360 <= (east - west) % 360.001
            rows.loc[~(within & rows["latitude"].between(south, north)), "rejected"] = "outside data.fire.bounds"
        if options.screen:
            rows.loc[_streaks(rows[rows["rejected"] == ""], options), "rejected"] = (
                "in straight streaks (data.fire.screen)"
            )
        self.events = self._events(keep_usable(rows, log).drop(columns=["file", "rejected"]), path)
        if early := [event.is_ongoing() for event in self.events if event.spots["day"].iloc[0] == self.first_day]:
            self.notes.append(
                f"Fires with hot spots on the file's first day: {len(early)}. Taken to be older, as they are in "
                f"several patches: {sum(early)}. What burned before that day is missing."
            )
        if any(event.spots["pixel"].max() > CELL_KM for event in self.events):
            self.notes.append(
                "Pixels of 1 km, as MODIS has, are taken to give a seventh of the hot spots. This is untested."
            )

    def fire(self, event: Event, most_days: float = np.inf, last_day: float = np.inf, room: bool = True) -> Fire:
        """The record is cut after `most_days` UTC days, or after `last_day`. The grid may have `room` for forecasts."""
        spots = event.spots
        first = int(spots["tick"].min())
        offset = round((DAY_START - event.centre[1] / 360) * TICKS)
        origin = (first - TICKS // 4 - offset) // TICKS * TICKS + offset
        last_day = int(min(last_day, self.last_day, first // TICKS + most_days - 1))
        end = (min(last_day, spots["day"].max() + QUIET_DAYS) + 1) * TICKS
        spots = spots[spots["tick"] < end]
        passes, overpass = self.passes.over(event, spots, max(origin, event.since * TICKS), end)
        tick, satellite, pixel = passes.to_numpy().T

        margin = self.options.margin / CELL_KM
        place = cells_from(event.centre, spots)
        around = margin + room * room_to_run(place, spots["tick"].to_numpy() / TICKS)
        low = np.floor(place.min(0) - around)
        high = np.ceil(place.max(0) + around)
        shape = tuple((high - low).astype(int).tolist())
        down, across = (low + high) / 2 * CELL_METRES
        return Fire(
            event.name,
            shape,
            origin / TICKS,
            Passes((tick - origin) / TICKS, pixel / CELL_KM, satellite.astype(int)),
            Spots(overpass, place - low, _footprints(spots))[np.argsort(overpass)],
            first // TICKS,
            last_day,
            local_crs(*event.centre),
            centred_transform(shape, across, -down),
            event.centre,
            (event.entry - origin) / TICKS,
            margin,
            event.is_ongoing(),
        )

    def cut(self, event: Event, since: int, days: int) -> Event | None:
        """The fire as a download of so many days would show it; None if it is then too small to count."""
        spots = event.spots[event.spots["day"].between(since, since + days - 1)]
        entry = self._entry(spots, cells_from(event.centre, spots))
        return None if entry is None else replace(event, entry=entry, spots=spots, since=since)

    def thinned(self, event: Event, satellite: int) -> Event | None:
        """The fire as a download of one satellite would show it, if it does."""
        spots = event.spots[event.spots["satellite"] == satellite]
        entry = self._entry(spots, cells_from(event.centre, spots)) or np.inf
        return replace(event, entry=entry, spots=spots, satellite=satellite) if len(spots) else None

    def small_events(self, count: int, rng: Generator) -> list[Event]:
        """A sample of those that are too small to follow, in which each doubling of their size is equally likely."""
        sizes = self.left_over.size()
        classes = np.log2(sizes).astype(int).to_numpy()
        order = np.argsort(rng.standard_exponential(len(sizes)) * np.bincount(classes)[classes])
        chosen = (self.left_over.get_group(label) for label in sizes.index[order[:count]])
        events = [self._event(own) for own in chosen]
        return [event for event in events if not _is_static(event.spots, cells_from(event.centre, event.spots))]

    def _event(self, spots: pd.DataFrame) -> Event:
        first = spots[spots["tick"] == spots["tick"].iloc[0]]
        middle = first.iloc[middle_of(to_space(first[PLACE]))]
        centre = float(middle["latitude"]), (float(middle["longitude"]) + 180) % 360 - 180
        return Event(event_name(middle["tick"] // TICKS, *centre), centre, np.inf, spots, self.first_day)

    def _entry(self, spots: pd.DataFrame, place: np.ndarray) -> int | None:
        """The tick at which the hot spots have lit `min_cells`, if they do."""
        lit = first_to_light(place, _footprints(spots))[self.options.min_cells - 1 :]
        return int(spots["tick"].iloc[lit[0]]) if len(lit) else None

    def _events(self, spots: pd.DataFrame, path: Path, *, most_cells: int = 1_000_000) -> list[Event]:
        spots = spots.sort_values(["tick", *PLACE], ignore_index=True)
        labels = link_events(to_space(spots[PLACE]), spots["day"].to_numpy(), self.options)
        least = self.options.min_cells
        most = np.bincount(labels, np.ceil(_footprints(spots) + 1).prod(1))  # cells that each event lights
        spots_needed = min(self.options.min_spots, least // 2)  # a few wide pixels touch many cells, and show little
        large = ((most >= least) & (np.bincount(labels) >= spots_needed))[labels]
        self.left_over = spots[~large].groupby(labels[~large])
        events = []
        wide = []
        static = []
        for _, own in spots[large].groupby(labels[large]):
            event = self._event(own)
            place = cells_from(event.centre, own)
            if np.prod(np.ptp(place, axis=0) + 2 * self.options.margin / CELL_KM) > most_cells:
                wide.append(event.name)
            elif (entry := self._entry(own, place)) is None:
                continue
            elif self.options.screen and _is_static(own, place):
                static.append(event.name)
            else:
                events.append(replace(event, entry=entry))
        reasons = (
            f"{len(most) - len(events) - len(wide + static)} lit fewer than {least} cells (data.fire.min_cells) or had "
            f"under {spots_needed} hot spots (data.fire.min_spots)"
        )
        if static:
            reasons += (
                f"; {len(static)} stay in one place for days, as flares do (data.fire.screen): {listing(static, 3)}"
            )
        if wide:
            reasons += f"; {listing(wide, 3)} would need over {most_cells:,} cells (data.fire.link_distance)"
        if not events:
            raise InputError(f"{path} holds no fire to follow: {reasons}. Change those keys.")
        self.notes.append(f"Found {len(events)} fires in {len(most)} events: {reasons}.")
        return sorted(events, key=lambda event: event.name)


def first_to_light(place: Float[np.ndarray, "spot 2"], size: Float[np.ndarray, "spot 2"]) -> Int[np.ndarray, " cell"]:
    """For each cell that a footprint overlaps, the first hot spot that does, in increasing order."""
    spot, cells = cells_within(np.floor(place - size / 2).astype(int), np.ceil(place + size / 2).astype(int))
    return np.sort(spot[np.unique(cells @ (2**20, 1), return_index=True)[1]])


def _footprints(spots: pd.DataFrame) -> Float[np.ndarray, "spot 2"]:
    return np.column_stack([spots["track"], spots["scan"]]) / CELL_KM


def _is_static(spots: pd.DataFrame, place: Float[np.ndarray, "spot 2"], *, days: int = 5) -> bool:
    """Whether it is seen on so many days, with hot spots that typically lie within a footprint of one point."""
    offsets = (place - np.median(place, axis=0)) / _footprints(spots)
    return spots["day"].nunique() >= days and np.square(offsets).sum(1).mean() < 1


def _streaks(rows: pd.DataFrame, options: FireDataOptions, *, least: int = 30, flank: int = 4) -> list[int]:
    """The rows on a line that a faulty detector drew in one pass, found by a Hough transform (Duda & Hart 1972).

    Such a line is one cell wide and has hot spots in at `least` so many cells along it. The `flank` cells on its two
    sides have under half as many, which no real front over that distance does.
    """
    labels = link_events(to_space(rows[PLACE]), rows["tick"].to_numpy(), options)  # within minutes, and not days
    large = np.bincount(labels)[labels] >= least
    normals = np.exp(1j * np.linspace(0, np.pi, 720, endpoint=False))
    found = []
    for _, own in rows[PLACE][large].groupby(labels[large]):
        place = cells_from(own.iloc[0], own) @ (1, 1j)
        turned = place / normals[:, None]  # across the line, and along it
        middles, counts = mode(np.round(2 * turned.real) / 2, axis=1)
        best = counts.argmax()
        apart = np.abs(turned[best].real - middles[best])
        line = apart < 0.5
        if len(np.unique(turned[best, line].imag // 1)) >= least and (apart < flank).sum() < 1.5 * line.sum():
            found += list(own.index[line])
    return found


class PassLog:
    """Which satellites passed over a place, and when. A table shows a pass only by its rows, fires or not."""

    same_pass = 25 * TICKS // 1440  # ticks; one orbit takes 100 minutes
    witness_km = 500.0  # a row this near shows that the pass covered the place too: a swath is over 2,300 km wide

    def __init__(self, rows: pd.DataFrame, covered: Days) -> None:
        coarse = rows[["tick", "satellite", "pixel", *PLACE]].round(dict.fromkeys(PLACE, 0))
        self.witnesses = coarse.drop_duplicates().sort_values("tick", ignore_index=True)
        self.points = to_space(self.witnesses[PLACE])
        self.covered = covered

    def over(self, event: Event, own: pd.DataFrame, start: int, end: int) -> tuple[pd.DataFrame, np.ndarray]:
        """The passes (tick, satellite, pixel) from tick `start` to `end`, and the pass of each row of `own`."""
        during = slice(*self.witnesses["tick"].searchsorted([start, end]))
        near = np.linalg.norm(self.points[during] - to_space(event.centre), axis=1) < self.witness_km
        if event.satellite is not None:
            near &= self.witnesses["satellite"].to_numpy()[during] == event.satellite
        rows = pd.concat([own, self.witnesses[during][near]], ignore_index=True)[["tick", "satellite", "pixel"]]
        steps = rows.sort_values(["satellite", "tick"], kind="stable").diff()
        overpass = ((steps["tick"] > self.same_pass) | (steps["satellite"] != 0)).cumsum().sort_index() - 1
        passes = rows.groupby(overpass).first()  # the fire's own rows come first, and so give the pass its time
        passes = pd.concat([passes, *self._blank(passes, end)], ignore_index=True).sort_values("tick", kind="stable")
        return passes, np.argsort(passes.index)[overpass[: len(own)]]

    def _blank(self, passes: pd.DataFrame, end: int) -> list[pd.DataFrame]:
        """A day that the file covers, with no row near, had the passes of the last day that has some."""
        days = passes["tick"] // TICKS
        end = min(end, self.witnesses["tick"].iloc[-1] + 1)
        copies = []
        for day in np.setdiff1d(self.covered[(self.covered > days.min()) & (self.covered * TICKS < end)], days):
            last = passes[days == days[days < day].max()]
            moved = last.assign(tick=last["tick"] % TICKS + day * TICKS)
            copies.append(moved[moved["tick"] < end])
        return copies
