"""Histories from the posterior, each at its own draw of the parameters."""

from collections.abc import Iterator
from copy import deepcopy

import numpy as np

from app.answers.spread import Spread
from app.answers.stays import Roster
from app.inference.complete import is_complete
from app.inference.continuous.chains import Chains
from app.inference.continuous.smoothing import HISTORY_BURN_IN, SWEEPS_APART
from app.model.base import Model
from app.model.events import Events
from app.model.study import Group

CATCH_UP = 6  # sweeps after the parameters have moved
NODE_WORK, LINK_WORK = 200, 30  # of reading out one history, in the units of `Chains.work`
CHUNK_NODES, MOST_DRAWS = 2**15, 100


class HistorySampler:
    """`model` is its own copy, and stands at the parameters of the histories that were last given."""

    def __init__(self, model: Model, groups: list[Group], seed: int) -> None:
        self.model, self.roster = deepcopy(model), Roster(groups)
        self.chains = chains = Chains(self.model, groups)
        places = np.split(np.arange(self.roster.size), self.roster.first[1:-1])
        self.order = np.concatenate(
            [places[at] for members in chains.members for at in members]
        )  # of the chains' nodes
        self.begins = np.array([group.start for group in groups])[self.roster.group]
        chains.rng = np.random.default_rng(seed)
        chains.start()
        self.hidden = not all(is_complete(self.model, group) for group in groups)  # if not, there is one history
        before, burn_in = chains.work, HISTORY_BURN_IN if chains.interacts and self.hidden else 1
        chains.sweep(burn_in, 0)
        self.sweep_work = self.hidden * (chains.work - before) / burn_in
        links = sum(len(group.edge_weight) if group.links is None else group.links.index.shape[1] for group in groups)
        self.reading_work = NODE_WORK * self.roster.size + LINK_WORK * links

    def affordable(self, work: float, spread: Spread) -> int:
        """How many histories it buys."""
        sweeps = SWEEPS_APART / self.chains.count + CATCH_UP / 2 * bool(spread.draws) if self.chains.interacts else 1
        return int(work / (sweeps * self.sweep_work + self.reading_work))

    def draw(self, count: int, spread: Spread) -> Iterator[list[Events]]:
        """So many paths of the whole roster, with their stages, in lists that share their parameters."""
        chains, drawn = self.chains, 0
        values = spread.some(min(count, MOST_DRAWS))
        for at, own in enumerate(values):
            if own != self.model.values():
                for named in self.model.declared_parameters:
                    named.assign(np.array([own[name] for name in named.names]))
                chains.load()
                if chains.interacts and self.hidden:
                    chains.sweep(CATCH_UP if at else HISTORY_BURN_IN, 0)
                if chains.stuck:
                    chains.mend()
            while (left := count * (at + 1) // len(values) - drawn) > 0:
                chunk = []
                for _ in range(min(left, 1 + CHUNK_NODES // self.roster.size)):
                    if self.hidden:
                        chains.sweep(SWEEPS_APART // chains.count, 0)
                    chunk.append(self._history(drawn))
                    drawn += 1
                yield chunk

    def _history(self, number: int) -> Events:
        """`Chains.events` without its work for each group, which would cost more than the sweeps."""
        held = (chains[number % len(chains)].held() for chains in self.chains.chains)
        first, jumps, times, states = map(np.concatenate, zip(*held, strict=True))
        initial, nodes = np.empty_like(first), self.order.repeat(jumps)
        initial[self.order] = first
        return Events(initial, self.begins[nodes] + times, nodes, states)
