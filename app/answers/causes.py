"""What caused each jump of a history.

The terms of a rate, and the contacts within a term, are independent clocks. Given the whole history, the one that
rang is each of them with a probability in proportion to its hazard just before the jump.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int

from app.answers.stays import ROUNDING, NodeIndex, Stays
from app.model.base import Model
from app.model.declaration import Term
from app.model.grids import ranges

NO_SOURCE = -1
TRACE = 1e-200  # a hazard that counts only where there is no other
Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]  # which of some jumps, a source, and its weight


class Causes(NamedTuple):
    """A jump is a position among the stays. A source past the last node is one that cannot be named."""

    jump: Int[np.ndarray, " cause"]
    term: Int[np.ndarray, " cause"]
    source: Int[np.ndarray, " cause"]
    probability: Float[np.ndarray, " cause"]

    def where(self, chosen: np.ndarray) -> "Causes":
        """These rows."""
        return Causes(*(column[chosen] for column in self))

    def drawn(self, rng: np.random.Generator) -> "Causes":
        """One for each jump. They must be in order of their jumps."""
        first = np.flatnonzero(np.diff(self.jump, prepend=-1))
        last = np.append(first[1:], len(self.jump))[: len(first)] - 1
        totals = self.probability.cumsum()
        marks = totals[last] - rng.random(len(first))
        return self.where(np.searchsorted(totals, marks).clip(first, last))


class Hazards:
    """A declared model's terms on a study. It follows the model's parameters as they move."""

    def __init__(self, model: Model, node_index: NodeIndex, rng: np.random.Generator) -> None:
        assert model.contact_rates is not None
        self.rates = model.contact_rates
        self.node_index = node_index
        self.rng = rng
        self.batch = batch = model.batch(node_index.groups, dtype=torch.float64)
        self.knots = (np.arange(len(batch.times))[:, None] + 1j * batch.times).ravel()
        self.row = self.rates.strata(batch).row.cpu().numpy()
        self.epochs = self.rates.epochs(batch)
        self.source, target = batch.link_index.cpu().numpy()
        self.by_target = np.argsort(target, kind="stable")
        self.first_link = np.searchsorted(target[self.by_target], np.arange(node_index.size + 1))

    def causes(self, stays: Stays) -> Causes:
        """Every possible cause of every jump, in order of the jumps."""
        ended = stays.jumps - 1
        found = self.at(stays, ended, stays.start[stays.jumps], stays.state[stays.jumps])
        found = found.where(np.argsort(found.jump, kind="stable"))
        shares = found.probability / np.bincount(found.jump, found.probability)[found.jump]
        return Causes(stays.jumps[found.jump], found.term, found.source, shares).where(shares > TRACE**0.5)

    @torch.no_grad()
    def at(self, stays: Stays, stay: np.ndarray, time: np.ndarray, target: np.ndarray) -> Causes:
        """The hazards with which each stay ends in `target`, just before `time`. A `jump` is a position in these."""
        table = self.rates.by_term(self.batch).cpu().numpy()
        group = self.node_index.group[stays.node[stay]]
        knot = np.searchsorted(self.knots, group + 1j * (time - ROUNDING * np.abs(time)))
        # The step of the batch that each time lies in, or ends.
        steps = (knot - group * self.batch.times.shape[1] - 1).clip(0, self.batch.num_steps - 1)
        parts = []
        for index, term in enumerate(self.rates.declaration.terms):
            own = np.flatnonzero((stays.state[stay] == term.source) & (target == term.target))
            rate = table[self.row[stays.node[stay[own]]], self.epochs[steps[own]], index]
            for which, source, weight in self._sources(term, stays, stay[own], time[own], steps[own]):
                parts.append(Causes(own[which], np.full_like(which, index), source, rate[which] * weight))
        found = Causes(*map(np.concatenate, zip(*parts, strict=True)))
        return found.where(found.probability > 0)

    def _sources(
        self, term: Term, stays: Stays, stay: np.ndarray, time: np.ndarray, step: np.ndarray
    ) -> Iterator[Pairs]:
        rates = self.rates
        links = self.batch.links
        every = np.arange(len(stay))
        if term.channel is None:
            yield every, np.full(len(stay), NO_SOURCE), np.ones(len(stay))
            return
        channel = rates.channels.index(term.channel)
        node = stays.node[stay]
        weights = rates.link_weights(self.batch)[channel].cpu().numpy()
        which, at = ranges(self.first_link[node], self.first_link[node + 1])
        link = self.by_target[at]
        holds = weights[link] > 0
        if links and links.steps is not None:
            opens, closes = links.steps.cpu().numpy()[:, link]
            holds &= (opens <= step[which]) & (step[which] < closes)
        which = which[holds]
        link = link[holds]
        acts = stays.before((stays.owner[stay] - node)[which] + self.source[link], time[which]) == term.contact
        which = which[acts]
        link = link[acts]
        if term.response:  # what it has without pressure has no source, and the sources share the rest by weight
            pressures = np.bincount(which, weights[link], len(stay))
            diluted = pressures * rates.dilutions(self.batch).cpu().numpy()[self.row[node], self.epochs[step], channel]
            *felt, alone = rates.respond(channel, self.batch.elapsed.new_tensor(np.append(diluted, 0))).tolist()
            unprovoked = np.minimum(felt, alone)
            yield every, np.full(len(stay), NO_SOURCE), unprovoked
            yield which, self.source[link], (felt - unprovoked)[which] * weights[link] / pressures[which]
            return
        yield which, self.source[link], weights[link]
        for layer in links.pools_in(term.channel.layer) if links else ():
            pool = layer.cpu().numpy()
            sent = rates.infectivity(self.batch)[..., channel].cpu().numpy()
            kinds, kind = np.unique(sent, axis=1, return_inverse=True)  # of epochs
            inside = every[pool[node] > 0]
            for index, column in enumerate(kinds.T):
                own = inside[kind[self.epochs[step[inside]]] == index]
                which, source, weight = self._in_pools(term, stays, stay[own], time[own], pool, column[self.row])
                yield own[which], source, weight
            # The sweeps follow a pool in steps, so a jump may fall just outside the stay of its source.
            yield inside, np.full(len(inside), self.node_index.size), np.full(len(inside), TRACE)

    def _in_pools(
        self, term: Term, stays: Stays, stay: np.ndarray, time: np.ndarray, pool: np.ndarray, sent: np.ndarray
    ) -> Pairs:
        """At a cost in proportion to the members, and not to their pairs.

        With the jumps in order of pool and time, those that one infectious stay could have caused are a range.
        """
        home = stays.sample * (pool.max() + 1) + pool[stays.node]
        order = np.lexsort((time, home[stay]))
        keys = (home[stay] + 1j * time)[order]
        acting = np.flatnonzero(stays.state == term.contact)
        node = stays.node[acting]
        since = np.maximum(stays.start[acting], self.node_index.entry[node])
        until = np.minimum(stays.end[acting], self.node_index.exit[node])
        first, last = (np.searchsorted(keys, home[acting] + 1j * end, "right") for end in (since, until))
        if term.contact == term.source:  # a stay is no source of its own end, so its range is cut there
            holder = np.searchsorted(acting, stay[order])
            cuts = np.flatnonzero((first[holder] <= np.arange(len(stay))) & (np.arange(len(stay)) < last[holder]))
            owners = np.append(np.arange(len(acting)), holder[cuts])
            first, last = (
                ends[np.lexsort((ends, owners))] for ends in (np.append(first, cuts + 1), np.append(last, cuts))
            )
            node = node[np.sort(owners)]
        points, which, weights = covering(first, last, sent[node], len(stay), self.rng)
        return order[points], node[which], weights


def covering(
    first: Int[np.ndarray, " range"],
    last: Int[np.ndarray, " range"],
    weights: Float[np.ndarray, " range"],
    count: int,
    rng: np.random.Generator,
    listed: int = 64,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of a point and a range that holds it, and their weights. A range stops before `last`.

    Where they are over `listed` for each range and point, each point gets one range, drawn by weight, with the
    summed weight of them all.
    """
    if (last - first).clip(min=0).sum() <= listed * (len(first) + count):
        which, points = ranges(first, last)
        return points, which, weights[which]
    # A range is at most two cells in each level of a binary tree, and a point lies in one. Draw level by level.
    totals = np.zeros(count)
    chosen = np.zeros(count, np.int64)
    cell_of = np.arange(count)
    which = np.arange(len(first))
    while (alive := first < last).any():
        first = first[alive]
        last = last[alive]
        which = which[alive]
        left = first % 2 == 1
        right = last % 2 == 1
        cells = np.append(first[left], last[right] - 1)
        owners = np.append(which[left], which[right])
        order = np.argsort(cells, kind="stable")
        sums = np.append(0, weights[owners[order]].cumsum())
        low, high = (np.searchsorted(cells[order], cell_of, side) for side in ("left", "right"))
        here = sums[high] - sums[low]
        totals += here
        taken = np.flatnonzero(rng.random(count) * totals < here)
        marks = np.searchsorted(sums, sums[low[taken]] + rng.random(len(taken)) * here[taken], "right") - 1
        chosen[taken] = owners[order][marks.clip(low[taken], high[taken] - 1)]
        first = (first + 1) // 2
        last = last // 2
        cell_of = cell_of // 2
    return np.flatnonzero(totals), chosen[totals > 0], totals[totals > 0]
