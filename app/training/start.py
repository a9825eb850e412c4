"""Suiting a model's start to the data, where that takes inference."""

import math

import numpy as np
import torch

from app.answers.responses import pressures_met
from app.inference.smc.guide import compute_guide, needs_kernels
from app.model.arithmetic import PRESSURE, evaluate, names_in
from app.model.base import Model
from app.model.declaration import Term
from app.model.declared import DeclaredModel
from app.model.parameters import Parameters
from app.model.start import precondition
from app.model.step_size import choose_step, exit_rate
from app.model.study import Group, count_nodes, covariate_values, visit_gap

JUMPS_PER_GAP = (0.03, 0.1, 0.3, 1.0, 3.0)
SAMPLE_NODES = 2048


def prepare_weights(model: Model, groups: list[Group]) -> None:
    """Standardise the inputs of curves and networks, and choose the scale on which a fit steps."""
    if not (rates := model.contact_rates) or not rates.declaration.scales:
        return precondition(model, groups)
    terms = rates.declaration.terms
    met = pressures_met(model, groups) if rates.responds else {}
    scales = {
        f"transitions.{at}.response.usual": own @ own / own.sum() if own.any() else 1.0 for at, own in met.items()
    }
    for name in rates.covariates:
        values = covariate_values(groups, name)
        scales |= {f"(centre of {name})": values.mean(), f"(spread of {name})": values.std() or 1.0}
    rates.named.scales.copy_(torch.tensor([scales[name] for name in rates.declaration.scales]))
    precondition(model, groups)
    for at, own in met.items():
        _whiten(rates.named, terms[at], np.append(own, 0))


def _whiten(named: Parameters, term: Term, pressures: np.ndarray, longest: float = 2) -> None:
    """A unit step in a curve's weights moves its logarithm by about 1 at these pressures, and leaves their mean.

    Where they say little, it is `longest` deviations of the prior.
    """
    weights = [at for at, name in enumerate(named.names) if named.is_weight[at] and name in names_in(term.response)]
    if not (weights and term.response):
        return
    names = np.take(named.names, weights)
    units = dict(zip(names, np.eye(len(names))[..., None], strict=True))
    shapes = np.log(evaluate(term.response, {**named.values(), **units, PRESSURE: pressures}))
    variances, axes = np.linalg.eigh(np.cov(shapes))
    block = (axes / np.sqrt(variances + longest**-2)) @ axes.T
    basis = named.basis.cpu().numpy().copy()
    basis[:, weights] = 0
    basis[np.ix_(weights, weights)] = block
    if term.rate in named.names:
        basis[named.names.index(str(term.rate)), weights] = -shapes.mean(1) @ block
    named.rebase(named.basis.new_tensor(basis))


@torch.no_grad()
def rescale_start(model: DeclaredModel, groups: list[Group]) -> float:
    """Multiply the learned rates by one common factor, if they are far too fast or slow for the visits.

    Where a chain forgets its state between visits the likelihood is flat, and gradient steps cannot find the way
    back. The factor is the best of a few by the guide's likelihood, and is 1 for any plausible start.
    """
    jumps = exit_rate(model, groups) * visit_gap(groups)
    if jumps == 0 or JUMPS_PER_GAP[0] <= jumps <= JUMPS_PER_GAP[-1] or not model.named.is_rate.any():
        return 1.0
    if any(group.record or group.pools for group in groups):  # the guide cannot weigh these; the search finds its way
        return 1.0
    sample = groups[:: math.ceil(count_nodes(groups) / SAMPLE_NODES)]
    given = model.named.raw.clone()

    def log_likelihood(factor: float) -> float:
        model.named.raw.copy_(given + math.log(factor) * model.named.is_rate)
        batch = model.batch(sample, choose_step(model, groups))
        guide = compute_guide(model, batch, compiled=needs_kernels(model, batch))
        return float(guide.log_likelihood.nan_to_num(nan=-math.inf).sum())

    best = max([1.0, *(wanted / jumps for wanted in JUMPS_PER_GAP)], key=log_likelihood)
    model.named.raw.copy_(given + math.log(best) * model.named.is_rate)
    return best
