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
from app.model.events import Events

# Work is in the units of `Chains.work`. The histories that are needed may take the most, and any more the usual.
USUAL_WORK, MOST_WORK = 2e8, 8e8
FOR_SOURCES, FOR_INTERVALS = (200, 1000), (100, 200)  # needed, and wanted; the effort scales all of these
MANY_NODES = 5000  # from here on, starting the chains takes seconds, and far longer than a few histories
KEPT = 100  # for pictures


@dataclass(frozen=True)
class PosteriorSummaries:
    tally: JumpCounts
    quantities: list[Quantity]
    kept: Stays


def summarise_posterior(
    model: Model,
    node_index: NodeIndex,
    parameters: ParameterDraws,
    seed: int,
    effort: float = 1.0,
    most: int = sys.maxsize,
    until: float = math.inf,
) -> PosteriorSummaries:
    """A posterior's draws serve for everything. A fit's serve for the intervals alone, as in the marginals."""
    assert model.contact_rates is not None
    sampler, rng = HistorySampler(model, node_index, seed), np.random.default_rng([seed, 1])
    declaration, hazards = model.contact_rates.declaration, Hazards(sampler.model, node_index, rng)

    def tallied(parameters: ParameterDraws, needed: int, wanted: int) -> tuple[JumpCounts, list[Events]]:
        cheap, dear = (sampler.affordable(effort * work, parameters) for work in (USUAL_WORK, MOST_WORK))
        count = max(min(cheap, int(effort * wanted)), min(dear, int(effort * needed)))
        count = min(max(count, FEWEST_FOR_INTERVALS), most)
        tally, kept, stride = JumpCounts(declaration, node_index, until), [], -(-count // KEPT)
        for chunk in sampler.draw(count, parameters):
            chunk = [path.without_stages(declaration.shown) for path in chunk]
            kept += chunk[-tally.samples % stride :: stride]
            stays = Stays.of(node_index, chunk)
            tally.add(stays, hazards.causes(stays), rng)
        return tally, kept

    tally, kept = tallied(parameters.for_paths(), *(FOR_SOURCES if declaration.channels else FOR_INTERVALS))
    wider: JumpCounts | None = tally
    if parameters.draws and not parameters.is_posterior:
        wider = None if parameters.unbounded or most < FEWEST_FOR_INTERVALS else tallied(parameters, *FOR_INTERVALS)[0]
    quantities = [each._replace(rough=bool(parameters.rough)) for each in tally.quantities(wider)]
    return PosteriorSummaries(tally, quantities, Stays.of(node_index, kept))


def sampled_events(
    model: Model, node_index: NodeIndex, parameters: ParameterDraws, seed: int, count: int
) -> pd.DataFrame:
    """Histories as a table. If the model has contacts, each jump has a cause that is drawn with it."""
    assert model.contact_rates is not None
    chains = CHAINS // 2 if node_index.size > MANY_NODES else CHAINS
    sampler, rng = HistorySampler(model, node_index, seed, chains), np.random.default_rng([seed, 1])
    declaration, tables, done = model.contact_rates.declaration, [], 0
    hazards = Hazards(sampler.model, node_index, rng) if declaration.channels else None
    for chunk in sampler.draw(count, parameters):
        stays = Stays.of(node_index, [path.without_stages(declaration.shown) for path in chunk])
        tables.append(event_table(stays, declaration, hazards.causes(stays).drawn(rng) if hazards else None))
        tables[-1]["sample"] += done
        done += len(chunk)
    return pd.concat(tables, ignore_index=True)
