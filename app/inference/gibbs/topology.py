"""A batch's links, records and pools, as the kernels take them. None of it depends on a parameter."""

import numpy as np
from jaxtyping import Int

from app.inference.gibbs.kernels.arrays import NEIGHBOUR, Topology
from app.inference.kernel_inputs import array, first_steps, grid_lengths
from app.model.batch import Batch
from app.model.contact_rates import ContactRates
from app.model.counters import ExtendedStates


def build_topology(
    rates: ContactRates, extended: ExtendedStates, batch: Batch
) -> tuple[Topology, np.ndarray, np.ndarray]:
    """Also returns where each link is among the batch's: see `_neighbours`."""
    group = array(batch.graph.group, np.int64)
    lengths = grid_lengths(array(batch.group_widths, np.float64))
    first, links, into, out_of = _neighbours(rates, batch, lengths[group])
    infectious = np.zeros((max(1, len(rates.channels)), 1 + extended.size))
    infectious[: len(rates.channels), 1:] = array(rates.feeds)[:, extended.base]
    nodes = group[:0]
    times = np.empty(0)
    states = group[:0]
    allowed = fits = np.ones((0, 0, extended.size), bool)
    if (record := batch.record) is not None:
        nodes, times, states = (each[record.exact] for each in (record.nodes, record.elapsed, record.states))
        allowed, fits = map(np.ascontiguousarray, extended.masks(batch))
    topology = Topology(
        knots=np.ascontiguousarray(batch.times - batch.times[:, :1]),
        lengths=lengths,
        group=group,
        entry=first_steps(batch),
        epochs=(epochs := rates.epochs(batch)),
        epoch_starts=np.searchsorted(epochs, np.arange(epochs[-1] + 2)),
        row=array(rates.strata(batch).row, np.int64),
        infectious=infectious,
        first=first,
        links=links,
        base=extended.base,
        allowed=allowed,
        fits=fits,
        first_recorded=np.searchsorted(nodes, np.arange(len(group) + 1)),
        recorded_times=np.array(times, np.float64),
        recorded_states=np.array(states, np.int64),
    )
    return topology, into, out_of


def memberships(
    rates: ContactRates, batch: Batch
) -> tuple[Int[np.ndarray, "node membership"], Int[np.ndarray, " membership"], Int[np.ndarray, " node"]] | None:
    """The first three arrays of `Pools`, or None if there are no pools."""
    if (links := batch.links) is None:
        return None
    pools = []
    owners = []
    used = 0
    for at, channel in enumerate(rates.channels):
        for pool in (array(each, np.int64) for each in links.pools_in(channel.layer)):
            pools.append(np.where(pool > 0, pool - 1 + used, -1))
            owners.append(at)
            used += int(pool.max())
    exit = np.full(links.num_nodes, batch.num_steps) if links.exit is None else array(links.exit, np.int64)
    return (np.stack(pools, axis=1), np.array(owners), exit) if pools else None


def _neighbours(
    rates: ContactRates, batch: Batch, lengths: Int[np.ndarray, " node"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each node's links in either direction, a pair of opposite ones as one.

    Also returns the position of each among the batch's links, inwards and outwards; -1 where there is none.
    """
    links = batch.links
    source, target = (batch.graph.edge_index if links is None else links.index).cpu().numpy()
    if not rates.channels:
        source = source[:0]
        target = target[:0]
    start = np.zeros(len(source), np.int64)
    stop = lengths[target]
    if links is not None and links.steps is not None and rates.channels:
        start, stop = np.minimum(links.steps.cpu().numpy(), stop)
    link = np.flatnonzero(start < stop)
    own = np.append(target[link], source[link])
    other = np.append(source[link], target[link])
    start = np.tile(start[link], 2)
    stop = np.tile(stop[link], 2)
    pair = own * len(lengths) + other
    window = start * (batch.num_steps + 1) + stop
    order = np.argsort(pair, kind="stable") if links is None else np.lexsort((window, pair))  # edges hold throughout
    new = np.append(True, (np.diff(pair[order]) != 0) | (np.diff(window[order]) != 0))[: len(order)]
    place = np.empty(len(order), np.int64)
    place[order] = new.cumsum() - 1
    each = np.empty(new.sum(), NEIGHBOUR)
    into, out_of = np.full((2, new.sum()), -1)
    each["stop"], each["start"], each["other"], owners = (column[order[new]] for column in (stop, start, other, own))
    into[place[: len(link)]] = link
    out_of[place[len(link) :]] = link
    return np.searchsorted(owners, np.arange(len(lengths) + 1)), each, into, out_of
