"""Where a fit starts, and the scale that it steps on, from the data."""

import math
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from app.model.base import Model
from app.model.batch import Batch, make_batch
from app.model.contact_rates import ContactRates
from app.model.declaration import EXPONENTIAL, Declaration
from app.model.declared import DeclaredModel
from app.model.step_size import SAMPLE_GROUPS
from app.model.study import Group, visit_gap

JUMPS_PER_GAP = 0.3  # out of each state, between two visits: many enough to see, and few enough to remember


@torch.no_grad()
def choose_starts(declaration: Declaration, groups: list[Group]) -> Declaration:
    """Give the rates and ranges that the user left open values that suit the visits and the distances."""
    if not declaration.unset:
        return declaration
    batch, values = _sample(groups), dict(declaration.parameters)
    for term, links in ((term, batch.links) for term in declaration.terms):
        if term.kernel and term.kernel.shape == EXPONENTIAL and term.kernel.value in declaration.unset:
            assert links is not None and links.distance is not None and term.channel is not None
            lengths = links.distance[(links.layer(term.channel.layer) > 0) & (links.distance > 0)]
            values[str(term.kernel.value)] = float(lengths.mean()) / 2 if len(lengths) else 1.0
    exposures = _exposures(DeclaredModel(replace(declaration, parameters=values)).rates, batch).tolist()
    sources = [term.source for term in declaration.terms]
    for name in set(declaration.unset) & set(declaration.rate_names):
        loads = [
            (exposure or 1.0) * sources.count(term.source)
            for term, exposure in zip(declaration.terms, exposures, strict=True)
            if term.rate == name
        ]
        values[name] = JUMPS_PER_GAP / visit_gap(groups) / max(loads)
    return replace(declaration, parameters=values)


def precondition(model: Model, groups: list[Group]) -> None:
    """Make a unit step in any entry of `raw` change the rates about alike, whatever the covariates' units.

    A coefficient steps by the inverse of its covariate's spread. A step in a coefficient or in a kernel's parameter
    also moves the term's rate, so that the mean rate over the nodes stays. No parameter's value changes here.
    """
    rates = model.contact_rates
    if rates is None or not rates.covariates or not rates.named.names:
        return
    named, terms = rates.named, rates.declaration.terms
    batch, unit = _sample(groups), torch.eye(len(named.names), dtype=torch.float64)
    named.rebase(unit)
    scales = torch.ones(len(named.names), dtype=torch.float64)
    for covariate, name in (effect for term in terms for effect in term.covariates + term.contact_covariates):
        if name in named.names:
            spread = np.concatenate([group.covariates[covariate] for group in groups]).std()
            scales[named.names.index(str(name))] = 1 / spread if spread > 1e-12 else 1.0
    basis, exposures = unit.clone(), _exposures(rates, batch)
    for row, name in enumerate(named.names):
        exposure = exposures[[term.rate == name for term in terms]].sum()
        if exposure > 0 and exposure.requires_grad:
            basis[row] -= torch.autograd.grad(exposure.log(), named.raw, retain_graph=True)[0]
    named.rebase(basis * scales)


def _sample(groups: list[Group]) -> Batch:
    # Groups of one node are cheap, and many of them are needed for a covariate's mean.
    sample = groups[:: math.ceil(len(groups) / (16 * SAMPLE_GROUPS))]
    return make_batch(sample, math.inf, reports=False, dtype=torch.float64)


def _exposures(rates: ContactRates, batch: Batch) -> Float[Tensor, " term"]:
    """What each term's rate is multiplied by, on average over nodes and time, with even shares of the states."""
    links, count = batch.links, batch.graph.num_nodes
    if links is None:
        targets, weights = batch.graph.edge_index[1], batch.graph.edge_weight.expand(len(rates.channels), -1)
    else:
        targets, weights = links.index[1], rates.link_weights(batch)
        if links.steps is not None:
            group = batch.graph.group[targets]
            opens, closes = batch.elapsed[group, links.steps]
            weights = weights * (closes - opens).clamp(min=0) / batch.elapsed[group, -1].clamp(min=1e-300)
    pressure = weights.new_zeros(len(weights), count).index_add(1, targets, weights) / rates.num_states
    each = [
        pressure.new_ones(count) if term.channel is None else pressure[rates.channels.index(term.channel)]
        for term in rates.declaration.terms
    ]
    return (torch.stack(each, dim=1) * (rates.multipliers(batch) if rates.has_covariates else 1)).mean(0)
