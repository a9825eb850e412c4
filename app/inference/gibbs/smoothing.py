"""The posterior in continuous time: marginals and a likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from app.common.errors import InputError
from app.inference.gibbs.blocks import Blocks
from app.inference.gibbs.chains import Chains
from app.inference.gibbs.gaps import memory, shortened
from app.inference.gibbs.integral import integrate
from app.inference.posterior import GroupPosterior
from app.model.study import Group, count_nodes


@dataclass(frozen=True)
class SmoothingSettings:
    """How long the sweeps go on. Work is in the units of `Chains.work`, and the effort scales it."""

    burn_in: int = 4
    first_sweeps: int = 16
    trusted_sweeps: int = 2048  # a state that the chains seldom visit shows no error at first
    most_sweeps: int = 2**15
    wanted_error: float = 0.004  # of every marginal, as far as the usual work goes
    usual_work: float = 8e8
    wanted_excess: float = 0.003  # of the Brier score, as a share, as far as the most work goes
    most_work: float = 5e9
    worth_shortening: float = 0.7  # the share of the time that is left
    rough_error: float = 0.01  # of a marginal after the usual work, beyond which blocks are solved
    block_work: float = 1e7  # in the units of `Blocks`
    fine_error: float = 0.15  # nats: a log-likelihood from blocks that is this close needs no integral


def smooth(
    chains: Chains, fewest_sweeps: int, effort: float, share: float, likelihood: bool = True,
    settings: SmoothingSettings = SmoothingSettings(),
) -> list[GroupPosterior]:  # fmt: skip
    """From chains that have started. Their groups are `share` of the study's nodes."""
    model = chains.model
    groups = chains.groups
    seed = int(chains.rng.integers(2**32))
    sweeps = max(settings.first_sweeps // (1 + chains.huge), fewest_sweeps)
    measure = partial(_marginals, chains, sweeps, effort, share, settings)
    blocks = (
        Blocks(chains, effort * settings.block_work)
        if model.contact_rates and chains.interacts and not chains.huge
        else None
    )
    blocks = blocks if blocks and blocks.solvable else None
    marginals, errors = measure(chains.marginals, brief=bool(blocks))
    variance = math.inf
    if blocks and max(errors) > settings.rough_error:
        try:
            blocks.solve()
        except InputError:  # some results need a link between blocks
            marginals, errors = measure(chains.marginals)
        else:
            marginals, errors = measure(blocks.marginals)
            # A control variate can overshoot.
            marginals = [each.clip(0) / each.clip(0).sum(-1, keepdims=True) for each in marginals]
            values, variance = blocks.likelihood()
    if not likelihood:
        values = [variance := math.nan] * len(groups)
    elif not variance < share * settings.fine_error**2:
        if chains.interacts:
            shorter = shortened(model, groups, memory(model, groups, seed))
            if _length(shorter) < settings.worth_shortening * _length(groups):
                chains = Chains(model, shorter, seed=seed + 1, settings=chains.settings)
                chains.start()
                chains.sweep(chains.settings.burn_in, 0)
        found = integrate(chains, effort, share)
        if not variance < found.error**2:
            values = found.log_likelihood.tolist()
            variance = found.error**2
    per_node = variance / count_nodes(groups)
    return [
        GroupPosterior(group, own, value, likelihood_variance=per_node * len(group.nodes), marginal_error=error)
        for group, own, error, value in zip(groups, marginals, errors, values, strict=True)
    ]


def _length(groups: list[Group]) -> float:
    return sum(len(group.nodes) * (group.end - group.start) for group in groups)


def _marginals(
    chains: Chains, sweeps: int, effort: float, share: float, settings: SmoothingSettings, estimate: Callable,
    brief: bool = False,
) -> tuple[list[np.ndarray], list[float]]:  # fmt: skip
    """For each group [report, node, state], and the largest standard error. The sweeps double until those are small.

    `estimate` is like `Chains.marginals`. If `brief`, they take no more than the usual work.
    """
    begun = chains.work
    means = estimate(settings.burn_in, sweeps)
    while True:
        marginals = [each.mean(0) for each in means]
        errors = [each.std(0) / math.sqrt(max(len(each) - 1, 1)) for each in means]
        largest = [float(each.max(initial=0)) for each in errors]
        brier = sum((each * (1 - each)).sum() for each in marginals)
        excess = sum((each**2).sum() for each in errors) / max(brier, 1e-9)
        allowed = settings.most_work if excess > settings.wanted_excess / effort and not brief else settings.usual_work
        spent = 2 * (chains.work - begun) > effort * share * allowed or sweeps >= settings.most_sweeps
        precise = max(largest) < settings.wanted_error and (sweeps >= settings.trusted_sweeps or not chains.interacts)
        if precise or spent or not any(each.size for each in errors):
            return marginals, largest
        means = [(old + new) / 2 for old, new in zip(means, estimate(0, sweeps), strict=True)]
        sweeps *= 2
