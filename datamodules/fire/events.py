"""Hot spots, grouped into events and gridded into each event's first week."""

from pathlib import Path

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from app.config.fire import FireDataOptions
from datamodules.fire.common import (
    CELL_METRES,
    ReadingLog,
    cells_from,
    centred_transform,
    components,
    geo_library,
    local_crs,
    to_space,
)
from datamodules.fire.hot_spots import read_hot_spots
from datamodules.fire.week import UNOBSERVED, FireWeek


def read_events(path: Path, options: FireDataOptions, encoding: str | None = None) -> tuple[list[FireWeek], list[str]]:
    geo_library("pyproj")  # before a long file is read
    log = ReadingLog(options, encoding=encoding)
    spots, covered = read_hot_spots(path, log)
    latitude, longitude, day, km = (spots[column].to_numpy() for column in ("latitude", "longitude", "day", "pixel"))
    side = km * 1000 / CELL_METRES
    points = to_space(latitude, longitude)
    event = link_events(points, day, options)
    first_day = np.full(event.max() + 1, day.max())
    np.minimum.at(first_day, event, day)
    early = np.flatnonzero(day < first_day[event] + options.days)
    early = early[np.argsort(event[early], kind="stable")]
    sizes = np.bincount(event[early])
    ends = sizes.cumsum()

    too_small = f"lit fewer than {options.min_cells} cells in their first week (data.fire.min_cells)"
    most = np.maximum(4, np.ceil(side) ** 2)  # cells that a hot spot lights
    large = np.flatnonzero(np.bincount(event[early], most[early]) >= options.min_cells)
    log.failures[too_small] = len(sizes) - len(large)
    tree, reach = KDTree(points), (options.crop + 2) * CELL_METRES / 1000 * 0.72  # just over half the diagonal
    weeks = []
    outlasting = 0
    late = np.bincount(event) > sizes
    for index in large:
        own = early[ends[index] - sizes[index] : ends[index]]
        start = first_day[index]
        # Only the first day places the crop: centring it on the whole week would tell where the fire goes.
        first = own[day[own] == start]
        middle = first[np.square(points[first] - points[first].mean(0)).sum(1).argmin()]
        centre = float(latitude[middle]), float(longitude[middle])
        lit = _grid(cells_from(centre, latitude[own], longitude[own]), side[own], day[own] - start, options)
        if np.count_nonzero(lit.max(0)) < options.min_cells:
            log.failures[too_small] += 1
            continue
        observed = np.isin(start + np.arange(options.days), covered)
        if not observed[0]:
            log.failures["began on an unobserved day"] += 1
        elif log.passes_filter(lit.any((1, 2)) & observed, usual_days=0):
            near = np.array(tree.query_ball_point(points[middle], reach))  # other events show in the crop too
            near = near[(day[near] >= start) & (day[near] < start + options.days)]
            fire = _grid(cells_from(centre, latitude[near], longitude[near]), side[near], day[near] - start, options)
            fire[~observed] = UNOBSERVED
            outlasting += late[index]
            date = str(np.datetime64(int(start), "D"))
            name = f"{date}_{abs(centre[0]):.4f}{'NS'[centre[0] < 0]}_{abs(centre[1]):.4f}{'EW'[centre[1] < 0]}"
            weeks.append(
                FireWeek(name, fire, None, date, local_crs(*centre), centred_transform(fire.shape[1:]), centre)
            )
    if outlasting:
        log.notes.append(
            f"Fires that burn on after their first {options.days} days, which alone are used: {outlasting}. For their "
            "whole lives and the days to come, use --config fires."
        )
    remedy = "Lower those keys, or download a larger area or a longer period."
    return sorted(weeks, key=lambda week: week.name), log.conclude(path, len(weeks), len(sizes), "events", remedy)


def link_events(
    points: Float[np.ndarray, "spot 3"], day: Int[np.ndarray, " spot"], options: FireDataOptions
) -> Int[np.ndarray, " spot"]:
    """Each hot spot's event: those that a chain of short steps in space and time joins."""
    # Spots are merged on a grid a quarter of the link wide, which bounds the pairs that a dense fire makes.
    steps = 4
    voxels = np.column_stack([np.round(points * steps / options.link_distance), day]).astype(np.int32)
    _, firsts, voxel = np.unique(voxels.view("V16").ravel(), return_index=True, return_inverse=True)
    space = voxels[firsts, :3]
    box = np.column_stack([space, day[firsts] * steps / (options.link_days + 0.5)])
    pairs = KDTree(box).query_pairs(steps, p=np.inf, output_type="ndarray")
    near = np.square(space[pairs[:, 0]] - space[pairs[:, 1]]).sum(1) <= steps**2
    return components(pairs[near], len(firsts))[voxel]


def _grid(
    place: Float[np.ndarray, "spot 2"], side: np.ndarray, day: np.ndarray, options: FireDataOptions
) -> np.ndarray:
    """A VIIRS hot spot is a square one cell wide, and lights the 2 x 2 cells that it overlaps."""
    # A wider pixel lights the cells whose middles it covers, so that it lights about its own area.
    size = options.crop
    reach = np.where(side > 1, side / 2, 1)[:, None]
    low, high = (np.floor(size / 2 + place + 0.5 + sign * reach).astype(int) for sign in (-1, 1))
    cells = low[:, None] + np.indices((high - low).max(0)).reshape(2, -1).T
    spot, step = np.nonzero(((cells < high[:, None]) & (cells >= 0) & (cells < size)).all(2))
    lit = np.zeros((options.days, size, size), np.int8)
    lit[day[spot], *cells[spot, step].T] = 1
    return lit
