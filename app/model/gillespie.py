"""Exact simulation of a declared system in continuous time (Gillespie, 1977)."""

from dataclasses import dataclass, replace

import numba
import numpy as np
import torch
from jaxtyping import Float, Int

from app.errors import InputError
from app.model.declared import DeclaredSystem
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
    base, slope = (np.ascontiguousarray(part.cpu().numpy()) for part in system.rates.coefficients())
    channels = np.full(system.rates.num_states, -1)
    channels[system.rates.contact_states] = np.arange(len(system.rates.contact_states))
    source, target = group.edge_index.astype(np.int64)
    order = np.argsort(source, kind="stable")
    first_edge = np.searchsorted(source[order], np.arange(len(initial) + 1))
    times, nodes, states = _run(
        initial.copy(),
        (base, slope, system.rates.targets.cpu().numpy(), channels),
        (first_edge, target[order], group.edge_weight[order].astype(np.float64)),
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
    drawn = np.stack([_draw(emission.cpu().numpy()[states], rng) for emission in system.emissions()], axis=-1)
    kept = group.results == NO_RESULT
    if system.conditions_on_first_results:
        kept[group.visit_times == group.start] = True
    results = np.where(kept, group.results, drawn).astype(np.int8)
    return replace(group, results=results, truth=events.at(group.report_times)), events


def _initial_weights(system: DeclaredSystem, group: Group) -> Float[np.ndarray, "node state"]:
    if system.initial is not None:
        return system.initial(system.named()).cpu().numpy().repeat(len(group.nodes), axis=0)
    first = torch.as_tensor(group.results[group.visit_times == group.start], device=system.rates.targets.device)
    weights = system.log_potentials(first, torch.float64).sum(0).exp().cpu().numpy()
    if not weights.any(-1).all():
        raise InputError(
            f"Series {group.series}, node {group.nodes[weights.any(-1).argmin()]}: no state can give the results "
            f"at time {group.start:g}. Allow for test error in model.emissions."
        )
    return weights


def _draw(weights: Float[np.ndarray, "*site outcome"], rng: np.random.Generator) -> Int[np.ndarray, "*site"]:
    cumulative = weights.cumsum(-1)
    return (cumulative <= rng.random((*weights.shape[:-1], 1)) * cumulative[..., -1:]).sum(-1).astype(np.int8)


@numba.njit(cache=True)
def _run(
    states: np.ndarray, rates: tuple, graph: tuple, time: float, end: float, limit: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    base, slope, targets, channels = rates
    first_edge, neighbours, weights = graph
    count = len(states)
    pressure = np.zeros((count, slope.shape[2]))
    sources = np.zeros((count, slope.shape[2]), dtype=np.int64)
    # Entry k is the sum of entries 2k and 2k + 1; the second half holds the nodes' exit rates.
    tree = np.zeros(2 * count)

    def rate(node: int, way: int) -> float:
        total = base[states[node], way]
        for channel in range(slope.shape[2]):
            total += slope[states[node], way, channel] * pressure[node, channel]
        return total

    def refresh(node: int) -> None:
        total = 0.0
        for way in range(base.shape[1]):
            total += rate(node, way)
        entry = count + node
        if tree[entry] != total:
            tree[entry] = total
            while entry > 1:
                entry //= 2
                tree[entry] = tree[2 * entry] + tree[2 * entry + 1]

    def press(node: int, sign: int) -> None:
        channel = channels[states[node]]
        if channel >= 0:
            for edge in range(first_edge[node], first_edge[node + 1]):
                other = neighbours[edge]
                sources[other, channel] += sign
                # Rounding must leave no pressure behind when the last source has gone.
                changed = max(pressure[other, channel] + sign * weights[edge], 0.0)
                pressure[other, channel] = changed if sources[other, channel] else 0.0
                refresh(other)

    for node in range(count):
        press(node, 1)
        refresh(node)
    times: list[float] = []
    nodes, entered = [], []
    while tree[1] > 0 and len(times) <= limit:
        time += rng.standard_exponential() / tree[1]
        if time > end:
            break
        entry, mark = 1, rng.random() * tree[1]
        while entry < count:
            entry *= 2
            if mark >= tree[entry] and tree[entry + 1] > 0:
                mark -= tree[entry]
                entry += 1
        node, chosen = entry - count, 0
        for way in range(base.shape[1]):
            share = rate(node, way)
            if share > 0 and mark >= 0:
                chosen, mark = way, mark - share
        press(node, -1)
        states[node] = targets[states[node], chosen]
        press(node, 1)
        refresh(node)
        times.append(time)
        nodes.append(node)
        entered.append(states[node])
    return np.array(times), np.array(nodes), np.array(entered)
