"""Which weeks to test on."""

import re

import numpy as np
from jaxtyping import Bool, Int
from scipy.spatial import KDTree

from app.common.errors import InputError
from app.config.fire import FireDataOptions
from datamodules.fire.common import components, to_space
from datamodules.fire.week import FireWeek


def choose_test(weeks: list[FireWeek], rule: str, options: FireDataOptions, seed: int) -> Bool[np.ndarray, " week"]:
    """All False where the rule cannot part the weeks."""
    if rule == "none":
        return np.zeros(len(weeks), bool)
    if rule == "year":
        return _by_year(weeks, options.test_years)
    groups = _places(weeks, options.separation) if rule == "place" else np.arange(len(weeks))
    return _whole_groups(groups, options.test_share, seed)


def _by_year(weeks: list[FireWeek], wanted: list[int]) -> Bool[np.ndarray, " week"]:
    years = np.array([_year(week) for week in weeks])
    present = sorted(set(years.tolist()))
    if not wanted:
        return (years == present[-1]) & (len(present) > 1)
    if not set(wanted) < set(present):
        raise InputError(
            f"data.fire.test_years is {list(wanted)}, and the weeks are from {present}. Name some of those, not all."
        )
    return np.isin(years, wanted)


def _year(week: FireWeek) -> int:
    # WildfireSpreadTS files a fire of early January under its own year, though its images begin in December.
    if filed := re.match(r"(\d{4})_fire_", week.name):
        return int(filed[1])
    if week.start is None:
        raise InputError(f"data.fire.split=year needs dates, and {week.name} has none. Use data.fire.split=random.")
    return int(week.start[:4])


def _places(weeks: list[FireWeek], separation: float) -> Int[np.ndarray, " week"]:
    for week in weeks:
        if week.centre is None:
            raise InputError(
                f"data.fire.split=place needs coordinates, and {week.name} has none. Use data.fire.split=random."
            )
    points = to_space(*np.array([week.centre for week in weeks]).T)
    return components(KDTree(points).query_pairs(separation, output_type="ndarray"), len(weeks))


def _whole_groups(groups: Int[np.ndarray, " week"], share: float, seed: int) -> Bool[np.ndarray, " week"]:
    """Groups in random order, each taken if it still fits in the share."""
    sizes = np.bincount(groups)
    if len(sizes) == 1:
        return np.zeros(len(groups), bool)
    room = min(max(1, round(share * len(groups))), len(groups) - 1)
    taken = []
    for group in np.random.default_rng(seed).permutation(len(sizes)):
        if sizes[group] <= room:
            taken.append(group)
            room -= sizes[group]
    return np.isin(groups, taken or [sizes.argmin()])
