"""Exact simulation of a declared model in continuous time (Gillespie, 1977)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float, Int

from app.common.errors import InputError
from app.kernels import Responses
from app.model.batch import Batch
from app.model.contact_rates import ContactRates
from app.model.declared import DeclaredModel
from app.model.emissions import draw_outcomes
from app.model.events import Events
from app.model.gillespie_kernel import CHANGES, JumpLog, OutLinks, PoolMembers, Present, RateTables, run
from app.model.record import UNKNOWN, Record
from app.model.study import NO_RESULT, Group, has_result


@torch.no_grad()
def simulate_events(
    model: DeclaredModel, group: Group, rng: np.random.Generator, first: Int[np.ndarray, " node"] | None = None
) -> Events:
    """Draw a path from the group's start to its end. An event costs O(degree * log nodes).

    `first` has each node's first state, which it has just entered, or UNKNOWN to draw it.
    """
    rates = model.rates
    batch = (
        None if group.is_plain and not (rates.changes or rates.responds) else model.batch([group], dtype=torch.float64)
    )
    initial = draw_outcomes(_initial_weights(model, group, batch), rng)
    shares = model.declaration.starting_shares
    if any(shares[len(model.states) :]):  # some node may be in a later stage
        initial = draw_outcomes((initial[:, None] == rates.shown) * shares, rng)
    initial = initial if first is None else np.where(first == UNKNOWN, initial, first).astype(initial.dtype)
    return simulator(rates, group, batch)(initial, rng)


@torch.no_grad()
def simulator(
    rates: ContactRates, group: Group, batch: Batch | None, most_jumps: int = 50_000_000
) -> Callable[[np.ndarray, np.random.Generator], Events]:
    """It draws paths from given first states, stages included. A `batch` of several groups must have one grid."""
    table = np.ascontiguousarray(rates.short_table(batch).cpu().numpy())
    rows = np.zeros(len(group.nodes), np.int64) if batch is None else rates.strata(batch).row.cpu().numpy()
    responses = Responses(np.zeros((0, 0)), np.zeros((*table.shape[:2], len(rates.channels))), 0)
    if batch and rates.responds:
        curves, dilutions, first = rates.curves(batch)
        responses = Responses(curves.cpu().numpy(), dilutions.contiguous().cpu().numpy(), first)
    tables = RateTables(table, rows, rates.targets.cpu().numpy(), rates.feeds.cpu().numpy() > 0, responses)
    links, flags, changes = _contacts(rates, group, batch)
    pools = _pools(rates, table, rows, batch)

    def draw(initial: np.ndarray, rng: np.random.Generator) -> Events:
        now = _at_rest(initial, flags, tables, pools)
        jumps = JumpLog(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int8))
        made = change = 0
        while made == len(jumps.times):
            time = jumps.times[-1] if made else float(group.start)
            if made > most_jumps:
                raise InputError(
                    f"Series {group.series} made over {most_jumps:,} jumps by time {time:g}. "
                    "Check that model.parameters are in the data's unit of time, or lower data.end."
                )
            jumps = JumpLog(*(np.resize(each, min(2 * made + 4 * len(initial), most_jumps + 1)) for each in jumps))
            made, change = run(tables, links, changes, pools, now, jumps, made, change, time, float(group.end), rng)
        times, nodes, states = (each[:made].copy() for each in jumps)
        return Events(initial, times, nodes, states).without_stages(rates.shown)

    return draw


@torch.no_grad()
def simulate_group(model: DeclaredModel, group: Group, rng: np.random.Generator) -> tuple[Group, Events]:
    """The group with its results drawn anew, at the same nodes and times, and the path that they come from."""
    model.check_pools([group])
    record = group.record
    events = simulate_events(model, replace(group, record=None), rng, record.first if record else None)
    states = events.at(group.visit_times)
    record = record and _recorded(record, group, events)
    if record and record.resolution:  # as the reader takes it, a result with the date of a jump comes halfway through
        jump, visit = np.nonzero(record.times[:, None] == group.visit_times)
        places = visit, record.nodes[jump]
        states[places] = events.at(group.visit_times + record.resolution / 2)[places]
    design = torch.tensor(group.results, device=model.device)
    drawn = [each.simulate(states, cells, rng) for each, cells in model.split(design)]  # type: ignore[operator]
    kept = ~has_result(group.results)
    if model.conditions_on_first_results:
        kept[group.at_entry] = True
    results = np.where(kept, group.results, torch.cat(drawn, -1).cpu().numpy())
    truth = np.where(group.is_present(group.report_times), events.at(group.report_times), np.int8(NO_RESULT))
    return replace(group, results=results, truth=truth, rows=None, record=record), events


def _at_rest(initial: np.ndarray, flags: list[np.ndarray], tables: RateTables, pools: PoolMembers) -> Present:
    """Before any node's pressure is counted."""
    shape = (len(tables.feeds), len(initial))
    sets = len(pools.channel)
    sums = np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int64), np.zeros(sets), np.zeros(sets, np.int64)
    holds, entered, gone = map(np.copy, flags)
    tree = np.zeros(2 * (len(initial) + sets))
    return Present(initial.astype(np.int8), holds, entered, gone, np.zeros(1, np.int64), *sums, tree)


def _recorded(design: Record, group: Group, events: Events) -> Record:
    """The jumps that this design would have seen, dated to its resolution."""
    seen = np.flatnonzero(events.times <= design.until[events.nodes, events.states])
    seen = seen[np.argsort(events.nodes[seen], kind="stable")]
    nodes = events.nodes[seen]
    states = events.states[seen].astype(np.int64)
    times = latest = events.times[seen]
    if design.resolution:
        periods = times // design.resolution
        times = np.maximum(periods * design.resolution, group.entry[nodes])
        latest = np.minimum((periods + 1) * design.resolution, design.until[nodes, states]).clip(max=group.end)
    rows = np.zeros_like(nodes)
    return Record(nodes, times, latest, states, rows, rows > 0, design.until, design.first, design.resolution)


def _pools(rates: ContactRates, table: np.ndarray, rows: np.ndarray, batch: Batch | None) -> PoolMembers:
    links = batch and batch.links
    members = list[np.ndarray]()
    channels = list[int]()
    layers = [(at, pool) for at, each in enumerate(rates.channels) if links for pool in links.pools_in(each.layer)]
    of = np.full((len(rows), len(layers)), -1)
    for column, (channel, layer) in enumerate(layers):
        pool = layer.cpu().numpy()
        of[:, column] = np.where(pool > 0, pool - 1 + len(members), -1)
        members += np.split(np.argsort(pool, kind="stable"), np.bincount(pool).cumsum()[:-1])[1:]
        channels += [channel] * int(pool.max())
    slopes = table.sum(3).max(2)
    steepest = [slopes[np.unique(rows[own]), :, at + 1].max(0) for own, at in zip(members, channels, strict=True)]
    sent = rates.infectivity(batch).cpu().numpy() if batch and members else np.empty((0, 0, 0))
    first = np.cumsum([0, *map(len, members)])
    listed = np.concatenate([rows[:0], *members])
    bounds = np.array(steepest, float).reshape(len(members), table.shape[1])
    return PoolMembers(of, np.array(channels, np.int64), first, listed, bounds, np.ascontiguousarray(sent))


def _contacts(rates: ContactRates, group: Group, batch: Batch | None) -> tuple[OutLinks, list, tuple]:
    """The links by source; which hold and who has entered or gone at the start; and the changes by time."""
    index = group.edge_index.astype(np.int64)
    weights = group.edge_weight.astype(float)[:, None].repeat(len(rates.channels), axis=1)
    if batch and batch.links:
        index = batch.links.index.cpu().numpy()
        weights = rates.link_weights(batch).T.cpu().numpy()
    order = np.argsort(index[0], kind="stable")
    source, target = index.take(order, axis=1)
    first_link = np.searchsorted(source, np.arange(len(group.nodes) + 1))
    window = np.repeat([[group.start], [np.inf]], len(source), axis=1)
    if batch and batch.links and batch.links.steps is not None:
        window = batch.times[0][batch.links.steps.cpu().numpy()[:, order]]
    opens, closes = np.where(window[0] < window[1], window, np.inf)
    begins = batch.times[0, rates.first_steps(batch)] if batch else np.empty(0)
    leaves = np.full(len(group.nodes), np.inf) if group.presence is None else group.presence[1]
    parts = opens, closes, group.entry, begins, leaves
    times = np.concatenate(parts)
    items = np.concatenate([np.arange(len(part)) for part in parts])
    kinds = np.repeat(CHANGES, [len(part) for part in parts])
    due = np.flatnonzero((times > group.start) & (times < group.end))
    due = due[np.argsort(times[due], kind="stable")]
    links = OutLinks(first_link, source, target, weights.take(order, axis=0))
    return links, [each <= group.start for each in (opens, group.entry, leaves)], (times[due], kinds[due], items[due])


def _initial_weights(model: DeclaredModel, group: Group, batch: Batch | None) -> Float[np.ndarray, "node state"]:
    if model.initial and model.initial.covariates:
        return model.initial(batch or model.batch([group])).exp().cpu().numpy()
    if model.initial:
        return model.initial.probabilities().cpu().numpy().repeat(len(group.nodes), axis=0)
    first = group.at_entry.any(1)
    log_fit = model.log_potentials(torch.as_tensor(group.results[first], device=model.device), torch.float64)
    log_weights = np.where(group.at_entry[first, :, None], log_fit.cpu().numpy(), 0.0).sum(0)[:, : len(model.states)]
    weights = np.exp(log_weights - np.nan_to_num(log_weights.max(-1, keepdims=True), neginf=0.0))
    for node in np.flatnonzero(~weights.any(-1)):
        raise InputError(
            f"Series {group.series}, node {group.nodes[node]}: no state can give the results "
            f"at time {group.entry[node]:g}. Allow for test error in model.emissions."
        )
    return weights
