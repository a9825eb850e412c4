"""Sweeps over all the nodes of a batch, for one chain."""

import math
from functools import partial

import numpy as np

from app.inference.gibbs.kernels.arrays import (
    DONE,
    EVENTS_FULL,
    FREE,
    JUMPS_FULL,
    MISSHAPEN,
    SEGMENTS_FULL,
    Paths,
    Pools,
    SufficientStatistics,
    Topology,
    Values,
    Workspace,
)
from app.inference.gibbs.kernels.events import gather
from app.inference.gibbs.kernels.passes import backward, draw, forward
from app.inference.gibbs.kernels.pointers import flat
from app.inference.gibbs.kernels.pools import account
from app.inference.gibbs.kernels.scores import score_beta, score_links, score_rates, score_responses
from app.inference.gibbs.kernels.segments import cut
from app.inference.gibbs.kernels.series import count_terms, expand, exponentiate, set_matrices
from app.inference.gibbs.kernels.shapes import in_shape
from app.kernels import Responses, Targets
from app.kernels.jit import inlined, kernel
from app.kernels.jit import unsigned as u

SWEEP, NODE, USED, STUCK, BLAMED, WORK, LIFTED = range(7)  # the entries of `progress`
PER_NODE, PER_EVENT, PER_FAR_EVENT, PER_POOL = 30, 10, 7, 6  # of work, in terms of a series


@partial(kernel, _nrt=False)
def run_sweeps(
    targets: Targets, channels: tuple[int, ...], topology: Topology, values: Values, pools: Pools | None,
    responses: Responses | None, betas: np.ndarray, weights: np.ndarray, trace: np.ndarray, stream: np.ndarray,
    paths: Paths, stats: SufficientStatistics, workspace: Workspace, progress: np.ndarray,
) -> int:  # fmt: skip
    """Go on from `progress`, with a sweep for each of `betas`, tallied with its weight. Returns why it stopped.

    A sweep with a weight of NaN draws no path, and only brings `paths.force` and the pools up to date. `channels` is
    there for its length, which unrolls the loops. A node that has no possible path keeps its own, and counts as stuck.
    """
    if not in_shape(targets, channels, topology, values, paths, stats, workspace):
        return MISSHAPEN
    nodes = len(topology.group)
    room = workspace.gathered, workspace.events, workspace.buckets
    while progress[SWEEP] < len(betas):
        beta = betas[progress[SWEEP]]
        weight = weights[progress[SWEEP]]
        if progress[NODE] == 0:
            progress[STUCK] = 0
        if pools is not None and math.isnan(weight) and progress[NODE] == 0 and not progress[LIFTED]:
            for node in range(nodes):  # the sums come empty, and the jumps without causes
                account(targets, topology, values, pools, paths, node, 1.0, 0.0, stream)
        for node in range(progress[NODE], nodes):
            progress[NODE] = node
            if pools is not None and beta > 0 and not progress[LIFTED]:
                account(targets, topology, values, pools, paths, node, -1.0, 0.0, stream)
                progress[LIFTED] = 1
            events = gather(topology, responses, paths, node, room) if beta > 0 else 0
            if events < 0:
                return EVENTS_FULL
            ticks = 0.0
            split = False
            while True:  # twice at most
                count = cut(
                    targets, channels, topology, values, pools, responses, paths, node, events, beta, split, workspace
                )
                if count < 0:
                    return SEGMENTS_FULL
                ticks, too_many = set_matrices(
                    targets, channels, topology, values, responses, node, count, beta, workspace
                )
                if split or not too_many:
                    break
                split = True
            if math.isnan(weight):
                _refresh(channels, paths, node, count, workspace)
                _rejoin(targets, topology, values, pools, paths, node, beta, stream, progress)
                continue
            terms = count_terms(values, count, workspace)
            if terms < 0:
                return SEGMENTS_FULL
            exponentiate(targets, count, workspace)
            evidence = backward(targets, values, node, count, workspace) - ticks
            used = progress[USED]
            before = stream[0], stream[1], stream[2], stream[3]
            if evidence > -math.inf:
                expand(targets, count, workspace)
                start, used = draw(targets, channels, count, stream, paths, used, workspace)
            else:
                start = paths.start[node]
                used = _keep(channels, paths, node, used)
            if used < 0:  # the same path must be drawn again, or long ones would be too rare
                stream[0], stream[1], stream[2], stream[3] = before
                return JUMPS_FULL
            paths.start[node], paths.first[node], paths.jumps[node] = start, progress[USED], used - progress[USED]
            progress[USED] = used
            stats.evidence[node] = evidence
            _rejoin(targets, topology, values, pools, paths, node, beta, stream, progress)
            if not evidence > -math.inf:
                progress[STUCK] = progress[STUCK] + 1
                progress[BLAMED] = node
                continue
            _tell_neighbours(channels, topology, values, paths, events, workspace)
            progress[WORK] += (
                PER_NODE
                + (PER_EVENT if responses is None else PER_FAR_EVENT) * events
                + max(terms + 5 * count - 1, 0) * len(targets) // 2
            )
            if weight:
                forward(targets, topology, pools, node, count, weight, stats, workspace)
            if weight and len(stats.table_gradient):
                score_rates(targets, channels, topology, values, node, count, weight, stats, workspace)
                trace[progress[SWEEP]] += score_beta(channels, values, node, count, weight, stats, workspace)
                if responses is not None:
                    score_responses(channels, topology, responses, node, count, stats, workspace)
                if len(stats.link_gradient):
                    score_links(channels, topology, events, count, stats, workspace)
        if not math.isnan(weight):
            _drop_old_paths(channels, paths, progress)
        progress[SWEEP] = progress[SWEEP] + 1
        progress[NODE] = 0
    return DONE


@inlined
def _rejoin(
    targets: Targets, topology: Topology, values: Values, pools: Pools | None, paths: Paths, node: int, beta: float,
    stream: np.ndarray, progress: np.ndarray,
) -> None:  # fmt: skip
    if pools is not None and beta > 0:
        account(targets, topology, values, pools, paths, node, 1.0, beta, stream)
        progress[LIFTED] = 0
        progress[WORK] += PER_POOL * len(pools.channel) * topology.lengths[topology.group[node]]


@inlined
def _tell_neighbours(
    channels: tuple[int, ...], topology: Topology, values: Values, paths: Paths, events: int, workspace: Workspace
) -> None:
    for at in range(events):
        event = workspace.events[at]
        segment = workspace.segment_of[at] - 1
        if event["jump"] >= 0 and segment >= 0:
            segment -= flat(workspace.jump, segment)[0] != FREE  # the two jumps tie
            for channel in range(len(channels)):
                # A link that only leads inwards must not undo what another one to the same node has written.
                weight = values.sent[u(event["link"]), channel]
                if weight > 0:
                    infectious = topology.infectious[channel, u(workspace.ended[u(segment)] + 1)]
                    paths.force[u(event["jump"]), channel] = workspace.rest[at, channel] + infectious * weight


@inlined
def _refresh(channels: tuple[int, ...], paths: Paths, node: int, count: int, workspace: Workspace) -> None:
    at = 0
    for jump in range(paths.first[node], paths.first[node] + paths.jumps[node]):
        while at + 1 < count and workspace.start[at + 1] < paths.times[jump]:
            at += 1
        for channel in range(len(channels)):
            paths.force[jump, channel] = workspace.linked[at, channel]


@inlined
def _copy(channels: tuple[int, ...], paths: Paths, source: int, target: int, count: int) -> None:
    for at in range(count):
        old = u(source + at)
        new = u(target + at)
        paths.times[new], paths.states[new], paths.cause[new] = paths.times[old], paths.states[old], paths.cause[old]
        for channel in range(len(channels)):
            paths.force[new, channel] = paths.force[old, channel]


@inlined
def _keep(channels: tuple[int, ...], paths: Paths, node: int, used: int) -> int:
    if used + paths.jumps[node] > len(paths.times):
        return -1
    _copy(channels, paths, paths.first[node], used, paths.jumps[node])
    return used + paths.jumps[node]


@inlined
def _drop_old_paths(channels: tuple[int, ...], paths: Paths, progress: np.ndarray) -> None:
    """A sweep writes every node's new path after all the old ones."""
    old = paths.first[0]
    progress[USED] -= old
    _copy(channels, paths, old, 0, progress[USED])
    for node in range(len(paths.first)):
        paths.first[node] -= old
