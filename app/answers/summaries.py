"""One pass over histories from the posterior, for sources, counts of jumps and pictures."""

import math
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd

from app.answers.causes import Hazards
from app.answers.parameter_draws import ParameterDraws
from app.answers.quantities import Quantity
from app.answers.sampling import HistorySampler
from app.answers.sources import FEWEST_FOR_INTERVALS, JumpCounts, event_table
from app.answers.stays import NodeIndex, Stays
from app.inference.gibbs.chains import CHAINS
from app.model.base import Model

KEPT = 100  # histories, for pictures and checks


@dataclass(frozen=True)
class PosteriorSummaries:
    """All but the intervals and the `bands` hold a plain fit's parameters at their estimates, as the marginals do."""

    counts: JumpCounts
    quantities: list[Quantity]
    kept: Stays
    bands: Stays  # at draws of the parameters, if there are any


def summarise_posterior(
    model: Model,
    node_index: NodeIndex,
    parameters: ParameterDraws,
    seed: int,
    effort: float = 1.0,
    most: int = sys.maxsize,
    until: float = math.inf,
    usual_work: float = 2e8,
    most_work: float = 8e8,
) -> PosteriorSummaries:
    """From at most `most` histories, with jumps counted up to `until`.

    Work is in the units of `Chains.work`. The histories that are needed may take the most, and any more the usual.
    `effort` scales both, and the numbers of histories.
    """
    assert model.contact_rates is not None
    sampler, rng = HistorySampler(model, node_index, seed), np.random.default_rng([seed, 1])
    declaration, hazards = model.contact_rates.declaration, Hazards(sampler.model, node_index, rng)

    def counted(parameters: ParameterDraws, needed: int, wanted: int) -> tuple[JumpCounts, Stays]:
        cheap, dear = (sampler.affordable(effort * work, parameters) for work in (usual_work, most_work))
        count = max(min(cheap, int(effort * wanted)), min(dear, int(effort * needed)), FEWEST_FOR_INTERVALS)
        count = min(count, most)
        counts, kept, stride = JumpCounts(declaration, node_index, until), [], -(-count // KEPT)
        for chunk in sampler.draw(count, parameters):
            chunk = [path.without_stages(declaration.shown) for path in chunk]
            kept += chunk[-counts.samples % stride :: stride]
            stays = Stays.of(node_index, chunk)
            counts.add(stays, hazards.causes(stays), rng)
        return counts, Stays.of(node_index, kept)

    central = parameters if parameters.is_posterior else ParameterDraws(parameters.estimates)
    counts, kept = counted(central, 200, 1000) if declaration.channels else counted(central, 100, 200)
    wider, bands = counted(parameters, 100, 200) if parameters.ends else (counts, kept)
    return PosteriorSummaries(counts, list(counts.quantities(wider)), kept, bands)


def sampled_events(
    model: Model, node_index: NodeIndex, parameters: ParameterDraws, seed: int, count: int
) -> pd.DataFrame:
    """Histories as a table. If the model has contacts, each jump has a cause that is drawn with it."""
    assert model.contact_rates is not None
    # In a large study, starting the chains takes far longer than a few histories.
    chains = CHAINS // 2 if node_index.size > 5000 else CHAINS
    sampler, rng = HistorySampler(model, node_index, seed, chains), np.random.default_rng([seed, 1])
    declaration, tables, done = model.contact_rates.declaration, [], 0
    hazards = Hazards(sampler.model, node_index, rng) if declaration.channels else None
    for chunk in sampler.draw(count, parameters):
        stays = Stays.of(node_index, [path.without_stages(declaration.shown) for path in chunk])
        tables.append(event_table(stays, declaration, hazards.causes(stays).drawn(rng) if hazards else None))
        tables[-1]["sample"] += done
        done += len(chunk)
    return pd.concat(tables, ignore_index=True)
