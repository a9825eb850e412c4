"""The posterior in continuous time: marginals and a likelihood, or whole histories."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from app.inference.gibbs.chains import Chains
from app.inference.gibbs.gaps import memory, shortened
from app.inference.gibbs.integral import integrate
from app.inference.posterior import GroupPosterior
from app.model.base import Model
from app.model.events import Events
from app.model.study import Group, count_nodes

BURN_IN, FIRST_SWEEPS, MOST_SWEEPS = 4, 16, 2**15
USUAL_WORK, MOST_WORK = 8e8, 5e9
WANTED_ERROR, WANTED_EXCESS = 0.004, 0.003  # of every marginal; and of the Brier score, as a share, if that costs more
WORTH_SHORTENING = 0.7
HISTORY_BURN_IN, SWEEPS_APART = 20, 4


def smooth(
    model: Model,
    groups: list[Group],
    starts: list[list[Events | None]],
    seed: int,
    fewest_sweeps: int,
    effort: float,
    share: float,
) -> list[GroupPosterior]:
    """`starts` has for each chain a path of each group, or None. These groups are `share` of the study's nodes."""
    chains = _started(model, groups, starts, seed, reports=True)
    sweeps = max(FIRST_SWEEPS // (1 + chains.huge), math.ceil(fewest_sweeps / chains.count))
    marginals, errors = _marginals(chains, sweeps, effort, share)
    if chains.interacts:
        shorter = shortened(model, groups, memory(model, groups, seed % 2**32))
        if _length(shorter) < WORTH_SHORTENING * _length(groups):
            chains = _started(model, shorter, [], seed + 1, reports=False)
            chains.sweep(HISTORY_BURN_IN, 0)
    found = integrate(chains, effort, share)
    variances = found.error**2 * np.array([len(group.nodes) for group in groups]) / count_nodes(groups)
    shards = zip(groups, marginals, errors, found.log_likelihood.tolist(), variances.tolist(), strict=True)
    return [
        replace(
            GroupPosterior(group, own, value), likelihood_variance=variance, marginal_error=float(error.max(initial=0))
        )
        for group, own, error, value, variance in shards
    ]


def histories(model: Model, groups: list[Group], seed: int) -> Iterator[list[Events]]:
    """Draws from the posterior without end, each with a path for every group."""
    chains = _started(model, groups, [], seed, reports=False)
    chains.sweep(HISTORY_BURN_IN, 0)
    while True:
        for number in range(chains.count):
            # Each chain takes its turn, and groups with no contacts, which have one chain, are drawn anew each time.
            chains.sweep(SWEEPS_APART // chains.count, 0)
            yield [each.without_stages(model.rates.shown) for each in chains.events(number)]


def _started(model: Model, groups: list[Group], starts: list[list[Events | None]], seed: int, reports: bool) -> Chains:
    chains = Chains(model, groups, reports=reports)
    chains.rng = np.random.default_rng(seed)
    if not starts or any(path is None for path in starts[0]):
        chains.start()
    for number, paths in enumerate(starts):
        own = chains.events(number) if any(path is None for path in paths) else paths
        chains.place(number, [path or other for path, other in zip(paths, own, strict=True)])  # type: ignore[misc]
    if starts:
        chains.restore_feasibility()
    return chains


def _length(groups: list[Group]) -> float:
    return sum(len(group.nodes) * (group.end - group.start) for group in groups)


def _marginals(chains: Chains, sweeps: int, effort: float, share: float) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each group [report, node, state], and their standard errors. The sweeps double until those are small."""
    begun, means = chains.work, _reported(chains, BURN_IN, sweeps)
    while True:
        marginals = [each.mean(0) for each in means]
        errors = [each.std(0) / math.sqrt(max(len(each) - 1, 1)) for each in means]
        excess = sum((each**2).sum() for each in errors) / max(
            sum((each * (1 - each)).sum() for each in marginals), 1e-9
        )
        allowed = effort * share * (MOST_WORK if excess > WANTED_EXCESS / effort else USUAL_WORK)
        # A state that the chains seldom visit shows no error at first, so a small study always gets many sweeps.
        done = max(each.max(initial=0) for each in errors) < WANTED_ERROR and (sweeps >= 2048 or not chains.interacts)
        if (
            done
            or not any(each.size for each in errors)
            or 2 * (chains.work - begun) > allowed
            or sweeps >= MOST_SWEEPS
        ):
            return marginals, errors
        means = [(old + new) / 2 for old, new in zip(means, _reported(chains, 0, sweeps), strict=True)]
        sweeps *= 2


def _reported(chains: Chains, burn_in: int, sweeps: int) -> list[Float[np.ndarray, "chain report node state"]]:
    found = []
    for shard, statistics in zip(chains.shards, chains.sweep(burn_in, sweeps, scores=False), strict=True):
        batch, values = shard.batch, np.array([each.marginals for each in statistics], np.float32)
        own = zip(batch.node_slices(), batch.report_positions, strict=True)
        found.append([values[:, nodes].take(positions, 2).swapaxes(1, 2) for nodes, positions in own])
    return chains.in_order(found)
