"""Exact simulation of a declared system in continuous time (Gillespie, 1977)."""

import math
from dataclasses import dataclass, replace
from itertools import cycle, islice

import numba
import numpy as np
import torch
from jaxtyping import Float, Int

from app.errors import InputError
from app.model.batch import Batch, make_batch
from app.model.declared import ContactRates, DeclaredSystem
from app.model.study import NO_RESULT, Group

MAX_EVENTS = 50_000_000


@dataclass(frozen=True)
class Events:
    """One path: at ``times[k]``, node ``nodes[k]`` jumps to ``states[k]``."""

    initial: Int[np.ndarray, " node"]
    times: Float[np.ndarray, " event"]
    nodes: Int[np.ndarray, " event"]
    states: Int[np.ndarray, " event"]

    def at(self, times: Float[np.ndarray, " time"]) -> Int[np.ndarray, "time node"]:
        """The states at these times, in any order. At the instant of a jump, the new state holds."""
        counts = np.searchsorted(self.times, times, side="right")
        snapshots = np.empty((len(counts), len(self.initial)), dtype=np.int8)
        present, done = self.initial.copy(), 0
        for row in np.argsort(counts):
            due = slice(done, counts[row])
            present[self.nodes[due]] = self.states[due]  # of a node's several jumps, the last one stays
            snapshots[row], done = present, counts[row]
        return snapshots


@torch.no_grad()
def simulate_events(system: DeclaredSystem, group: Group, rng: np.random.Generator) -> Events:
    """Draw a path from the group's start to its end. An event costs O(degree * log nodes)."""
    initial = _draw(_initial_weights(system, group), rng)
    rates = system.rates
    batch = None
    if not group.is_plain:
        batch = make_batch([group], math.inf, reports=False, device=rates.targets.device, dtype=torch.float64)
    base, slope = (part.cpu().numpy() for part in rates.coefficients(batch))
    base, slope = (np.ascontiguousarray(part if rates.has_covariates else part[None]) for part in (base, slope))
    times, nodes, states = _run(
        initial.copy(),
        (base, slope, rates.targets.cpu().numpy(), np.array(rates.contact_states, dtype=np.int64)),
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
def simulate_group(system: DeclaredSystem, group: Group, rng: np.random.Generator) -> tuple[Group, Events]:
    """The group with its results drawn anew, at the same nodes and times, and the path that they come from."""
    events = simulate_events(system, group, rng)
    states = events.at(group.visit_times)
    laws = islice(cycle(system.outcomes()), group.results.shape[-1])
    drawn = np.stack([_draw(law.cpu().numpy()[states], rng) for law in laws], axis=-1)
    drawn = (
        system.censor(*(torch.tensor(part, device=system.rates.targets.device) for part in (drawn, group.results)))
        .cpu()
        .numpy()
    )
    kept = group.results == NO_RESULT
    if system.conditions_on_first_results:
        kept[group.at_entry] = True
    results = np.where(kept, group.results, drawn).astype(np.int8)
    truth = np.where(group.is_present(group.report_times), events.at(group.report_times), np.int8(NO_RESULT))
    return replace(group, results=results, truth=truth, rows=None), events


def _contacts(rates: ContactRates, group: Group, batch: Batch | None) -> tuple[tuple, tuple]:
    """The links by source, and the changes by time: a link opens (+1), a link closes (-1) or a node enters (0)."""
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
    times = np.concatenate([opens, closes, group.entry])
    kinds = np.repeat([1, -1, 0], [len(source), len(source), len(group.nodes)])
    items = np.concatenate([np.arange(len(source)), np.arange(len(source)), np.arange(len(group.nodes))])
    due = np.flatnonzero((times > group.start) & (times < group.end))
    due = due[np.argsort(times[due], kind="stable")]
    graph = first_link, source, target, weights, opens <= group.start, group.entry <= group.start
    return graph, (times[due], kinds[due], items[due])


def _initial_weights(system: DeclaredSystem, group: Group) -> Float[np.ndarray, "node state"]:
    if system.initial is not None:
        return system.initial(system.named()).cpu().numpy().repeat(len(group.nodes), axis=0)
    at_entry = np.where(group.at_entry[..., None], group.results, NO_RESULT)[group.at_entry.any(1)]
    first = torch.as_tensor(at_entry, device=system.rates.targets.device)
    weights = system.log_potentials(first, torch.float64).sum(0).exp().cpu().numpy()
    if not weights.any(-1).all():
        raise InputError(
            f"Series {group.series}, node {group.nodes[weights.any(-1).argmin()]}: no state can give the results "
            f"at time {group.entry[weights.any(-1).argmin()]:g}. Allow for test error in model.emissions."
        )
    return weights


def _draw(weights: Float[np.ndarray, "*site outcome"], rng: np.random.Generator) -> Int[np.ndarray, "*site"]:
    cumulative = weights.cumsum(-1)
    return (cumulative <= rng.random((*weights.shape[:-1], 1)) * cumulative[..., -1:]).sum(-1).astype(np.int8)


@numba.njit(cache=True)
def _run(
    states: np.ndarray, rates: tuple, graph: tuple, changes: tuple, time: float, end: float, limit: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    base, slope, targets, state_of = rates
    first_link, owners, neighbours, weights, holds, present = graph
    change_times, change_kinds, changed_items = changes
    count = len(states)
    pressure = np.zeros((count, len(state_of)))
    sources = np.zeros((count, len(state_of)), dtype=np.int64)
    # Entry k is the sum of entries 2k and 2k + 1; the second half holds the nodes' exit rates.
    tree = np.zeros(2 * count)

    def rate(node: int, way: int) -> float:
        row = min(node, len(base) - 1)
        total = base[row, states[node], way]
        for channel in range(len(state_of)):
            total += slope[row, states[node], way, channel] * pressure[node, channel]
        return total * present[node]

    def refresh(node: int) -> None:
        total = 0.0
        for way in range(base.shape[2]):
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
                        sources[other, channel] += sign
                        # Rounding must leave no pressure behind when the last source has gone.
                        changed = max(pressure[other, channel] + sign * weights[link, channel], 0.0)
                        pressure[other, channel] = changed if sources[other, channel] else 0.0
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
            if kind == 0:
                present[item] = True
                refresh(item)
            else:
                holds[item] = True
                press(owners[item], item, item + 1, kind)
                holds[item] = kind > 0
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
        for way in range(base.shape[2]):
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
