"""Who infected whom, and how many jumps each term caused, from histories of the posterior."""

import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from app.answers.causes import NO_SOURCE, Hazards
from app.answers.parameter_draws import ParameterDraws
from app.answers.quantities import Quantity
from app.answers.sampling import HistorySampler
from app.answers.stays import NodeIndex, Stays, coded
from app.estimation.mcmc.draws import ENDS
from app.inference.gibbs.chains import CHAINS
from app.model.base import Model
from app.model.declaration import Declaration

FEWEST_FOR_INTERVALS = 40  # histories
KEPT = 100  # histories, for pictures and checks


class JumpCounts:
    """Of the jumps up to the time `until`."""

    def __init__(self, declaration: Declaration, node_index: NodeIndex, until: float) -> None:
        self.until = until
        self.declaration = declaration
        self.node_index = node_index
        self.samples = 0
        self.by_contact = np.zeros((len(declaration.states),) * 2, bool)
        for jump in declaration.contact_jumps:
            self.by_contact[jump] = True
        self.shape = node_index.size, len(declaration.terms), node_index.size + 2  # node, term, and source + 1
        self.keys: np.ndarray = np.zeros(0, np.int64)
        self.sums: np.ndarray = np.zeros(0)
        self.times = np.zeros(node_index.size)  # of first jumps, summed
        self.expected: list[np.ndarray] = []  # each history's jumps by term, given its path
        self.caused: list[np.ndarray] = []  # and with a cause drawn for each jump

    def add(self, stays: Stays, hazards: Hazards) -> None:
        """Count these histories too."""
        self.samples += stays.samples
        causes = hazards.causes(stays)
        causes = causes.where(stays.start[causes.jump] <= self.until)
        terms = len(self.declaration.terms)
        drawn = causes.drawn(hazards.rng)
        for rows, each, weights in ((self.expected, causes, causes.probability), (self.caused, drawn, None)):
            counts = np.bincount(stays.sample[each.jump] * terms + each.term, weights, stays.samples * terms)
            rows += list(counts.reshape(-1, terms))
        jumps = stays.jumps[self.by_contact[stays.state[stays.jumps - 1], stays.state[stays.jumps]]]
        firsts = jumps[np.diff(stays.owner[jumps], prepend=-1) > 0]
        firsts = firsts[stays.start[firsts] <= self.until]
        self.times += np.bincount(stays.node[firsts], stays.start[firsts], self.node_index.size)
        own = causes.where(np.isin(causes.jump, firsts))
        keys = np.ravel_multi_index((stays.node[own.jump], own.term, own.source - NO_SOURCE), self.shape)
        self.keys, position = np.unique(np.append(self.keys, keys), return_inverse=True)
        self.sums = np.bincount(position, np.append(self.sums, own.probability))

    def routes(self) -> pd.DataFrame:
        """The columns node, term, source and probability, as positions, with each node's likeliest first."""
        node, term, source = np.unravel_index(self.keys, self.shape)
        columns = {"node": node, "term": term, "source": source + NO_SOURCE, "probability": self.sums / self.samples}
        return pd.DataFrame(columns).sort_values(["node", "probability"], ascending=[True, False], ignore_index=True)

    def sources(self, most_rows: int = 500_000, unlikely: float = 0.01) -> pd.DataFrame:
        """A node's rows sum to the probability that it made such a jump at all. A long table merges the `unlikely`."""
        rows = self.routes()
        if len(rows) > most_rows:
            rows.loc[(rows["probability"] < unlikely) & (rows["source"] != NO_SOURCE), "source"] = self.node_index.size
            rows = rows.groupby(["node", "term", "source"], sort=False, as_index=False).sum()
        columns = {
            "series": self.node_index.series[rows["node"]],
            "node": self.node_index.names[rows["node"]],
            "term": np.take(self.declaration.term_names, rows["term"]),
            "source": _source_labels(self.node_index)[rows["source"]],
            "probability": rows["probability"].clip(upper=1).round(9),
        }
        return pd.DataFrame(columns)

    def effective(self, chains: int) -> float:
        """Histories, for the count that mixes most slowly. The chains took turns."""
        counts = np.array(self.expected) - np.mean(self.expected, axis=0)
        memory = ((counts[chains:] * counts[:-chains]).sum(0) / ((counts**2).sum(0) + 1e-9)).max(initial=0)
        return float(max(self.samples * (1 - memory) / (1 + memory), 1))

    def quantities(self, wider: "JumpCounts") -> Iterator[Quantity]:
        """Means over these histories, with the intervals of `wider`, whose parameters may have been drawn too."""
        declaration = self.declaration
        expected = np.mean(self.expected, axis=0).round(9)
        caused = np.array(wider.caused)
        for jump in declaration.jumps:
            terms = [at for at, term in enumerate(declaration.terms) if term.jump == jump]
            name = declaration.jump_name(*jump)
            mean = expected[terms].sum()
            totals = caused[:, terms].sum(1)
            yield Quantity(f"jumps {name}", mean, *_ends(totals))
            for at in terms if len(terms) > 1 and mean else ():
                shares = caused[totals > 0, at] / totals[totals > 0]
                yield Quantity(f"share of {name} by {declaration.term_names[at]}", expected[at] / mean, *_ends(shares))


def _source_labels(node_index: NodeIndex) -> np.ndarray:
    """The nodes, a source that cannot be named, and at `NO_SOURCE` none."""
    return np.append(node_index.names, np.array(["(others)", None]))


def _ends(values: np.ndarray) -> np.ndarray:
    return np.quantile(values if len(values) >= FEWEST_FOR_INTERVALS else np.nan, ENDS, method="nearest")


def event_table(stays: Stays, declaration: Declaration, hazards: Hazards | None = None) -> pd.DataFrame:
    """Each node's state at its entry, then every jump. With `hazards`, a cause is drawn for each."""
    node_index = stays.node_index
    columns = {
        "sample": stays.sample,
        "series": node_index.labels[0].take(stays.node),
        "node": node_index.labels[1].take(stays.node),
        "time": np.where(stays.start > -np.inf, stays.start, node_index.entry[stays.node]),
        "state": pd.Categorical.from_codes(stays.state, declaration.states),
    }
    if hazards:
        causes = hazards.causes(stays).drawn(hazards.rng)
        term, source = np.full((2, len(stays.node)), NO_SOURCE)
        term[causes.jump] = causes.term
        source[causes.jump] = causes.source
        columns["term"] = coded(np.array([*declaration.term_names, None], object)).take(term)
        columns["source"] = coded(_source_labels(node_index)).take(source)
    return pd.DataFrame(columns, copy=False)


class PosteriorSummaries(NamedTuple):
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
    sampler = HistorySampler(model, node_index, seed)
    hazards = Hazards(sampler.model, node_index, np.random.default_rng([seed, 1]))
    declaration = sampler.declaration

    def counted(parameters: ParameterDraws, needed: int, wanted: int) -> tuple[JumpCounts, Stays]:
        cheap, dear = (sampler.affordable(effort * work, parameters) for work in (usual_work, most_work))
        count = max(min(cheap, int(effort * wanted)), min(dear, int(effort * needed)), FEWEST_FOR_INTERVALS)
        count = min(count, most)
        counts = JumpCounts(declaration, node_index, until)
        kept = []
        stride = -(-count // KEPT)
        for chunk in sampler.draw(count, parameters):
            chunk = [path.without_stages(declaration.shown) for path in chunk]
            kept += chunk[-counts.samples % stride :: stride]
            counts.add(Stays.of(node_index, chunk), hazards)
        return counts, Stays.of(node_index, kept)

    central = parameters if parameters.is_posterior else ParameterDraws(parameters.estimates)
    counts, kept = counted(central, 200, 1000) if declaration.channels else counted(central, 100, 200)
    wider, bands = counted(parameters, 100, 200) if parameters.ends else (counts, kept)
    return PosteriorSummaries(counts, list(counts.quantities(wider)), kept, bands)


def sampled_events(
    model: Model, node_index: NodeIndex, parameters: ParameterDraws, seed: int, count: int
) -> pd.DataFrame:
    """Histories as a table. If the model has contacts, each jump has a cause that is drawn with it."""
    # In a large study, starting the chains takes far longer than a few histories.
    sampler = HistorySampler(model, node_index, seed, CHAINS // 2 if node_index.size > 5000 else CHAINS)
    declaration = sampler.declaration
    hazards = Hazards(sampler.model, node_index, np.random.default_rng([seed, 1])) if declaration.channels else None
    tables = []
    done = 0
    for chunk in sampler.draw(count, parameters):
        stays = Stays.of(node_index, [path.without_stages(declaration.shown) for path in chunk])
        tables.append(event_table(stays, declaration, hazards))
        tables[-1]["sample"] += done
        done += len(chunk)
    return pd.concat(tables, ignore_index=True)
