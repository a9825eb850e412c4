"""The memory in which one node's path is redrawn."""

import numpy as np

from app.inference.gibbs.kernels.arrays import EVENT, Workspace
from app.kernels import WIDTH, Targets
from app.kernels.memory import aligned_zeros

TERMS_PER_SEGMENT = 12


def new_workspace(targets: Targets, channels: int, scores_pools: bool, events: int, segments: int) -> Workspace:
    leads_to = np.array([(state, *exits) for state, exits in enumerate(targets)])
    (states, moves), blocks = leads_to.shape, segments // WIDTH
    return Workspace(
        moves=np.stack([leads_to.argsort(1, kind="stable"), np.sort(leads_to, 1)], axis=2),
        gathered=np.zeros(events, EVENT),
        events=np.zeros(events, EVENT),
        buckets=np.zeros(events + 1, np.int32),
        segment_of=np.zeros(events, np.int32),
        rest=np.zeros((events, channels)),
        neighbours=np.zeros(events, np.int32),
        on_neighbour=np.zeros((channels, 1)),
        pooled=np.zeros(channels),
        start=np.zeros(segments),
        knot=np.zeros(segments, np.int32),
        factor=np.zeros((segments, states)),
        linked=np.zeros((segments, channels)),
        weight_gradient=np.zeros((segments * scores_pools, 2, channels)),
        width=_lanes(blocks),
        step=np.zeros((blocks, WIDTH), np.int32),
        jump=np.zeros((blocks, WIDTH), np.int32),
        pressure=_lanes(channels, blocks),
        mixed=_lanes(channels, blocks),
        hazard=_lanes(channels, blocks),
        matrices=_lanes(blocks, states, moves),
        mean_ticks=_lanes(blocks),
        terms=_lanes(blocks),
        first_term=np.zeros(blocks + 1, np.int64),
        series=_lanes(TERMS_PER_SEGMENT * blocks, states),
        transitions=_lanes(blocks + 1, states, states),
        ends=_lanes(blocks, states),
        begins=_lanes(blocks, states),
        first_law=np.zeros((2, states)),
        laws=_lanes(2, states),
        matrix_gradient=_lanes(states, moves),
        pressure_gradient=_lanes(channels, blocks + 1),
        ended=np.zeros(segments, np.int8),
        ticks=np.zeros(256),
        visited=np.zeros(256, np.int64),
    )


def _lanes(*shape: int) -> np.ndarray:
    return aligned_zeros(*shape, WIDTH)
