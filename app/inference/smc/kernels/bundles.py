"""Which nodes the guide puts side by side in its lanes."""

from typing import NamedTuple

import numpy as np

from app.inference.kernel_inputs import Contacts
from app.kernels.lanes import WIDTH

BUNDLE_NODES = WIDTH * WIDTH  # small groups are iterated together, so that they fill the lanes


class Bundles(NamedTuple):
    """Runs of groups, each cut into blocks with a node in every lane. Spare lanes repeat a node."""

    first_node: np.ndarray  # bundle + 1
    first_block: np.ndarray  # bundle + 1
    lengths: np.ndarray  # bundle: steps before the padding
    interacting: np.ndarray  # bundle
    blocks: np.ndarray  # block, then the nodes, their places in the bundle, their rows and their groups, then lane
    entries: np.ndarray  # block lane


def make_bundles(contacts: Contacts) -> Bundles:
    first_node, sizes, bounds = contacts.first_node, np.diff(contacts.first_node), [0]
    while bounds[-1] < len(sizes):
        bounds.append(min(int(np.searchsorted(first_node, first_node[bounds[-1]] + BUNDLE_NODES - WIDTH)), len(sizes)))
    totals, largest = np.diff(first_node[bounds]), np.maximum.reduceat(sizes, bounds[:-1])
    # A block's nodes lie this far apart, so they are seldom neighbours, and never in a small group.
    counts = np.maximum(-(-totals // WIDTH), np.minimum(largest, WIDTH))
    first_block, bundle = np.append(0, counts.cumsum()), np.arange(len(counts)).repeat(counts)[:, None]
    block, stride = np.arange(len(bundle))[:, None] - first_block[bundle], counts[bundle]
    places = block + stride * np.minimum(np.arange(WIDTH), (totals[bundle] - 1 - block) // stride)
    nodes = places + first_node[bounds][bundle]
    rows, groups = np.minimum(nodes, len(contacts.table) - 1), np.arange(len(sizes)).repeat(sizes)[nodes]
    blocks, lengths = (
        np.stack([nodes, places, rows, groups], axis=1),
        np.maximum.reduceat(contacts.lengths, bounds[:-1]),
    )
    return Bundles(first_node[bounds], first_block, lengths, largest > 1, blocks, contacts.entry[nodes])
