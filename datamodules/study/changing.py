"""What changes with time within a group: its covariates, and the numbers of contacts that dilute a term."""

import math
from collections.abc import Collection
from dataclasses import replace
from itertools import combinations, product

import numpy as np
from jaxtyping import Float, Int

from app.model.arithmetic import TIME, covariates_in, evaluate
from app.model.declaration import Declaration, layers_in, minus_log_degree
from app.model.study import Changing, Group, covariate_values
from datamodules.study.covariates import StepFunction
from datamodules.study.population import Population, always, ranges


def with_changes(
    groups: list[Group], population: Population, steps: dict[str, StepFunction], declaration: Declaration
) -> list[Group]:
    """Each group with its share of `steps`. The population gets the values at entry, which `initial_by` goes by."""
    entry, plays_a_part = population.entries(groups)
    for name, each in steps.items():
        values = each.at(np.arange(len(population)), entry)
        for member in np.flatnonzero(np.isnan(values) & plays_a_part):
            raise each.lacking(population.describe(member), entry[member], "when it enters")
        population.covariates[name] = np.nan_to_num(values, nan=each.values[0])
    of_rates = [name for name in steps if name in effects_in(declaration)]
    changed = []
    for group, own in zip(groups, population.members, strict=True):
        first = {name: population.covariates[name][own] for name in steps}
        changing = {name: steps[name].within(own, entry[own], group.start, group.end) for name in of_rates}
        group = replace(group, covariates=group.covariates | first, changing=changing)
        changed.append(_with_cut_links(group, steps, declaration))
    return changed


def effects_in(declaration: Declaration) -> set[str]:
    """The covariates that have an effect on a rate."""
    return {name for term in declaration.terms for name in term.inputs}


def with_rise(
    groups: list[Group],
    population: Population,
    name: str,
    rising: StepFunction,
    declaration: Declaration,
    pieces: int = 64,
    in_period: int = 48,
    most_marks: int = 200,
) -> list[Group]:
    """A covariate that rises with time, in short steps that have the value at their middle: the midpoint rule.

    Its range takes at most so many `pieces`. If a rate grows 20-fold over it, its integral is off by under 0.01%.
    A sine gets `in_period`, and its swing is off by under 0.1%.
    Unless a group has very many, its visits end steps too, and so does a sliver before each recorded jump, which
    has the rate of that instant.
    """
    longest = max(group.end - group.start for group in groups)
    width = (np.ptp(covariate_values(groups, name)) / rising.slope + longest) / pieces or 1.0
    width = min(width, _shortest_period(declaration) / in_period) if name == "time" else width
    found = []
    for group, own in zip(groups, population.members, strict=True):
        jumps = group.record.times if group.record else np.empty(0)
        marks = np.concatenate([group.visit_times, jumps - width / 1000, jumps])
        knots = np.union1d(np.arange(group.start, group.end, width), marks if len(marks) <= most_marks else [])
        knots = knots[(group.start < knots) & (knots < group.end)]
        middles = (np.append(group.start, knots) + np.append(knots, group.end)) / 2
        values = rising.at(own[: len(group.changing[name].values), None], middles)
        changing = Changing(knots, np.nan_to_num(values, nan=rising.values[0]))
        group = replace(group, changing=group.changing | {name: changing})
        found.append(_with_cut_links(group, [name], declaration))
    return found


def _shortest_period(declaration: Declaration) -> float:
    """Of the sines and cosines of time in the rates, at the parameters' present values."""
    angles: list[list[float]] = [[], []]
    for term, time in product(declaration.terms, (0, 1)):
        evaluate(term.rate, {**declaration.parameters, TIME: time + 1.0}, angles[time])
    return math.tau / np.abs(np.diff(angles, axis=0)).max(initial=1e-300)


def _with_cut_links(group: Group, names: Collection[str], declaration: Declaration) -> Group:
    """Each link cut wherever one of these covariates changes its weight, so that it has but one."""
    of_sources = [name for channel in declaration.channels for name in channel.inputs]
    of_targets = [name for channel in declaration.channels for name in covariates_in(channel.network)]
    for end, weighing in enumerate((of_sources, of_targets)):
        if own := [name for name in weighing if name in names]:
            group = _cut_at_end(group, own, end)
    return group


def _cut_at_end(group: Group, names: list[str], end: int) -> Group:
    links = group.all_links
    count = len(group.nodes)
    times = np.unique(np.concatenate([[-np.inf], *(group.changing[name].times for name in names)]))
    begins = np.zeros((count, len(times)), dtype=bool)
    for name in names:
        begins[:, 1:] |= np.diff(group.changing[name].at(times)) != 0
    begins[:, 0] = True
    node, tick = np.nonzero(begins)
    pieces = np.stack([times[tick], np.where(np.append(np.diff(node), 1) == 0, np.roll(times[tick], -1), np.inf)])
    link, piece = ranges(np.searchsorted(node, links.index[end]), begins.sum(1)[links.index[end]])
    window = pieces[:, piece] if links.window is None else pieces[:, piece].clip(*links.window[:, link])
    kept = window[0] < window[1]
    return replace(group, links=replace(links.among(link[kept], np.arange(count)), window=window[:, kept]))


def with_dilution(groups: list[Group], layers: list[str | None]) -> list[Group]:
    """Each gets the covariate `minus_log_degree` of each of these layers."""
    timed = any(g.presence is not None or (g.links and g.links.window is not None) for g in groups)
    found = []
    for group in groups:
        times = np.append(group.start, group.changes if timed else [])
        values = {minus_log_degree(layer): -np.log(count_contacts(group, layer, times).clip(min=1)) for layer in layers}
        changing = {name: Changing(times[1:], each) for name, each in values.items() if timed}
        covariates = group.covariates | {name: each[:, 0] for name, each in values.items()}
        found.append(replace(group, covariates=covariates, changing=group.changing | changing))
    return found


def count_contacts(group: Group, layer: str | None, times: Float[np.ndarray, " time"]) -> Int[np.ndarray, "node time"]:
    """The distinct nodes that act on each, just after each time."""
    links = group.all_links
    count = len(group.nodes)
    names = layers_in(layer, links.layers)
    source, target = links.index
    pools = [group.pools[name] for name in names if name in group.pools]
    listed = np.any([links.layers[name] > 0 for name in names], axis=0)
    for pool in pools:
        listed &= (pool[source] != pool[target]) | (pool[source] < 0)
    stays = always(count) if group.presence is None else group.presence
    spans = np.stack([stays[0][links.index].max(0), stays[1][links.index].min(0)])
    spans = spans if links.window is None else spans.clip(*links.window)
    total = _holding(target[listed], spans[:, listed], count, times)
    for size in range(1, len(pools) + 1):  # those who share several pools count once
        for shared in map(np.array, combinations(pools, size)):
            inside = (shared >= 0).all(0)
            sets = np.unique(shared[:, inside], axis=1, return_inverse=True)[1].ravel()
            others = _holding(sets, stays[:, inside], sets.max(initial=0) + 1, times)[sets] - 1
            total[inside] += others if size % 2 else -others
    return total


def _holding(
    owners: Int[np.ndarray, " span"], spans: Float[np.ndarray, "2 span"], count: int, times: Float[np.ndarray, " time"]
) -> Int[np.ndarray, "owner time"]:
    first, last = owners * (len(times) + 1) + np.searchsorted(times, np.maximum.accumulate(spans))
    size = count * (len(times) + 1)
    return (np.bincount(first, minlength=size) - np.bincount(last, minlength=size)).reshape(count, -1).cumsum(1)[:, :-1]
