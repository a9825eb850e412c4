"""Each response as a curve, over the pressures that occur."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float

from app.answers.parameter_draws import Columns, ParameterDraws
from app.answers.sampling import HistorySampler
from app.answers.stays import NodeIndex, Stays
from app.estimation.mcmc.draws import ENDS
from app.model.arithmetic import PRESSURE, evaluate
from app.model.base import Model
from app.model.declaration import Term
from app.model.rates import lookup
from app.model.study import Group, count_nodes

Pressures = dict[int, Float[np.ndarray, " moment"]]


@torch.no_grad()
def pressures_met(model: Model, groups: list[Group], seed: int = 0, moments: int = 20, nodes: int = 5000) -> Pressures:
    """For each term with a response: on the nodes that it could move, at even times of a history from the posterior."""
    rates = model.contact_rates
    assert rates is not None
    node_index = NodeIndex(groups := groups[:: 1 + count_nodes(groups) // nodes])
    (path,) = next(HistorySampler(model, node_index, seed, chains=1).draw(1, ParameterDraws(model.values())))
    step = max(group.end - group.start for group in groups) / moments or 1.0
    batch = model.batch(groups, step, dtype=torch.float64)
    times = (batch.times[:, 1:] + batch.times[:, :-1])[node_index.group] / 2
    owners = np.broadcast_to(np.arange(node_index.size)[:, None], times.shape)
    states = Stays.of(node_index, [path]).before(owners, times)
    present = (
        (batch.widths.cpu().numpy() > 0) & (node_index.entry[:, None] < times) & (times < node_index.exit[:, None])
    )
    found = {}
    for at, term in enumerate(rates.declaration.terms):
        if term.response and term.channel:
            channel = rates.channels.index(term.channel)
            shares = lookup(rates.feeds[channel], torch.as_tensor(states[..., None], device=batch.device).long())
            pressures = rates.pressure(channel, shares, batch, slice(0, batch.num_steps))[..., 0].cpu().numpy()
            found[at] = pressures[present & (np.take(rates.shown, states) == term.source)]
    return found


def rate_at(terms: Iterable[Term], pressures: np.ndarray, values: Columns | dict[str, float]) -> np.ndarray:
    """The summed rate of these terms, where covariates have no effect."""
    known: dict = {PRESSURE: pressures}
    known |= values
    felt = (
        (term, evaluate(term.response, known) if term.response else pressures ** bool(term.channel)) for term in terms
    )
    return sum((evaluate(term.rate, known) * np.clip(each, 0, None) for term, each in felt), 0 * pressures)


def response_table(
    model: Model, groups: list[Group], parameters: ParameterDraws, seed: int, points: int = 41
) -> pd.DataFrame:
    """The table of ``responses.csv``: at each whole pressure if no other occurs, and else at even `points`."""
    assert model.contact_rates is not None
    declaration = model.contact_rates.declaration
    parts = []
    for at, met in pressures_met(model, groups, seed).items():
        term = declaration.terms[at]
        top = met.max(initial=0) or 1.0
        is_whole = np.allclose(met, met.round()) and top < 1000
        pressures = np.arange(round(top) + 1.0) if is_whole else np.linspace(0, top, points)
        rates = rate_at([term], pressures[:, None], parameters.columns())
        drawn = rates[:, 3 : 3 + len(next(iter(parameters.draws.values()), ()))]
        lower, middle, upper = np.quantile(drawn, [ENDS[0], 0.5, ENDS[1]], axis=1) if drawn.size else [np.nan] * 3
        rate = middle if parameters.is_posterior else rates[:, 0]
        columns = {"n": pressures, "rate": rate, "lower": lower, "upper": upper}
        parts.append(pd.DataFrame({"term": at, "jump": declaration.jump_name(*term.jump)} | columns))
    return pd.concat(parts, ignore_index=True)
