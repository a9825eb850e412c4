"""Which fires of a file a fit trains on, and which it is scored on. Only where each began decides."""

from collections.abc import Sequence
from itertools import compress, islice, product

import numpy as np
from scipy.spatial import KDTree

from app.common.errors import InputError
from app.config.fire import FireDataOptions
from app.fire.whole.fire import Fire
from datamodules.fire.common import Place, to_space
from datamodules.fire.perimeters import Perimeter
from datamodules.fire.whole import Event, HotSpotFile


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
    corners = [corner for each in perimeters for corner in product(each.bounds[1::2], each.bounds[::2])]
    away = _apart(events, corners, options.separation)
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


def cut_fires(file: HotSpotFile, events: list[Event], most: int, seed: int, *, days: int = 7) -> list[Fire]:
    """Ongoing fires, as downloads of so many days would show them. Each day of each fire is as likely to begin one."""
    starts = [(event, int(day)) for event in events for day in np.unique(event.spots["day"])]
    shuffled = [starts[at] for at in np.random.default_rng(seed).permutation(len(starts))]
    cuts = (file.cut(event, day, days) for event, day in shuffled)
    return [file.fire(event, days) for event in islice((cut for cut in cuts if cut and cut.is_ongoing()), most)]


def _apart(events: list[Event], places: Sequence[Place], km: float) -> list[Event]:
    if not places:
        return events
    distances = KDTree(to_space(places)).query(to_space([event.centre for event in events]))[0]
    return list(compress(events, distances > km))
