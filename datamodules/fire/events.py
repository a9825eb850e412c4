"""Hot spots, grouped into events and gridded into each event's first week."""

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from app.config.fire import FireDataOptions
from datamodules.fire.common import (
    CELL_KM,
    PLACE,
    Place,
    ReadingLog,
    cells_from,
    centred_transform,
    date_of,
    geo_library,
    local_crs,
    middle_of,
    to_space,
)
from datamodules.fire.hot_spots import keep_usable, read_hot_spots
from datamodules.fire.week import UNOBSERVED, FireWeek
from datamodules.study.population import components

ORBIT = 101  # minutes

Cells = Int[np.ndarray, "cell 2"]  # row, column


def read_events(log: ReadingLog) -> list[FireWeek]:
    """The first week of each event that is large enough, and passes the filter."""
    geo_library("pyproj")  # before a long file is read
    options = log.options
    rows, covered = read_hot_spots(log, daily=True)
    late = rows["day"][rows["minute"] >= 1440 - ORBIT]
    if split := len(np.intersect1d(late + 1, rows["day"][rows["minute"] < ORBIT])):
        log.notes.append(
            f"Afternoons or nights whose passes fall on two UTC days, and so count on both: {split}. "
            "--config fires takes each pass at its own time."
        )
    table = keep_usable(rows, log)[["day", *PLACE, "pixel"]].sort_values(["day", *PLACE], ignore_index=True)
    spots = np.asarray(table.to_records())  # a season has thousands of events, and frames are slow to slice
    day = spots["day"]
    points = to_space(table[PLACE])
    event = link_events(points, day, options)
    early = table["day"] < table["day"].groupby(event).transform("min") + options.days

    most = np.bincount(event, early * np.maximum(4, np.ceil(spots["pixel"] / CELL_KM) ** 2))  # cells that it lights
    too_small = f"lit fewer than {options.min_cells} cells in their first week (data.fire.min_cells)"
    log.failures[too_small] = (most < options.min_cells).sum()
    large = np.flatnonzero(early & (most[event] >= options.min_cells))
    tree = KDTree(points)
    reach = (options.crop + 2) * CELL_KM * 0.72  # just over half the diagonal
    weeks = {}
    for number, members in table.iloc[large].groupby(event[large]).indices.items():
        own = spots[large[members]]
        start = own["day"][0]
        # Only the first day places the crop: centring it on the whole week would tell where the fire goes.
        first = own["index"][own["day"] == start]
        middle = first[middle_of(points[first])]
        centre = spots[PLACE][middle].item()
        lit = _grid(own, centre, start, options)
        observed = np.isin(start + np.arange(options.days), covered)
        if lit.max(0).sum() < options.min_cells:
            log.failures[too_small] += 1
        elif not observed[0]:
            log.failures["began on an unobserved day"] += 1
        elif log.passes_filter(lit.any((1, 2)) & observed, usual_days=0):
            near = np.array(tree.query_ball_point(points[middle], reach))  # other events show in the crop too
            near = near[(day[near] >= start) & (day[near] < start + options.days)]
            fire = _grid(spots[near], centre, start, options)
            fire[~observed] = UNOBSERVED
            place = local_crs(*centre), centred_transform(fire.shape[1:]), centre
            weeks[number] = FireWeek(event_name(start, *centre), fire, None, date_of(start), *place)
    if outlasting := len(weeks.keys() & event[~early]):
        log.notes.append(
            f"Fires that burn on after their first {options.days} days, which alone are used: {outlasting}. For their "
            "whole lives and the days to come, use --config fires."
        )
    log.conclude(len(weeks), len(most), "events", "Lower those keys, or download a larger area or a longer period.")
    return sorted(weeks.values(), key=lambda week: week.name)


def link_events(points: np.ndarray, day: np.ndarray, options: FireDataOptions) -> Int[np.ndarray, " spot"]:
    """Each hot spot's event: those that a chain of short steps in space and time joins."""
    # Spots are merged on a grid a quarter of the link wide, which bounds the pairs that a dense fire makes.
    steps = 4
    voxels = np.column_stack([np.round(points * steps / options.link_distance), day]).astype(np.int32, order="C")
    _, firsts, voxel = np.unique(voxels.view("V16").ravel(), return_index=True, return_inverse=True)
    space = voxels[firsts, :3]
    box = np.column_stack([space, day[firsts] * steps / (options.link_days + 0.5)])
    pairs = KDTree(box).query_pairs(steps, p=np.inf, output_type="ndarray")
    near = np.square(space[pairs[:, 0]] - space[pairs[:, 1]]).sum(1) <= steps**2
    return components(len(firsts), pairs[near].T)[voxel]


def event_name(day: int, latitude: float, longitude: float) -> str:
    """Its first date and place, which is safe as a file name."""
    return f"{date_of(day)}_{abs(latitude):.4f}{'NS'[latitude < 0]}_{abs(longitude):.4f}{'EW'[longitude < 0]}"


def cells_within(low: Cells, high: Cells) -> tuple[Int[np.ndarray, " cell"], Cells]:
    """The cells of some boxes, each from `low` up to but not including `high`: which box, and which cell."""
    cells = low[:, None] + np.indices((high - low).max(0, initial=0)).reshape(2, -1).T
    box, step = np.nonzero((cells < high[:, None]).all(2))
    return box, cells[box, step]


def _grid(spots: np.ndarray, centre: Place, start: int, options: FireDataOptions) -> np.ndarray:
    """A VIIRS hot spot is a square one cell wide, and lights the 2 x 2 cells that it overlaps."""
    # A wider pixel lights the cells whose middles it covers, so that it lights about its own area.
    size = options.crop
    side = spots["pixel"][:, None] / CELL_KM
    reach = np.where(side > 1, side / 2, 1)
    place = size / 2 + cells_from(centre, spots) + 0.5
    spot, cells = cells_within(*np.clip([place - reach, place + reach], 0, size).astype(int))
    lit = np.zeros((options.days, size, size), np.int8)
    lit[spots["day"][spot] - start, *cells.T] = 1
    return lit
