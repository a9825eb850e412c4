"""Marginals of the hidden states that carry the parameters' uncertainty: their mean over draws of the parameters."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from app.estimation.mcmc.target import exact_work, is_coupled
from app.inference.exact.solver import exact_posterior
from app.inference.gibbs.chains import Chains
from app.inference.method import Method
from app.inference.posterior import Posterior
from app.model.declared import DeclaredModel
from app.model.study import Group

WORK, FEWEST_DRAWS, MOST_DRAWS = 2e9, 24, 200
SMOOTHING_COST = 8  # in exact likelihoods on the same grid
FEWEST_SWEEPS, MOST_SWEEPS = 10, 100  # for the paths to follow a new draw; as many more are tallied
Marginals = dict[Group, tuple[np.ndarray, float]]  # with the largest standard error


def averaged(
    model: DeclaredModel, method: Method, posterior: Posterior, draws: Float[np.ndarray, "draw parameter"],
    memory: float, seed: int,
) -> Posterior:  # fmt: skip
    """`posterior` with those marginals. The chains behind `draws` took `memory` sweeps for an effective draw."""
    model, groups = deepcopy(model), [each.group for each in posterior]
    sampled = [each for each in method.divide(model, groups)[1] if is_coupled(model, each)]
    found = _sampled(model, sampled, draws, memory, method.effort, seed) if sampled else {}
    if exact := [each for each in groups if each not in found]:
        found |= _exact(model, exact, draws, method.effort)
    changed = (
        replace(each, marginals=model.without_stages(found[each.group][0]), marginal_error=found[each.group][1])
        for each in posterior
    )
    return Posterior(changed, posterior.states)


def representative(draws: Float[np.ndarray, "draw parameter"], count: float) -> Int[np.ndarray, " chosen"]:
    """Draws whose mean and variance follow the whole sample's far better than a random choice, by herding.

    They come in order along the sample's main axis, so that paths have little to catch up from one to the next.
    """
    scores = ndtri((draws.argsort(0).argsort(0) + 0.5) / len(draws)) * (np.ptp(draws, axis=0) > 0)
    axes = np.linalg.svd(scores, full_matrices=False)[0] * np.sqrt(len(draws))
    features = np.hstack([scores, (scores**2 - (scores**2).mean(0)) / 2, (axes**2 - 1) / 2])
    # In a random order, and among few at a time: the best of all would always be a draw near the middle.
    wanted = min(int(np.clip(count, FEWEST_DRAWS, MOST_DRAWS)), len(draws))
    total, chosen = np.zeros(features.shape[1]), []
    for options in np.array_split(np.random.default_rng(0).permutation(len(draws))[: 40 * wanted], wanted):
        chosen.append(options[((total + features[options]) ** 2).sum(1).argmin()])
        total += features[chosen[-1]]
    return np.array(chosen)[axes[chosen, 0].argsort()]


def _exact(model: DeclaredModel, groups: list[Group], draws: np.ndarray, effort: float) -> Marginals:
    chosen = representative(draws, effort * WORK / (SMOOTHING_COST * exact_work(model, groups, reports=True)))
    means: list = [0.0] * len(groups)
    for values in draws[chosen]:
        model.named.assign(values)
        for at, each in enumerate(exact_posterior(model, groups)):
            means[at] += each.marginals / len(chosen)
    return {group: (mean, 0.0) for group, mean in zip(groups, means, strict=True)}


def _sampled(
    model: DeclaredModel, groups: list[Group], draws: np.ndarray, memory: float, effort: float, seed: int
) -> Marginals:
    chains, sweeps = (
        Chains(model, groups, reports=True, seed=seed),
        int(np.clip(memory / 2, FEWEST_SWEEPS, MOST_SWEEPS)),
    )
    chains.start()
    before = chains.work
    chains.sweep(chains.settings.burn_in, 0)
    chosen = representative(
        draws, effort * WORK * chains.settings.burn_in / (2 * sweeps * max(chains.work - before, 1))
    )
    means: list = [0.0] * len(groups)
    for turn, values in enumerate(draws[chosen]):
        model.named.assign(values)
        chains.load()
        for at, each in enumerate(chains.marginals(sweeps if turn else 3 * sweeps, sweeps)):
            means[at] += each / len(chosen)
    errors = (float(each.std(0).max(initial=0)) / np.sqrt(max(len(each) - 1, 1)) for each in means)
    return {group: (each.mean(0), error) for group, each, error in zip(groups, means, errors, strict=True)}
