"""Exact simulation of a declared model in continuous time (Gillespie, 1977)."""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float

from app.compiled.jit import kernel
from app.compiled.rate import contact_rate
from app.errors import InputError
from app.model.batch import Batch
from app.model.contact_rates import ContactRates
from app.model.declared import DeclaredModel
from app.model.emissions import draw_outcomes
from app.model.events import Events
from app.model.initial import SharedLaw
from app.model.study import NO_RESULT, Group, has_result

MAX_EVENTS = 50_000_000
OPENS, CLOSES, ENTERS, BEGINS = 1, -1, 0, 2  # the first two are also the signs of their pressure


@torch.no_grad()
def simulate_events(model: DeclaredModel, group: Group, rng: np.random.Generator) -> Events:
    """Draw a path from the group's start to its end. An event costs O(degree * log nodes)."""
    rates = model.rates
    batch = None if group.is_plain and not rates.changes else model.batch([group], dtype=torch.float64)
    initial = draw_outcomes(_initial_weights(model, group, batch), rng)
    table = np.ascontiguousarray(rates.table(batch).cpu().numpy())
    times, nodes, states = _run(
        initial.copy(),
        (table, rates.targets.cpu().numpy(), np.array(rates.contact_states, dtype=np.int64)),
        *_contacts(rates, group, batch),
        float(group.start),
        float(group.end),
        MAX_EVENTS,
        rng,
    )
    if len(times) > MAX_EVENTS:
        raise InputError(
            f"Series {group.series} made over {MAX_EVENTS:,} jumps by time {times[-1]:g}. "
            "Check that model.parameters are in the data's unit of time, or lower data.end."
        )
    return Events(initial, times, nodes, states)


@torch.no_grad()
def simulate_group(model: DeclaredModel, group: Group, rng: np.random.Generator) -> tuple[Group, Events]:
    """The group with its results drawn anew, at the same nodes and times, and the path that they come from."""
    events = simulate_events(model, group, rng)
    states = events.at(group.visit_times)
    design = torch.tensor(group.results, device=model.device)
    drawn = [each.simulate(states, cells, rng) for each, cells in model.split(design)]
    kept = ~has_result(group.results)
    if model.conditions_on_first_results:
        kept[group.at_entry] = True
    results = np.where(kept, group.results, torch.cat(drawn, -1).cpu().numpy())
    truth = np.where(group.is_present(group.report_times), events.at(group.report_times), np.int8(NO_RESULT))
    return replace(group, results=results, truth=truth, rows=None), events


def _contacts(rates: ContactRates, group: Group, batch: Batch | None) -> tuple[tuple, tuple]:
    """The links by source, and the changes by time: a link opens or closes, a node enters, or an epoch begins."""
    source, target = group.edge_index.astype(np.int64)
    weights = np.repeat(group.edge_weight.astype(np.float64)[:, None], len(rates.channels), axis=1)
    links = None if batch is None else batch.links
    if batch is not None and links is not None:
        (source, target), weights = links.index.cpu().numpy(), rates.link_weights(batch).T.cpu().numpy()
    order = np.argsort(source, kind="stable")
    source, target, weights = source[order], target[order], np.ascontiguousarray(weights[order])
    first_link = np.searchsorted(source, np.arange(len(group.nodes) + 1))
    opens, closes = np.full(len(source), group.start, dtype=float), np.full(len(source), np.inf)
    if batch is not None and links is not None and links.steps is not None:
        opens, closes = batch.times[0][links.steps.cpu().numpy()[:, order]]
    opens, closes = (np.where(opens < closes, times, np.inf) for times in (opens, closes))
    begins = np.empty(0) if batch is None else batch.times[0, np.unique(rates.epochs(batch), return_index=True)[1]]
    parts = opens, closes, group.entry, begins
    times, items = np.concatenate(parts), np.concatenate([np.arange(len(part)) for part in parts])
    kinds = np.repeat([OPENS, CLOSES, ENTERS, BEGINS], [len(part) for part in parts])
    due = np.flatnonzero((times > group.start) & (times < group.end))
    due = due[np.argsort(times[due], kind="stable")]
    graph = first_link, source, target, weights, opens <= group.start, group.entry <= group.start
    return graph, (times[due], kinds[due], items[due])


def _initial_weights(model: DeclaredModel, group: Group, batch: Batch | None) -> Float[np.ndarray, "node state"]:
    if isinstance(model.initial, SharedLaw):
        return model.initial.probabilities()[None].cpu().numpy().repeat(len(group.nodes), axis=0)
    if model.initial is not None:
        return model.log_initial(batch or model.batch([group])).exp().cpu().numpy()
    first = group.at_entry.any(1)
    log_fit = model.log_potentials(torch.as_tensor(group.results[first], device=model.device), torch.float64)
    log_weights = np.where(group.at_entry[first, :, None], log_fit.cpu().numpy(), 0.0).sum(0)
    weights = np.exp(log_weights - np.nan_to_num(log_weights.max(-1, keepdims=True), neginf=0.0))
    if not weights.any(-1).all():
        raise InputError(
            f"Series {group.series}, node {group.nodes[weights.any(-1).argmin()]}: no state can give the results "
            f"at time {group.entry[weights.any(-1).argmin()]:g}. Allow for test error in model.emissions."
        )
    return weights


@kernel
def _run(
    states: np.ndarray, rates: tuple, graph: tuple, changes: tuple, time: float, end: float, limit: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    table, targets, state_of = rates
    first_link, owners, neighbours, weights, holds, present = graph
    change_times, change_kinds, changed_items = changes
    count = len(states)
    pressure, sources = np.zeros((len(state_of), count)), np.zeros((len(state_of), count), dtype=np.int64)
    epoch = np.zeros(1, dtype=np.int64)
    # Entry k is the sum of entries 2k and 2k + 1; the second half holds the nodes' exit rates.
    tree = np.zeros(2 * count)

    def rate(node: int, way: int) -> float:
        row = min(node, len(table) - 1)
        return contact_rate(0.0, table, row, epoch[0], states[node], way, pressure, node) * present[node]

    def refresh(node: int) -> None:
        total = 0.0
        for way in range(table.shape[3]):
            total += rate(node, way)
        entry = count + node
        if tree[entry] != total:
            tree[entry] = total
            while entry > 1:
                entry //= 2
                tree[entry] = tree[2 * entry] + tree[2 * entry + 1]

    def press(node: int, first: int, last: int, sign: int) -> None:
        for channel in range(len(state_of)):
            if state_of[channel] == states[node]:
                for link in range(first, last):
                    if holds[link] and weights[link, channel] > 0:
                        other = neighbours[link]
                        sources[channel, other] += sign
                        # Rounding must leave no pressure behind when the last source has gone.
                        changed = max(pressure[channel, other] + sign * weights[link, channel], 0.0)
                        pressure[channel, other] = changed if sources[channel, other] else 0.0
                        refresh(other)

    for node in range(count):
        press(node, first_link[node], first_link[node + 1], 1)
        refresh(node)
    times: list[float] = []
    nodes, entered = [], []
    change = 0
    while len(times) <= limit:
        time += rng.standard_exponential() / tree[1] if tree[1] > 0 else np.inf
        if change < len(change_times) and time > change_times[change]:
            # Waiting times have no memory, so the wait starts again under the new rates.
            time, kind, item = change_times[change], change_kinds[change], changed_items[change]
            if kind == ENTERS:
                present[item] = True
                refresh(item)
            elif kind == BEGINS:
                epoch[0] = item
                for node in range(count):
                    refresh(node)
            else:
                holds[item] = True
                press(owners[item], item, item + 1, kind)
                holds[item] = kind == OPENS
            change += 1
            continue
        if time > end:
            break
        entry, mark = 1, rng.random() * tree[1]
        while entry < count:
            entry *= 2
            if mark >= tree[entry] and tree[entry + 1] > 0:
                mark -= tree[entry]
                entry += 1
        node, chosen = entry - count, 0
        for way in range(table.shape[3]):
            share = rate(node, way)
            if share > 0 and mark >= 0:
                chosen, mark = way, mark - share
        press(node, first_link[node], first_link[node + 1], -1)
        states[node] = targets[states[node], chosen]
        press(node, first_link[node], first_link[node + 1], 1)
        refresh(node)
        times.append(time)
        nodes.append(node)
        entered.append(states[node])
    return np.array(times), np.array(nodes), np.array(entered)
