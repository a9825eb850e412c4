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

Marginals = dict[Group, tuple[np.ndarray, float]]  # with the largest standard error


def averaged(
    model: DeclaredModel,
    method: Method,
    posterior: Posterior,
    draws: Float[np.ndarray, "draw parameter"],
    memory: float,
    seed: int,
    work: float = 2e9,
) -> Posterior:
    """`posterior` with those marginals. The chains behind `draws` took `memory` sweeps for an effective draw."""
    model = deepcopy(model)
    groups = [each.group for each in posterior]
    sampled = [each for each in method.divide(model, groups)[1] if is_coupled(model, each)]
    found = _sampled(model, sampled, draws, memory, method.effort * work, seed) if sampled else {}
    if exact := [each for each in groups if each not in found]:
        found |= _exact(model, exact, draws, method.effort * work)
    changed = (
        replace(each, marginals=model.without_stages(found[each.group][0]), marginal_error=found[each.group][1])
        for each in posterior
    )
    return Posterior(changed, posterior.states)


def representative(
    draws: Float[np.ndarray, "draw parameter"], count: float, fewest: int = 24, most: int = 200
) -> Int[np.ndarray, " chosen"]:
    """Draws whose distribution follows the whole sample's, by herding (Welling, 2009).

    They come in order along the sample's main axis, so that paths have little to catch up from one to the next.
    """
    scores = ndtri((draws.argsort(0).argsort(0) + 0.5) / len(draws)) * (np.ptp(draws, axis=0) > 0)
    axes = np.linalg.svd(scores, full_matrices=False)[0] * np.sqrt(len(draws))
    # Matching the mean and the variance alone would leave out the tails.
    below = (np.hstack([scores, axes])[..., None] < np.linspace(-2.4, 2.4, 13)).reshape(len(draws), -1)
    features = below - below.mean(0)
    # In a random order, and among few at a time: the best of all would always be a draw near the middle.
    wanted = min(int(np.clip(count, fewest, most)), len(draws))
    total = np.zeros(features.shape[1])
    chosen = []
    for options in np.array_split(np.random.default_rng(0).permutation(len(draws))[: 40 * wanted], wanted):
        chosen.append(options[((total + features[options]) ** 2).sum(1).argmin()])
        total += features[chosen[-1]]
    return np.array(chosen)[axes[chosen, 0].argsort()]


def _exact(model: DeclaredModel, groups: list[Group], draws: np.ndarray, work: float) -> Marginals:
    # Marginals cost about eight likelihoods on the same grid.
    chosen = representative(draws, work / (8 * exact_work(model, groups, reports=True)))
    means: dict = dict.fromkeys(groups, 0.0)
    for values in draws[chosen]:
        model.named.assign(values)
        for each in exact_posterior(model, groups):
            means[each.group] += each.marginals / len(chosen)
    return {group: (mean, 0.0) for group, mean in means.items()}


def _sampled(
    model: DeclaredModel, groups: list[Group], draws: np.ndarray, memory: float, work: float, seed: int
) -> Marginals:
    sweeps = int(np.clip(memory / 2, 10, 100))  # for the paths to follow a new draw; as many more are counted
    chains = Chains(model, groups, reports=True, seed=seed)
    chains.start()
    before = chains.work
    chains.sweep(chains.settings.burn_in, 0)
    chosen = representative(draws, work * chains.settings.burn_in / (2 * sweeps * max(chains.work - before, 1)))
    means: list = [0.0] * len(groups)
    for turn, values in enumerate(draws[chosen]):
        model.named.assign(values)
        chains.load()
        for at, each in enumerate(chains.marginals(sweeps if turn else 3 * sweeps, sweeps)):
            means[at] += each / len(chosen)
    errors = (float(each.std(0).max(initial=0)) / np.sqrt(max(len(each) - 1, 1)) for each in means)
    return {group: (each.mean(0), error) for group, each, error in zip(groups, means, errors, strict=True)}
