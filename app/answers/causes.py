"""What caused each jump of a history.

The terms of a rate, and the contacts within a term, are independent clocks. Given the whole history, the one that
rang is each of them with a probability in proportion to its hazard just before the jump.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int

from app.answers.stays import ROUNDING, Roster, Stays
from app.model.base import Model

NO_SOURCE = -1


class Causes(NamedTuple):
    """A jump is a position among the stays."""

    jump: Int[np.ndarray, " cause"]
    term: Int[np.ndarray, " cause"]
    source: Int[np.ndarray, " cause"]
    probability: Float[np.ndarray, " cause"]

    def where(self, chosen: np.ndarray) -> "Causes":
        return Causes(*(column[chosen] for column in self))

    def drawn(self, rng: np.random.Generator) -> "Causes":
        """One for each jump. They must be in order of their jumps."""
        first = np.flatnonzero(np.diff(self.jump, prepend=-1))
        last, totals = np.append(first[1:], len(self.jump))[: len(first)] - 1, self.probability.cumsum()
        marks = totals[last] - rng.random(len(first))
        return self.where(np.searchsorted(totals, marks).clip(first, last))


def ranges(first: Int[np.ndarray, " range"], counts: Int[np.ndarray, " range"]) -> tuple[np.ndarray, np.ndarray]:
    """The members of all the ranges: to which each belongs, and its value."""
    which = np.arange(len(counts)).repeat(counts)
    return which, np.arange(len(which)) + (first - (counts.cumsum() - counts))[which]


class Hazards:
    """A declared model's terms on a study. It follows the model's parameters as they move."""

    def __init__(self, model: Model, roster: Roster) -> None:
        assert model.contact_rates is not None
        self.rates, self.roster, self.terms = model.contact_rates, roster, model.contact_rates.declaration.terms
        self.batch = batch = model.batch(roster.groups, dtype=torch.float64)
        self.knots = (np.arange(len(batch.times))[:, None] + 1j * batch.times).ravel()
        self.source, target = (batch.graph.edge_index if batch.links is None else batch.links.index).cpu().numpy()
        self.by_target = np.argsort(target, kind="stable")
        self.first_link = np.searchsorted(target[self.by_target], np.arange(roster.size + 1))

    @torch.no_grad()
    def causes(self, stays: Stays) -> Causes:
        """Every possible cause of every jump, in order of the jumps."""
        none = Causes(stays.jumps[:0], stays.jumps[:0], stays.jumps[:0], np.zeros(0))
        found = Causes(*map(np.concatenate, zip(none, *self._hazards(stays), strict=True)))
        found = found.where(np.flatnonzero(found.probability > 0))
        found = found.where(np.argsort(found.jump, kind="stable"))
        return found._replace(probability=found.probability / np.bincount(found.jump, found.probability)[found.jump])

    def _hazards(self, stays: Stays) -> Iterator[Causes]:
        rates, batch = self.rates, self.batch
        by_term = rates.term_rates(rates.named())[None, None]
        by_term = by_term * rates.multipliers(batch)[:, None] if rates.has_covariates else by_term
        by_term = by_term * rates._acting(batch) if rates.changes else by_term
        table, epochs = by_term.cpu().numpy(), rates.epochs(batch)
        weights = (
            batch.graph.edge_weight.expand(len(rates.channels), -1)
            if batch.links is None
            else rates.link_weights(batch)
        )
        for index, term in enumerate(self.terms):
            jump = stays.jumps[
                (stays.state[stays.jumps - 1] == term.source) & (stays.state[stays.jumps] == term.target)
            ]
            node, step = stays.node[jump], self._step(stays, jump)
            rate = table[np.minimum(node, len(table) - 1), np.minimum(epochs[step], table.shape[1] - 1), index]
            if term.channel is None:
                yield Causes(jump, np.full(len(jump), index), np.full(len(jump), NO_SOURCE), rate)
                continue
            weight = weights[rates.channels.index(term.channel)].cpu().numpy()
            which, link = self._links(node, step, weight)
            source = self.source[link]
            acts = stays.before((stays.owner[jump] - node)[which] + source, stays.start[jump][which]) == term.contact
            yield Causes(jump[which], np.full(len(link), index), source, rate[which] * weight[link]).where(acts)

    def _step(self, stays: Stays, jump: Int[np.ndarray, " jump"]) -> Int[np.ndarray, " jump"]:
        """The step of the batch that each jump lies in, or ends."""
        group, time = self.roster.group[stays.node[jump]], stays.start[jump]
        position = np.searchsorted(self.knots, group + 1j * (time - ROUNDING * np.abs(time)))
        return (position - group * self.batch.times.shape[1] - 1).clip(0, self.batch.num_steps - 1)

    def _links(self, node: np.ndarray, step: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The links that hold into each node during its step: whose each is, and its position."""
        which, at = ranges(self.first_link[node], np.diff(self.first_link)[node])
        link, links = self.by_target[at], self.batch.links
        holds = weight[link] > 0
        if links is not None and links.steps is not None:
            opens, closes = links.steps.cpu().numpy()[:, link]
            holds &= (opens <= step[which]) & (step[which] < closes)
        return which[holds], link[holds]
