"""Which fires of a file a fit trains on, and which it is scored on. Only where each began decides."""

from collections.abc import Sequence
from itertools import compress, islice

import numpy as np
from scipy.spatial import KDTree

from app.common.errors import InputError
from app.config.fire import FireDataOptions
from app.fire.fire import Fire
from datamodules.fire.common import Place, to_space
from datamodules.fire.perimeters import Perimeter
from datamodules.fire.whole import Event, HotSpotFile

FEED_DAYS = 7


def sample(events: list[Event], options: FireDataOptions, seed: int, notes: list[str]) -> list[Event]:
    """At most `max_fires` of them, in their order."""
    if options.max_fires is None or len(events) <= options.max_fires:
        return events
    notes.append(f"Using a random {options.max_fires} of the {len(events)} fires (data.fire.max_fires).")
    return [events[at] for at in np.sort(np.random.default_rng(seed).permutation(len(events))[: options.max_fires])]


def split(
    events: list[Event],
    perimeters: Sequence[Perimeter],
    options: FireDataOptions,
    seed: int,
    notes: list[str],
    *,
    block: float = 2.0,
) -> tuple[list[Event], list[Event]]:
    """Train and test fires. They are held out in blocks of so many degrees.

    Those near a perimeter are neither, so that mapped fires stay unseen.
    """
    if options.split not in ("auto", "place", "none") or options.validate:
        raise InputError("data.fire.split: whole fires are split by place or not at all, and have no `validate`.")
    away = _apart(events, [corner for each in perimeters for corner in each.corners], options.separation)
    if len(away) < len(events):
        notes.append(f"Left out of the model of spread, as they began near a perimeter: {len(events) - len(away)}.")
    if not away:
        raise InputError("data.fire.perimeters: every fire is near one, so none is left to train on. Add fires.")
    events = sample(away, options, seed, notes)
    blocks = np.unique(np.array([event.centre for event in events]) // block, axis=0, return_inverse=True)[1]
    order = np.random.default_rng(seed).permutation(blocks.max() + 1)
    held = order[np.bincount(blocks)[order].cumsum() <= options.test_share * len(events) * (options.split != "none")]
    test = list(compress(events, np.isin(blocks, held)))
    train = _apart(events, [event.centre for event in test], options.separation)
    if not test or not train:
        notes.append(f"No fires are held out, so the fit is not scored (fires: {len(events)}).")
        return events, []
    notes.append(f"Split by place: {len(train)} train and {len(test)} test fires, {options.separation:g} km apart.")
    return train, test


def cut_events(file: HotSpotFile, events: list[Event], most: int, seed: int) -> list[Event]:
    """Ongoing fires, as a download of a week would show them. Each day of each fire is as likely to begin one."""
    starts = [(event, int(day)) for event in events for day in np.unique(event.spots["day"])]
    shuffled = [starts[at] for at in np.random.default_rng(seed).permutation(len(starts))]
    cuts = (file.cut(event, day, FEED_DAYS) for event, day in shuffled)
    return list(islice((cut for cut in cuts if cut and cut.is_ongoing()), most))


def varied_fires(file: HotSpotFile, events: list[Event], unseen: Sequence[Place], seed: int) -> list[Fire]:
    """The records that a fit learns from, so that its weights suit other downloads than this one.

    A third of the events keep one satellite. To them come half as many small fires, away from the `unseen` places, and
    a third as many that are cut in mid-life.
    """
    rng = np.random.default_rng(seed)
    days = file.options.train_days
    whole = [
        event if at % 3 < 2 else file.thinned(event, rng.choice(event.spots["satellite"])) or event
        for at, event in enumerate(events)
    ]
    small = _apart(file.small_events(len(events) // 2, rng), unseen, file.options.separation)
    cut = cut_events(file, events, len(events) // 3, seed)
    parts = (whole, days), (small, 2), (cut, min(FEED_DAYS, days))
    return [file.fire(event, length, room=False) for own, length in parts for event in own]


def _apart(events: list[Event], places: Sequence[Place], km: float) -> list[Event]:
    if not places or not events:
        return events
    distances = KDTree(to_space(places)).query(to_space([event.centre for event in events]))[0]
    return list(compress(events, distances > km))
