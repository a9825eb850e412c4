"""Who infected whom, and how many jumps each term caused, summed over histories."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from app.answers.causes import NO_SOURCE, Causes
from app.answers.quantities import Quantity, jump_name, term_names
from app.answers.stays import NodeIndex, Stays, coded
from app.estimation.mcmc.draws import ENDS
from app.model.declaration import Declaration

FEWEST_FOR_INTERVALS = 40  # histories


class JumpCounts:
    """Of the jumps up to the time `until`."""

    def __init__(self, declaration: Declaration, node_index: NodeIndex, until: float) -> None:
        self.until = until
        self.declaration, self.node_index, self.samples = declaration, node_index, 0
        terms, size = declaration.terms, len(declaration.states)
        self.kinds = list(dict.fromkeys((term.source, term.target) for term in terms))
        self.by_contact = np.zeros((size, size), bool)
        for term in terms:
            self.by_contact[term.source, term.target] |= term.contact is not None
        self.shape = node_index.size, len(terms), node_index.size + 2  # node, term, and source + 1
        self.keys: np.ndarray = np.zeros(0, np.int64)
        self.sums: np.ndarray = np.zeros(0)
        self.times = np.zeros(node_index.size)  # of first jumps, summed
        self.expected: list[np.ndarray] = []  # each history's jumps by term, given its path
        self.caused: list[np.ndarray] = []  # and with a cause drawn for each jump

    def add(self, stays: Stays, causes: Causes, rng: np.random.Generator) -> None:
        """Count these histories too."""
        self.samples += stays.samples
        causes = causes.where(stays.start[causes.jump] <= self.until)
        terms, drawn = len(self.declaration.terms), causes.drawn(rng)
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
        rows, labels = self.routes(), source_labels(self.node_index)
        if len(rows) > most_rows:
            rows.loc[(rows["probability"] < unlikely) & (rows["source"] != NO_SOURCE), "source"] = self.node_index.size
            rows = rows.groupby(["node", "term", "source"], sort=False, as_index=False).sum()
        columns = {
            "series": self.node_index.series[rows["node"]],
            "node": self.node_index.names[rows["node"]],
            "term": np.array(term_names(self.declaration), object)[rows["term"]],
            "source": labels[rows["source"]],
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
        expected, names = np.mean(self.expected, axis=0).round(9), term_names(self.declaration)
        caused = np.array(wider.caused)
        for kind in self.kinds:
            terms = [at for at, term in enumerate(self.declaration.terms) if (term.source, term.target) == kind]
            jump, totals = jump_name(self.declaration, *kind), caused[:, terms].sum(1)
            yield Quantity(f"jumps {jump}", expected[terms].sum(), *_ends(totals), "count")
            for at in terms if len(terms) > 1 and expected[terms].any() else ():
                shares = caused[totals > 0, at] / totals[totals > 0]
                yield Quantity(
                    f"share of {jump} by {names[at]}", expected[at] / expected[terms].sum(), *_ends(shares), "share"
                )


def source_labels(node_index: NodeIndex) -> np.ndarray:
    """The nodes, a source that cannot be named, and at `NO_SOURCE` none."""
    return np.append(node_index.names, np.array(["(others)", None]))


def _ends(values: np.ndarray) -> tuple[float, float]:
    return (
        tuple(np.quantile(values, ENDS, method="nearest")) if len(values) >= FEWEST_FOR_INTERVALS else (math.nan,) * 2
    )


def event_table(stays: Stays, declaration: Declaration, causes: Causes | None = None) -> pd.DataFrame:
    """Each node's state at its entry, then every jump. `causes` has one for each jump."""
    node_index = stays.node_index
    columns = {
        "sample": stays.sample,
        "series": node_index.labels[0].take(stays.node),
        "node": node_index.labels[1].take(stays.node),
        "time": np.where(stays.start > -np.inf, stays.start, node_index.entry[stays.node]),
        "state": pd.Categorical.from_codes(stays.state, declaration.states),
    }
    if causes is not None:
        term, source = np.full((2, len(stays.node)), NO_SOURCE)
        term[causes.jump], source[causes.jump] = causes.term, causes.source
        columns["term"] = coded(np.array([*term_names(declaration), None], object)).take(term)
        columns["source"] = coded(source_labels(node_index)).take(source)
    return pd.DataFrame(columns, copy=False)
