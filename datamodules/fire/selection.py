"""Which fires of a file a fit trains on, and which it is scored on. Only where each began decides."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from scipy.spatial import KDTree

from app.common.errors import InputError
from app.config.fire import FireDataOptions
from app.fire.whole.fire import Fire
from datamodules.fire.common import to_space
from datamodules.fire.perimeters import Perimeter
from datamodules.fire.whole import Event, HotSpotFile

BLOCK = 2.0  # degrees; fires are held out a block at a time
CUTS = 80
DOWNLOAD_DAYS = 7


def sample(events: list[Event], options: FireDataOptions, seed: int, notes: list[str]) -> list[Event]:
    if options.max_fires is None or len(events) <= options.max_fires:
        return events
    notes.append(f"Using a random {options.max_fires} of the {len(events)} fires (data.fire.max_fires).")
    return [events[at] for at in np.sort(np.random.default_rng(seed).permutation(len(events))[: options.max_fires])]


def split(
    events: list[Event], perimeters: Sequence[Perimeter], options: FireDataOptions, seed: int, notes: list[str]
) -> tuple[list[Event], list[Event]]:
    """Train and test fires. Those near a perimeter are neither, so that mapped fires stay unseen."""
    if options.split not in ("auto", "place", "none") or options.validate:
        raise InputError("data.fire.split: whole fires are split by place or not at all, and have no `validate`.")
    corners = [(bounds[1 + 2 * up], bounds[2 * right]) for each in perimeters for bounds in [each.bounds]
               for up in (0, 1) for right in (0, 1)]  # fmt: skip
    away = _apart(events, corners, options.separation)
    if len(away) < len(events):
        notes.append(f"Left out of the model of spread, as they began near a perimeter: {len(events) - len(away)}.")
    if not away:
        raise InputError("data.fire.perimeters: every fire is near one, so none is left to train on. Add fires.")
    events = sample(away, options, seed, notes)
    blocks = np.unique(np.floor([event.centre for event in events] / np.array(BLOCK)), axis=0, return_inverse=True)[1]
    order = np.random.default_rng(seed).permutation(blocks.max() + 1)
    held = order[np.bincount(blocks)[order].cumsum() <= options.test_share * len(events) * (options.split != "none")]
    test = [event for event, block in zip(events, blocks, strict=True) if block in held]
    train = _apart(events, [event.centre for event in test], options.separation)
    if not test or not train:
        notes.append(f"No fires are held out, so the fit is not scored (fires: {len(events)}).")
        return events, []
    notes.append(f"Split by place: {len(train)} train and {len(test)} test fires, {options.separation:g} km apart.")
    return train, test


def cut_fires(file: HotSpotFile, events: list[Event], seed: int) -> list[Fire]:
    """Ongoing fires, as weekly downloads would show them. Each day of each fire is as likely to be a first day."""
    starts = [(event, int(day)) for event in events for day in np.unique(event.spots["day"])]
    shuffled = [starts[at] for at in np.random.default_rng(seed).permutation(len(starts))]
    cuts = (file.cut(event, day, DOWNLOAD_DAYS) for event, day in shuffled)
    return [file.fire(event, DOWNLOAD_DAYS) for event in islice((cut for cut in cuts if cut and cut.ongoing), CUTS)]


def _apart(events: list[Event], places: Sequence[tuple[float, float]], km: float) -> list[Event]:
    if not places:
        return events
    distances = KDTree(to_space(*np.array(places).T)).query(to_space(*np.array([each.centre for each in events]).T))[0]
    return [event for event, distance in zip(events, distances, strict=True) if distance > km]
