"""Histories from the posterior, each at its own draw of the parameters."""

from collections.abc import Iterator
from copy import deepcopy
from functools import partial

import numpy as np

from app.answers.parameter_draws import ParameterDraws
from app.answers.stays import NodeIndex
from app.inference.exact.complete import is_complete
from app.inference.exact.histories import ExactHistories
from app.inference.gibbs.chains import CHAINS, Chains
from app.inference.gibbs.smoothing import HISTORY_BURN_IN, SWEEPS_APART
from app.model.base import Model
from app.model.events import Events

CATCH_UP = 7  # sweeps after the parameters have moved
NODE_WORK, LINK_WORK = 200, 30  # of reading out one history, in the units of `Chains.work`
CHUNK_NODES, MOST_DRAWS = 2**15, 100
FEWEST_AT_ONCE = 32  # exact histories, which share one pass of the filter


class HistorySampler:
    """`model` is its own copy, and stands at the parameters of the histories that were last given.

    Where all groups are small, the histories are exact and independent. Otherwise they come from the sweeps.
    """

    def __init__(self, model: Model, node_index: NodeIndex, seed: int, chains: int = CHAINS) -> None:
        self.model, self.node_index, self.rng = deepcopy(model), node_index, np.random.default_rng(seed)
        groups = list(node_index.groups)
        self.exact = (
            ExactHistories(self.model, groups, node_index.kept) if ExactHistories.suits(model, groups) else None
        )
        self.start_chains = partial(SweptHistories, self.model, self.node_index, self.rng, chains)
        self.swept = None if self.exact else self.start_chains()
        links = sum(len(group.edge_weight) if group.links is None else group.links.index.shape[1] for group in groups)
        self.reading_work = NODE_WORK * self.node_index.size + LINK_WORK * links

    def affordable(self, work: float, parameters: ParameterDraws) -> int:
        """How many histories it buys."""
        return int(work / (self.reading_work + (0 if self.swept is None else self.swept.work(parameters))))

    def draw(self, count: int, parameters: ParameterDraws) -> Iterator[list[Events]]:
        """So many paths of the whole study, with their stages, in lists that share their parameters."""
        values, drawn, at_once = parameters.some(min(count, MOST_DRAWS)), 0, 1 + CHUNK_NODES // self.node_index.size
        for at, own in enumerate(values):
            if moved := own != self.model.values():
                for named in self.model.declared_parameters:
                    named.assign(np.array([own[name] for name in named.names]))
            if moved and self.swept is not None:
                self.swept.follow(CATCH_UP if at else HISTORY_BURN_IN)
            while (left := count * (at + 1) // len(values) - drawn) > 0:
                found = self.exact and self.exact.draw(min(left, max(at_once, FEWEST_AT_ONCE)), self.rng)
                if not found:
                    self.exact, self.swept = None, self.swept or self.start_chains()
                    found = self.swept.draw(min(left, at_once))
                drawn += len(found)
                yield from (found[first : first + at_once] for first in range(0, len(found), at_once))


class SweptHistories:
    """The chains take turns, and each moves only when a history is wanted of it."""

    def __init__(self, model: Model, node_index: NodeIndex, rng: np.random.Generator, count: int = CHAINS) -> None:
        groups = list(node_index.groups)
        self.chains = chains = Chains(model, groups, count, apart=True)
        places = np.split(np.arange(node_index.size), node_index.first[1:-1])
        self.order = np.concatenate([places[at] for own in chains.members for at in own])  # of the chains' nodes
        self.begins = np.array([group.start for group in groups])[node_index.group]
        chains.rng = rng
        chains.start()
        self.hidden = not all(is_complete(model, group) for group in groups)  # if not, there is one history
        before, burn_in = chains.work, HISTORY_BURN_IN if chains.interacts and self.hidden else 1
        chains.sweep(burn_in, 0)
        self.sweep_work = self.hidden * (chains.work - before) / burn_in / count  # of one chain
        self.turn, self.owed = 0, np.full(count, SWEEPS_APART)  # sweeps, before each chain's next history

    def work(self, parameters: ParameterDraws) -> float:
        """Of one history. A chain that follows the parameters may have a core idle beside it, so it counts twice."""
        sweeps = 2 * CATCH_UP if parameters.draws else SWEEPS_APART
        return (sweeps if self.chains.interacts else 1) * self.sweep_work

    def follow(self, sweeps: int) -> None:
        """After the parameters have moved."""
        self.chains.load()
        self.owed = np.maximum(self.owed, sweeps)

    def draw(self, count: int) -> list[Events]:
        chains, found = self.chains, list[Events]()
        while len(found) < count:
            due = (self.turn + np.arange(min(count - len(found), chains.count))) % chains.count
            sweeps = self.owed * np.isin(np.arange(chains.count), due) * self.hidden
            chains.run(lambda number: (np.ones(sweeps[number]), np.zeros(sweeps[number])))  # noqa: B023
            if chains.stuck:
                chains.restore_feasibility()
            self.turn, self.owed[due] = self.turn + len(due), SWEEPS_APART
            found += map(self._history, due.tolist())
        return found

    def _history(self, number: int) -> Events:
        """`Chains.events` without its work for each group, which would cost more than the sweeps."""
        held = (chains[number].held() for chains in self.chains.chains)
        first, jumps, times, states = map(np.concatenate, zip(*held, strict=True))
        initial, nodes = np.empty_like(first), self.order.repeat(jumps)
        initial[self.order] = first
        return Events(initial, self.begins[nodes] + times, nodes, states)
